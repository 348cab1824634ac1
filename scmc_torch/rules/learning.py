"""What the learned rules share: out-of-sample errors, features and a solver."""

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.buffers import gather
from scmc_torch.data.blocks import in_blocks
from scmc_torch.data.ratings import Ratings
from scmc_torch.rules.base import Evidence

Blocks = Iterable[tuple[Tensor, ...]]
"""Blocks of `[n]` users or items, each with their `[n]` ratings."""

N_FEATURES = 4
"""Those that `describe` gives."""
_COLD = 0.2
"""A judgement: what having no rating at all adds to the log of a spread."""
_MAX_EXAMPLES = 20_000
"""A budget for time, which leaves hundreds of examples for each coefficient."""
_PRIOR = 6.0
"""A judgement: the typical ratings that are added to a user's or an item's own, to steady them."""


class Examples(NamedTuple):
    """Ratings with predictions that were made without them.

    Attributes:
        unseen: Which training ratings each prediction was made without: the example's `"own"`,
            `"all"` the examples, or `"none"`, since the examples are not training ratings.
    """

    rows: Tensor
    cols: Tensor
    values: Tensor
    predictions: Tensor
    unseen: str

    @property
    def errors(self) -> Tensor:
        return self.values - self.predictions

    def sample(self) -> slice:
        """As many as a fit of a few dozen coefficients needs."""
        return slice(None, None, -(-len(self.rows) // _MAX_EXAMPLES))


def _baseline_errors(train: Ratings) -> Examples:
    """Leave-one-out predictions of user and item means, which stand in for a model's own."""
    prediction = train.values.mean()
    for index, counts in ((train.cols, train.item_counts), (train.rows, train.user_counts)):
        residuals = train.values - prediction
        sums = index.bincount(residuals, len(counts))
        prediction = prediction + (sums[index] - residuals) / (counts[index] - 1 + _PRIOR)
    return Examples(train.rows, train.cols, train.values, prediction, "own")


def examples(evidence: Evidence) -> Examples:
    holdout, predictions = evidence.holdout, evidence.predictions
    if holdout is None or predictions is None or not len(holdout):
        return _baseline_errors(evidence.train)
    row, col = holdout.rows[0], holdout.cols[0]
    blocks = in_blocks(evidence.train, "rows", "cols")
    up_to_it = takewhile(lambda block: block[1][0] <= col, blocks)
    trained = any(((rows == row) & (cols == col)).any() for rows, cols in up_to_it)
    unseen = "all" if trained else "none"
    return Examples(holdout.rows, holdout.cols, holdout.values, predictions.double().cpu(), unseen)


def describe(sums: Tensor, typical: Tensor, errors: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Features of n users or items.

    Args:
        sums: `[n, 3 + extra]` sums over their ratings of 1, y, y² and anything else, where y is
            the standardised rating.
        typical: `[3 + extra]` means of those terms over all ratings.
        errors: `[n, 2]` numbers and sums of their absolute errors, in units of the mean error.

    Returns:
        `[n, 4]` features: how few ratings there are, their mean, their log variance and the log
        size of the errors. And `[n, extra]` logs of the other means, relative to the typical ones.
    """
    count = sums[:, 0].clamp(min=0)
    means = (sums + _PRIOR * typical) / (count[:, None] + _PRIOR)
    variance = (means[:, 2] - means[:, 1].square()).clamp(min=1e-6)
    error = torch.ones_like(count)
    if errors is not None:
        error = (errors[:, 1].clamp(min=0) + _PRIOR) / (errors[:, 0] + _PRIOR)
    features = torch.stack([2 * (count + 1).rsqrt(), means[:, 1], variance.log(), error.log()], 1)
    return features, ((means[:, 3:] + 1e-4) / (typical[3:] + 1e-4)).log()


def within_experience(features: Tensor, fewest: Tensor) -> tuple[Tensor, Tensor]:
    """Features that claim no fewer ratings than the examples had, and `[n]` extra log spreads.

    Coefficients say nothing beyond their examples. There, the doubt about a user's or an item's
    own mean is allowed for instead: with no rating at all it adds a fifth to the spread.
    """
    limit = 2 * (fewest + 1).rsqrt()
    beyond = (features[:, 0] - limit).clamp(min=0)
    return torch.cat([features[:, :1] - beyond[:, None], features[:, 1:]], 1), _COLD * beyond / 2


class Profiles:
    """Statistics of each user, or of each item, for `describe`.

    Args:
        add_up: From blocks of users or items with their ratings, and the size, to
            `[size, 3 + extra]` sums.
        side: 0 for the users, 1 for the items.
    """

    def __init__(
        self,
        add_up: Callable[[Blocks, int], Tensor],
        side: int,
        train: Ratings,
        seen: Examples,
    ) -> None:
        size = train.shape[side]
        self.index = index = (seen.rows, seen.cols)[side]
        self.sums = sums = add_up(in_blocks(train, ("rows", "cols")[side], "values"), size)
        # An example's features must know no more than its prediction did. Otherwise the rule
        # learns to add what the final model has already taken in.
        self.known_sums = sums
        if seen.unseen == "all":
            self.known_sums = sums - add_up([(index, seen.values)], size)
        self.leaves_out_own = seen.unseen == "own"
        self.typical = sums.sum(0) / sums[:, 0].sum()
        sizes = seen.errors.abs()
        self.errors = torch.stack([torch.ones_like(sizes), sizes / sizes.mean().clamp(1e-300)], 1)
        self.error_sums = sums.new_zeros(len(sums), 2).index_add_(0, index, self.errors)

    def of_everyone(self) -> tuple[Tensor, Tensor]:
        return describe(self.sums, self.typical, self.error_sums)

    def fewest(self) -> Tensor:
        """The number of ratings below which there are hardly any examples to learn from."""
        counts = gather(self.known_sums[:, 0], self.index) - float(self.leaves_out_own)
        return counts.kthvalue(1 + len(counts) // 100).values

    def of_examples(self, which: slice, own_terms: Tensor) -> tuple[Tensor, Tensor]:
        """The features of some examples, each with its own terms left out, as a query's are."""
        index = self.index[which]
        sums = gather(self.known_sums, index) - own_terms * self.leaves_out_own
        return describe(sums, self.typical, gather(self.error_sums, index) - self.errors[which])


def rewritten(table: Tensor, size: int, changed: Tensor, terms: Tensor) -> Tensor:
    """A CPU copy of a table of users or items, grown to `size`, with new terms for some."""
    grown = torch.zeros(size, *table.shape[1:], dtype=table.dtype)
    grown[: len(table)] = table.cpu()
    grown[changed] = terms
    return grown


def entries_of(train: Ratings, side: int, chosen: Tensor) -> Blocks:
    """The ratings of some users (side 0) or items, each with which of the `chosen` it is."""
    place = torch.full((train.shape[side],), -1).index_put_((chosen,), torch.arange(len(chosen)))
    theirs = train if len(chosen) == len(place) else train.along(side, chosen)
    for index, values in in_blocks(theirs, ("rows", "cols")[side], "values"):
        yield gather(place, index), values


def minimise(
    loss: Callable[[Tensor], Tensor],
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]],
    size: int,
    tolerance: float = 0.5,
) -> Tensor:
    """Damped Newton on a loss plus a unit Gaussian prior, which steadies small samples.

    `derivatives` gives the gradient, and the Hessian or a positive stand-in for it.
    """
    theta = torch.zeros(size, dtype=torch.float64, device="cpu")
    best = loss(theta)
    for _ in range(30):
        gradient, hessian = derivatives(theta)
        step = torch.linalg.solve(hessian + torch.eye(size, device="cpu"), gradient + theta)
        if step @ (gradient + theta) < tolerance:
            break
        for _ in range(30):
            value = loss(theta - step) + (theta - step).square().sum() / 2
            if value < best:
                theta, best = theta - step, value
                break
            step = step / 2
    return theta
