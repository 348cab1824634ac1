"""Neural collaborative filtering with side information."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from scmc_models.neural.embeddings import Embeddings
from scmc_models.neural.pretraining import Start, explain, impute_activity
from scmc_models.neural.tower import Tower, check_layers, quiet_output
from scmc_models.neural.variational_training import VariationalCompleter, biased_dot, biased_factors
from scmc_models.shared.base import check_number, check_size
from scmc_models.shared.components import narrowed
from scmc_models.shared.features import EncodedFeatures, encode_features
from scmc_models.shared.schedule import MAX_WIDTH
from scmc_models.shared.tables import Shapes, reserve_tables
from scmc_torch._internal import block_size, gather, quote
from scmc_torch.data import Ratings
from scmc_torch.errors import InputError

__all__ = ["NCF"]

SIDES = ("users", "items")
LAYERS = (64, 32)
"""The tower's default widths. A judgement, which halves them as NeuMF does."""
TOWER_RATE = 3
"""The tower's learning rate, in multiples of that of the vectors, which start nearly trained.
A judgement."""
TOWER_DECAY = 0.2
"""The tower has no prior, so its weights decay. A judgement."""
ANCHOR_ITEMS = 32
ANCHOR_USERS = 128
"""The tower's low-rank fit has a column for each anchor item, and four equations for each. A
budget: the fit then has as many factors as the default rank."""
PAIRS_AT_ONCE = 1 << 13
"""That pass through the tower for that fit. A memory budget for the CPU, of about 10 MiB."""


