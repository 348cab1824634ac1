"""Signs in its counts and its times that a holdout was not drawn as it is said to be."""

import math

import torch
from torch import Tensor

from scmc_torch.checks.alarms import alarm
from scmc_torch.checks.findings import Finding
from scmc_torch.data.ratings import Ratings
from scmc_torch.splits.split import Split

__all__ = ["check_overlap", "check_shares", "check_times"]

_SURE = 5.0
"""Standard errors, which chance exceeds about once in a million times."""
_UNEQUAL = 1.5
"""The ratio of held-out shares that matters. Like the next two, it is a judgement."""
_BANDS = 4
"""Users, or items, are compared in so many bands by their counts. A judgement."""
_SCATTERED = 0.5
"""A judgement: the relative deviation of held-out shares, beyond chance, that matters."""


def _unequal_shares(held: Tensor, counts: Tensor) -> bool:
    """Whether the held-out share differs plainly between bands of users, or items, by count."""
    order = counts.argsort()
    band = ((counts[order].cumsum(0) - 1).clamp(min=0) * _BANDS // counts.sum()).long()
    held_in, all_in = (band.bincount(side[order].double(), _BANDS) for side in (held, counts))
    share = held_in.sum() / all_in.sum()
    expected = all_in * share
    surprise = (held_in - expected).abs() / (expected * (1 - share)).sqrt()
    ratio = (held_in / expected).log().abs()
    return bool(((surprise > _SURE) & (ratio > math.log(_UNEQUAL))).any())


def _shares_scatter(held: Tensor, counts: Tensor) -> bool:
    """Whether the held-out share differs far more between users, or items, than chance allows."""
    held = held[counts > 0].double()
    counts = counts[counts > 0].double()
    share = held.sum() / counts.sum()
    variances = counts * share * (1 - share)
    excess = ((held - counts * share).square() / variances).sum() - len(counts)
    # The variance of a binomial's squared standard score.
    noise = (2 + (1 - 6 * share * (1 - share)) / variances).sum().sqrt()
    relative_variance = excess * (1 - share) / held.sum()
    return bool(excess > _SURE * noise and relative_variance > _SCATTERED**2)


def _random_holdout_doubt(split: Split) -> str | None:
    ratings, train = split.ratings, split.train
    sides = (
        (ratings.user_ids.role, ratings.user_counts, train.user_counts),
        (ratings.item_ids.role, ratings.item_counts, train.item_counts),
    )
    for role, counts, trained in sides:
        if _unequal_shares(counts - trained, counts):
            return f"the holdout takes unequal shares from {role}s with few and with many ratings"
        if _shares_scatter(counts - trained, counts):
            return f"the holdout takes far more from some {role}s than from others"
    return None


def _assigned_doubt(split: Split) -> str | None:
    """Items only: it is usual, and harmless, to ask only a random part of the users."""
    ratings, train = split.ratings, split.train
    assert split.design is not None
    if ratings.transposed:
        assigned = ratings.user_counts - train.user_counts
        unchosen = ratings.shape[1] - train.user_counts
    else:
        assigned = ratings.item_counts - train.item_counts
        unchosen = (ratings.shape[0] - train.item_counts) * (split.design.count > 0)
    if _shares_scatter(assigned, unchosen):
        return "some items have far more of the assigned ratings than others"
    return None


def check_shares(split: Split) -> Finding:
    """Whether a holdout that is said to be random took the same share from all users and items."""
    if split.teaching is None or split.holdout_kind == "latest":
        return Finding("shares", "not run", "no random holdout was given")
    if split.holdout_kind == "assigned":
        doubt = _assigned_doubt(split)
        advice = "assign each with the same chance, or ask only about those assigned, with Focus"
    else:
        doubt = _random_holdout_doubt(split)
        advice = "hold each rating out with the same chance"
    return Finding("shares", "passed") if doubt is None else alarm("shares", doubt, advice)


def _held_more_often(chosen: Tensor, held: Tensor) -> bool:
    """Whether the `chosen` ratings are plainly likelier to be held out than the others."""
    share = held.double().mean()
    among_chosen = held[chosen].double().mean()
    among_others = held[~chosen].double().mean()
    noise = (share * (1 - share) * (1 / chosen.sum() + 1 / (~chosen).sum())).sqrt()
    is_sure = among_chosen - among_others > _SURE * noise
    return bool(is_sure and among_chosen > _UNEQUAL * among_others)


def check_times(split: Split, holdout: Ratings | None) -> Finding:
    """Whether a holdout that is said to be random is made of late ratings."""
    train = split.train
    if holdout is None or split.holdout_kind != "random":
        return Finding("times", "not run", "no random holdout was given")
    if train.times is None or holdout.times is None or train.times.isnan().all():
        return Finding("times", "not run", "the ratings have no times")
    holdout = holdout.aligned_to(train.user_ids, train.item_ids)[0]
    assert holdout.times is not None
    times = torch.cat([train.times, holdout.times])
    users = torch.cat([part.cols if train.transposed else part.rows for part in (train, holdout)])
    held = torch.arange(len(times), device=times.device) >= len(train)
    dated = ~times.isnan()
    times, users, held = times[dated], users[dated], held[dated]
    user_means = users.bincount(times) / users.bincount()
    if not any(_held_more_often(times > mean, held) for mean in (times.mean(), user_means[users])):
        return Finding("times", "passed")
    doubt = "the holdout's ratings are later than the training ones"
    return alarm("times", doubt, "pass holdout_kind='latest' (--holdout-kind latest)")


def check_overlap(split: Split, holdout: Ratings | None) -> Finding:
    """How many held-out ratings the split has left out, with a warning of its own."""
    if holdout is None:
        return Finding("overlap", "not run", "no holdout was given")
    n_left_out = len(split.train) + len(holdout) - len(split.ratings)
    detail = f"{n_left_out:,} repeated or unknown held-out ratings were left out"
    return Finding("overlap", "passed", detail if n_left_out > 0 else "")
