"""The conformal layer, speaking ids."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor, nn

from scmc_torch._internal.checks import quote
from scmc_torch._internal.devices import Device, pick_device
from scmc_torch.calibration.recalibrate import recalibrate
from scmc_torch.completer import Model, Rescaled
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.titles import align_titles
from scmc_torch.errors import InputError, warn
from scmc_torch.monitoring.coverage_check import CoverageReport, check_coverage
from scmc_torch.monitoring.diagnostics import Diagnostics, diagnose
from scmc_torch.monitoring.sensitivity import sensitivity
from scmc_torch.predicting.bad_queries import mark_queries, wants_marks
from scmc_torch.predicting.batch import Batch
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import as_list, encode
from scmc_torch.predicting.recommender import Recommender
from scmc_torch.predicting.requests import by_group, make_request
from scmc_torch.predicting.selector import select
from scmc_torch.predicting.titles import grown_titles, locate_titles, titles_in
from scmc_torch.rules import Rule
from scmc_torch.splits.split import Split
from scmc_torch.storage import PathOrFile, read_layer, write_layer
from scmc_torch.storage.tables import PredictionTable
from scmc_torch.updating.updated_layer import update_layer

__all__ = ["GroupPredictor", "load"]


class GroupPredictor:
    """Regions and recommendations for groups, by their raw ids. `fit` returns one.

    Args:
        layer: What `calibrate` returned. It knows the ids of the ratings.
        split: The split that it was calibrated on, kept for inspection and never saved.
        titles: Titles by item id, for `recommend` to show. They are saved.

    A predictor fitted on `ratings.T` answers for bundles of one user and several items. Threads
    may share a predictor.

    Examples:
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import fit
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> predictor = fit(ratings, group_size=3, seed=0, progress=False)
        >>> picks = predictor.recommend([0, 1, 2], top=3, at_least=3)
        >>> list(picks.columns)
        ['item', 'center', 'lower', 'upper', 'unbounded', 'chance']
        >>> predictor.predict([0, 1, 2], picks.item[0]).lower.shape
        torch.Size([1, 3])
    """

    def __init__(
        self, layer: ConformalLayer, split: Split | None = None, *, titles: Any = None
    ) -> None:
        if not isinstance(layer, ConformalLayer):
            raise InputError(f"expected the layer that calibrate returns, got {quote(layer)}")
        self.layer = layer
        self.split = split
        self.titles = None if titles is None else align_titles(titles, self.item_ids)

    @property
    def model(self) -> Any:
        """The completer."""
        return self.layer.model

    @property
    def group_size(self) -> int:
        """The largest group that can be asked about."""
        return self.layer.group_size

    @property
    def bundles(self) -> bool:
        """Whether a group is one user and several items."""
        return self.layer.about.row_ids.role == "item"

    @property
    def user_ids(self) -> Ids:
        return self.layer.about.col_ids if self.bundles else self.layer.about.row_ids

    @property
    def item_ids(self) -> Ids:
        return self.layer.about.row_ids if self.bundles else self.layer.about.col_ids

    @property
    def groups(self) -> dict[Any, list[Any]]:
        """The groups that were known at the fit: their members, by name or else by position."""
        return self.layer.registry.derived[Names].known_groups()

    def to(self, device: Device) -> Self:
        """Move the model and the layer. Regions are then made on that device."""
        self.layer.to(pick_device(device))
        return self

    def predict(
        self,
        users: Any,
        items: Any,
        alpha: float = 0.1,
        *,
        snap: bool = False,
        include_rated: bool = False,
        errors: str = "raise",
    ) -> Region:
        """A region that holds all of a group's ratings of an item, with probability 1 − α.

        Args:
            users: m lists of user ids, of any sizes up to `group_size`, or a frame of them. A known
                group's name may stand for its list.
            items: m item ids. One list of users and one item also work. For bundles, give m users
                and m lists of items.
            alpha: The miscoverage level.
            snap: Round the bounds inward to the grid of the ratings. Coverage is unchanged.
            include_rated: Use a member's own rating where there is one, and bound the others.
                The region's `rated` says where.
            errors: `"mark"` answers the good queries of a batch and gives the bad ones NaN, with
                the reason in the region's `problems`.
        """
        batch = Batch(self.layer, users, items, include_rated, errors)
        return self._named(batch.region(partial(self.layer, alpha=alpha, snap=snap)))

    def predict_aggregate(
        self,
        users: Any,
        items: Any,
        strategy: str,
        alpha: float = 0.1,
        *,
        one_sided: bool = False,
        snap: bool = False,
        include_rated: bool = False,
        errors: str = "raise",
    ) -> Region:
        """An interval for each group's `average`, `least_misery` or `most_pleasure`.

        With `one_sided`, all of α goes to a higher lower bound, which never claims more than its
        `chance` supports. The rest is as in `predict`.
        """
        answer = partial(
            self.layer.aggregate, strategy=strategy, alpha=alpha, one_sided=one_sided, snap=snap
        )
        return self._named(Batch(self.layer, users, items, include_rated, errors).region(answer))

    def chance(
        self,
        users: Any,
        items: Any,
        at_least: float,
        *,
        include_rated: bool = False,
        errors: str = "raise",
        strategy: str = "least_misery",
    ) -> Tensor:
        """`[m]` chances that every member rates the item `at_least` so highly.

        Groups are given as for `predict`. The chances are calibrated on the pool, so that about
        70% of those near 0.7 come true. That is measured, not guaranteed. With `errors="mark"`
        a bad query gets NaN, and `problems` says why. With another `strategy`, they are the chances
        that the average, or the highest rating, is at least so high.
        """
        return Batch(self.layer, users, items, include_rated, errors).chance(at_least, strategy)

    def problems(self, users: Any, items: Any, *, include_rated: bool = False) -> np.ndarray:
        """`[m]` reasons why `predict` would refuse each query, or `""` where it would not.

        They are `"no members"`, `"too large"`, `"unknown user"`, `"repeated member"`,
        `"unknown item"`, `"already rated"` and `"zero test weight"`.
        """
        return mark_queries(self.layer, users, items, include_rated).problems

    def find_items(self, names: Any, *, titles: Any = None) -> list[Any]:
        """The ids of items that are given by id or by title. One name also gives a list.

        An id always wins. Then comes the exact title, and then the title in any case. An unknown
        or ambiguous title is an error that lists the near matches.
        """
        positions = locate_titles(self.item_ids, self._titles(titles), list(as_list(names)))
        return list(self.item_ids.take(positions).tolist())

    def recommend(
        self,
        users: Any,
        top: int = 10,
        strategy: str = "least_misery",
        alpha: float = 0.1,
        *,
        everyone_at_least: float | None = None,
        candidates: Any = None,
        titles: Any = None,
        one_sided: bool = False,
        snap: bool = False,
        exclude: Any = None,
        at_least: float | None = None,
        rank_by: str = "lower",
        include_rated: bool = False,
    ) -> pd.DataFrame:
        """The best items that no member has rated, with bounds that are calibrated on picks.

        The guarantee is an average over groups, and over each one's shortlist. That is the rows
        shown, or a longer list that starts with them if the data needs one. Besides, no row's lower
        bound claims more than its own chance supports. If the data cannot support a guarantee, the
        ranking says so. Items outside the test weights are left out, and unbounded ones come last.

        Args:
            users: The members, or a known group's name. For bundles they are items, and users
                are ranked.
            top: The most rows to return.
            strategy: `"least_misery"`, `"average"` or `"most_pleasure"`.
            alpha: The miscoverage level.
            everyone_at_least: Keep items whose lower bound for the lowest rating reaches this.
            candidates: Rank only this id or these. Each new set is calibrated on first use.
            titles: Titles by item id, in place of the predictor's own.
            one_sided: Spend all of α on the lower bound.
            snap: Round the bounds inward to the grid of the ratings.
            exclude: Leave this id or these out.
            at_least: Add the `chance` that every member gives at least this rating.
            rank_by: `"lower"` for the lower bound, or `"chance"`.
            include_rated: Also rank items that members have rated, using their own ratings. A
                column `rated` counts those. The others' bounds there are not calibrated on picks.

        Returns:
            Columns `item`, `title` if known, `center` (the prediction), `lower`, `upper`,
            `unbounded` and perhaps `chance`, best first. `attrs["note"]` says what is promised,
            and `attrs["guarantee"]` holds that as data.
        """
        request = make_request(
            self.layer.registry.derived[Names],
            top,
            strategy,
            alpha,
            everyone_at_least=everyone_at_least,
            candidates=candidates,
            exclude=exclude,
            at_least=at_least,
            rank_by=rank_by,
            one_sided=one_sided,
            snap=snap,
        )
        return Recommender(self.layer, request, self._titles(titles), include_rated).for_one(users)

    def recommend_many(
        self,
        groups: Any,
        top: int = 10,
        strategy: str = "least_misery",
        alpha: float = 0.1,
        *,
        everyone_at_least: float | None = None,
        candidates: Any = None,
        titles: Any = None,
        one_sided: bool = False,
        snap: bool = False,
        exclude: Any = None,
        at_least: float | None = None,
        rank_by: str = "lower",
        progress: bool = True,
        include_rated: bool = False,
        errors: str = "raise",
    ) -> pd.DataFrame:
        """`recommend` for a list of groups of any sizes, a few at a time.

        Args:
            groups: Lists of user ids, a dict of them by name, names of known groups, or a frame.
            candidates: As for `recommend`; or a dict of each group's own, by its name or else its
                position. Those are bounded as random items, so the guarantee is approximate.
            exclude: Likewise. The calibration is that of groups with no exclusions of their own,
                which makes the guarantee approximate too.
            progress: Whether a long job shows a bar.
            errors: `"mark"` gives each group that is bad, or gets no pick, one row with the reason
                in a column `problem`. The rest is as in `recommend`.

        Returns:
            One frame, whose first column `group` is each pick's position in `groups`. A group
            with nothing to recommend otherwise has no rows.
        """
        own_exclude, own_candidates = by_group(exclude), by_group(candidates)
        request = make_request(
            self.layer.registry.derived[Names],
            top,
            strategy,
            alpha,
            everyone_at_least=everyone_at_least,
            candidates=candidates if own_candidates is None else None,
            exclude=exclude if own_exclude is None else None,
            at_least=at_least,
            rank_by=rank_by,
            one_sided=one_sided,
            snap=snap,
        )
        recommender = Recommender(self.layer, request, self._titles(titles), include_rated)
        return recommender.for_many(
            groups, progress, wants_marks(errors), own_exclude, own_candidates
        )

    def select(
        self,
        users: Any,
        items: Any = None,
        at_least: float | None = None,
        *,
        hit_rate: float = 0.9,
        at_most: float | None = None,
        strategy: str = "least_misery",
        limit: int | None = None,
        titles: Any = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The queries that are good enough to send: on average, `hit_rate` of them are hits.

        The promise is about the whole list, not about each row or group, and it is approximate.
        To keep it, do not trim the list afterwards by anything but its `chance`.

        Args:
            users: As for `predict`; or, with `items=None`, groups as for `recommend_many`.
            items: As for `predict`. `None` considers all that each group has not rated.
            at_least: A query is a hit if every member gives at least this.
            hit_rate: The share of the selected queries that should be hits.
            at_most: In place of `at_least`, where low is good: every member gives at most this.
            strategy: `"average"` asks that of the average instead, and `"most_pleasure"` of any
                one member.
            limit: With `items=None`: the most items for each group. Only the pool's groups at the
                top of their own lists then calibrate, so a small limit on small data selects less.
            titles: Titles by item id, in place of the predictor's own.
            progress: Whether a long job shows a bar.

        Returns:
            Columns `query` (its position in the arguments; with `items=None` that of its group,
            which `group` repeats), `item`, `title` if known, `center`, `chance` and `p_value`,
            likeliest first. `attrs` holds the `note` and the `guarantee`; the highest hit rate
            that is `reachable`; and a `curve` of how many each rate would select. For a large
            campaign those two are estimated from a sample of the groups.

        Examples:
            >>> from scmc_torch import simulate
            >>> from scmc_trainers import fit
            >>> ratings = simulate(300, 100, 9000, seed=0).ratings
            >>> predictor = fit(ratings, group_size=2, seed=0, progress=False)
            >>> chosen = predictor.select([[0, 1], [2, 3], [4]], None, 3, hit_rate=0.8)
            >>> list(chosen.columns)
            ['query', 'group', 'item', 'center', 'chance', 'p_value']
        """
        return select(
            self.layer,
            users,
            items,
            at_least=at_least,
            at_most=at_most,
            hit_rate=hit_rate,
            strategy=strategy,
            limit=limit,
            titles=self._titles(titles),
            progress=progress,
        )

    def update(
        self, ratings: Ratings, *, titles: Any = None, favourites: bool = False
    ) -> "GroupPredictor":
        """A new predictor that also knows these ratings, with no refit. This one is unchanged.

        The model solves the users and items that changed, through its `fold_in`, and holds the
        rest fixed. The calibration stays the fit's, so the guarantee becomes approximate. A warning
        advises a refit once all updates together pass a fifth of what the fit knew.

        Args:
            ratings: Of new or known users and items, matched by id. A rating of an entry that has
                one replaces it unless its time is earlier, but the model never sees an entry that
                calibrates.
            titles: Titles by item id, such as those of the new items.
            favourites: Whether these were chosen for being liked. They then count as rated, but
                their values are kept from the model, since they would raise all its predictions.

        Examples:
            >>> from scmc_torch import simulate
            >>> from scmc_trainers import fit
            >>> ratings = simulate(300, 100, 9000, seed=0).ratings
            >>> predictor = fit(ratings, group_size=3, seed=0, progress=False)
            >>> new = Ratings.from_frame({"user": 300, "item": [4, 7, 9], "rating": [5, 1, 4]})
            >>> len(predictor.update(new).recommend([0, 1, 300], top=3))
            3
        """
        other = GroupPredictor(update_layer(self.layer, ratings, favourites))
        titles = titles_in(ratings) if titles is None else titles
        offered = None if titles is None else align_titles(titles, other.item_ids)
        other.titles = grown_titles(self.titles, offered, len(other.item_ids))
        return other

    def recalibrate(
        self,
        *,
        group_size: int | None = None,
        test_weights: Any = None,
        selection_bias: Any = None,
    ) -> "GroupPredictor":
        """A predictor that shares this one's model and pool, with no training.

        Each such calibration is valid alone, but choosing among them by their results is not.

        Args:
            group_size: Another K.
            test_weights: Another `w*`. The pool speaks only for what the fit's own allowed.
            selection_bias: Another bias, as for `fit`; 1 for none.
        """
        partial_table = isinstance(self.model, PredictionTable) and self.model.keys is not None
        if test_weights is not None and partial_table:
            raise InputError(
                "these predictions cover only some entries, which are the test weights; to ask "
                "about others, calibrate a new table of predictions"
            )
        size = self.group_size if group_size is None else group_size
        other = GroupPredictor(
            *recalibrate(self.layer, self.split, size, test_weights, selection_bias)
        )
        other.titles = self.titles
        return other

    def sensitivity(
        self, users: Any, biases: Any = (1, 2, 5, 10), top: int = 5, **options: Any
    ) -> pd.DataFrame:
        """How a group's picks and bounds move as the selection bias grows, with no training.

        Args:
            users: The members.
            biases: Values of `selection_bias`, as for `fit`. 1 is none.
            top: The length of the ranking at each bias.
            **options: As for `recommend`, such as `strategy`, `alpha` and `at_least`.

        Returns:
            A row for each `bias` and each item that is a pick at any of them. `rank`, `lower`,
            `upper` and `unbounded` are those of `recommend`, and are missing where the item is not
            a pick. `center`, `plain_lower` and `plain_upper` are those of `predict_aggregate`.
        """
        titles = self._titles(options.pop("titles", None))
        return sensitivity(self.layer, self.split, titles, users, biases, top, **options)

    def check(
        self,
        new_ratings: Ratings,
        alpha: float = 0.1,
        *,
        seed: int | None = 0,
        top: int | None = 3,
        strategy: str = "least_misery",
        one_sided: bool = False,
    ) -> CoverageReport:
        """The coverage on ratings that arrived after the fit, and whether to refit.

        The report's `picks` also say how the bounds of rankings fared, by place and above the
        bottom of the scale, wherever a group went on to rate one of its picks.

        Args:
            new_ratings: Matched by id. Those that cannot be asked about are counted and left out.
            alpha: The miscoverage level.
            seed: Decides how each item's ratings are cut into groups.
            top: The length of the rankings whose picks are tested, or `None` to test none.
            strategy: What those rank by.
            one_sided: Whether their bounds are lower ones only.
        """
        return check_coverage(self.layer, new_ratings, alpha, seed, top, strategy, one_sided)

    def diagnose(self, alpha: float = 0.1, *, n_queries: int = 1000) -> Diagnostics:
        """How even the weights are. Warns, and says what would help, when they are poor."""
        diagnostics = diagnose(self.layer, alpha, n_queries)
        for advice in diagnostics.advice:
            warn(advice)
        return diagnostics

    def save(self, path: PathOrFile) -> None:
        """Write one safetensors file: to a path, atomically, or to an open binary file.

        It holds the ratings, so share it with care.
        """
        self.layer.forecaster.check_unchanged(thorough=True)
        write_layer(path, self.layer, self.titles)

    def encode(self, users: Any, items: Any) -> Groups:
        """The `Groups` of indices for the arguments of `predict`."""
        return encode(self.layer.registry.derived[Names], users, items)

    def _named(self, region: Region) -> Region:
        about = self.layer.about
        # The region is new, so nobody can see it change, and `replace` is slow.
        vars(region).update(ids=(about.row_ids, about.col_ids), titles=self.titles)
        return region

    def _titles(self, given: Any) -> np.ndarray | None:
        return self.titles if given is None else align_titles(given, self.item_ids)

    def __repr__(self) -> str:
        model = self.model.module if isinstance(self.model, Rescaled) else self.model
        return (
            f"GroupPredictor({type(model).__name__}, {len(self.user_ids):,} users × "
            f"{len(self.item_ids):,} items, {'bundles' if self.bundles else 'groups'} of up to "
            f"{self.group_size}, {self.layer.n_groups:,} calibration groups)"
        )


def load(
    path: PathOrFile,
    model: Model | nn.Module | None = None,
    device: Device = "cpu",
    *,
    rule: Rule | None = None,
    mapped: bool = False,
) -> GroupPredictor:
    """Open a saved predictor. Nothing in the file is run or imported.

    Args:
        path: What `GroupPredictor.save` wrote, as a path or an open binary file.
        model: For a completer that no entry point can rebuild: a module of the same
            architecture, which is given the saved weights, or the very same callable.
        device: Where to put the model and the layer.
        rule: For a rule of your own: an instance of it, which is given the saved buffers.
        mapped: Map a path into memory instead of reading it, so that processes share its tables.
            Replace such a file only by `save(path)` or by renaming another. Writing into it, as
            `cp` and `open(path, "wb")` do, crashes every process that has it mapped.
    """
    target = pick_device(device)
    layer, titles = read_layer(path, model, rule, mapped)
    predictor = GroupPredictor(layer.to(target))
    predictor.titles = titles
    return predictor
