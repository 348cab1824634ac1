"""New ratings among those that a layer knows, matched by id."""

from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.display import span_text
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError, warn
from scmc_torch.updating.ledger import Entries, Ledger

__all__ = ["Merged", "merge"]


class Merged(NamedTuple):
    """Old and new ratings in one matrix, whose new rows and columns come last.

    Attributes:
        ledger: All of them.
        added: The ratings of entries that had none. They have the matrix's ids and features.
        taught: The entries where the training ratings have changed.
        changed: Those that are added or taught.
    """

    ledger: Ledger
    added: Ratings
    taught: Ratings
    changed: Ratings


def merge(layer: ConformalLayer, new: Ratings, favourites: bool) -> Merged:
    """A repeated entry takes the later value. If it was withheld, it stays so.

    Args:
        favourites: Whether to withhold all these entries.
    """
    check_ratings(new)
    if not len(new):
        raise InputError("there are no ratings to add")
    about = layer.about
    assert layer.record is not None
    new = new.aligned_to(_with_rated(about.row_ids, new), _with_rated(about.col_ids, new))[0]
    _check_values(layer, new)
    new._scale = about.scale

    ledger = Ledger.of(layer.pattern, layer.record)
    repeated, held = ledger.contains(new.rows, new.cols), ledger.at(new.rows, new.cols)
    held_times = held.times.where(repeated, torch.nan)
    # As in `Ratings`, a gap among times loses to a time. Ratings with no times at all are today's.
    times = held_times if new.times is None else new.times
    outdated = times.nan_to_num(-torch.inf) < held_times
    differs = repeated & (held.values != new.values)
    was_withheld = repeated & held.withheld
    withheld = was_withheld | favourites
    replaced, hidden = differs & ~outdated, repeated & withheld & ~was_withheld
    cases = {
        "unchanged": repeated & ~differs & ~hidden,
        "ignored, since the rating held is later": differs & outdated,
        "replacing a training rating": replaced & ~withheld,
        "replacing a calibration rating or a favourite, which the model still never sees": (
            replaced & was_withheld
        ),
        "taken to be later, since the model has no time for the rating held": (
            replaced & held_times.isnan() & ~times.isnan()
        ),
        "now kept from the model, as favourites": hidden,
    }
    _report_repeats(repeated, cases)

    values, times = held.values.where(outdated, new.values), held_times.where(outdated, times)
    ledger = ledger.with_entries(Entries(new.rows, new.cols, values, withheld, times), new.shape)
    taught = hidden | ((~repeated | replaced) & ~withheld)
    return Merged(ledger, *map(new.subset, (~repeated, taught, taught | ~repeated)))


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
        return f"{float(new.values[first]):.12g} for {entry}"

    if scale is not None and (outside := (new.values < scale[0]) | (new.values > scale[1])).any():
        raise InputError(
            f"the model's scale is {span_text(*scale)}, and the new ratings hold "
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


def _report_repeats(repeated: Tensor, cases: dict[str, Tensor]) -> None:
    if not repeated.any():
        return
    counts = [f"{int(flags.sum()):,} {case}" for case, flags in cases.items() if flags.any()]
    warn(f"the model already had {int(repeated.sum()):,} of these ratings: {'; '.join(counts)}")
