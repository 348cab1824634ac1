"""An autoencoder of the columns of the ratings, over sparse input."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from scmc_models.neural.embeddings import BayesianWeights, Embeddings
from scmc_models.neural.pretraining import Start, impute_activity
from scmc_models.neural.tower import quiet_output
from scmc_models.neural.variational_training import VariationalCompleter, biased_factors
from scmc_models.shared.base import check_number, check_size
from scmc_models.shared.components import extend_by_features
from scmc_models.shared.fold_in import Change
from scmc_models.shared.schedule import MAX_DEPTH, MAX_WIDTH
from scmc_models.shared.sparse import SparseRows
from scmc_models.shared.tables import Shapes, padded, reserve_tables
from scmc_torch._internal import INDEXING, add_at, gather
from scmc_torch.data import Ratings, entry_keys, find_keys

__all__ = ["Autoencoder"]

CODE_RIDGE = 10.0
"""Of the regression of codes on activity in an update. A judgement: the weight of ten items."""

Entries = tuple[Tensor, Tensor]
"""`(rows, cols)`, each `[n]`."""


class _Columns(NamedTuple):
    """The encoder's input: standardised training ratings by item, and their sorted keys."""

    offsets: Tensor
    rows: Tensor
    values: Tensor
    keys: Tensor


def _pool(columns: SparseRows, users: Tensor, left_out: Tensor | None = None) -> Tensor:
    """`[columns, size]` sums of (rating − user's bias) · [1, user's factors], less some entries."""
    # No gradient flows through the sums: the vectors are learned as the decoder's weights.
    users = users.detach().clone()
    residuals = columns.values - users[:, 0].contiguous().index_select(0, columns.indices)
    if left_out is not None:
        residuals[left_out] = 0
    users[:, 0] = 1
    return columns.sum(users, residuals)


class _Encoder(nn.Module):
    """From a column's pooled ratings s, count n and activity a to its code:

        p = Aᵀa,    z = gain ⊙ s / (n + c),    code = z + p ⊙ c / (n + c) + MLP([z, p, a]).

    The learned pseudo-count c sets how many ratings it takes to outweigh the expected code p.
    """

    activity: Tensor
    static_buffers = ("activity",)

    def __init__(self, n_items: int, size: int, hidden: int, depth: int, n_activity: int) -> None:
        super().__init__()
        self.log_gain = nn.Parameter(torch.zeros(size))
        self.log_pseudo_count = nn.Parameter(torch.full((size,), 2.5))
        self.prior = BayesianWeights(n_activity, size)
        self.depth = depth
        if depth:
            self.hidden = nn.Linear(2 * size + n_activity, hidden)
            self.deeper = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(depth - 1))
            self.output = quiet_output(hidden, size)
        self.register_buffer("activity", torch.zeros(n_items, n_activity))

    def forward(self, pooled: Tensor, counts: Tensor, items: Tensor, prior: Tensor) -> Tensor:
        """Codes of `[m]` items from `[m, size]` sums and `[m]` counts, with the matrix A given."""
        activity = self.activity.index_select(0, items)
        pseudo_count = self.log_pseudo_count.exp()
        share = (counts[:, None] + pseudo_count).reciprocal()
        seen = pooled * share * self.log_gain.exp()
        expected = activity @ prior
        codes = seen + expected * share * pseudo_count
        if not self.depth:
            return codes
        units = silu(self.hidden(torch.cat([seen, expected, activity], dim=1)))
        for layer in self.deeper:
            units = units + silu(layer(units))
        return codes + self.output(units)

    def squared_weights(self) -> Tensor | float:
        layers = [layer for layer in self.modules() if isinstance(layer, nn.Linear)]
        return sum(layer.weight.square().sum() for layer in layers)


