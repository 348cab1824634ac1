"""New ratings among those that a layer knows, matched by id."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scmc_torch.calibration.recalibrate import sorted_ratings
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import find_keys
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError, warn

__all__ = ["Merged", "merge"]


class Merged(NamedTuple):
    """Old and new ratings in one matrix, whose new rows and columns come last.

    Attributes:
        ratings: All of them.
        keys: `[n]` their `entry_keys`.
        withheld: `[n]` flags of those that the model and the rule must never see.
        added: The ratings of entries that had none.
        taught: Those, and the training ratings whose value has changed.
    """

    ratings: Ratings
    keys: Tensor
    withheld: Tensor
    added: Ratings
    taught: Ratings


def merge(layer: ConformalLayer, new: Ratings) -> Merged:
    """A repeated entry takes its new value. If it was withheld, it stays so."""
    check_ratings(new)
    if not len(new):
        raise InputError("there are no ratings to add")
    about, pattern, record = layer.about, layer.pattern, layer.record
    assert record is not None
    new = new.aligned_to(_with_rated(about.row_ids, new), _with_rated(about.col_ids, new))[0]
    _check_values(layer, new)

    keys = pattern.keys.cpu()
    if n_new_rows := new.shape[0] - pattern.n_rows:
        starts = torch.searchsorted(keys, torch.arange(pattern.n_cols + 1) * pattern.n_rows)
        shifts = np.repeat(np.arange(pattern.n_cols) * n_new_rows, starts.diff().numpy())
        keys = torch.from_numpy(shifts).add_(keys)
    places, repeated = find_keys(keys, new.keys)
    differs = repeated & (record.values[places] != new.values)
    withheld = repeated & record.withheld[places]
    _report_repeats(repeated, differs, withheld)

    added = new.subset(~repeated)
    gaps = torch.searchsorted(keys, added.keys).numpy()
    all_keys = torch.from_numpy(np.insert(keys.numpy(), gaps, added.keys.numpy()))
    values = torch.from_numpy(np.insert(record.values.numpy(), gaps, added.values.numpy()))
    values[torch.searchsorted(all_keys, new.keys[differs])] = new.values[differs]
    ratings = sorted_ratings(all_keys, values, new.user_ids, new.item_ids, about.scale)
    ratings.user_features = new.user_features
    ratings.item_features = new.item_features
    all_withheld = torch.from_numpy(np.insert(record.withheld.numpy(), gaps, False))
    taught = new.subset(~repeated | (differs & ~withheld))
    return Merged(ratings, all_keys, all_withheld, added, taught)


def _with_rated(ids: Ids, new: Ratings) -> Ids:
    """The ids, and then the unknown ones that have a rating. A subset lists others as well."""
    if new.user_ids.role == ids.role:
        return ids.extended(new.user_ids.take(new.rows.unique()))
    return ids.extended(new.item_ids.take(new.cols.unique()))


def _check_values(layer: ConformalLayer, new: Ratings) -> None:
    scale, grid = layer.about.scale, layer.about.grid

    def example(flags: Tensor) -> str:
        first = flags.nonzero()[0, 0]
        entry = f"{new.user_ids.name(new.rows[first])} and {new.item_ids.name(new.cols[first])}"
        return f"{float(new.values[first]):g} for {entry}"

    if scale is not None and (outside := (new.values < scale[0]) | (new.values > scale[1])).any():
        raise InputError(
            f"the model's scale is {scale[0]:g} to {scale[1]:g}, and the new ratings hold "
            f"{int(outside.sum()):,} outside it, such as {example(outside)}; correct them, or fit "
            "again with a wider scale"
        )
    if grid is not None:
        steps = (new.values - grid[0]) / grid[1]
        if (between := (steps - steps.round()).abs() > 1e-4).any():
            warn(
                f"the model's ratings go in steps of {grid[1]:g}, and the new ones hold "
                f"{int(between.sum()):,} between steps, such as {example(between)}; its bounds "
                "do not allow for such ratings until you fit again"
            )


def _report_repeats(repeated: Tensor, differs: Tensor, withheld: Tensor) -> None:
    if not repeated.any():
        return
    cases = {
        "unchanged": repeated & ~differs,
        "replacing a training rating": differs & ~withheld,
        "replacing a calibration rating, which the model still never sees": differs & withheld,
    }
    counts = [f"{int(flags.sum()):,} {case}" for case, flags in cases.items() if flags.any()]
    warn(f"the model already had {int(repeated.sum()):,} of these ratings: {'; '.join(counts)}")
