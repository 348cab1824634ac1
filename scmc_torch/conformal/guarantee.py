"""What a result promises, as data and in words."""

import math
from dataclasses import dataclass
from fractions import Fraction
from statistics import NormalDist
from typing import Any

__all__ = ["FIT_CONFIDENCE", "Guarantee", "fit_range"]

FIT_CONFIDENCE = 0.95
"""How often a fit's coverage is within its stated range, or above it. It is the customary level."""


def fit_range(coverage: float, effective_groups: float) -> tuple[float, float]:
    """Where the coverage of one fit lies, with chance `FIT_CONFIDENCE`.

    With n effective groups it is about Beta((n + 1) · coverage, (n + 1) · (1 − coverage)). The
    quantiles are Paulson's, by which the cube root of an F ratio is nearly normal. SciPy's exact
    ones take longer to import than a command takes to answer.
    """
    hit, miss = (1 / (9 * (effective_groups + 1) * share) for share in (coverage, 1 - coverage))
    z = NormalDist().inv_cdf((1 + FIT_CONFIDENCE) / 2)

    def quantile(sign: int) -> float:
        discriminant = hit * (1 - miss) ** 2 + miss * (1 - hit) ** 2 - z * z * hit * miss
        root = (1 - hit) * (1 - miss) + sign * z * math.sqrt(max(discriminant, 0))
        leading = (1 - hit) ** 2 - z * z * hit
        if leading <= 0 or hit >= 1:  # too few groups to say anything
            return float(sign < 0)
        odds_of_a_miss = (1 - coverage) / coverage * max(root / leading, 0) ** 3
        return 1 / (1 + odds_of_a_miss)

    return min(quantile(1), coverage), max(quantile(-1), coverage)


def _listed(clauses: tuple[str, ...], lead: str = "") -> str:
    *first, last = (lead + clause for clause in clauses)
    return f"{', '.join(first)}{',' * (len(first) > 1)} and {last}" if first else last


@dataclass(frozen=True)
class Guarantee:
    """The promise behind a region or a ranking. `str` gives it in words, the gist first.

    Attributes:
        status: `"exact"` if it follows from the assumptions, `"approximate"`, or `"none"`.
        coverage: 1 − α.
        over: What the coverage is an average over, such as `"random groups"`.
        assumptions: What it takes for granted.
        reasons: Why it is approximate, or why there is none.
        shortlist: For picks: how many of a group's best items the average is over.
        effective_groups: The effective number of calibration groups.
        fit_range: The guarantee is an average over fits. This fit's own coverage probably lies in
            this range, or above it where bounds were widened to suit a grid or a chance.
        fit_confidence: How probably.

    Examples:
        >>> print(Guarantee("exact", 0.9, "random groups", ("tastes do not drift",)))
        Expect at least 9 in 10 of these bounds to hold. Coverage is at least 90% on average over
        random groups, not for each group. It assumes that tastes do not drift.
    """

    status: str
    coverage: float
    over: str
    assumptions: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    shortlist: int | None = None
    effective_groups: float | None = None
    fit_range: tuple[float, float] | None = None
    fit_confidence: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, which JSON and Parquet can hold."""
        fit_range = self.fit_range and list(self.fit_range)
        lists = {"assumptions": list(self.assumptions), "reasons": list(self.reasons)}
        return vars(self) | lists | {"fit_range": fit_range}

    def __str__(self) -> str:
        if self.status == "none":
            return f"There is no guarantee: {_listed(self.reasons)}."
        share = Fraction(self.coverage).limit_denominator(10**6)
        about = "at least" if self.status == "exact" else "about"
        sentences = [
            f"Expect {about} {share.numerator} in {share.denominator} of these bounds to hold."
        ]
        if self.fit_range is not None:
            low, high = math.floor(100 * self.fit_range[0]), math.ceil(100 * self.fit_range[1])
            sentences.append(f"For this fit it is probably {low}% to {high}%, and may be more.")
        scope = f"{self.over}, not for each group"
        if self.shortlist is not None:
            scope = (
                f"the {self.shortlist:,} best picks of {self.over}, not for each pick, by an "
                f"effective {self.effective_groups:,.0f} calibration groups"
            )
        sentences.append(
            f"Coverage is at least {100 * self.coverage:.6g}% on average over {scope}."
        )
        return " ".join([*sentences, self.conditions])

    @property
    def conditions(self) -> str:
        """Why it is approximate and what it assumes, in a sentence each."""
        if self.status == "none":
            return str(self)
        sentences = [f"It is approximate, because {_listed(self.reasons)}."] if self.reasons else []
        if self.assumptions:
            sentences.append(f"It assumes {_listed(self.assumptions, 'that ')}.")
        return " ".join(sentences)
