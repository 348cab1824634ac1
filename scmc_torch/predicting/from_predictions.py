"""A predictor round predictions that another system has made."""

from dataclasses import replace
from typing import Any

import torch

from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.randomness import resolve_seed
from scmc_torch.data.ratings import Ratings, check_ratings
from scmc_torch.errors import InputError, warn
from scmc_torch.predicting.from_model import conformalize
from scmc_torch.predicting.predictor import GroupPredictor
from scmc_torch.predicting.table_weights import candidate_weights
from scmc_torch.rules import Rule
from scmc_torch.splits.holdouts import join_holdout
from scmc_torch.storage.tables import PredictionTable

__all__ = ["conformalize_predictions"]

_ESTIMATED = "the chance that an entry was given a prediction is estimated"
_FEWEST_COPIES = 20


def _check_holdout_is_predicted(table: PredictionTable, holdout: Ratings, remark: str) -> None:
    """Refuse a table that cannot calibrate. The `remark` may explain a gap."""
    predicted = table.look_up(holdout.rows, holdout.cols)
    lacking = predicted.isnan().nonzero()[:, 0]
    if len(lacking):
        user = holdout.user_ids.name(holdout.rows[lacking[0]])
        item = holdout.item_ids.name(holdout.cols[lacking[0]])
        raise InputError(
            f"{len(lacking):,} of the {len(holdout):,} held-out ratings have no prediction, such "
            f"as that of {user} and {item}; predict them all, since they are what calibrates"
            f"{remark}"
        )
    if len(holdout) >= _FEWEST_COPIES and torch.equal(predicted, holdout.values):
        raise InputError(
            "the predictions of the held-out ratings are those very ratings: read the column of "
            "predictions, and use a model that has not seen the holdout"
        )


@on_cpu()
def conformalize_predictions(
    predictions: Ratings,
    train: Ratings,
    holdout: Ratings,
    *,
    group_size: int,
    holdout_kind: str = "random",
    seed: int | None = None,
    sampling_weights: Any = "estimate",
    selection_bias: Any = None,
    groups: Any = None,
    rule: str | Rule = "adaptive",
) -> GroupPredictor:
    """`conformalize` for a table of predictions. The saved predictor needs nothing else.

    The unrated entries that have a prediction are the candidates, and the guarantee is about them.
    The predictor's test weights are zero on any other entry, which is therefore never recommended
    and is refused in a query.

    Args:
        predictions: Such as `read_predictions` gives, matched to `train` by id. They must cover the
            holdout. Beyond it they may cover everything, some users × some items, or a sample that
            was drawn without regard to the predictions, for which the guarantee is approximate.
        train: What the other system was trained on. The rest is as in `conformalize`.

    Examples:
        >>> from scmc_torch import simulate
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> held = torch.rand(len(ratings)) < 0.2
        >>> train, holdout = ratings.subset(~held), ratings.subset(held)
        >>> means = train.cols.bincount(train.values) / train.item_counts
        >>> predictions = Ratings.from_dense(means.expand(300, 100))
        >>> predictor = conformalize_predictions(predictions, train, holdout, group_size=3)
        >>> len(predictor.recommend([0, 1, 2], top=5))
        5
    """
    check_ratings(predictions)
    check_ratings(train)
    seed = resolve_seed(seed)
    ratings, held = join_holdout(train, holdout, "holdout")
    holdout = ratings.subset(held)
    matched, n_unknown = predictions.aligned_to(train.user_ids, train.item_ids)
    unknown = f"{n_unknown:,} of the {len(predictions):,} predictions name an unknown user or item"
    if not len(matched):
        raise InputError(f"{unknown}; they must use the ids of the training ratings")
    table = PredictionTable.of(matched)
    _check_holdout_is_predicted(table, holdout, f". Also, {unknown}" if n_unknown else "")
    test_weights, is_exact = candidate_weights(matched, ratings, held, seed)
    if n_unknown:
        warn(f"{unknown}; they are left out")

    predictor = conformalize(
        table,
        train,
        holdout,
        group_size=group_size,
        holdout_kind=holdout_kind,
        seed=seed,
        sampling_weights=sampling_weights,
        test_weights=test_weights,
        selection_bias=selection_bias,
        groups=groups,
        rule=rule,
    )
    # Only now, so that neither the rule nor the search for leaks has taken it for a prediction.
    table.stand_in = float(matched.values.min())
    if not is_exact:
        about = predictor.layer.about
        predictor.layer.about = replace(about, doubts=(*about.doubts, _ESTIMATED))
    return predictor
