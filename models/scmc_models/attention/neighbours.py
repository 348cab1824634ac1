"""What `attention` reads about an entry: the nearest other ratings of its user and of its item."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, normalize, pad

from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.factorization.priors import LearnedPrior
from scmc_models.shared.distribution import LevelDistribution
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
"""Ratings kept for a user or an item. A fixed sample stands for more, which bounds a query."""
TOKEN_SIZE = 12
DISTANCES = slice(3, 5)
"""A token's log distances in taste and in side information."""
SIGNALS = slice(10, 12)
"""A token's rating less the entry's prediction, and its residual."""
N_SCALARS = 4
"""The numbers that end a description."""
MAX_RESIDUAL = 20
FADE = 0.05
"""A neighbour this much nearer than the first one left out has its full weight."""
CHUNK = 1024
"""Entries to read at once."""
GATHERED_CELLS = 1 << 19
"""Numbers gathered at once, which should stay in the processor's cache."""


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


def _likeness(queries: Tensor, keys: Tensor, candidates: Tensor) -> Tensor:
    """`[n, c]` summed cosines of `[n, size]` descriptions with their `[n, c]` candidates' keys."""
    queries = pad(queries[:, :-N_SCALARS], (0, N_SCALARS))
    if len(keys) <= 4 * candidates.shape[1]:  # then a product with all is faster than gathering
        return (queries @ keys.T).gather(1, candidates)
    size = max(1, GATHERED_CELLS // (candidates.shape[1] * keys.shape[1]))
    blocks = zip(queries[:, None].split(size), candidates.split(size), strict=True)
    return torch.cat([query @ embedding(some, keys).mT for query, some in blocks])[:, 0]


class Members(Tables):
    """The users, or the items: how each is described, and the ratings that it keeps.

    A description is three unit vectors, whose products are cosine similarities: of the predicted
    ratings, of who rated what, and of the side information. Four numbers follow: the lengths that
    the first and the last had, the bias and the log count.

    Attributes:
        keys: `[n, size]` descriptions, as others see them.
        queries: The same after an update, which changes how a member sees but not how it is seen.
        metric: `[rank, rank]`, which makes the distance of factors that of their predictions.
        profiles: `[n, profile]`, from `LevelDistribution.profiles`.
        offsets: `[n + 1]`, where each member's ratings start.
        others: `[kept]`, the other side's index for each rating.
        ratings: `[kept, 2]`, the standardised rating and the factorization's residual.
        slots: `0, 1, …` up to the most ratings that a member keeps.
    """

    keys: Tensor
    queries: Tensor | None
    metric: Tensor
    profiles: Tensor
    offsets: Tensor
    others: Tensor
    ratings: Tensor
    slots: Tensor

    def __init__(self) -> None:
        super().__init__(
            "keys", "queries", "metric", "profiles", "offsets", "others", "ratings", "slots"
        )

    def describe(
        self, vectors: Tensor, ratings: SparseRows, prior: LearnedPrior, index: Tensor
    ) -> Tensor:
        """`[m, size]` descriptions of the members `index`, from their vectors and ratings."""
        taste = vectors[:, 1:] @ self.metric.to(vectors)
        activity = prior.activity(ratings)
        components = prior.components[index].to(vectors)
        views = [normalize(view, dim=1, eps=1e-6) for view in (taste, activity[:, 1:], components)]
        lengths = [view.norm(dim=1) for view in (taste, components)]
        popularity = ratings.counts.float().log1p() / 2 - 2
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
            # The gram matrix's first row is the mean of the other side's factors.
            gram = prior.gram.double()
            variances, axes = torch.linalg.eigh(gram[1:, 1:] - gram[0, 1:].outer(gram[0, 1:]))
            members.store(metric=axes * variances.clamp(min=0).sqrt())
            ratings = matrix[axis]
            keys, profiles, kept = self._digest(axis, torch.arange(len(ratings)), ratings, levels)
            members.store(keys=keys, profiles=profiles)
            members.keep(*kept)

    def update(self, changes: tuple[Change, Change], levels: LevelDistribution) -> None:
        """Fold the changes in. What the unchanged read, about themselves and others, stays."""
        self.factorization.n_users, self.factorization.n_items = (c.size for c in changes)
        self.factorization.apply_changes(*changes)
        self.factorization.requires_grad_(False)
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
            members.keep(
                offsets, others, torch.cat([members.ratings, values]).index_select(0, order)
            )

    def _digest(
        self, axis: int, index: Tensor, ratings: SparseRows, levels: LevelDistribution
    ) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
        """The descriptions and profiles of the members `index`, and the ratings that they keep."""
        members, prior = self.sides()[axis]
        offsets, entries = _sample(ratings)
        kept = SparseRows(offsets, ratings.indices[entries].long(), ratings.values[entries])
        pairs = index.repeat_interleave(kept.counts), kept.indices
        rows, cols = (part.split(1 << 16) for part in (pairs[::-1] if axis else pairs))
        residuals = kept.values - torch.cat(list(map(self.factorization.score, rows, cols))).float()
        vectors = self.factorization.vectors()[axis][index].float()
        return (
            members.describe(vectors, ratings, prior, index),
            levels.profiles(kept, residuals),
            (offsets, kept.indices, torch.stack([kept.values, residuals], 1)),
        )

    def forward(self, rows: Tensor, cols: Tensor, unit: Tensor) -> Reading:
        """Read `[n]` entries. Residuals are given in multiples of `unit`."""
        scores = self.factorization.score(rows, cols)
        by_user = self._nearest(self.users, rows, self.items, cols, scores, unit)
        by_item = self._nearest(self.items, cols, self.users, rows, scores, unit)
        tokens, presence = (torch.stack(pair, 1) for pair in zip(by_user, by_item, strict=True))
        profiles = torch.stack([self.users.profiles[rows], self.items.profiles[cols]], 1)
        return Reading(scores, tokens, presence, profiles)

    def _nearest(
        self,
        owners: Members,
        owner: Tensor,
        peers: Members,
        peer: Tensor,
        scores: Tensor,
        unit: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The tokens and presence of each owner's ratings of the peers most like `peer`."""
        slots = owners.slots
        if len(slots) <= self.n_neighbours:
            slots = torch.arange(self.n_neighbours + 1, device=slots.device)
        entries = owners.offsets[owner, None] + slots
        absent = entries >= owners.offsets[owner + 1, None]
        entries = entries.masked_fill_(absent, 0)
        candidates = gather(owners.others, entries).long()
        absent |= candidates == peer[:, None]  # an entry never sees its own rating
        query = (peers.keys if peers.queries is None else peers.queries)[peer]
        likeness = _likeness(query, peers.keys, candidates).masked_fill_(absent, -4)
        likeness, best = likeness.topk(self.n_neighbours + 1)
        # Fading out at the cut keeps the prediction continuous, so rounding cannot make it jump.
        presence = ((likeness[:, :-1] - likeness[:, -1:]) / FADE).clamp_(max=1)
        best = best[:, :-1]
        keys = embedding(candidates.gather(1, best), peers.keys)
        rating, residual = embedding(entries.gather(1, best), owners.ratings).unbind(2)
        residual = (residual / unit).clamp_(-MAX_RESIDUAL, MAX_RESIDUAL)
        signals = torch.stack([rating, residual.abs(), rating - scores[:, None], residual], 2)
        return torch.cat(
            [self._compare(query[:, None], keys, len(peers.metric)), signals], 2
        ), presence

    def _compare(self, query: Tensor, keys: Tensor, rank: int) -> Tensor:
        """`[n, neighbours, 8]`: three cosines, two log distances, and the neighbour's traits."""
        n_activity = self.factorization.pattern_rank
        n_components = keys.shape[2] - rank - n_activity - N_SCALARS
        *views, _ = (keys * query).split([rank, n_activity, n_components, N_SCALARS], 2)
        cosines = torch.stack([view.sum(2) for view in views], 2)
        lengths, bias, popularity = keys[..., -N_SCALARS:].split([2, 1, 1], 2)
        own_lengths, own_bias, _ = query[..., -N_SCALARS:].split([2, 1, 1], 2)
        turned = (1 - cosines[..., ::2]).clamp_(min=0)
        squares = (lengths - own_lengths).square() + 2 * lengths * own_lengths * turned
        distances = (squares + 0.003).log() / 2 + 0.5
        return torch.cat([2 * cosines, distances, bias - own_bias, popularity, lengths[..., :1]], 2)
