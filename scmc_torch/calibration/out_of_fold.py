"""Forecasts of the pool by models, and by tables of the rule, that left each rating out.

The served model and rule know every rating, so neither may score one. The rule's few coefficients
are learned once, from the first fold's errors. Its tables of users and items are made again from
each fold's training ratings, and what they say is kept beside the fold's predictions.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from scmc_torch.completer import Model, predict_entries
from scmc_torch.conformal.forecasts import Namer, as_forecast, check_finite, model_outputs
from scmc_torch.data.ratings import Ratings
from scmc_torch.rules import Evidence, Rule
from scmc_torch.rules.adaptive import Adaptive
from scmc_torch.rules.levels import OwnLevels
from scmc_torch.rules.model_hooks import own_levels
from scmc_torch.rules.ordinal import LearnedLevels
from scmc_torch.rules.scaled import LearnedSpread
from scmc_torch.splits.split import Split
from scmc_torch.splits.with_pool import TAUGHT_PER_ROOT

__all__ = ["cross_fit", "fold_doubts"]


def fold_doubts(rule: Rule) -> tuple[str, ...]:
    """Why a guarantee from folds is approximate, for a rule that is not yet fitted."""
    doubts = ("models that each left out a fold stand in for the one that is served",)
    if isinstance(rule, Adaptive) or type(rule).fit is Rule.fit:
        return doubts
    return (*doubts, "the caller's rule has learned from ratings that calibrate")


def _teachers(split: Split) -> Ratings:
    """The ratings that the rule learns from. All lie in the first fold."""
    assert split.folds is not None
    if split.teaching is not None and len(split.teaching):
        return split.teaching
    first = (split.folds == 0).nonzero()[:, 0]
    wanted = min(len(first), math.ceil(TAUGHT_PER_ROOT * math.sqrt(len(split.folds))))
    chosen = first[torch.arange(wanted) * len(first) // max(wanted, 1)]
    keep = torch.zeros(len(split.folds), dtype=torch.bool).index_fill_(0, chosen, True)
    return split.ratings.subset(keep)


def _evidence(served: Model, models: Sequence[Model], split: Split, name: Namer) -> Evidence:
    model, teachers = models[0], _teachers(split)
    predictions = predict_entries(model, teachers.rows, teachers.cols)
    check_finite(predictions[:, None, None], teachers.rows[:, None], teachers.cols, name)
    some_lack_levels = len({own_levels(one) is None for one in (served, *models)}) > 1
    # What a model says of its own errors was learned on chosen ratings, not on assigned ones.
    if some_lack_levels or split.holdout_kind == "assigned":
        model = partial(model)  # which hides it
    return Evidence(model, next(split.fold_parts()), teachers, predictions)


def _rule_for(rule: Rule, model: Model, train: Ratings) -> Rule:
    """The rule as it would be for a model that knows just these ratings."""
    if isinstance(rule, OwnLevels) and (levels := own_levels(model)) is not None:
        return OwnLevels(levels)
    return rule.extended(train, *map(torch.arange, train.shape)).cpu().eval()


def _mean_of(rules: Sequence[Rule]) -> Rule | None:
    """The rule with the mean of the folds' tables, if they have any.

    Tables of all the ratings would be surer than any that was calibrated, and by more than the
    served model is better. That cost two points of coverage at 24 ratings a user.
    """
    first = rules[0]
    if not isinstance(first, LearnedLevels | LearnedSpread):
        return None
    fields = {name: getattr(first, name) for name in first.saved}
    for side in ("row", "col"):
        fields[side] = sum(rule.get_buffer(side) for rule in rules) / len(rules)
    return type(first)(**fields).eval()


def _moved(chances: Tensor, levels: Tensor, onto: Tensor) -> Tensor:
    """`[n, L]` chances of levels, each shared between the nearest two of some other levels."""
    distances = (levels.clamp(onto[0], onto[-1])[:, None] - onto).abs() / (onto[1] - onto[0])
    return chances @ (1 - distances).clamp(min=0)


def cross_fit(
    served: Model, models: Sequence[Model], split: Split, rule: Rule, name: Namer
) -> tuple[Rule, Tensor]:
    """The rule to serve, and `[p, 1 + d]` outputs for the pool's entries.

    Args:
        served: The model that has learned all the ratings.
        models: For each fold, one that has learned all but those.
        split: With its `folds`.
        rule: Not yet fitted.
        name: How a message refers to an entry.
    """
    pool = split.pool
    assert pool is not None
    assert pool.folds is not None
    learned = copy.deepcopy(rule).cpu().fit(_evidence(served, models, split, name)).cpu().eval()
    pairs = zip(models, split.fold_parts(), strict=True)
    rules = [_rule_for(learned, model, train) for model, train in pairs]
    served_rule = _mean_of(rules) or _rule_for(learned, served, split.ratings)

    places, outputs = [], []
    for fold, (model, its_rule) in enumerate(zip(models, rules, strict=True)):
        at = (pool.folds == fold).nonzero()[:, 0]
        if not len(at):
            continue
        rows, cols = pool.rows[at, None], pool.cols[at]
        said = model_outputs(model, its_rule, rows, cols)
        check_finite(said, rows, cols, name)
        reach = its_rule.detached(as_forecast(rows, cols, said)).reach
        if reach is not None and isinstance(its_rule, OwnLevels):
            # A model lays its levels over the ratings that it saw, which may lack an extreme.
            reach = _moved(reach, its_rule.levels, served_rule.get_buffer("levels"))
        places.append(at)
        outputs.append(said if reach is None else torch.cat([said[..., :1], reach], 2))
    return served_rule, torch.cat(outputs)[torch.cat(places).argsort(), 0]
