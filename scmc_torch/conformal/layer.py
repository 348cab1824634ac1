"""The conformal layer: from groups of indices to regions."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, Literal, NoReturn, Self

import torch
from torch import Tensor

from scmc_torch._internal.buffers import BufferModule, expect
from scmc_torch._internal.caching import BOOKKEEPING, Cache
from scmc_torch._internal.checks import (
    check_alpha,
    check_choice,
    check_count,
    check_range,
    check_rating,
)
from scmc_torch._internal.devices import block_size, has_float64
from scmc_torch.calibration.bounds import Question, at_thresholds, bound, chances, from_singles
from scmc_torch.calibration.held_out import Decisions, HeldOut, Pooled
from scmc_torch.calibration.registry import QueryKind, Registry
from scmc_torch.calibration.scored_groups import Calibration, Scorer
from scmc_torch.calibration.set_aside import Record, SetAside
from scmc_torch.completer import Model
from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.forecasts import Forecaster, as_forecast
from scmc_torch.conformal.member_sampler import MemberSampler
from scmc_torch.conformal.metadata import Basis, LayerMetadata
from scmc_torch.conformal.region import Region
from scmc_torch.conformal.search import QuantileSearch
from scmc_torch.data.groups import Groups, check_size, has_repeats, repeats
from scmc_torch.data.pattern import Pattern
from scmc_torch.errors import InputError, ModelError, warn
from scmc_torch.limits import MAX_DRAWS
from scmc_torch.rules import STRATEGIES, Forecast, Rule
from scmc_torch.rules.aggregate import Aggregate, aggregate

__all__ = ["ConformalLayer"]

Check = bool | Literal["model"]

_CHUNK_NUMBERS = 1 << 21
"""The numbers in a chunk's distributions: enough for torch to use threads, few for the cache."""


def _by_size(groups: Groups, chunk: int) -> Iterator[tuple[slice | Tensor, int]]:
    """Chunks of groups that have one size, with that size."""
    if groups.sizes is None:
        for start in range(0, len(groups), chunk):
            yield slice(start, start + chunk), groups.size
        return
    for size in range(1, groups.size + 1):
        chosen = (groups.sizes == size).nonzero()[:, 0]
        yield from ((part, size) for part in chosen.split(chunk) if len(part))


def _store(
    results: list[Tensor], pieces: list[Tensor], part: slice | Tensor, groups: Groups
) -> list[Tensor]:
    """Put a chunk's results among the batch's. Past the end of a smaller group they are NaN."""
    if pieces[0].shape[0] == len(groups) and groups.sizes is None:
        return [piece.clone(memory_format=torch.contiguous_format) for piece in pieces]
    if not results:
        for piece in pieces:
            shape = (len(groups), groups.size, *piece.shape[2:])[: piece.ndim]
            ragged = groups.sizes is not None and piece.ndim > 1
            results.append(piece.new_full(shape, torch.nan) if ragged else piece.new_empty(shape))
    for result, piece in zip(results, pieces, strict=True):
        result[(part, slice(piece.shape[1])) if piece.ndim > 1 else part] = piece
    return results


def _inside(
    rule: Rule, groups: Groups, outputs: Tensor, threshold: Tensor, boxed: Tensor, values: Tensor
) -> Tensor:
    """Membership by the score, or by each member's own for a region made of single entries."""
    inside = torch.empty_like(threshold, dtype=torch.bool)
    for part, size in _by_size(groups, 1 << 16):
        forecast = as_forecast(groups.rows[part, :size], groups.cols[part], outputs[part, :size])
        ratings = values[part, :size]
        singly = rule.score(forecast.singles(), ratings.reshape(-1, 1)).view(-1, size).amax(1)
        inside[part] = singly.where(boxed[part], rule.score(forecast, ratings)) <= threshold[part]
    return inside


