"""What `attention` reads about an entry: the nearest other ratings of its user and of its item."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from scmc_models.attention.search import likest, products
from scmc_models.factorization.inner import fold_into
from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.factorization.priors import LearnedPrior
from scmc_models.shared.distribution import LevelDistribution, log_count
from scmc_models.shared.fold_in import Change
from scmc_models.shared.sparse import SparseRows
from scmc_models.shared.tables import Tables, padded
from scmc_torch._internal import gather

__all__ = [
    "CHUNK",
    "DISTANCES",
    "MAX_CANDIDATES",
    "SIGNALS",
    "TOKEN_SIZE",
    "Neighbourhood",
    "Reading",
]

MAX_CANDIDATES = 512
"""Ratings kept for a user or an item. A fixed sample stands for more, which bounds a query's
time. The number is a judgement."""
TOKEN_SIZE = 12
"""The eight traits of `_compare`, and four that come from the neighbour's rating."""
DISTANCES = slice(3, 5)
"""A token's log distances in taste and in side information."""
SIGNALS = slice(10, 12)
"""A token's rating less the entry's prediction, and its residual."""
N_SCALARS = 4
"""The numbers that end a description."""
MAX_RESIDUAL = 20
"""In typical errors. A judgement, which keeps an outlier from swamping the network."""
FADE = 0.05
"""A neighbour this much nearer than the first one left out has its full weight. A judgement:
far above rounding, and small beside the range of a likeness."""
MIN_TASTE = 1e-4
"""A direction with a smaller share of the tastes' variance moves a typical cosine by less."""
ALIGNMENT = 16
"""Descriptions are padded to whole vector registers, which makes a product a fifth faster."""
CHUNK = 2048
"""Entries to read at once on the CPU, a memory budget of about 20 MiB."""
SCORED = 1 << 16
"""Kept ratings that the factorization scores at once, likewise."""


class Reading(NamedTuple):
    """The network's input for n entries.

    Attributes:
        scores: `[n]`, the factorization's standardised predictions.
        tokens: `[n, 2, neighbours, TOKEN_SIZE]`, the user's other ratings and then the item's.
        presence: `[n, 2, neighbours]`, from 0 for padding to 1.
        profiles: `[n, 2, profile]`, of the user and of the item.
    """

    scores: Tensor
    tokens: Tensor
    presence: Tensor
    profiles: Tensor


