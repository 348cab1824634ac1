"""Parts and ids as JSON and tensors. The table below is all that a file can ask to build."""

import copy
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch.calibration.chance import Links
from scmc_torch.calibration.known_cells import KnownCells, KnownEvidence
from scmc_torch.calibration.rare_averages import SharedErrors
from scmc_torch.calibration.set_aside import SetAside
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import Pattern
from scmc_torch.limits import check_dense
from scmc_torch.picks.contenders import Contenders
from scmc_torch.rules.fixed import Cube, LowerBound, Rectangle, Sphere
from scmc_torch.rules.levels import OwnLevels
from scmc_torch.rules.ordinal import LearnedLevels, Ordinal
from scmc_torch.rules.scaled import LearnedSpread, OwnSpread
from scmc_torch.splits.known_groups import KnownGroups
from scmc_torch.splits.planning import CutPlan
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.splits.tuning import Tuning
from scmc_torch.storage.container import Tensors
from scmc_torch.weights.base import Weights
from scmc_torch.weights.forms import DenseWeights, LogisticWeights, ProductWeights, SparseWeights
from scmc_torch.weights.sampling_model import SamplingModel
from scmc_torch.weights.worst_slab import SlabWeights

KINDS: dict[type[BufferModule], str] = {
    ConformalWeights: "weighting",
    SamplingModel: "design",
    Pattern: "pattern",
    ProductWeights: "product",
    DenseWeights: "dense",
    SparseWeights: "sparse",
    LogisticWeights: "logistic",
    SlabWeights: "slab",
    Cube: "cube",
    Rectangle: "rectangle",
    Sphere: "sphere",
    LowerBound: "lower",
    Ordinal: "ordinal",
    LearnedSpread: "learned_spread",
    OwnSpread: "own_spread",
    LearnedLevels: "learned_levels",
    OwnLevels: "own_levels",
    SetAside: "set_aside",
    Pool: "pool",
    Cut: "cut",
    KnownEvidence: "known",
    KnownGroups: "known_groups",
    KnownCells: "known_cells",
    Contenders: "contenders",
    CutPlan: "cut_plan",
    Links: "links",
    SharedErrors: "shared_errors",
}
_CLASSES = {kind: cls for cls, kind in KINDS.items()}


def _tabulated(weights: Weights) -> Weights:
    """A callable is code, which a file must not hold, so its values are saved instead."""
    check_dense(weights.shape, "saving weights that come from a callable, as a table,")
    table = torch.empty(weights.shape, dtype=torch.float64)
    for cols, block in copy.deepcopy(weights).cpu().blocks():
        table[:, cols] = block.T
    return DenseWeights(table)


def pack(value: Any, name: str, tensors: Tensors) -> Any:
    """The JSON for a part, whose tensors go into `tensors` under names that begin with `name`."""
    if isinstance(value, Tensor):
        tensors[name] = value
        return "tensor"
    if isinstance(value, torch.nn.ModuleList):
        return [pack(part, f"{name}.{place}", tensors) for place, part in enumerate(value)]
    if isinstance(value, Tuning):
        return {"kind": "tuning"} | value._asdict()
    if not isinstance(value, BufferModule):
        return value
    if isinstance(value, Weights) and type(value) not in KINDS:
        value = _tabulated(value)
    fields = {
        field: pack(getattr(value, field), f"{name}.{field}", tensors) for field in value.saved
    }
    return {"kind": KINDS[Pattern if isinstance(value, Pattern) else type(value)]} | fields


def unpack(spec: Any, name: str, tensors: Tensors) -> Any:
    if spec == "tensor":
        return tensors.pop(name)
    if spec is None or type(spec) is int:
        return spec
    if isinstance(spec, list):
        return [unpack(part, f"{name}.{place}", tensors) for place, part in enumerate(spec)]
    if spec["kind"] == "tuning":
        return Tuning(*(spec[field] for field in Tuning._fields)).checked()
    cls = _CLASSES[spec["kind"]]
    # A field that a later format added has a default, which gives an older file its old answers.
    fields = [field for field in cls.saved if field in spec]
    return cls(**{field: unpack(spec[field], f"{name}.{field}", tensors) for field in fields})


def pack_text(texts: np.ndarray, name: str, tensors: Tensors) -> None:
    encoded = np.frompyfunc(lambda text: text.encode(errors="surrogatepass"), 1, 1)(texts)
    tensors[f"{name}.lengths"] = torch.tensor(np.fromiter(map(len, encoded), np.int64))
    tensors[f"{name}.utf8"] = torch.tensor(np.frombuffer(b"".join(encoded), np.uint8))


def unpack_text(name: str, tensors: Tensors) -> np.ndarray:
    content = expect(tensors[f"{name}.utf8"], name, None, dtype=torch.uint8).numpy().tobytes()
    lengths = expect(tensors[f"{name}.lengths"], name, None, dtype=torch.long)
    if ((lengths < 0) | (lengths > len(content))).any() or lengths.sum() != len(content):
        raise ValueError(f"the lengths of {name} do not add up")
    spans = itertools.pairwise([0, *lengths.cumsum(0).tolist()])
    return np.array([content[a:b].decode(errors="surrogatepass") for a, b in spans], dtype=object)


def pack_ids(ids: Ids, name: str, tensors: Tensors) -> None:
    if ids.index.dtype == np.int64:
        tensors[name] = torch.tensor(ids.index.to_numpy())
    else:
        pack_text(ids.index.to_numpy(object), name, tensors)


def unpack_ids(name: str, role: str, tensors: Tensors) -> Ids:
    if name in tensors:
        return Ids(expect(tensors[name], name, None, dtype=torch.long), role)
    return Ids(unpack_text(name, tensors), role)