class Autoencoder(VariationalCompleter):
    """A masked autoencoder of each item's sparse column of ratings.

    With a vector u for each user (see `Embeddings`), tied between encoder and decoder,

        s_j = Σ_{i rated j} (rating_ij - u_i0) · [1, u_i1, u_i2, …],
        v_j = encoder(s_j, count of j, activity of j),
        network_ij = u_i0 + v_j0 + Σₖ₌₁ u_ik v_jk.

    The prediction is a `Blend` of this and `mf`.

    A training batch is hidden from the input and reconstructed from the rest, so the network never
    learns to copy. Predictions read the codes v from a cache, which is renewed when the weights or
    the input change. The cache is saved with the model and the input ratings are not.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        rank: Factors in a code, besides the bias.
        hidden: Units in each of the encoder's hidden layers.
        depth: The number of those layers. With 0 the encoder is linear.
        activity_rank: Directions that describe who rated what.
        epochs: The length of the schedule. By default it follows the validation error.
        learning_rate: Adam's, before it falls.
        regularization: The weight of the KL divergence and of the encoder's penalty.
        encoder_penalty: The weight of the encoder's summed squared weights beside the divergence.
        shapes: Filled in by training and saved with the model.

    Examples:
        >>> from scmc_trainers import train
        >>> ratings = Ratings.from_dense(torch.arange(20.0)[:, None] + torch.arange(10.0))
        >>> options = {"depth": 2, "epochs": 5}
        >>> model = train(ratings, "autoencoder", seed=0, progress=False, options=options)
        >>> model.codes.shape
        torch.Size([10, 17])
    """

    codes: Tensor
    static_buffers = ("codes",)  # a cache, which each process renews from the same weights

    def __init__(
        self,
        n_users: int,
        n_items: int,
        *,
        rank: int = 16,
        hidden: int = 64,
        depth: int = 1,
        activity_rank: int = 32,
        epochs: int | None = None,
        learning_rate: float = 0.008,
        regularization: float = 1.0,
        encoder_penalty: float = 4.0,
        shapes: Shapes = None,
    ) -> None:
        super().__init__(n_users, n_items, epochs, learning_rate, regularization, shapes)
        self.save_hyperparameters()
        self.rank = check_size(rank, "rank", MAX_WIDTH)
        self.activity_rank = check_size(activity_rank, "activity_rank", MAX_WIDTH)
        self.encoder_penalty = check_number(encoder_penalty, "encoder_penalty", zero=True)
        hidden = check_size(hidden, "hidden", MAX_WIDTH)
        depth = check_size(depth, "depth", MAX_DEPTH, least=0)
        size = 1 + self.rank
        self.users = Embeddings(self.n_users, size, 1 + self.activity_rank)
        self.encoder = _Encoder(self.n_items, size, hidden, depth, 1 + self.activity_rank)
        self.register_buffer("codes", torch.zeros(self.n_items, size))
        self._columns: _Columns | None = None
        # The versions of the weights that the cache was made from; None once it is known stale.
        self._encoded: list[tuple[int, int]] | None = None
        self.register_load_state_dict_post_hook(_trust_loaded_codes)
        reserve_tables(self, shapes)

    def learned_sides(self) -> tuple[Embeddings, ...]:
        return (self.users,)

    def _begin(self, ratings: Ratings, start: Start | None) -> None:
        if start is not None:
            users, items = self.learn_activity(ratings)
            users = impute_activity(users, ratings.user_counts, None)
            self.warm_start(start, [users])
            self.encoder.activity.copy_(impute_activity(items, ratings.item_counts, None))
        self.read(ratings)

    def absorb(self, ratings: Ratings) -> None:
        trained = self._fitted_on is not None
        super().absorb(ratings)
        if not trained:
            self.read(ratings)

    def read(self, ratings: Ratings) -> None:
        """Make `ratings` the encoder's input."""
        offsets = pad(ratings.item_counts.cumsum(0), (1, 0))
        values = self.standardise(ratings.values).float()
        self._columns = _Columns(offsets, ratings.rows, values, ratings.keys)
        self._encoded = None
        self._refresh()

    def _encode(
        self, items: Tensor, users: Tensor, prior: Tensor, hidden: Entries | None = None
    ) -> Tensor:
        """`[m, size]` codes of `[m]` items, from all users' vectors and the input less `hidden`."""
        assert self._columns is not None
        self._columns = _Columns(*(part.to(self.codes.device) for part in self._columns))
        columns, keys = SparseRows(*self._columns[:3]), self._columns.keys
        counts = columns.counts
        left_out = None
        if hidden is not None:
            rows, cols = hidden
            at, present = find_keys(keys, entry_keys(rows, cols, self.n_users))
            left_out = at[present]
            counts = add_at(counts.to(torch.int32, copy=True), cols, -present.int())
        sums = _pool(columns, users, left_out).index_select(0, items)
        return self.encoder(sums, counts[items], items, prior)

    def _reconstruct(self, batch: Entries, users: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Both vectors for each entry of a training batch, which is hidden from the input."""
        self._encoded = None  # the weights are about to move, perhaps without a new version
        items, places = batch[1].unique(return_inverse=True)
        codes = self._encode(items, users, prior, batch)
        return gather(users, batch[0]), gather(codes, places)

    def _refresh(self) -> None:
        """Renew the cache if it may be stale. A loaded model has no input, so its codes stand."""
        if self._columns is None or self._encoded == (versions := self._versions()):
            return
        with INDEXING, torch.no_grad(), torch.autocast(self.codes.device.type, enabled=False):
            if self._encoded != versions:  # unless another thread came first
                items = torch.arange(len(self.codes), device=self.codes.device)
                self.codes.copy_(self._encode(items, self.users(), self.encoder.prior.mean))
                self._encoded = versions

    def vectors(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        if self.training and torch.is_grad_enabled() and self._columns is not None:
            # Somebody's own training loop, in which the encoder needs gradients.
            return self._reconstruct((rows, cols), self.users(), self.encoder.prior.mean)
        self._refresh()
        return self.users.lookup(rows), self.codes.index_select(0, cols)

    def sample_vectors(
        self, rows: Tensor, cols: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        users, divergence = self.users.sample(generator)
        prior, more = self.encoder.prior.sample(generator)
        penalty = divergence + more + self.encoder_penalty * self.encoder.squared_weights()
        # The encoder reads the drawn vectors too. Their means would tell it about the hidden batch.
        return *self._reconstruct((rows, cols), users, prior), penalty

    @torch.no_grad()
    def predict_factors(self) -> tuple[Tensor, Tensor]:
        """`[n_users, d]` and `[n_items, d]` factors whose product is the unclipped prediction."""
        self._refresh()
        return self.factors_in_units(*self.blend.factors(*biased_factors(self.users(), self.codes)))

    def apply_changes(self, users: Change, items: Change) -> None:
        # Without an input the codes stand, so those of the other items cannot move.
        self._refresh()
        self._columns = None
        super().apply_changes(users, items)

    def admit_items(self, items: Change, activity: Tensor) -> tuple[Tensor, Tensor]:
        # The encoder is less accurate on columns that it was not trained on, so a changed code is
        # solved for. Its prior is what activity predicts of the known codes.
        known = self.encoder.activity
        design = pad(known, (1, 0), value=1.0).double()
        ridge = torch.eye(design.shape[1], dtype=torch.float64) * CODE_RIDGE
        weights = torch.linalg.solve(design.T @ design + ridge, design.T @ self.codes.double())
        variances = (self.codes - design @ weights).square().mean(0).clamp(min=1e-4)
        rated = items.ratings.counts > 0
        known = extend_by_features(known, None, items.size)
        self.encoder.activity = known.index_put((items.chosen[rated],), activity[rated].to(known))
        chosen = pad(self.encoder.activity[items.chosen], (1, 0), value=1.0)
        means = (chosen.double() @ weights).to(self.codes)
        self.codes = padded(self.codes, items.size).index_put_((items.chosen,), means)
        return means, variances

    def move_items(self, index: Tensor, steps: Tensor) -> None:
        add_at(self.codes, index, steps)

    def _save_to_state_dict(self, *args: Any, **keywords: Any) -> None:
        self._refresh()
        super()._save_to_state_dict(*args, **keywords)


def _trust_loaded_codes(model: Autoencoder, result: Any) -> None:
    """A whole state dict brings codes that match its weights, whatever their input was."""
    whole = model._columns is not None and not result.missing_keys
    model._encoded = model._versions() if whole else None
