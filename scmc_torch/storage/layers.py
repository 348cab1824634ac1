"""A whole conformal layer, to and from a model file."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.checks import check_choice, check_count
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.display import terminal_text
from scmc_torch._internal.precision import typical_size
from scmc_torch.checks.findings import Finding
from scmc_torch.completer import Model
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import Growth, LayerMetadata
from scmc_torch.data.pattern import Pattern
from scmc_torch.errors import ModelFileError, StaleModelError
from scmc_torch.registry import one_line
from scmc_torch.rules import Rule
from scmc_torch.splits import HOLDOUT_KINDS
from scmc_torch.storage import container
from scmc_torch.storage.container import PathOrFile, Tensors, file_label
from scmc_torch.storage.decisions import pack_decisions, unpack_decisions
from scmc_torch.storage.modules import pack_model, pack_rule, unpack_model, unpack_rule
from scmc_torch.storage.old_formats import upgraded
from scmc_torch.storage.parts import pack, pack_ids, pack_text, unpack, unpack_ids, unpack_text
from scmc_torch.storage.pools import pack_pool, unpack_pool
from scmc_torch.storage.tables import PredictionTable

__all__ = ["read_layer", "write_layer"]


@on_cpu()
def write_layer(path: PathOrFile, layer: ConformalLayer, titles: np.ndarray | None) -> None:
    """Save a layer, and the titles of its items if there are any."""
    about = layer.about
    tensors = {
        "values": layer.values,
        "outputs": layer.forecaster.outputs,
        "scores": layer.scores,
        "seed": layer.seed,
    }
    pack_ids(about.row_ids, "row_ids", tensors)
    pack_ids(about.col_ids, "col_ids", tensors)
    if titles is not None:
        pack_text(titles, "titles", tensors)
    # JSON has no infinity, so the open end of a scale is null.
    scale = about.scale and [end if math.isfinite(end) else None for end in about.scale]
    manifest = {
        "bundles": about.row_ids.role == "item",
        "scale": scale,
        "grid": about.grid,
        "estimated": about.estimated,
        "leaked": about.leaked,
        "holdout_kind": about.holdout_kind,
        "bias": about.bias,
        "flaws": about.flaws,
        "doubts": about.doubts,
        "growth": about.growth,
        "findings": about.findings,
        "model": pack_model(layer.model, tensors),
        "rule": pack_rule(layer.rule, tensors),
        "weighting": pack(layer.weighting, "weighting", tensors),
        "pattern": pack(layer.pattern, "pattern", tensors),
    }
    container.check_writable(path)  # before the decisions, which take a while
    manifest["decisions"] = pack_decisions(layer.registry, tensors)
    container.write(path, manifest | pack_pool(layer, tensors), tensors)


def _unpack_metadata(manifest: dict[str, Any], tensors: Tensors) -> LayerMetadata:
    row_role, col_role = ("item", "user") if manifest["bundles"] else ("user", "item")
    scale = manifest["scale"]
    if scale is not None:
        low, high = scale
        scale = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    grid = manifest["grid"]
    if grid is not None:
        grid = float(grid[0]), float(grid[1])
    if (scale and not scale[0] < scale[1]) or (grid and not grid[1] > 0):
        raise ValueError("its scale is empty")
    holdout_kind = manifest["holdout_kind"]
    bias = manifest["bias"]
    return LayerMetadata(
        row_ids=unpack_ids("row_ids", row_role, tensors),
        col_ids=unpack_ids("col_ids", col_role, tensors),
        scale=scale,
        grid=grid,
        estimated=bool(manifest["estimated"]),
        leaked=bool(manifest["leaked"]),
        holdout_kind=check_choice(holdout_kind, HOLDOUT_KINDS, "holdout_kind"),
        bias=None if bias is None else float(bias),
        flaws=tuple(map(terminal_text, manifest["flaws"])),
        doubts=tuple(map(terminal_text, manifest["doubts"])),
        growth=Growth(*(check_count(n, "growth", least=0) for n in manifest["growth"])),
        findings=tuple(Finding(*map(terminal_text, found)) for found in manifest["findings"]),
    )


def _agree(scores: Tensor, saved: Tensor) -> bool:
    """Whether a rule's scores, which may be in any unit, are those that were saved."""
    return torch.allclose(scores, saved, atol=1e-8 * typical_size(saved.nan_to_num(0, 0, 0)))


def _assemble(
    manifest: dict[str, Any], tensors: Tensors, given_model: Model | None, given_rule: Rule | None
) -> tuple[ConformalLayer, np.ndarray | None]:
    manifest = upgraded(manifest)
    about = _unpack_metadata(manifest, tensors)
    weighting = unpack(manifest["weighting"], "weighting", tensors)
    pattern = unpack(manifest["pattern"], "pattern", tensors)
    rule = unpack_rule(manifest["rule"], tensors, given_rule)
    if not (
        isinstance(weighting, ConformalWeights)
        and isinstance(pattern, Pattern)
        and isinstance(rule, Rule)
    ):
        raise ValueError("a part is of the wrong kind")
    titles = unpack_text("titles", tensors) if "titles.utf8" in tensors else None
    model = unpack_model(manifest["model"], tensors, given_model)

    shape = len(about.row_ids), len(about.col_ids)
    n_items = shape[0] if manifest["bundles"] else shape[1]
    shapes = {shape, weighting.design.shape, (pattern.n_rows, pattern.n_cols)}
    shapes |= {getattr(part, "shape", None) or shape for part in (rule, weighting.split_design)}
    if isinstance(model, PredictionTable):
        shapes.add(model.shape)
    if len(shapes) > 1 or (titles is not None and len(titles) != n_items):
        raise ValueError("its parts differ in shape")

    set_aside, record = unpack_pool(manifest, tensors, pattern)
    calibration = tensors["values"], tensors["outputs"], tensors["seed"]
    layer = ConformalLayer(model, rule, weighting, pattern, *calibration, about, set_aside, record)
    layer.prepared.update(unpack_decisions(manifest, tensors, pattern))
    if manifest["rule"]["kind"] == "custom" and not _agree(layer.scores, tensors["scores"]):
        raise ModelFileError("the rule given does not reproduce the saved scores")
    try:
        layer.forecaster.check_unchanged(thorough=given_model is not None)
    except StaleModelError:
        advice = "; a function or a method is not saved, so pass the very one that was calibrated"
        advice *= not isinstance(model, torch.nn.Module)
        raise ModelFileError(
            f"the model does not reproduce the saved predictions{advice}"
        ) from None
    return layer, titles


@on_cpu()
def read_layer(
    path: PathOrFile, model: Model | None, rule: Rule | None, mapped: bool = False
) -> tuple[ConformalLayer, np.ndarray | None]:
    """The layer and the titles of a file. The arguments are as for `load`."""
    try:
        return _assemble(*container.read(path, mapped), model, rule)
    except ModelFileError as error:
        raise ModelFileError(f"cannot open {file_label(path)}: {error}") from error.__cause__
    except Exception as error:  # a file with a right checksum can still hold anything
        reason = terminal_text(one_line(error)[:300])
        raise ModelFileError(
            f"cannot open {file_label(path)}: it is not usable ({reason})"
        ) from error
