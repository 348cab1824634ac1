"""What `GroupPredictor.check` returns, as data, as a table and in words."""

from dataclasses import asdict, dataclass
from html import escape
from typing import Any

import pandas as pd

from scmc_torch._internal import display
from scmc_torch.monitoring.pick_check import PickCheck

__all__ = ["CoverageCheck", "CoverageReport"]

_OF_PICKS = (
    "The picks tested are those that people chose to rate, so they say nothing of picks that were "
    "passed over, and flatter the bounds if people rate what they like. They raise no alarm."
)


@dataclass(frozen=True)
class CoverageCheck:
    """The joint regions of one kind of group, on the new ratings.

    Attributes:
        kind: `"single ratings"`, `"strangers"` who rated one item, or `"known groups"`.
        group_size: The number of members, or the largest among known groups.
        n_groups: How many groups were tested.
        coverage: The share of them whose region held every member's rating.
        low: The lower end of its interval, which allows for groups that share users and items,
            and for the noise of the calibration. A report's intervals hold together at 95%.
        high: The upper end.
        expected: The pool's coverage on such users and items, or 1 − α if the pool has too few.
        width: The regions' mean width.
        unbounded: The share of unbounded regions, which always cover.
        alarm: Whether `high` is below both 1 − α and `expected`.
    """

    kind: str
    group_size: int
    n_groups: int
    coverage: float
    low: float
    high: float
    expected: float
    width: float
    unbounded: float
    alarm: bool


@dataclass(frozen=True, repr=False)
class CoverageReport:
    """What `GroupPredictor.check` found. It prints as a table and a verdict.

    Attributes:
        alpha: The miscoverage level of the regions.
        status: `"refit"`, `"ok"`, or `"unclear"` if there is no alarm but the ratings are too few
            to rule out twice as many misses as promised.
        verdict: The same in words.
        checks: One for each kind of group.
        n_ratings: How many ratings were given.
        left_out: How many of them had `"unknown_ids"`, were `"already_rated"` at the fit, or lay
            `"outside_test_weights"`.
        picks: How the bounds of rankings fared, for each kind of group and by place.

    Examples:
        >>> import torch
        >>> from scmc_torch import simulate
        >>> from scmc_trainers import fit
        >>> ratings = simulate(300, 100, 9000, seed=0).ratings
        >>> later = torch.rand(len(ratings)) < 0.2
        >>> predictor = fit(ratings.subset(~later), group_size=3, seed=0, progress=False)
        >>> report = predictor.check(ratings.subset(later))
        >>> report.refit, report.to_frame()["kind"].tolist()
        (False, ['single ratings', 'strangers'])
    """

    alpha: float
    status: str
    verdict: str
    checks: tuple[CoverageCheck, ...]
    n_ratings: int
    left_out: dict[str, int]
    picks: tuple[PickCheck, ...] = ()

    @property
    def refit(self) -> bool:
        """Whether any check raised an alarm."""
        return self.status == "refit"

    def to_frame(self) -> pd.DataFrame:
        """A row for each check. `attrs["note"]` holds the counts and the verdict."""
        frame = pd.DataFrame(map(asdict, self.checks), columns=[*CoverageCheck.__annotations__])
        frame.attrs = {"alpha": self.alpha, "note": f"{self._counts()} {self.verdict}"}
        return frame

    def picks_frame(self) -> pd.DataFrame:
        """A row for each of `picks`. `attrs["note"]` says what those show, and what they cannot."""
        frame = pd.DataFrame(map(asdict, self.picks), columns=[*PickCheck.__annotations__])
        frame = frame.astype(dict.fromkeys(["lower", "coverage_above", "lower_above"], float))
        frame.attrs = {"alpha": self.alpha, "note": _picks_note(self.picks, self.alpha)}
        return frame

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain data."""
        rows = {"checks": [*map(asdict, self.checks)], "picks": [*map(asdict, self.picks)]}
        return asdict(self) | rows | {"refit": self.refit}

    def _counts(self) -> str:
        used = self.n_ratings - sum(self.left_out.values())
        causes = [f"{n:,} {cause.replace('_', ' ')}" for cause, n in self.left_out.items() if n]
        left_out = f" (left out: {', '.join(causes)})" * bool(causes)
        return f"Checked {used:,} of {self.n_ratings:,} ratings{left_out}."

    def __repr__(self) -> str:
        def as_text(frame: pd.DataFrame) -> str:
            return frame.to_string(index=False, formatters=display.float_formats(frame), na_rep="")

        lines = [self._counts(), *[as_text(self.to_frame())] * bool(self.checks), self.verdict]
        if self.picks:
            lines += ["", as_text(self.picks_frame()), _picks_note(self.picks, self.alpha)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table = display.to_html(self.to_frame())
        html = f"<p>{self._counts()}</p>{table}<p>{escape(self.verdict)}</p>"
        if self.picks:
            picks = self.picks_frame()
            html += f"{display.to_html(picks)}<p>{escape(picks.attrs['note'])}</p>"
        return html


def _picks_note(rows: tuple[PickCheck, ...], alpha: float) -> str:
    picks = [row for row in rows if row.items == "picks"]
    if not picks:
        return "No new rating tests a pick."
    if short := [row for row in picks if row.high < 1 - alpha]:
        worst = min(short, key=lambda row: row.high)
        return (
            f"The bounds of picks held for only {worst.coverage:.1%} of {worst.kind}, below the "
            f"target of {100 * (1 - alpha):.6g}%. {_OF_PICKS}"
        )
    return _OF_PICKS
