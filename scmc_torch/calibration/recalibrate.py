"""From a layer back to its ratings and its split, so that a loaded one can be calibrated again."""

import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from scmc_torch._internal.devices import on_cpu
from scmc_torch.calibration.calibrate import assemble
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.blocks import select
from scmc_torch.data.groups import Groups
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import entry_keys, find_keys, key_entries
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.scale import Scale
from scmc_torch.splits.split import Split
from scmc_torch.splits.with_pool import resplit

__all__ = ["ratings_of", "recalibrate", "sorted_ratings", "split_of"]


@on_cpu()
def sorted_ratings(
    keys: Tensor, values: Tensor, row_ids: Ids, col_ids: Ids, scale: Scale
) -> Ratings:
    """Ratings from `[n]` increasing `entry_keys` and their values, which need no checks."""
    shape = len(row_ids), len(col_ids)
    ratings = Ratings([0], [0], values[:1], shape, scale=scale)
    ratings.rows, ratings.cols = key_entries(keys, shape[0])
    ratings.values = values
    ratings.user_ids = row_ids
    ratings.item_ids = col_ids
    return ratings


def ratings_of(layer: ConformalLayer) -> Ratings:
    """All the ratings that a layer with a pool knows, without their features or times."""
    assert layer.record is not None
    about, keys = layer.about, layer.pattern.keys.cpu()
    return sorted_ratings(keys, layer.record.values, about.row_ids, about.col_ids, about.scale)


@on_cpu()
def split_of(layer: ConformalLayer) -> Split:
    """The split that a layer with a pool was calibrated on, on the CPU."""
    assert layer.record is not None
    assert layer.set_aside is not None
    weighting = copy.deepcopy(layer.weighting).cpu()
    weighting.design.sampling.estimated = layer.about.estimated  # a file keeps it only there
    set_aside = copy.deepcopy(layer.set_aside).cpu()
    ratings, withheld, pool = ratings_of(layer), layer.record.withheld, set_aside.pool
    taught = withheld.clone()
    pooled = entry_keys(pool.rows, pool.cols, ratings.shape[0])
    taught[find_keys(layer.pattern.keys.cpu(), pooled)[0]] = False
    return Split(
        ratings,
        select(ratings, ~withheld),
        Groups(weighting.rows, weighting.cols),
        layer.values.cpu(),
        weighting.eligible,
        weighting.design,
        weighting.log_rate,
        rare=set_aside.rare,
        pool=pool,
        split_design=weighting.split_design,
        teaching=ratings.subset(taught) if pool.log_rate is None else None,
        holdout_kind=layer.about.holdout_kind,
        known_groups=None if set_aside.known is None else set_aside.known.groups,
        out_of_fold=set_aside.out_of_fold,
    )


def recalibrate(
    layer: ConformalLayer, split: Split | None, size: int, test_weights: Any, selection_bias: Any
) -> tuple[ConformalLayer, Split]:
    """The same model, rule and pool, for another size, other test weights or another bias."""
    layer.registry.held_out.need_pool("calibrating again")
    layer.forecaster.check_unchanged(thorough=True)
    assert layer.set_aside is not None
    split = split_of(layer) if split is None or split.pool is None else split
    if (outputs := layer.set_aside.out_of_fold) is not None:
        split = replace(split, out_of_fold=outputs.cpu())  # a caller's split was made before them
    split = resplit(split, size, test_weights=test_weights, selection_bias=selection_bias)
    rule = copy.deepcopy(layer.rule).cpu()
    return assemble(layer.model, split, rule, layer.about, layer.seed.cpu(), layer.record), split
