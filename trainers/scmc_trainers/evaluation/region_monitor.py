"""Watching coverage and width while a model trains."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from scmc_torch import Groups, Region
from scmc_torch._internal import check_alpha, check_group_size, generator, on_cpu
from scmc_torch.checks import remember
from scmc_torch.completer import (
    Model,
    accepts,
    as_column,
    evaluating,
    model_device,
    predict_entries,
)
from scmc_torch.data import Ratings, check_ratings
from scmc_torch.errors import InputError, ModelError
from scmc_torch.splits import cut_into_groups
from scmc_trainers.evaluation.metrics import Coverage, UnboundedShare, Width
from scmc_trainers.plumbing.callbacks import copy_of_state
from scmc_trainers.plumbing.legacy_lightning import bridged_class, packages

__all__ = ["RegionMonitor"]

MAX_GROUPS = 20_000
"""A budget for each epoch's time. So many measure a coverage of 90% to 0.2%."""
LOGGED = ("val_coverage", "val_width", "val_unbounded")


def _cut_groups(ratings: Ratings, size: int) -> tuple[Groups, Tensor]:
    """Disjoint random groups of `size` ratings of one item, in random order, and their values."""
    random = generator(0, "validation groups")
    shuffled = torch.randperm(len(ratings), generator=random)
    members = cut_into_groups(shuffled, ratings.cols, size)
    if len(members) < 2:
        raise InputError(
            f"the {len(ratings):,} validation ratings hold no two groups of {size} on an item; "
            "raise validation_share or lower the monitor's group_size"
        )
    members = members[torch.randperm(len(members), generator=random)[:MAX_GROUPS]]
    return Groups(ratings.rows[members], ratings.cols[members[:, 0]]), ratings.values[members]


def _threshold(scores: Tensor, alpha: float) -> float:
    """The ⌈(1 − α)(n + 1)⌉-th smallest of n scores, or infinity if there are too few."""
    rank = math.ceil((1 - Fraction(str(alpha))) * (len(scores) + 1))
    return float(scores.kthvalue(rank).values) if rank <= len(scores) else math.inf


def _spreads(model: Any, rows: Tensor, cols: Tensor) -> Tensor:
    """`[n]` spreads that the model predicts for itself, or else ones."""
    model = getattr(model, "rescaled", model)  # the hooks of a plain module are on its wrapper
    device = model_device(model) or rows.device
    quantiles = getattr(model, "predict_quantiles", None)
    spread = getattr(model, "predict_spread", None)
    with evaluating(model):
        if callable(quantiles):
            output = quantiles(rows.to(device), cols.to(device)).diff()
        elif callable(spread):
            output = spread(rows.to(device), cols.to(device))
        else:
            output = torch.ones(len(rows))
    return as_column(output, len(rows), "the spread").cpu().double().abs().clamp(min=1e-30)


