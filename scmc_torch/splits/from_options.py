"""From the options of `fit` to a split. A combination that makes no sense is refused here."""

from dataclasses import replace
from typing import Any

from scmc_torch._internal.checks import check_choice
from scmc_torch._internal.devices import on_cpu
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError
from scmc_torch.splits.folds import check_folds, deal
from scmc_torch.splits.holdouts import (
    HOLDOUT_KINDS,
    LATEST_SHARE,
    join_holdout,
    latest_of_each_user,
)
from scmc_torch.splits.split import Split, structured_split
from scmc_torch.splits.with_pool import holdout_split, pooled_split
from scmc_torch.weights.sampling_model import SamplingModel

__all__ = ["choose_split"]

SPLITS = ("balanced", "structured")


@on_cpu()
def choose_split(
    ratings: Ratings,
    group_size: int,
    n_groups: int | None = None,
    *,
    split: str = "balanced",
    holdout: Ratings | None = None,
    holdout_kind: str = "random",
    sampling_weights: Any = "estimate",
    test_weights: Any = None,
    selection_bias: Any = None,
    groups: Any = None,
    folds: int | None = None,
    seed: int,
) -> Split:
    """A split of `ratings`, or of them and a `holdout` of the caller's. See `fit` for the rest."""
    kind = check_choice(holdout_kind, HOLDOUT_KINDS, "holdout_kind")
    folds = None if folds is None else check_folds(folds, ratings)
    if kind == "assigned":
        _check_assigned(holdout, sampling_weights, selection_bias)
    if check_choice(split, SPLITS, "split") == "structured":
        if kind != "random" or any(x is not None for x in (selection_bias, groups, folds)):
            raise InputError(
                "the structured split has no pool, which assigned, selection_bias, groups, "
                "folds and holdout_kind all need; leave split out"
            )
        paper = structured_split(ratings, group_size, n_groups, seed=seed)
        design = SamplingModel.build(ratings, sampling_weights, test_weights)
        design.check_askable(group_size)
        design.check_some_askable(paper.calibration.rows.T, paper.calibration.cols)
        return replace(paper, design=design)

    options: dict[str, Any] = {
        "sampling_weights": sampling_weights,
        "test_weights": test_weights,
        "selection_bias": selection_bias,
        "groups": groups,
        "seed": seed,
    }
    if holdout is not None:
        name = "assigned" if kind == "assigned" else "holdout"
        ratings, held = join_holdout(ratings, holdout, name)
    elif kind == "latest":
        held = latest_of_each_user(ratings, 1 / folds if folds else LATEST_SHARE, seed)
    else:
        return pooled_split(ratings, group_size, n_groups, folds=folds, **options)
    parts = holdout_split(ratings, held, group_size, n_groups, kind=kind, **options)
    parts = replace(parts, given_holdout=holdout)
    if folds is None:
        return parts
    # The folds of "latest" are spans of time, and only the last is forecast from the past alone.
    return deal(parts, 1 if kind == "latest" else folds, seed)


def _check_assigned(assigned: Ratings | None, sampling_weights: Any, selection_bias: Any) -> None:
    if assigned is None:
        raise InputError("holdout_kind='assigned' needs the ratings, as assigned= (--assigned)")
    if selection_bias is not None:
        raise InputError(
            "assigned ratings show the missing ratings as they are, so a selection_bias would "
            "correct for it twice; give one or the other"
        )
    if sampling_weights is not None and not (
        isinstance(sampling_weights, str) and sampling_weights in ("estimate", "uniform")
    ):
        raise InputError("assigned ratings are a uniform sample, so they take no sampling_weights")
