"""The closed-form updates of variational Bayesian matrix factorization.

Each user has a vector x = [bias, factors] of length d, and so has each item. Seen from the other
side, a rating is `x · [1, factors'] + bias' + noise`. All that an update needs from the other side
is therefore E[w wᵀ] for w = [1, factors', bias'], summed over the entries of a row. These second
moments are kept as packed triangles, so the sums are a sparse product. The triangles are cut
into strips, because that product is several times faster when its table fits in the cache.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from scmc_models.shared.sparse import (
    BLOCK_CELLS,
    SMALL_BLOCK,
    SparseRows,
    in_bands,
    pack,
    rows_in_a_block,
    unpack,
)
from scmc_torch._internal import block_size, return_freed_memory

__all__ = [
    "Posterior",
    "Prior",
    "fit_prior",
    "mean_gram",
    "packed_moments",
    "point_moments",
    "update_side",
    "update_users",
]

STRIP = 64
"""The most columns of moments in a strip on the CPU: a budget for its cache."""
BLOCKS_A_PASS = 16
"""A memory budget: the blocks of rows whose weighted sums are made, and sent, at once."""
BAND = 1 << 14
"""A memory budget: the users whose moments the processes hold at once: 39 MB at rank 32."""


class Prior(NamedTuple):
    """x ~ N(mean[row], covariance), with `[rows, d]` for the rows held here, and `[d, d]`."""

    mean: Tensor
    covariance: Tensor


class Summed(NamedTuple):
    """The users' moments, summed already over each item's ratings: `[strips, items, width]`."""

    strips: Tensor

    def to(self, dtype: torch.dtype) -> "Summed":
        return Summed(self.strips.to(dtype))


class Posterior(NamedTuple):
    """One side after an update. `mean` and `moments` have only the rows that this process holds.

    Attributes:
        mean: `[rows, d]`, E[x].
        moments: `[strips, rows, width]`, the packed E[w wᵀ], padded to fill the last strip.
        uncertainty: `[d, d]`, the sum of Cov[x] over the rows that have ratings.
        squared_error: The sum over ratings of E[(rating - prediction)²].
    """

    mean: Tensor
    moments: Tensor | Summed
    uncertainty: Tensor
    squared_error: Tensor


@lru_cache(maxsize=16)
def _layout(d: int, device: torch.device) -> Tensor:
    """`[strips, width]` places of the packed E[w wᵀ] in `[E[x xᵀ].flatten(), E[x], 1, 0]`."""
    with torch.inference_mode(False):
        source = torch.empty(d + 1, d + 1, dtype=torch.long, device="cpu")
        order = torch.arange(d, device="cpu").roll(-1)
        source[1:, 1:] = order[:, None] * d + order
        source[0, 1:] = source[1:, 0] = d * d + order
        source[0, 0] = d * d + d
        places = pack(source[None])[0]
        strips = -(-len(places) // block_size(STRIP, device))  # with the least padding
        places = pad(places, (0, -len(places) % strips), value=d * d + d + 1)
        return places.view(strips, -1).to(device)


def _design(mean: Tensor) -> Tensor:
    """E[w] for each E[x]."""
    return torch.cat([torch.ones_like(mean[:, :1]), mean.roll(-1, 1)], 1)


def _room_for_moments(n_rows: int, d: int, like: Tensor) -> Tensor:
    """`[strips, n_rows, width]` zeros, for vectors of length d."""
    strips, width = _layout(d, like.device).shape
    return like.new_zeros(strips, n_rows, width)


def packed_moments(mean: Tensor, covariance: Tensor) -> Tensor:
    """`[strips, rows, width]`, the packed E[w wᵀ] of Gaussian vectors."""
    n_rows, d = mean.shape
    flat = mean.new_empty(n_rows, d * d + d + 2)
    second, first, constants = flat.split([d * d, d, 2], 1)
    torch.addcmul(covariance, mean[:, :, None], mean[:, None, :], out=second.unflatten(1, (d, d)))
    first.copy_(mean)
    constants[:, 0], constants[:, 1] = 1, 0
    layout = _layout(d, mean.device)
    packed = flat.gather(1, layout.flatten().expand(n_rows, -1))
    return packed.unflatten(1, layout.shape).movedim(1, 0)


def mean_gram(moments: Tensor | Summed, ratings: SparseRows, d: int) -> Tensor:
    """`[d, d]`, the mean over all ratings of E[z zᵀ] for z = [1, factors'] of the rating's row."""
    if isinstance(moments, Summed):
        part = moments.strips.sum(1) / ratings.n_entries
    else:
        part = ratings.held_rows(ratings.counts).to(moments) / ratings.n_entries @ moments
    packed = ratings.over_all_rows(part).flatten()
    return unpack(packed[None, : d * (d + 1) // 2])[0]


def point_moments(mean: Tensor) -> Tensor:
    """The packed E[w wᵀ] of vectors that are known exactly."""
    d = mean.shape[1]
    moments = _room_for_moments(len(mean), d, mean)
    size = rows_in_a_block(d, mean.device)
    for room, block in zip(moments.split(size, 1), mean.split(size), strict=True):
        room.copy_(packed_moments(block, block.new_zeros(d, d)))
    return moments


def _add_sums(sums: Tensor, ratings: SparseRows, moments: Tensor) -> None:
    """Add each row's sum of these moments, a strip at a time."""
    blocks = list(ratings.blocks(block_size(SMALL_BLOCK, sums.device) // sums.shape[2]))
    for total, strip in zip(sums, moments, strict=True):
        for rows, block in blocks:
            total[rows] += block.sum(strip)


def _in_blocks(
    ratings: SparseRows, strips: Tensor, design: Tensor, cells: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Blocks of the rows that this process holds, each with two sums over its rows' ratings r.

    They are the packed Σ E[w wᵀ], `[rows, (d + 1)(d + 2) / 2]`, which is copied from the `strips`,
    and Σ r E[w], `[rows, d + 1]`.
    """
    d = design.shape[1] - 1
    size = rows_in_a_block(d, design.device, cells)
    for outer, part in ratings.blocks(BLOCKS_A_PASS * size if design.is_cpu else size):
        weighted = ratings.over_all_columns(part.sum(design, part.values))
        for start in range(0, len(part), size):
            rows = slice(outer.start + start, min(outer.start + start + size, outer.stop))
            sums = torch.cat([*strips[:, rows]], 1)[:, : (d + 1) * (d + 2) // 2]
            yield rows, sums, weighted[start : start + size]


def _inverse(systems: Tensor) -> Tensor:
    """The inverses of `[n, d, d]` positive definite matrices, which are overwritten."""
    # Lifting the diagonal by a few roundings keeps a system positive definite.
    systems.diagonal(dim1=1, dim2=2).mul_(1 + 8 * torch.finfo(systems.dtype).eps)
    identity = torch.eye(systems.shape[1], dtype=systems.dtype, device=systems.device)
    root = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(systems).L, identity, upper=False)
    return root.mT @ root


def update_side(
    ratings: SparseRows,
    other_mean: Tensor,
    other_moments: Tensor | Summed,
    prior: Prior,
    noise: float,
    cells: int = BLOCK_CELLS,
) -> Posterior:
    """The Gaussian posterior of every row, given the other side's.

    With z = [1, factors'] and sums over a row's ratings r,

        Cov[x] = (Σ⁻¹ + Σ E[z zᵀ] / σ²)⁻¹,    E[x] = Cov[x] (Σ⁻¹ μ + Σ E[(r - bias') z] / σ²).

    The other side is given for the columns that this process holds. It solves its own users alone.
    For the items, the sums are added across the processes first. `Summed` moments are used up.
    A block of matrices has so many `cells`.
    """
    d = other_mean.shape[1]
    dtype = other_mean.dtype
    triangle = d * (d + 1) // 2
    # The `_ex` functions do not wait for the device to say that a matrix was invertible.
    prior_precision = torch.linalg.inv_ex(prior.covariance).inverse * noise
    prior_pull = prior.mean.to(dtype) @ prior_precision.to(dtype)
    prior_precision = prior_precision.to(dtype)
    design = _design(other_mean)
    is_rated = (ratings.held_rows(ratings.counts) > 0).to(dtype)
    means = design.new_zeros(len(is_rated), d)
    # One table holds each row's sum of the other side's moments, until its own replace that.
    if isinstance(other_moments, Summed):
        moments = other_moments.strips
    else:
        moments = _room_for_moments(len(is_rated), d, design)
        _add_sums(moments, ratings, other_moments)
    moments = ratings.over_all_columns(moments)
    uncertainty = design.new_zeros(d, d)
    error = design.new_zeros((), dtype=torch.float64)  # all of it but Σ r²
    for rows, sums, weighted in _in_blocks(ratings, moments, design, cells):
        gram = unpack(sums[:, :triangle])
        target = weighted[:, :d] - sums[:, triangle:-1]
        inverse = _inverse(gram + prior_precision)
        mean = (inverse * (target + prior_pull[rows])[:, None, :]).sum(2)
        covariance = inverse.mul_(noise)
        means[rows] = mean
        moments[:, rows] = packed_moments(mean, covariance)
        uncertainty += (is_rated[rows] @ covariance.flatten(1)).view(d, d)
        error += (sums[:, -1] - 2 * weighted[:, d]).sum()
        error += (mean * ((gram * mean[:, None, :]).sum(2) - 2 * target)).sum()
        error += gram.mul_(covariance).sum()
        del gram, inverse, covariance  # so that the next block can take their places in the heap
    error = ratings.over_all_rows(error) + ratings.sum_of_squares
    return Posterior(means, moments, ratings.over_all_rows(uncertainty), error)


def update_users(
    by_item: SparseRows,
    by_user: SparseRows,
    item_mean: Tensor,
    item_moments: Tensor,
    prior: Prior,
    noise: float,
) -> Posterior:
    """`update_side` for the users. If they are many, their moments come back `Summed`.

    A user's moments outweigh a hundred ratings, and are needed only for the items' sums. So the
    users are solved a band at a time, and each band's moments are added to those sums and dropped.
    """
    size = max(block_size(BAND, item_mean.device), len(by_item))
    if len(by_user) <= 2 * size:  # a band and the sums would be no smaller
        return update_side(by_user, item_mean, item_moments, prior, noise)
    size = math.ceil(size * by_user.n_held / len(by_user))  # this process's part of a band
    # Small blocks leave 20 MB less of gaps, but round otherwise. One process keeps its answers.
    cells = BLOCK_CELLS if by_user.share is None else SMALL_BLOCK
    means = item_mean.new_empty(prior.mean.shape)
    sums = _room_for_moments(len(by_item), means.shape[1], means)
    uncertainty = means.new_zeros(prior.covariance.shape)
    error = means.new_zeros((), dtype=torch.float64)
    for users, band, raters in in_bands(by_user, by_item, size):
        return_freed_memory(by_user.n_entries)
        own_prior = Prior(prior.mean[users], prior.covariance)
        solved = update_side(band, item_mean, item_moments, own_prior, noise, cells)
        assert isinstance(solved.moments, Tensor)
        _add_sums(sums, raters, solved.moments)
        means[users] = solved.mean
        uncertainty += solved.uncertainty
        error += solved.squared_error
        del solved, raters  # or two bands would be held at once
        return_freed_memory(by_user.n_entries)
    totals = by_user.over_all_rows(uncertainty), by_user.over_all_rows(error)
    return Posterior(means, Summed(sums), *totals)


def fit_prior(
    ratings: SparseRows, features: Tensor, mean: Tensor, uncertainty: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Regress the posterior means of the rated rows on `[rows, f]` features, by empirical Bayes.

    The coefficients of feature j are N(0, Σ / ridge[j]). Returns the `[f, d]` coefficients, Σ, and
    the next `ridge`, from MacKay's fixed point, which switches off features that explain nothing.
    `features` and `mean` have the rows that this process holds.
    """
    n_features, ridge = features.shape[1], ridge.double()
    products = ridge.new_zeros(())  # of the features and the means, side by side
    for rows in ratings.filled.split(block_size(BAND, mean.device)):
        both = torch.cat([features[rows].double(), mean[rows].double()], 1)
        products = both.T @ both + products
    products = ratings.over_all_rows(products)
    gram, across = products[:n_features].tensor_split([n_features], 1)
    inverse_gram = torch.linalg.inv_ex(gram + ridge.diag()).inverse
    coefficients = inverse_gram @ across
    # The scatter of the residuals, and of the coefficients under their prior, in one.
    scatter = products[n_features:, n_features:] - across.T @ coefficients + uncertainty
    # One imaginary row keeps the covariance invertible, however few the real ones.
    scatter.diagonal().add_(0.02)
    covariance = (scatter + scatter.T) / (2 * (ratings.n_filled + 1))
    effect = (torch.linalg.solve_ex(covariance, coefficients.T).result.T * coefficients).sum(1)
    determined = (1 - ridge * inverse_gram.diagonal()).clamp(min=1e-6)
    next_ridge = mean.shape[1] * determined / (effect + 1e-12)
    return coefficients, covariance, next_ridge.clamp(1e-2, 1e6)