def _entries(starts: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The offsets of rows of these lengths once they are packed, and where their entries are."""
    offsets = pad(counts.long().cumsum(0), (1, 0))
    shifts = (starts - offsets[:-1]).repeat_interleave(counts)
    return offsets, shifts + torch.arange(len(shifts), device=shifts.device)


def _sample(ratings: SparseRows) -> tuple[Tensor, Tensor]:
    """The offsets and positions of at most `MAX_CANDIDATES` evenly spaced entries of each row."""
    counts = ratings.counts.long()
    kept = counts.clamp(max=MAX_CANDIDATES)
    offsets, ranks = _entries(torch.zeros_like(kept), kept)
    rows = torch.repeat_interleave(kept)
    return offsets, ratings.offsets[rows] + ranks * counts[rows] // kept[rows]


def _metric(vectors: Tensor, prior: LearnedPrior) -> Tensor:
    """`Members.metric` for one side's `[n, 1 + rank]` vectors, without the factors that faded."""
    # The gram matrix's first row is the mean of the other side's factors.
    gram = prior.gram.double()
    variances, axes = torch.linalg.eigh(gram[1:, 1:] - gram[0, 1:].outer(gram[0, 1:]))
    metric = axes * variances.clamp(min=0).sqrt()
    taste = vectors[:, 1:].double() @ metric
    strengths, turn = torch.linalg.eigh(taste.T @ taste)
    metric = metric @ turn[:, strengths > MIN_TASTE * strengths.sum()]
    size = metric.shape[1] + prior.activity.loadings.shape[1] + prior.components.shape[1]
    return pad(metric, (0, -(size + N_SCALARS) % ALIGNMENT))


def _emphasis(keys: Tensor, cuts: tuple[int, ...]) -> Tensor:
    """`[size]` weights under which chance gives each view's cosine the same spread.

    In d dimensions that spread is 1 / √d. Unweighted, a view with few dimensions would fill the
    neighbourhood with chance likenesses. The three weights add up to at most 3.
    """
    grams = [keys[:, a:b].T @ keys[:, a:b] for a, b in pairwise(cuts)]
    roots = torch.stack([gram.trace() / gram.norm().clamp(min=1) for gram in grams])
    weights = 3 * roots / roots.sum().clamp(min=1)
    return pad(weights.repeat_interleave(torch.tensor(cuts).diff()), (0, N_SCALARS))


class Members(Tables):
    """The users, or the items: how each is described, and the ratings that it keeps.

    A description is three unit vectors, whose products are cosine similarities: of the predicted
    ratings, of who rated what, and of the side information. Four numbers follow: the lengths that
    the first and the last had, the bias and the log count.

    Attributes:
        keys: `[n, size]` descriptions, as others see them.
        queries: The same after an update, which changes how a member sees but not how it is seen.
        metric: `[rank, taste]`, which makes the distance of factors that of their predictions.
        emphasis: `[size]`, the weight of each coordinate in a likeness. A file of format 2 has
            none, and weighs the three cosines alike.
        profiles: `[n, profile]`, from `LevelDistribution.profiles`.
        offsets: `[n + 1]`, where each member's ratings start.
        others: `[kept]`, the other side's index for each rating.
        ratings: `[kept, 2]`, the standardised rating and the factorization's residual.
        slots: `0, 1, …` up to the most ratings that a member keeps.
    """

    keys: Tensor
    queries: Tensor | None
    metric: Tensor
    emphasis: Tensor | None
    profiles: Tensor
    offsets: Tensor
    others: Tensor
    ratings: Tensor
    slots: Tensor

    def __init__(self) -> None:
        descriptions = "keys", "queries", "metric", "emphasis", "profiles"
        super().__init__(*descriptions, "offsets", "others", "ratings", "slots")

    def describe(
        self, vectors: Tensor, ratings: SparseRows, prior: LearnedPrior, index: Tensor
    ) -> Tensor:
        """`[m, size]` descriptions of the members `index`, from their vectors and ratings."""
        taste = vectors[:, 1:] @ self.metric.to(vectors)
        activity = prior.activity(ratings)
        components = prior.components[index].to(vectors)
        views = [normalize(view, dim=1, eps=1e-6) for view in (taste, activity[:, 1:], components)]
        lengths = [view.norm(dim=1) for view in (taste, components)]
        popularity = log_count(ratings.counts)
        return torch.cat([*views, torch.stack([*lengths, vectors[:, 0], popularity], 1)], 1)

    def keep(self, offsets: Tensor, others: Tensor, ratings: Tensor) -> None:
        slots = torch.arange(int(offsets.diff().max()), device="cpu")
        self.store(offsets=offsets, others=others.int(), ratings=ratings, slots=slots)


class Neighbourhood(nn.Module):
    """A factorization with the ratings that it was fitted to, arranged for look-up.

    Args:
        factorization: Its weights are not trained further.
        n_neighbours: How many of the user's ratings are read for an entry, and of the item's.
    """

    def __init__(self, factorization: MatrixFactorization, n_neighbours: int) -> None:
        super().__init__()
        self.factorization = factorization.requires_grad_(False)
        self.n_neighbours = n_neighbours
        self.users = Members()
        self.items = Members()

    def sides(self) -> tuple[tuple[Members, LearnedPrior], ...]:
        model = self.factorization
        return (self.users, model.user_prior), (self.items, model.item_prior)

    def fill(self, matrix: tuple[SparseRows, SparseRows], levels: LevelDistribution) -> None:
        """Take the standardised ratings, by user and by item. All must be on the CPU."""
        for axis, (members, prior) in enumerate(self.sides()):
            members.store(metric=_metric(self.factorization.vectors()[axis], prior))
            ratings = matrix[axis]
            keys, profiles, kept = self._digest(axis, torch.arange(len(ratings)), ratings, levels)
            members.store(keys=keys, profiles=profiles)
            members.store(emphasis=_emphasis(keys, self._cuts(members)))
            members.keep(*kept)

    def update(self, changes: tuple[Change, Change], levels: LevelDistribution) -> None:
        """Fold the changes in. What the unchanged read, about themselves and others, stays."""
        fold_into(self.factorization, *changes)
        for axis, (members, _) in enumerate(self.sides()):
            size, chosen, ratings, _ = changes[axis]
            if not len(chosen):
                continue
            described, profiles, kept = self._digest(axis, chosen, ratings, levels)
            n_known = len(members.keys)
            queries = padded(members.keys if members.queries is None else members.queries, size)
            queries[chosen] = described.to(queries)
            members.store(queries=queries, keys=torch.cat([members.keys, queries[n_known:]]))
            members.profiles = padded(members.profiles, size)
            members.profiles[chosen] = profiles.to(members.profiles)
            # The new lists go after the old ones, and then all are packed in the members' order.
            offsets, others, values = kept
            starts = padded(members.offsets[:-1], size)
            counts = padded(members.offsets.diff(), size)
            starts[chosen] = offsets[:-1] + len(members.others)
            counts[chosen] = offsets.diff()
            offsets, order = _entries(starts, counts)
            others = torch.cat([members.others, others.int()]).index_select(0, order)
            values = torch.cat([members.ratings, values]).index_select(0, order)
            members.keep(offsets, others, values)

    def _digest(
        self, axis: int, index: Tensor, ratings: SparseRows, levels: LevelDistribution
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
        """The descriptions and profiles of the members `index`, and the ratings that they keep."""
        members, prior = self.sides()[axis]
        offsets, entries = _sample(ratings)
        kept = SparseRows(offsets, ratings.indices[entries].long(), ratings.values[entries])
        sums, residuals = levels.empty_tally(len(index)), torch.empty_like(kept.values)
        columns = torch.repeat_interleave(kept.counts), kept.indices, kept.values, residuals
        for owners, others, values, room in zip(*(c.split(SCORED) for c in columns), strict=True):
            pair = (others, index[owners]) if axis else (index[owners], others)
            torch.sub(values, self.factorization.score(*pair).float(), out=room)
            levels.tally(sums, owners, values, room)
        vectors = self.factorization.vectors()[axis][index].float()
        return (
            members.describe(vectors, ratings, prior, index),
            levels.profiles(sums),
            (offsets, kept.indices, torch.stack([kept.values, residuals], 1)),
        )

    def forward(self, rows: Tensor, cols: Tensor, unit: Tensor) -> Reading:
        """Read `[n]` entries. Residuals are given in multiples of `unit`."""
        scores = self.factorization.score(rows, cols)
        by_user = self._nearest(self.users, rows, self.items, cols, scores, unit)
        by_item = self._nearest(self.items, cols, self.users, rows, scores, unit)
        # Stored trait by trait, since arithmetic along a short last axis is several times slower.
        tokens = torch.stack([*by_user[0], *by_item[0]]).unflatten(0, (2, TOKEN_SIZE))
        presence = torch.stack([by_user[1], by_item[1]], 1)
        profiles = torch.stack([self.users.profiles[rows], self.items.profiles[cols]], 1)
        return Reading(scores, tokens.permute(2, 0, 3, 1), presence, profiles)

    def _nearest(
        self,
        owners: Members,
        owner: Tensor,
        peers: Members,
        peer: Tensor,
        scores: Tensor,
        unit: Tensor,
    ) -> tuple[list[Tensor], Tensor]:
        """The traits and presence of each owner's ratings of the peers most like `peer`.

        Each is `[n, neighbours]`, and a neighbour's `TOKEN_SIZE` traits make its token.
        """
        query = gather(peers.keys if peers.queries is None else peers.queries, peer)
        views = pad(query[:, :-N_SCALARS], (0, N_SCALARS))
        likeness, entries = likest(
            views if peers.emphasis is None else views * peers.emphasis,
            peers.keys,
            owners.others,
            spans=gather(owners.offsets.unfold(0, 2, 1), owner),
            barred=peer,  # an entry never sees its own rating
            count=self.n_neighbours + 1,
            widest=len(owners.slots),
        )
        # Fading out at the cut keeps the prediction continuous, so rounding cannot make it jump.
        presence = ((likeness[:, :-1] - likeness[:, -1:]) / FADE).clamp_(max=1)
        entries = entries[:, :-1].contiguous()
        rating, residual = gather(owners.ratings, entries).unbind(2)
        residual = (residual / unit).clamp_(-MAX_RESIDUAL, MAX_RESIDUAL)
        signals = rating, residual.abs(), rating - scores[:, None], residual
        neighbours = gather(owners.others, entries).long()
        return [*self._compare(query, peers, neighbours), *signals], presence

    def _cuts(self, members: Members) -> tuple[int, ...]:
        """Where each of the three views starts in a description, and where the last one ends."""
        n_taste = members.metric.shape[1]
        n_activity = self.factorization.user_prior.activity.loadings.shape[1]
        return 0, n_taste, n_taste + n_activity, members.keys.shape[1] - N_SCALARS

    def _compare(self, query: Tensor, peers: Members, neighbours: Tensor) -> list[Tensor]:
        """Eight traits: three cosines, two log distances, and three of the neighbour's own."""
        size, cuts = query.shape[1], self._cuts(peers)
        views = torch.cat([pad(query[:, a:b], (a, size - b)) for a, b in pairwise(cuts)])
        cosines = products(views, peers.keys, neighbours.repeat(3, 1)).view(3, *neighbours.shape)
        last = torch.arange(size - N_SCALARS, size, device=query.device)[:, None, None]
        scalars = gather(peers.keys.flatten(), size * neighbours + last)
        lengths, bias, popularity = scalars.split([2, 1, 1])
        own_lengths, own_bias, _ = query.T[-N_SCALARS:, :, None].split([2, 1, 1])
        turned = (1 - cosines[::2]).clamp_(min=0)
        squares = (lengths - own_lengths).square() + 2 * lengths * own_lengths * turned
        # Both numbers only bring the logs near the range of the other traits.
        distances = (squares + 0.003).log() / 2 + 0.5
        return [*(2 * cosines), *distances, *(bias - own_bias), *popularity, lengths[0]]