class RegionMonitor(Callback):
    """Logs `val_coverage`, `val_width` and `val_unbounded` in each validation epoch.

    The validation ratings are cut into groups once. Half of the groups calibrate a box round each
    of the others, and the other way round. A box is a cube, unless the model has `predict_spread`
    or `predict_quantiles`. The calibration ratings are never touched, so selecting an epoch by
    `val_width` costs no guarantee. The figures describe groups like the observed ones, and serve
    to compare epochs: the final regions are weighted, and have their own rule.

    Args:
        group_size: The members in a group.
        alpha: The miscoverage level.
        ratings: Validation ratings that the model is not trained on. By default they are the
            slice that `fit` or a `RatingsDataModule` holds out. If they select an epoch and then
            calibrate the model too, its regions say that they have no guarantee.
        keep_best: End training on the weights of the epoch with the narrowest regions.
        adapter: Makes a completer of a module whose `forward` takes or returns something else,
            such as `FromFields`.

    Examples:
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import train
        >>> quiet = {"enable_model_summary": False, "enable_progress_bar": False}
        >>> trainer = Trainer(max_epochs=2, callbacks=[RegionMonitor(group_size=2)], **quiet)
        >>> model = train(simulate(100, 50, 2000, seed=0).ratings, "als", seed=0, trainer=trainer)
        >>> float(trainer.callback_metrics["val_unbounded"])
        0.0
    """

    def __init__(
        self,
        group_size: int,
        alpha: float = 0.1,
        *,
        ratings: Ratings | None = None,
        keep_best: bool = False,
        adapter: Callable[[Any], Model] | None = None,
    ) -> None:
        if ratings is not None:
            check_ratings(ratings)
        self.group_size = check_group_size(group_size)
        self.alpha = check_alpha(alpha)
        self.ratings = ratings
        self.keep_best = keep_best
        self.adapter = adapter
        self.narrowest = math.inf
        self.weights: dict[str, Any] | None = None
        # It may be given to a Trainer of `pytorch_lightning`, which wants a Callback of its own.
        own_class: Any = type(self)
        self.__class__ = bridged_class(own_class, packages()[-1])

    def state_dict(self) -> dict[str, Any]:
        return {"narrowest": self.narrowest, "weights": self.weights}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.narrowest = state_dict["narrowest"]
        self.weights = state_dict["weights"]

    @on_cpu()
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.adapter is None and not accepts(pl_module.forward, 2):
            raise ModelError(
                f"RegionMonitor calls {type(pl_module).__name__} with (rows, cols); for a forward "
                "of another shape, give it adapter=, such as FromFields of scmc_torch.adapters"
            )
        data: Any = getattr(trainer, "datamodule", None)
        validation = getattr(data, "holdout", None) if self.ratings is None else self.ratings
        if not isinstance(validation, Ratings):
            raise InputError(
                "RegionMonitor needs ratings=, unless a RatingsDataModule feeds the run"
            )
        self.groups, self.values = _cut_groups(validation, self.group_size)
        known = getattr(data, "ratings", None) if self.ratings is None else None
        self.scale = (known or validation).scale or (-math.inf, math.inf)

    @on_cpu()
    def regions(self, model: Any, share: slice = slice(None)) -> Region:
        """A region for each validation group in `share`, calibrated on the other half of them."""
        rows, cols = self.groups.entries()
        center = predict_entries(model, rows, cols).view_as(self.values)
        spreads = _spreads(model, rows, cols).view_as(self.values)
        scores = ((self.values - center).abs() / spreads).amax(1)
        half = len(scores) // 2
        threshold = torch.empty_like(scores)
        threshold[:half] = _threshold(scores[half:], self.alpha)
        threshold[half:] = _threshold(scores[:half], self.alpha)
        reach = threshold[:, None] * spreads
        lower = (center - reach).clamp(*self.scale)
        upper = (center + reach).clamp(*self.scale)
        return Region(
            center[share],
            lower[share],
            upper[share],
            threshold[share],
            threshold[share].isposinf(),
            self.groups[share],
            self.alpha,
        )

    def _log(self, trainer: Trainer, module: LightningModule) -> None:
        # Every process finds the thresholds, and then measures its own share of the groups.
        share = slice(trainer.global_rank, None, trainer.world_size)
        region = self.regions(module if self.adapter is None else self.adapter(module), share)
        results = {}
        for name, metric in zip(LOGGED, (Coverage(), Width(), UnboundedShare()), strict=True):
            metric.to(module.device).update(region, self.values[share])
            results[name] = metric.compute()
        module.log_dict(results, sync_dist=True)
        width = float(results["val_width"])
        if self.keep_best and width < self.narrowest and trainer.state.fn == "fit":
            self.narrowest = width
            self.weights = copy_of_state(module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._log(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A module without a `validation_step` has no validation epochs.
        if not trainer.enable_validation:
            self._log(trainer, pl_module)

    def _selects(self, trainer: Any) -> bool:
        watched = (getattr(callback, "monitor", None) for callback in trainer.callbacks)
        return self.keep_best or any(name in LOGGED for name in watched)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.ratings is not None and self._selects(trainer):
            # So that calibrating on these very ratings is noticed.
            remember(getattr(pl_module, "rescaled", pl_module), self.ratings)
        if self.weights is not None:
            pl_module.load_state_dict(self.weights)
        self.narrowest = math.inf
        self.weights = None
