"""Completers and custom rules in a model file: a state dict, and how to rebuild its owner."""

import copy
from typing import Any

import torch
from torch import nn

from scmc_torch._internal.buffers import expect
from scmc_torch._internal.checks import check_count, quote
from scmc_torch._internal.randomness import undoing_draws
from scmc_torch.checks.leaks import Fingerprint, fingerprints, set_fingerprints
from scmc_torch.completer import Model, Rescaled, owner, uncompiled
from scmc_torch.data.pattern import check_keys
from scmc_torch.errors import ModelFileError
from scmc_torch.registry import (
    completer_config,
    completer_names,
    find_completer,
    is_built_in,
    registered_name,
)
from scmc_torch.rules import Rule
from scmc_torch.storage.container import Tensors
from scmc_torch.storage.factors import FACTORIZATIONS, StoredFactors
from scmc_torch.storage.parts import KINDS, pack, unpack
from scmc_torch.storage.state import check_fits, fill, pack_state, unpack_state
from scmc_torch.storage.tables import PredictionTable

_THE_CALL_ITSELF = ("forward", "__call__", "_wrapped_call_impl")

ANSWERS_ONLY = nn.Module()
"""Give it to `load` as the `model`, for a predictor that opens quickly but cannot be updated.

A factorization then becomes a `StoredFactors`. Any other completer is rebuilt as usual.
"""


def _pack_fingerprints(model: Model, tensors: Tensors) -> list[list[int]]:
    """Store what the model is known to have trained on, and return each record's shape."""
    records = [record for record in fingerprints(model) if len(record.keys)]
    for number, record in enumerate(records):
        tensors[f"trained_on.{number}.keys"] = record.keys
        tensors[f"trained_on.{number}.values"] = record.values.float()
    return [list(record.shape) for record in records]


def _unpack_fingerprints(spec: dict[str, Any], tensors: Tensors) -> list[Fingerprint]:
    records = []
    for number, shape in enumerate(spec.get("trained_on", [])):
        n_rows, n_cols = (check_count(size, "each side of trained_on") for size in shape)
        keys = check_keys(tensors[f"trained_on.{number}.keys"], n_rows, n_cols)
        values = tensors[f"trained_on.{number}.values"]
        expect(values, "trained_on", len(keys), dtype=torch.float32)
        records.append(Fingerprint((n_rows, n_cols), keys, values))
    return records


def _pack_method(name: str, module: nn.Module, tensors: Tensors) -> dict[str, Any]:
    """A method such as `net.predict`: its module's weights, and its name for messages."""
    return {
        "class": f"{type(module).__name__}.{name}",
        "name": None,
        "rescaled": False,
        "method": name,
        "sparse": pack_state(module, "model.", tensors),
        "trained_on": _pack_fingerprints(module, tensors),
    }


def pack_model(model: Model, tensors: Tensors) -> dict[str, Any]:
    """Add a completer's tensors to `tensors`, and return its part of the manifest."""
    module = owner(model)
    if module is not None and module is not model:
        return _pack_method(model.__name__, uncompiled(module), tensors)
    inner = uncompiled(model)
    rescaled = isinstance(inner, Rescaled)
    if rescaled:
        tensors |= {"rescaled.shift": inner.shift, "rescaled.spread": inner.spread}
        inner = uncompiled(inner.module)
    spec: dict[str, Any] = {"class": type(inner).__name__, "name": None, "rescaled": rescaled}
    if not isinstance(inner, nn.Module):
        return spec
    if type(inner) is PredictionTable:
        return spec | {"table": inner.pack(tensors)}
    if isinstance(inner, StoredFactors):
        spec = dict(inner.spec)
        tensors |= {f"model.{key}": tensor for key, tensor in inner.state.items()}
    else:
        if name := registered_name(inner):
            spec |= {"name": name, "config": completer_config(inner)}
        spec["sparse"] = pack_state(inner, "model.", tensors)
    spec["trained_on"] = _pack_fingerprints(model, tensors)
    return spec


def _rebuild(spec: dict[str, Any], state: Tensors) -> nn.Module:
    if spec["name"] is None:
        raise ModelFileError(
            f"its completer, {quote(spec['class'])}, is not registered under any name; "
            "open it in Python with load(path, model=...)"
        )
    if spec["name"] not in completer_names():
        raise ModelFileError(
            f"it needs the model {quote(spec['name'])}, which is not installed; install its "
            "plug-in, or use load(path, model=...)"
        )
    completer = find_completer(spec["name"])
    with undoing_draws():
        # A dry run on the meta device allocates nothing, so the settings cannot ask for more
        # memory than the file's own tensors account for.
        with torch.device("meta"):
            skeleton = completer(**spec["config"])
            check_fits(skeleton, state, resizable=not is_built_in(spec["name"]))
        return completer(**spec["config"])


def unpack_model(spec: dict[str, Any], tensors: Tensors, given: Model | None) -> Model:
    """The completer that `pack_model` stored: `given` with the saved weights, or a new one."""
    if given is not None and (not callable(given) or isinstance(given, type)):
        raise ModelFileError(f"model must be a module or a callable, got {quote(given)}")
    if "table" in spec:
        return PredictionTable.unpack(spec["table"], tensors)
    state = unpack_state(spec, "model.", tensors) if "sparse" in spec else None
    if given is ANSWERS_ONLY and spec["name"] in FACTORIZATIONS and not spec["rescaled"]:
        factors = StoredFactors(spec, state or {}).eval()
        set_fingerprints(factors, _unpack_fingerprints(spec, tensors))
        return factors
    model = _rebuild(spec, state or {}) if given is None or given is ANSWERS_ONLY else given
    if spec["rescaled"] and isinstance(uncompiled(model), Rescaled):
        model = uncompiled(model).module
    # The caller names the method, since a file must not choose what is called.
    if isinstance(model, nn.Module) and spec.get("method", "forward") not in _THE_CALL_ITSELF:
        raise ModelFileError(
            f"its completer is the method {quote(spec['class'])}; give load that method of your "
            "module as model=, and not the module"
        )
    if state is not None and (module := owner(model)) is not None:
        records = _unpack_fingerprints(spec, tensors)
        fill(uncompiled(module.eval()), state)
        set_fingerprints(uncompiled(module), records)
    if spec["rescaled"] and isinstance(model, nn.Module):
        model = Rescaled(model).eval()
        model.shift = tensors["rescaled.shift"].reshape(()).to(model.shift.device)
        model.spread = tensors["rescaled.spread"].reshape(()).to(model.spread.device)
    return model


def pack_rule(rule: Rule, tensors: Tensors) -> dict[str, Any]:
    if type(rule) in KINDS:
        return dict(pack(rule, "rule", tensors))
    sparse = pack_state(rule, "rule.", tensors)
    return {"kind": "custom", "class": type(rule).__name__, "sparse": sparse}


def unpack_rule(spec: dict[str, Any], tensors: Tensors, given: Rule | None) -> Any:
    if spec["kind"] != "custom":
        return unpack(spec, "rule", tensors)
    if not isinstance(given, Rule):
        raise ModelFileError(
            f"its rule, {quote(spec['class'])}, is not built in; open it with load(path, rule=...)"
        )
    rule = copy.deepcopy(given).cpu().eval()
    state = unpack_state(spec, "rule.", tensors)
    for key, tensor in state.items():  # what `fit` made may have been anything in a new instance
        if "." not in key and not isinstance(getattr(rule, key, None), nn.Parameter):
            setattr(rule, key, tensor)
    fill(rule, state)
    return rule
