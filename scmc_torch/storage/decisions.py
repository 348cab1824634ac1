"""What was decided for a layer's cuts, picks and chances, in a model file."""

from typing import Any

from scmc_torch._internal.checks import check_range
from scmc_torch.calibration.chance import Links
from scmc_torch.calibration.rare_averages import SharedErrors
from scmc_torch.calibration.registry import Registry
from scmc_torch.data.pattern import Pattern
from scmc_torch.picks.contenders import Contenders
from scmc_torch.splits.planning import CutPlan
from scmc_torch.storage.container import Tensors
from scmc_torch.storage.parts import pack, unpack
from scmc_torch.storage.pools import check_inside

__all__ = ["pack_decisions", "unpack_decisions"]

_KINDS = {"cut": CutPlan, "picks": Contenders, "chance": Links, "average": SharedErrors}
"""By the first word of a decision's name."""


def pack_decisions(registry: Registry, tensors: Tensors) -> dict[str, Any]:
    """The manifest's `decisions`."""
    decided = sorted(registry.decide_usual().items())
    return {name: pack(decision, f"decisions.{name}", tensors) for name, decision in decided}


def unpack_decisions(
    manifest: dict[str, Any], tensors: Tensors, pattern: Pattern
) -> dict[str, Any]:
    decided = {}
    for name, spec in manifest["decisions"].items():
        decision = decided[name] = unpack(spec, f"decisions.{name}", tensors)
        kind = _KINDS[name.partition(" ")[0]]
        if type(decision) is not kind and (decision is not None or kind in (CutPlan, Links)):
            raise ValueError("a part is of the wrong kind")
        if isinstance(decision, Contenders):
            check_inside(decision.cut, pattern)
            check_range(decision.columns, pattern.n_cols, "the columns of picks")
        if isinstance(decision, CutPlan):
            fields = decision.log_rate, decision.rare
            if any(field is not None and len(field) != pattern.n_cols for field in fields):
                raise ValueError("its parts differ in shape")
    return decided
