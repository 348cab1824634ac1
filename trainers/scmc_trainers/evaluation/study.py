"""One evaluation's settings, and the results of each of its repeats."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from torch import Tensor

from scmc_torch import GroupPredictor, InputError, Ratings
from scmc_torch.errors import warn
from scmc_trainers import protocols
from scmc_trainers.evaluation.picks import Ranking, score_picks, score_random_items
from scmc_trainers.evaluation.regions import region_by, score_region, thirds
from scmc_trainers.evaluation.selections import Selecting, score_selections
from scmc_trainers.evaluation.trial_fits import Trainable, baseline_layers, fit_trial
from scmc_trainers.evaluation.truth_groups import Drawer, count_distinct
from scmc_trainers.protocols import Trial

__all__ = ["Protocol", "Study"]

Rows = list[dict[str, Any]]
_FEWEST_GROUPS = 5
"""The fewest test groups with no entry in common that are worth a row. It is a judgement."""


@dataclass(frozen=True, eq=False)
class Protocol:
    """What to test on. The fields are the arguments of `evaluate`, and of `fit` in `weights`."""

    ratings: Ratings
    truth: Any
    future: str | None
    test_on: Ratings | None
    assigned: Ratings | None
    test_groups: Any
    share: float
    biased: bool
    weights: dict[str, Any]

    @property
    def holds_out(self) -> bool:
        """Whether the paper's protocol applies, whose fit answers for the known entries alone."""
        sources = self.truth, self.future, self.test_on, self.assigned
        return all(source is None for source in sources) and not self.biased

    def trial(self, size: int, seed: int) -> Trial:
        """The trial for regions."""
        if not self.holds_out:
            return self.real_trial(seed)
        return protocols.held_out(
            self.ratings,
            size,
            share=self.share,
            test_weights=self.weights.get("test_weights"),
            seed=seed,
            groups=self.test_groups,
        )

    def real_trial(self, seed: int) -> Trial:
        """A trial whose fit answers for all the missing entries, as rankings need."""
        ratings, weights = self.ratings, self.weights
        if self.truth is not None:
            return protocols.with_truth(ratings, self.truth, **weights)
        if self.future is not None:
            return protocols.in_future(ratings, self.future, share=self.share, seed=seed, **weights)
        if self.test_on is not None:
            return protocols.on_sample(ratings, self.test_on, **weights)
        hiding: dict[str, Any] = {"share": self.share, "groups": self.test_groups, "seed": seed}
        if self.assigned is not None:
            return protocols.on_assigned(ratings, self.assigned, **hiding, **weights)
        return protocols.as_missing(ratings, **hiding, **weights)


@dataclass(eq=False)
class Study:
    """Runs the fits, and gathers a row for each result.

    Attributes:
        audiences: By size: `[G, size]` members of the groups to test, or `None` for strangers.
        rankings: What to evaluate of `recommend`, at each α.
        selecting: What to evaluate of `select`, if anything.
        fit_size: The size of a fit that all sizes share, if they do.
        keywords: For `fit`.
    """

    protocol: Protocol
    model: Trainable
    audiences: dict[int, Tensor | None]
    methods: list[str]
    alphas: list[float]
    rankings: list[Ranking]
    selecting: Selecting | None
    at_least: float
    n_test: int
    snap: bool
    fit_size: int | None
    keywords: dict[str, Any]
    tested_on: str = ""
    regions: Rows = field(default_factory=list)
    picks: Rows = field(default_factory=list)
    selections: Rows = field(default_factory=list)
    chances: list[pd.DataFrame] = field(default_factory=list)
    _fits: dict[tuple[Any, ...], tuple[Trial, GroupPredictor]] = field(default_factory=dict)

    def _fit(self, size: int, seed: int, real: bool = False) -> tuple[Trial, GroupPredictor]:
        """A trial and its fit. Only the latest of each kind is kept."""
        key = real, size, seed
        if key not in self._fits:
            self._fits = {other: kept for other, kept in self._fits.items() if other[0] != real}
            protocol = self.protocol
            # Known groups are tested on their own cells, whatever strangers the sample holds.
            strangers = size if protocol.test_groups is None else 1
            trial = protocol.real_trial(seed) if real else protocol.trial(strangers, seed)
            predictor = fit_trial(trial, self.model, size, self.keywords | {"seed": seed})
            self._fits[key] = trial, predictor
        return self._fits[key]

    def run(self, size: int, seed: int) -> None:
        """Add the results of one repeat for one size."""
        trial, predictor = self._fit(self.fit_size or size, seed)
        self.tested_on = trial.tested_on
        known = self.audiences[size]
        drawer = Drawer(trial, predictor, size, known, seed)
        groups = drawer.random_items(self.n_test)
        n_distinct = count_distinct(groups) if len(groups) else 0
        if not len(groups) or (drawer.sample and n_distinct < min(_FEWEST_GROUPS, self.n_test / 2)):
            whom = "groups" if known is None else "known groups"
            fault = f"too few ratings to evaluate {whom} of {size} on {trial.tested_on}"
            if known is None:
                raise InputError(f"{fault}; use a smaller group size or a larger holdout")
            warn(f"{fault}, so that size is left out")
            return

        values = trial.values(groups)
        parts = thirds(trial.ratings, groups)
        keywords = self.keywords | {"seed": seed}
        baselines = baseline_layers(predictor, trial, self.model, self.methods, keywords)
        for method, alpha in itertools.product(self.methods, self.alphas):
            layer = baselines.get(method, predictor.layer)
            scores = score_region(region_by(method, layer, groups, alpha, self.snap), values, parts)
            noise = 1 / n_distinct + 1 / layer.n_groups
            self.regions.append(
                {"method": method, "group_size": size, "alpha": alpha, **scores, "noise": noise}
            )

        chances = predictor.layer.chance(groups, self.at_least).cpu().numpy()
        reached = (values.amin(1) >= self.at_least).numpy()
        self.chances.append(pd.DataFrame({"size": size, "chance": chances, "reached": reached}))

        if self.selecting is not None:
            rows = score_selections(predictor, groups, values, self.selecting)
            self.selections += [{"group_size": size, **row} for row in rows]

        ranker = drawer
        if self.rankings and self.protocol.holds_out:
            real = self._fit(self.fit_size or max(self.audiences), seed, real=True)
            ranker = Drawer(*real, size, known, seed)
        for ranking in self.rankings:
            rows = [score_random_items(drawer, groups, ranking)]
            rows += score_picks(ranker, ranking, self.n_test)
            self.picks += [{"group_size": size, "alpha": ranking.alpha, **row} for row in rows]
