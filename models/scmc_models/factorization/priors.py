"""What `mf` has learned about users in general, or items, kept so that it can solve new ones."""

import torch
from torch import Tensor

from scmc_models.factorization.variational import Prior, packed_moments, update_side
from scmc_models.shared.activity import Activity
from scmc_models.shared.components import extend_by_features
from scmc_models.shared.fold_in import Change
from scmc_models.shared.sparse import SparseRows, rows_in_a_block
from scmc_models.shared.tables import Tables, padded

__all__ = ["LearnedPrior"]


class LearnedPrior(Tables):
    """The prior N(features · coefficients, covariance) of one side's vectors of length d.

    Attributes:
        coefficients: `[features, d]`.
        covariance: `[d, d]`.
        gram: `[d, d]`, what the average rating adds to a vector's precision, times the noise.
        noise: The variance of a standardised rating about its prediction.
        counts: `[n]` numbers of ratings.
        components: `[n, f]` side information.
    """

    coefficients: Tensor
    covariance: Tensor
    gram: Tensor
    noise: Tensor
    counts: Tensor
    components: Tensor

    def __init__(self) -> None:
        super().__init__("coefficients", "covariance", "gram", "noise", "counts", "components")
        self.activity = Activity()

    def features(self, activity: Tensor, index: Tensor | slice = slice(None)) -> Tensor:
        """A constant, the `[m, a]` activity and the side information of the rows `index`."""
        components = self.components[index].to(activity)
        components = components * components.shape[1] ** 0.5
        return torch.cat([torch.ones_like(activity[:, :1]), activity, components], 1)

    def admit(self, change: Change, n_others: int) -> Tensor:
        """Grow the tables, and return the `[m, d]` prior means of the changed rows."""
        self.components = extend_by_features(self.components, change.features, change.size)
        self.counts = padded(self.counts, change.size)
        self.counts[change.chosen] = change.ratings.counts.to(self.counts)
        self.activity.loadings = padded(self.activity.loadings, n_others)
        features = self.features(self.activity(change.ratings), change.chosen)
        return features.double() @ self.coefficients.double()

    def solve(
        self, ratings: SparseRows, expected: Tensor, others: Tensor, other_prior: "LearnedPrior"
    ) -> Tensor:
        """`[m, d]` posterior means of rows with these ratings and `[m, d]` prior means.

        `others` holds the posterior means of the whole other side.
        """
        if not len(ratings.indices):
            return expected
        rated, places = ratings.indices.unique(return_inverse=True)
        ratings = SparseRows(ratings.offsets, places, ratings.values)
        means = others[rated].double()
        prior = Prior(expected, self.covariance.double())
        moments = other_prior.moments(means, rated)
        return update_side(ratings, means, moments, prior, float(self.noise)).mean

    def moments(self, means: Tensor, index: Tensor) -> Tensor:
        """The packed posterior moments of the rows `index`, whose `[m, d]` means are given.

        A covariance for each row would be most of the model's size. It is taken to be that of a
        row with as many average ratings: (covariance⁻¹ + count · gram / noise)⁻¹.
        """
        variances, axes = torch.linalg.eigh(self.covariance.double())
        root = axes * variances.clamp(min=0).sqrt()
        evidence, turn = torch.linalg.eigh(root.T @ self.gram.double() @ root / float(self.noise))
        basis = root @ turn  # in which both the prior and the evidence are diagonal
        shrinkage = 1 / (1 + self.counts[index, None] * evidence.clamp(min=0))
        size = rows_in_a_block(len(basis), basis.device)
        blocks = zip(means.split(size), shrinkage.split(size), strict=True)
        packed = [packed_moments(mean, basis * left[:, None] @ basis.T) for mean, left in blocks]
        return torch.cat(packed, 1)
