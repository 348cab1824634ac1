"""What a file of ratings holds, how it was read, and which group sizes it can support."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import span_text, terminal_text, to_html
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.repeats import describe_rule
from scmc_torch.limits import MAX_GROUP_SIZE
from scmc_torch.reading.ratings import read_recorded
from scmc_torch.reading.source import FileLike

USEFUL_GROUPS = 200
"""Calibration groups below which coverage varies by more than about two points between fits."""
FEWEST_GROUPS = 9
"""Calibration groups below which a 90% region is unbounded, even with equal weights."""
_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 20)  # a judgement of which people ask about
_RANGE = "{least:,} to {most:,}, median {median:,g}"
_UNEVENNESS = "the busiest tenth has {top_tenth:.0%} of the ratings, Gini {gini:.2f}"


def _spread(counts: np.ndarray) -> dict[str, float]:
    """How the ratings are shared among the users, or among the items.

    `gini` is 0 when all have equally many and nears 1 when one has them all. `top_tenth` is the
    share of the ratings that the busiest tenth has.
    """
    n_ids = len(counts)
    shares = np.sort(counts) / counts.sum()
    return {
        "least": int(counts.min()),
        "median": float(np.median(counts)),
        "most": int(counts.max()),
        "gini": max(0.0, float(shares @ (2 * np.arange(n_ids) + 1 - n_ids)) / n_ids),
        "top_tenth": float(shares[-max(1, round(n_ids / 10)) :].sum()),
    }


def _verdict(groups: int) -> str:
    if groups // 2 >= USEFUL_GROUPS:
        return "enough"
    return "few" if groups // 2 >= FEWEST_GROUPS else "too few"


@dataclass(frozen=True, repr=False)
class Inspection:
    """The report of `inspect_ratings`.

    Attributes:
        ratings: What was read.
        reading: The format, encoding, separator, header, layout and columns.
        skipped: Rows left out, by reason.
        example: The user, the item and the rating that come first in the file.
        repeats: The rule for repeated ratings.
    """

    ratings: Ratings
    reading: dict[str, Any]
    skipped: dict[str, int]
    example: dict[str, Any] = field(default_factory=dict)
    repeats: str = "latest"

    def summary(self) -> str:
        """One line on what was read: the counts, and each role's column with an example."""
        ratings = self.ratings
        parts = []
        for role, count in zip(("user", "item"), ratings.shape, strict=True):
            parts.append(f"{count:,} {role}{'s' * (count != 1)}{self._origin(role)}")
        lowest, highest = float(ratings.values.min()), float(ratings.values.max())
        parts.append(f"ratings of {span_text(lowest, highest)}{self._origin('rating')}")
        if ratings.times is not None:
            parts.append(f"times{self._origin('time')}")
        amount = f"{len(ratings):,} rating{'s' * (len(ratings) != 1)}"
        return f"Read {amount} from {self.reading['file']}: {', '.join(parts)}"

    def _origin(self, role: str) -> str:
        column = self.reading.get(f"{role} column")
        text = "" if column is None else f" in column {quote(column)}"
        if column is None and f"{role}s across" in self.reading.get("layout", ""):
            text = " across"
        if role in self.example:
            example = self.example[role]
            text += f" (such as {f'{example:g}' if role == 'rating' else quote(example)})"
        return text

    def groups(self) -> dict[int, int]:
        """ξ_K = Σ ⌊count / K⌋ over the items: how many disjoint groups of each size K exist."""
        counts, items = np.unique(self.ratings.item_counts.numpy(), return_counts=True)
        return {size: int(counts // size @ items) for size in range(1, MAX_GROUP_SIZE + 1)}

    def to_dict(self) -> dict[str, Any]:
        """Everything, in types that JSON can hold."""
        ratings = self.ratings
        groups = self.groups()
        values = ratings.values
        (n_users, n_items) = ratings.shape
        features = {"user": ratings.user_features, "item": ratings.item_features}
        return {
            "reading": dict(self.reading),
            "ratings": len(ratings),
            "users": n_users,
            "items": n_items,
            "density": len(ratings) / (n_users * n_items),
            "lowest": float(values.min()),
            "mean": float((values / len(values)).sum()),
            "highest": float(values.max()),
            "scale": ratings.scale and [end if np.isfinite(end) else None for end in ratings.scale],
            "levels": None if ratings.levels is None else ratings.levels.tolist(),
            "repeated": ratings.n_repeated,
            "skipped": dict(self.skipped),
            "per_user": _spread(ratings.user_counts.numpy()),
            "per_item": _spread(ratings.item_counts.numpy()),
            "features": {
                role: list(map(str, table)) for role, table in features.items() if table is not None
            },
            "group_sizes": [
                {"size": size, "groups": groups[size], "verdict": _verdict(groups[size])}
                for size in _SIZES
                if groups[size]
            ],
            "largest_useful_group_size": max(
                (size for size, count in groups.items() if _verdict(count) == "enough"), default=0
            ),
            "largest_possible_group_size": max(size for size, count in groups.items() if count),
        }

    def to_frame(self) -> pd.DataFrame:
        """Columns `fact` and `value`, for people to read."""
        facts = self.to_dict()
        scale = self.ratings.scale
        rows = {name: str(value) for name, value in self.reading.items()}
        rows |= {name: f"{facts[name]:,}" for name in ("ratings", "users", "items")}
        rows["density"] = f"{100 * facts['density']:.3g}%"
        rows["values"] = f"{span_text(facts['lowest'], facts['highest'])}, mean {facts['mean']:.3g}"
        rows["scale"] = "none" if scale is None else span_text(*scale)
        if levels := facts["levels"]:
            rows["scale"] += f", in steps of {levels[1] - levels[0]:g}"
        rule = describe_rule(self.repeats, self.ratings.times is not None)
        kept = f", {rule}" if facts["repeated"] else ""
        rows["repeated rows"] = f"{facts['repeated']:,}{kept}"
        reasons = ", ".join(f"{count:,} {why}" for why, count in self.skipped.items())
        rows["skipped rows"] = f"{sum(self.skipped.values()):,}" + (reasons and f" ({reasons})")
        for role in ("user", "item"):
            rows[f"ratings per {role}"] = _RANGE.format(**facts[f"per_{role}"])
            rows[f"{role} unevenness"] = _UNEVENNESS.format(**facts[f"per_{role}"])
        for role, names in facts["features"].items():
            rows[f"{role} features"] = ", ".join(names[:12]) + ", …" * (len(names) > 12)
        for size in facts["group_sizes"]:
            rows[f"groups of {size['size']}"] = (
                f"{size['groups']:,} exist, {size['groups'] // 2:,} usable: {size['verdict']}"
            )
        rows["largest useful group size"] = str(
            facts["largest_useful_group_size"]
            or f"none has the {USEFUL_GROUPS} calibration groups that steady coverage takes"
        )
        rows["largest possible group size"] = str(facts["largest_possible_group_size"])
        return pd.DataFrame({"fact": list(rows), "value": list(rows.values())})

    def __repr__(self) -> str:
        rows = self.to_frame().itertuples(index=False)
        return "\n".join(f"{fact:<28} {terminal_text(value)}" for fact, value in rows)

    def _repr_html_(self) -> str:
        return to_html(self.to_frame())


def inspect_ratings(path: FileLike, **options: Any) -> Inspection:
    """Read a file as `read_ratings` would, with the same options, and report on it.

    Examples:
        >>> import io
        >>> report = inspect_ratings(io.StringIO("Film;Who;Stars\\nUp;ann;4,5\\nUp;ben;2"))
        >>> report.reading["separator"], report.reading["user column"], report.groups()[2]
        ('semicolon', 'Who', 1)
    """
    ratings, record = read_recorded(path, **options)
    skipped = {why: int(count) for why, count in record.skipped.items() if count > 0}
    repeats = options.get("repeats", "latest")
    return Inspection(ratings, record.facts, skipped, record.example, repeats)