class NCF(VariationalCompleter):
    """Neural collaborative filtering: a factorization and a tower, over ids and features.

    This is NeuMF (He et al., 2017). Each user and item has one vector for each branch, built from
    its id, its features and who rated what (see `Embeddings`). With u and v for the factorization,
    and p and q for the tower,

        s = u₀ + v₀ + Σₖ₌₁ uₖ vₖ,    network = s + MLP([p, q, p ⊙ q, s]).

    The prediction is a `Blend` of this and `mf`.
    Features are read from `ratings.user_features` and `ratings.item_features`, if there are any.

    Args:
        n_users: Rows of the matrix.
        n_items: Columns of the matrix.
        rank: Factors in u and v, besides the bias. Those that the data do not support fade away.
        layers: The widths of the tower's layers, (64, 32) by default. `()` leaves the tower out.
        tower_rank: The length of p and q.
        dropout: The share of the tower's units that a training step drops.
        hidden: In place of the tower, one layer of this width that reads u and v.
        activity_rank: Directions that describe who rated what.
        epochs: The length of the schedule. By default it follows the validation error.
        learning_rate: Adam's, before it falls.
        regularization: The weight of the KL divergence. 1 is the evidence lower bound.
        encoding: Filled in by `prepare` and saved with the model: for `"users"` and `"items"`, the
            `names` of the feature slots and the `width` of the encoded table.
        shapes: Filled in by training and saved with the model.

    Examples:
        >>> from scmc_trainers import train
        >>> matrix = torch.arange(20.0)[:, None] + torch.tensor([0, 9]).repeat(5)
        >>> ratings = Ratings.from_dense(matrix, item_features=torch.tensor([0, 1]).repeat(5))
        >>> options = {"layers": [32, 16, 8], "dropout": 0.1, "epochs": 5}
        >>> model = train(ratings, "ncf", seed=0, progress=False, options=options)
        >>> len(model.get_config()["encoding"]["items"]["names"])
        2
    """

    def __init__(
        self,
        n_users: int,
        n_items: int,
        *,
        rank: int = 32,
        layers: Sequence[int] | None = None,
        tower_rank: int = 16,
        dropout: float = 0.15,
        hidden: int | None = None,
        activity_rank: int = 32,
        epochs: int | None = None,
        learning_rate: float = 0.008,
        regularization: float = 1.0,
        encoding: Mapping[str, Any] | None = None,
        shapes: Shapes = None,
    ) -> None:
        super().__init__(n_users, n_items, epochs, learning_rate, regularization, shapes)
        self.save_hyperparameters()
        self.rank = check_size(rank, "rank", MAX_WIDTH)
        self.activity_rank = check_size(activity_rank, "activity_rank", MAX_WIDTH)
        if hidden is not None and layers is not None:
            raise InputError("hidden takes the place of the tower: give it or layers, not both")
        layers = check_layers(LAYERS if layers is None else layers) if hidden is None else []
        tower_rank = check_size(tower_rank, "tower_rank", MAX_WIDTH)
        dropout = check_number(dropout, "dropout", zero=True, below=1)
        self.tower_rank = tower_rank if layers else 0
        # The priors are independent across coordinates, so one table holds both branches' vectors.
        size = 1 + self.rank + self.tower_rank
        self.users = Embeddings(self.n_users, size, 1 + self.activity_rank)
        self.items = Embeddings(self.n_items, size, 1 + self.activity_rank)
        self.tower = Tower(tower_rank, layers, dropout) if layers else None
        self.mlp = None
        if hidden is not None:
            output = quiet_output(check_size(hidden, "hidden", MAX_WIDTH), 1)
            self.mlp = nn.Sequential(nn.Linear(2 * size, hidden), nn.SiLU(), output)
        reserve_tables(self, shapes)
        for name, side in zip(SIDES, self.learned_sides(), strict=True):
            side.reserve_features(*_table_size(encoding, name))

    def learned_sides(self) -> tuple[Embeddings, ...]:
        return self.users, self.items

    def _begin(self, ratings: Ratings, start: Start | None) -> None:
        frames = ratings.user_features, ratings.item_features
        tables = [None if frame is None else narrowed(encode_features(frame)) for frame in frames]
        self._take_features(tables)
        if start is not None:
            counts = ratings.user_counts, ratings.item_counts
            known = map(impute_activity, self.learn_activity(ratings), counts, tables)
            start = start._replace(users=self._both(start.users), items=self._both(start.items))
            # Features get first claim on the vectors, which they would be slow to win from the ids.
            for side, own, table in zip(self.learned_sides(), start[:2], tables, strict=True):
                if table is not None and side.from_features is not None:
                    side.from_features.mean.detach().copy_(explain(own, side.counts.cpu(), table))
            self.warm_start(start, list(known))

    def _both(self, vectors: Tensor) -> Tensor:
        """A factorization's vectors, followed by a copy of their leading part for the tower."""
        return torch.cat([vectors, pad(vectors, (0, self.tower_rank - vectors.shape[1]))], 1)

    def _take_features(self, tables: list[EncodedFeatures | None]) -> None:
        before = self.hparams["encoding"] or {}
        after = {}
        for name, side, table in zip(SIDES, self.learned_sides(), tables, strict=True):
            if table is not None and table.names:
                after[name] = {"names": table.names, "width": table.slots.shape[1]}
                if name in before and before[name]["names"] != table.names:
                    side.set_features(None)  # the old weights belong to other slots
            side.set_features(table)
        self.hparams["encoding"] = after or None

    def vectors(self, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
        return self.users.lookup(rows), self.items.lookup(cols)

    def sample_vectors(
        self, rows: Tensor, cols: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        users, user_divergence = self.users.sample(generator)
        items, item_divergence = self.items.sample(generator)
        divergence = user_divergence + item_divergence
        return gather(users, rows), gather(items, cols), divergence

    def combine(self, users: Tensor, items: Tensor) -> Tensor:
        return self.sample_scores(users, items, None)

    def sample_scores(
        self, users: Tensor, items: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        sizes = [1 + self.rank, self.tower_rank]
        user_factors, user_inputs = users.split(sizes, 1)
        item_factors, item_inputs = items.split(sizes, 1)
        scores = biased_dot(user_factors, item_factors)
        if self.tower is not None:
            return scores + self.tower(user_inputs, item_inputs, scores, generator)
        if self.mlp is not None:
            return scores + self.mlp(torch.cat([users, items], dim=1))[:, 0]
        return scores

    def parameter_groups(self) -> list[dict[str, Any]]:
        network = self.tower or self.mlp
        if network is None:
            return super().parameter_groups()
        vectors = [self.log_noise, *self.users.parameters(), *self.items.parameters()]
        settings = {"lr": TOWER_RATE * self.learning_rate, "weight_decay": TOWER_DECAY}
        return [{"params": vectors}, {"params": list(network.parameters())} | settings]

    @torch.no_grad()
    def predict_factors(self) -> tuple[Tensor, Tensor]:
        """`[n_users, d]` and `[n_items, d]` factors whose product is close to the prediction.

        The factorization is exact. The tower's output for an item is regressed, over some anchor
        users, on its outputs for a few anchor items.
        """
        users, items = self.users(), self.items()
        size = 1 + self.rank

        def tower_outputs(some_users: Tensor, some_items: Tensor) -> Tensor:
            left = some_users.repeat_interleave(len(some_items), 0)
            right = some_items.repeat(len(some_users), 1)
            outputs = self.combine(left, right) - biased_dot(left[:, :size], right[:, :size])
            return outputs.view(len(some_users), -1).float()

        anchor_users = users[:: math.ceil(len(users) / ANCHOR_USERS)]
        anchor_items = items[:: math.ceil(len(items) / ANCHOR_ITEMS)]
        pairs = block_size(PAIRS_AT_ONCE, users.device)
        some_users, some_items = (
            users.split(pairs // ANCHOR_ITEMS),
            items.split(pairs // ANCHOR_USERS),
        )
        by_user = torch.cat([tower_outputs(some, anchor_items) for some in some_users])
        by_item = torch.cat([tower_outputs(anchor_users, some) for some in some_items], 1)
        inverse = torch.linalg.pinv(tower_outputs(anchor_users, anchor_items).cpu(), rtol=2e-3)
        left, right = biased_factors(users[:, :size], items[:, :size])
        left = torch.cat([left, by_user], 1)
        right = torch.cat([right, (inverse.to(by_item) @ by_item).T], 1)
        return self.factors_in_units(*self.blend.factors(left, right))


def _table_size(encoding: Any, side: str) -> tuple[int, int]:
    """The slots and the width of one side's encoded features, or zeros if it has none."""
    if encoding is None:
        return 0, 0
    if isinstance(encoding, Mapping) and set(encoding) <= set(SIDES):
        if side not in encoding:
            return 0, 0
        table = encoding[side]
        if isinstance(table, Mapping) and isinstance(names := table.get("names"), list):
            return len(names), check_size(table.get("width"), "the encoding's width", len(names))
    raise InputError(
        f"encoding is filled in by training, and features go on the Ratings; got {quote(encoding)}"
    )
