"""Matrix factorization that learns its own regularisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from scmc_models.base import check_size
from scmc_models.solver import Solver
from scmc_models.sparse import SparseRows, both_sides, top_singular
from scmc_models.variational import E, fit_prior, pattern_features, point_moments, update_side
from scmc_torch.ratings import Ratings

__all__ = ["MatrixFactorization"]

MAX_RANK = 256
MIN_NOISE = 1e-10


class Side(NamedTuple):
    name: str
    ratings: SparseRows
    features: Tensor


class MatrixFactorization(Solver):
    """Bayesian matrix factorization with biases, which needs no tuning."""

    validation_share = 0.2
    max_epochs = 100
    patience = 2
    min_gain = 1e-3
    sweeps_per_epoch = 2

    def __init__(self, n_users: int, n_items: int, rank: int = 12, pattern_rank: int = 16) -> None:
        rank = check_size(rank, "rank", MAX_RANK, least=0)
        super().__init__(n_users, n_items, rank + 2)
        self.save_hyperparameters()
        self.rank = rank
        self.pattern_rank = check_size(pattern_rank, "pattern_rank", MAX_RANK, least=0)

    def start(self, ratings: Ratings) -> tuple[Side, Side]:
        values = self.standardise(ratings.values).float()
        by_user, by_item = both_sides(ratings.rows, ratings.cols, values, ratings.shape, self.device)
        features = pattern_features(by_user, by_item, self.pattern_rank)
        sides = Side("users", by_user, features[0]), Side("items", by_item, features[1])
        if not self.work:
            self._spectral_start(*sides)
        return sides

    def _spectral_start(self, users: Side, items: Side) -> None:
        by_user, by_item = users.ratings, items.ratings
        nu, ni = by_user.counts.float(), by_item.counts.float()
        ones = nu.new_ones(max(len(nu), len(ni)), 1)
        su, si = by_user.sum(ones, by_user.values)[:, 0], by_item.sum(ones, by_item.values)[:, 0]
        a = torch.zeros_like(su)
        for _ in range(3):
            b = (si - by_item.sum(a[:, None])[:, 0]) / (ni + 5)
            a = (su - by_user.sum(b[:, None])[:, 0]) / (nu + 5)
        ru = SparseRows(by_user.offsets, by_user.indices, by_user.values - b[by_user.indices] - a.repeat_interleave(by_user.counts))
        ri = SparseRows(by_item.offsets, by_item.indices, by_item.values - a[by_item.indices] - b.repeat_interleave(by_item.counts))
        left, right = (nu + E("C0",20)).rsqrt(), (ni + E("C0",20)).rsqrt()
        u, s, v = top_singular(ru, ri, left, right, self.rank, pattern=False)
        noise = float(ru.values.square().mean())
        w = self.work
        for side, bias, f, sc, n in ((users, a, u, left, nu), (items, b, v, right, ni)):
            f = f * sc[:, None]
            f = f / ((n @ f.square()) / n.sum()).sqrt().clamp(min=1e-12) * E("I",0.25)
            mean = torch.cat([bias[:, None], f], 1)
            w[side.name] = mean
            w[side.name + "_moments"] = point_moments(mean)
            w[side.name + "_uncertainty"] = torch.eye(mean.shape[1]) * (n > 0).sum() * E("U",0.03)
            w[side.name + "_ridge"] = torch.full((side.features.shape[1],), 10.0)
        w["noise"] = max(noise * E("N",1), 1e-2)

    def sweep(self, problem: tuple[Side, Side]) -> float:
        w = self.work
        dtype = torch.float32 if w["noise"] > 1e-2 else torch.float64
        for side, other in (problem, problem[::-1]):
            name = side.name
            prior, w[name + "_ridge"] = fit_prior(
                side.features, side.ratings.counts > 0, w[name].to(dtype), w[name + "_uncertainty"].to(dtype), w[name + "_ridge"]
            )
            post = update_side(side.ratings, w[other.name].to(dtype), w[other.name + "_moments"].to(dtype), prior, w["noise"], self.shard)
            w[name], w[name + "_moments"], w[name + "_uncertainty"] = post[:3]
            w["noise"] = max(float(post.squared_error) / len(side.ratings.values), MIN_NOISE)
        u, i = w["users"], w["items"]
        self.store(
            torch.cat([torch.ones_like(u[:, :1]), u], 1),
            torch.cat([i[:, :1], torch.ones_like(i[:, :1]), i[:, 1:]], 1),
        )
        return w["noise"]
