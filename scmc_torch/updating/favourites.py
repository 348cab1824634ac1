"""Whether newcomers joined by naming what they like, which makes a model expect too much of them.

Each rating is ranked, from 0 to 1, by how far it lies above its item's mean. A newcomer's **lift**
is their mean rank, less that of the people at the fit.
"""

import torch
from torch import Tensor

from scmc_torch.checks.findings import Finding
from scmc_torch.conformal.metadata import LayerMetadata
from scmc_torch.errors import warn
from scmc_torch.updating.ledger import Entries, Ledger

__all__ = ["with_favourites_check"]

_NAME = "favourites"
_FLAW = "newcomers' ratings look chosen for being liked, which misleads the bounds of their groups"
_SAMPLE = 1 << 14
"""A budget for the fit's ratings that are compared with. It puts their mean rank within 0.01."""
_RECENT = 200
"""A budget for the earlier newcomers who are judged too, so that one at a time is noticed."""
_PRIOR = 5
"""A judgement: how many typical ratings steady an item's mean."""
_HARMLESS = 0.1
"""The lift that is allowed for drift. The `updates` benchmark counts false alarms and misses."""
_SURE = 3
"""Standard errors. Chance gives more about once in 700 times."""


def _precision(counts: Tensor) -> Tensor:
    """1 / variance of a mean of ranks, each of variance 1/12, if half of that is the person's."""
    return 24 * counts / (counts + 1.0)


def _lifts(ledger: Ledger, theirs: Entries, user_axis: int, n_fitted: int) -> Tensor:
    """`[m]` lifts of single ratings, against a sample of the first `n_fitted` users' ratings."""
    known = ledger.sample(_SAMPLE)
    known = known.take(known[user_axis] < n_fitted)
    items, mean, n_items = known[1 - user_axis], known.values.mean(), ledger.shape[1 - user_axis]
    sums = items.bincount(known.values - mean, n_items)
    counts = items.bincount(minlength=n_items) + _PRIOR
    own = known.values - mean
    usual, order = (own - (sums[items] - own) / (counts[items] - 1)).sort()

    # Newcomers count alike however many ratings they have, so the people at the fit must too.
    sizes = ledger.counts[user_axis][known[user_axis][order]].double()
    shares = torch.nn.functional.pad((_precision(sizes) / sizes).cumsum(0), (1, 0))
    above = theirs.values - mean - (sums / counts)[theirs[1 - user_axis]]
    below, up_to = (shares[torch.searchsorted(usual, above, right=side)] for side in (False, True))
    return (below + up_to) / (2 * shares[-1]) - 0.5


def _judged(ledger: Ledger, users: Tensor, user_axis: int, n_fitted: int) -> Finding:
    """Whether the last few of some users, or the last many, have too high a lift."""
    theirs = ledger.along(user_axis, users)
    theirs = theirs.take(~theirs.withheld)
    _, owner, counts = theirs[user_axis].unique(return_inverse=True, return_counts=True)
    precision = _precision(counts.double())
    if (0.5 - _HARMLESS) * precision.sum().sqrt() <= _SURE:  # even the highest lift would pass
        return Finding(_NAME, "not run", "too few newcomers' ratings have reached the model")
    lifts = owner.bincount(_lifts(ledger, theirs, user_axis, n_fitted)) / counts
    excess = (precision * (lifts - _HARMLESS)).flip(0).cumsum(0)
    if (excess > _SURE * precision.flip(0).cumsum(0).sqrt()).any():
        return Finding(_NAME, "flaw", _FLAW)
    return Finding(_NAME, "passed")


def with_favourites_check(
    about: LayerMetadata, ledger: Ledger, arrivals: Tensor, told: bool
) -> LayerMetadata:
    """The metadata of an updated layer, with the outcome of the check. It warns of a flaw.

    Args:
        arrivals: The users who are new, or little known, and have ratings in this update.
        told: Whether these were given as favourites. That may mend a flaw, which otherwise stays.
    """
    was_flawed = _FLAW in about.flaws
    if was_flawed and not told:
        return about
    user_axis = int(about.row_ids.role == "item")
    n_users = ledger.shape[user_axis]
    n_fitted = n_users - about.growth.users
    recent = torch.arange(n_fitted if was_flawed else max(n_fitted, n_users - _RECENT), n_users)
    finding = _judged(ledger, torch.cat([arrivals, recent]).unique(), user_axis, n_fitted)
    if finding.outcome == "flaw":
        warn(
            f"{_FLAW}, so there is no guarantee; give those ratings to update again with "
            "favourites=True (--favourites), and have newcomers rate items that you choose"
        )
    return about.with_findings(finding)