class ConformalLayer(BufferModule):
    """A calibrated completer. Make one with `calibrate`.

    Its state is buffers, which `.to(device)` moves along with the model and never casts. It
    answers for any group size up to K, at any α, for the members or for an aggregate of them.

    Attributes:
        rule: The fitted prediction rule.
        scores: `[n]` scores of the calibration groups of K.
        about: Ids, scale and the standing of the guarantee.
        set_aside: The pool, if the split had one. Other sizes and picks are calibrated on it.
        record: All the ratings, if there is a pool.
        prepared: Decisions about cuts, picks and chances by name, which a model file keeps.
        shared: An internal: the work that is common to layers which differ only in newcomers.

    Examples:
        >>> from scmc_torch import calibrate, pooled_split, simulate
        >>> split = pooled_split(simulate(200, 100, 6000, seed=0).ratings, 3, seed=0)
        >>> layer = calibrate(lambda rows, cols: torch.full(rows.shape, 3.0), split)
        >>> layer(layer.draw_groups(5, size=2, seed=0), alpha=0.1).lower.shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        model: Model,
        rule: Rule,
        weighting: ConformalWeights,
        pattern: Pattern,
        values: Tensor,
        outputs: Tensor,
        seed: Tensor,
        about: LayerMetadata,
        set_aside: SetAside | None = None,
        record: Record | None = None,
    ) -> None:
        super().__init__()
        self.rule = rule
        self.weighting = weighting
        self.pattern = pattern
        self.about = about
        self.set_aside = set_aside
        self.record = record
        self.values = expect(values, "values", *weighting.rows.shape)
        self.seed = expect(seed, "seed", dtype=torch.long)
        self.forecaster = Forecaster(
            model, rule, weighting.rows, weighting.cols, outputs, values, about.name
        )
        self.search = QuantileSearch(weighting)
        # Without a pool, small queries need a sampler. With one, only `draw_groups` does.
        self.filler = MemberSampler(pattern, weighting.design) if set_aside is None else None
        self.prepared: dict[str, Any] = {}
        self.shared: dict[str, Any] = {}
        self.cache = Cache()
        self.scores = self.calibration().scores(rule)
        if self.scores.isnan().any():
            raise ModelError(f"the rule {type(rule).__name__} gave a score of NaN")

    @cached_property
    @torch.inference_mode(False)  # what is kept must be usable in any mode
    def registry(self) -> Registry:
        """The calibrations that answer queries. They are made again after a move."""
        decisions = Decisions(self.prepared, self.shared, self.device)
        parts = self.search, self.forecaster, self.values, decisions
        if self.set_aside is None or self.record is None:
            return Registry(HeldOut(*parts, self._fill), self.pattern, self.about)
        n_newcomers = self.about.growth.of_role(self.about.row_ids.role)
        pooled = Pooled(*parts, self.set_aside, self.record, n_newcomers)
        return Registry(pooled, self.pattern, self.about)

    @property
    def routes(self) -> Registry:
        """An internal, kept for older programs: another name for `registry`."""
        return self.registry

    @property
    def has_distribution(self) -> bool:
        """An internal, kept for older programs: whether the rule says how ratings are spread."""
        return self.registry.has_distribution

    @property
    def sampler(self) -> MemberSampler:
        """An internal: it draws members by `w*`."""
        make = partial(MemberSampler, self.pattern, self.weighting.design)
        return self.filler or self.cache.get("sampler", make)

    @property
    def model(self) -> Any:
        """The completer."""
        return self.forecaster.model

    @property
    def group_size(self) -> int:
        """K, the largest group that can be asked about."""
        return self.weighting.size

    @property
    def n_groups(self) -> int:
        """n, the number of calibration groups."""
        return len(self.values)

    @property
    def device(self) -> torch.device:
        """Where thresholds and regions are computed."""
        return self.values.device

    def forward(
        self, groups: Groups, alpha: float = 0.1, *, snap: bool = False, check: Check = True
    ) -> Region:
        """A joint region for each group's ratings.

        Args:
            groups: Missing entries, at most K to a group.
            alpha: The miscoverage level.
            snap: Round the bounds inward to the grid of the ratings. Coverage is unchanged.
            check: Refuse bad queries and a changed model. Each check reads one flag back from the
                device; without them, a batch of one size reads nothing back. `"model"` leaves out
                only the check of the queries, for those known to be `askable`.
        """
        return self._answer(Question(check_alpha(alpha), bool(snap)), groups, check)

    def aggregate(
        self,
        groups: Groups,
        strategy: str,
        alpha: float = 0.1,
        *,
        one_sided: bool = False,
        snap: bool = False,
        check: Check = True,
        supported: bool = False,
    ) -> Region:
        """An interval for each group's `average`, `least_misery` or `most_pleasure`.

        With `one_sided`, all of α goes to a higher lower bound, which never claims more than its
        `chance` supports. `supported` asks that of a two-sided interval too. The rest is as in
        `forward`.
        """
        check_choice(strategy, STRATEGIES, "strategy")
        flags = bool(one_sided), bool(one_sided or supported)
        return self._answer(
            Question(check_alpha(alpha), bool(snap), strategy, *flags), groups, check
        )

    @torch.no_grad()
    def chance(
        self,
        groups: Groups,
        at_least: float,
        *,
        check: Check = True,
        strategy: str = "least_misery",
    ) -> Tensor:
        """`[m]` chances that every member rates the item at least so. They have no guarantee.

        With another `strategy`, they are the chances that its number does.
        """
        at_least = check_rating(at_least, "at_least")
        check_choice(strategy, STRATEGIES, "strategy")
        groups = self._accept(groups)
        result = self.values.new_empty(len(groups))
        for part, forecast in self.forecasts(groups, check):
            result[part] = chances(self.registry, forecast, strategy, at_least)
        return result

    def calibration(self, size: int | None = None) -> Calibration:
        """The groups, weights and scores that answer for strangers of a size; K by default."""
        size = self.group_size if size is None else check_count(size, "size")
        self.check_size(size)
        calibration = self.registry.calibrations[QueryKind("strangers", size)]
        if calibration is None:
            raise InputError(f"the pool gives no group of {size}")
        return calibration

    def weights(self, groups: Groups) -> Tensor:
        """`[m, n + 1]` conformal weights: the calibration groups' in order, then the query's.

        They are those of the groups of K, and a smaller query is filled up to K. With a pool,
        smaller queries are answered by `calibration(size)`, and on a rare item by single entries.
        """
        groups = self._accept(groups)
        result = self.values.new_empty(len(groups), self.n_groups + 1)
        for part, size in _by_size(groups, max(1, (1 << 18) // self.n_groups)):
            members, cols = groups.rows[part, :size].T, groups.cols[part]
            self._check_entries(members, cols)
            result[part] = self.weighting(self._fill(members, cols), cols)
        return result

    def draw_groups(
        self, count: int, size: int | None = None, *, seed: int | None = None
    ) -> Groups:
        """Random groups of missing entries, drawn by `w*`: the ones that the guarantee is about."""
        size = self.group_size if size is None else check_count(size, "size")
        self.check_size(size)
        drawn_size = self.group_size if self.set_aside is None else size
        groups = self.sampler.draw(check_count(count, "count", most=MAX_DRAWS), drawn_size, seed)
        return Groups(groups.rows[:, :size].contiguous(), groups.cols)

    def askable(self, rows: Tensor, cols: Tensor) -> Tensor:
        """Whether each entry is missing and has a positive test weight."""
        return self.registry.askable(rows, cols)

    def bounds(
        self, scorer: Scorer, forecast: Forecast, threshold: Tensor, snap: bool
    ) -> tuple[Tensor, Tensor]:
        """The bounds for thresholds that may be infinite, clipped to the scale."""
        strategy = scorer.strategy if isinstance(scorer, Aggregate) else None
        axis = self.registry.axes[forecast.rows.shape[1], strategy]
        return at_thresholds(scorer, forecast, threshold, axis, snap)

    def _fill(self, members: Tensor, cols: Tensor) -> Tensor:
        if members.shape[0] == self.group_size:
            return members
        return self.sampler.complete(members, cols, self.seed, self.group_size)

    def forecasts(self, groups: Groups, check: Check) -> Iterator[tuple[slice | Tensor, Forecast]]:
        """An internal: parts of a batch that have one size each, with the model's forecasts."""
        count, largest = groups.rows.shape
        entries = block_size(_CHUNK_NUMBERS // max(self.rule.n_points, 10), self.values.device)
        whole = groups.sizes is None and 0 < count * largest <= entries
        parts = [(slice(None), largest)] if whole else _by_size(groups, max(1, entries // largest))
        asked: int | None = count
        for part, size in parts:
            rows = groups.rows if whole else groups.rows[part, :size]
            cols = groups.cols if whole else groups.cols[part]
            members = rows.T.contiguous()
            if check and check != "model":
                self._check_entries(members, cols)
            if check:
                forecast = self.forecaster.forecast(members.T, cols, asked)
            else:
                forecast = as_forecast(members.T, cols, self.forecaster.forward(rows, cols))
            asked = None  # the model is compared with its calibration once
            yield part, forecast

    def _answer(self, question: Question, groups: Groups, check: Check) -> Region:
        alpha, snap, strategy, _, supported = question
        groups = self._accept(groups)
        registry = self.registry
        by_score = not strategy and not self.rule.box

        results: list[Tensor] = []
        basis = None
        for part, forecast in self.forecasts(groups, check):
            # On the CPU that saves a fifth of a small query. `_store` makes ordinary tensors again.
            with torch.inference_mode() if forecast.center.is_cpu else torch.no_grad():
                answer, own = bound(registry, question, forecast)
                center = aggregate(forecast.center, strategy) if strategy else forecast.center
            pieces = [center, *answer]
            if by_score:
                reach = [] if forecast.reach is None else [forecast.reach]
                outputs = torch.cat([center[..., None], *reach], 2)
                pieces += [from_singles(registry, forecast), outputs]
            results = _store(results, pieces, part, groups)
            basis = own if basis is None else basis.joined(own)
        if basis is None:
            nothing = self.values.new_empty(groups.cols.shape if strategy else groups.rows.shape)
            results = [nothing, self.values.new_empty(0), nothing, nothing]
            basis, by_score = Basis(frozenset(["strangers"])), False

        center, threshold, lower, upper = results[:4]
        test = None
        if by_score:
            by_singles, outputs = results[4:]
            test = partial(_inside, self.rule, groups, outputs, threshold, by_singles)
        terms, sentence = registry.promises[alpha, basis]
        grid = registry.about.grid
        return Region(
            center,
            lower,
            upper,
            threshold,
            threshold.isposinf(),
            groups,
            alpha,
            sentence,
            strategy,
            test=test,
            slack=1e-5 * grid[1] if grid and (snap or supported) else 0.0,
            terms=terms,
        )

    def check_size(self, size: int) -> None:
        check_size(size, self.group_size)

    def _accept(self, groups: Groups) -> Groups:
        if not isinstance(groups, Groups):
            raise InputError(f"expected Groups(rows, cols), got {type(groups).__name__}")
        if groups.size > self.group_size and groups.sizes is not None and len(groups):
            size = int(groups.sizes.max())
            groups = Groups(groups.rows[:, :size], groups.cols, groups.sizes)
        self.check_size(groups.size)
        return groups if groups.rows.device == self.device else groups.to(self.device)

    def _check_entries(self, members: Tensor, cols: Tensor) -> None:
        check_range(members, self.pattern.n_rows, "rows")
        check_range(cols, self.pattern.n_cols, "cols")
        askable = self.registry.askable(members, cols)
        if not askable.all() or has_repeats(members):
            group, member = (~askable | repeats(members)).T.nonzero()[0]
            self._refuse(members[:, group], members[member, group], cols[group])

    def _refuse(self, members: Tensor, row: Tensor, col: Tensor) -> NoReturn:
        entry = self.about.name(row, col)
        if (members == row).sum() > 1:
            raise InputError(f"a member is repeated: a group holds {entry} twice")
        if self.pattern.contains(row[None], col[None]):
            raise InputError(f"the entry of {entry} is already rated; regions are for missing ones")
        raise InputError(f"the test weight is zero for {entry}, so it lies outside the guarantee")

    def _forget(self) -> None:
        self.cache.clear()
        vars(self).pop("registry", None)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        state.pop("registry", None)  # a copy makes its own
        with BOOKKEEPING:  # a query in another thread may add a decision
            return state | {"prepared": dict(self.prepared), "shared": dict(self.shared)}

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "about" and "cache" in vars(self):
            self._forget()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if not has_float64(fn(self.values.new_empty(0, dtype=torch.float32)).device):
            warn("MPS has no float64: the model runs there, but weights and regions use the CPU")
        self._forget()
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        self._forget()
        super()._load_from_state_dict(*arguments, **keywords)

    def __repr__(self) -> str:
        return (
            f"ConformalLayer({self.n_groups:,} calibration groups of {self.group_size}, "
            f"rule={type(self.rule).__name__}, device={self.device})"
        )
