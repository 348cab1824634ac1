"""The answer to a query."""

from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch._internal import display
from scmc_torch._internal.checks import as_tensor
from scmc_torch._internal.precision import rounding
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.data.groups import Groups
from scmc_torch.data.ids import Ids
from scmc_torch.errors import InputError
from scmc_torch.rules.aggregate import aggregate

__all__ = ["Region"]

_SHOWN = 8
"""The regions that a printed one lists: about a screen, for groups of three."""


def _lists(labels: np.ndarray, present: np.ndarray) -> pd.Series:
    """A list for each row of `[m, K]` labels, of those that are present."""
    rows = np.split(labels[present], present.sum(1).cumsum())[:-1]
    return pd.Series(map(np.ndarray.tolist, rows), dtype=object)


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """A region for each of m groups, as float64 tensors on the layer's device.

    For an aggregate, `center`, `lower` and `upper` are `[m]`. In a batch of mixed sizes they are
    NaN past the end of each group.

    Attributes:
        center: `[m, K]` predictions.
        lower: `[m, K]` bounds, clipped to the scale if there is one.
        upper: `[m, K]` bounds, likewise.
        threshold: `[m]` calibrated thresholds; a cube's is its half-width.
        unbounded: `[m]` flags. Where set, calibration says nothing: the threshold is infinite
            and the bounds are the whole scale.
        groups: The groups asked about.
        alpha: The miscoverage level.
        guarantee: What is promised, in words.
        strategy: The aggregate that is bounded, if any.
        ids: The ids that `to_frame` shows in place of indices.
        test: Decides `contains`, for a region that is not a box.
        slack: How far a level may be from a bound that was rounded to it.
        terms: What is promised, as data.
        titles: The title of each item, for display.
        rated: With `include_rated`: `[m, K]` flags of the members whose own rating was used.
        problems: With `errors="mark"`: `[m]` reasons why a query has no answer, and NaN for its
            numbers. The reason is empty for the others.
        asked: With those: the `[m, K]` members and `[m]` items as they were given.
    """

    center: Tensor
    lower: Tensor
    upper: Tensor
    threshold: Tensor
    unbounded: Tensor
    groups: Groups
    alpha: float
    guarantee: str = ""
    strategy: str | None = None
    ids: tuple[Ids, Ids] | None = None
    test: Callable[[Tensor], Tensor] | None = None
    slack: float = 0.0
    terms: Guarantee | None = None
    titles: np.ndarray | None = None
    rated: Tensor | None = None
    problems: np.ndarray | None = None
    asked: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def answered(self) -> Tensor:
        """`[m]` flags of the queries that were not marked as bad."""
        return ~self.threshold.isnan()

    def contains(self, values: Any) -> Tensor:
        """`[m]`: whether each region holds all of its group's `[m, K]` values.

        An aggregate takes either its `[m]` true values or the members' ratings. A marked query
        holds nothing.
        """
        values = as_tensor(values, "values").to(self.lower.device).double()
        present = self.groups.present
        if self.strategy is not None and values.shape == present.shape:
            values = aggregate(values, self.strategy, present)
        if values.shape != self.lower.shape:
            raise InputError(
                f"values must have shape {list(self.lower.shape)}, got {list(values.shape)}"
            )
        absent = self.lower.isnan()
        if (values.isnan() & ~absent).any():
            raise InputError("values hold a NaN, which is neither inside a region nor outside it")
        if self.test is not None:
            return self.test(values)
        # A value whose score ties with the threshold is inside, however the bounds were rounded.
        slack = self.slack + rounding(values, self.center).nan_to_num(posinf=0)
        inside = ((values >= self.lower - slack) & (values <= self.upper + slack)) | absent
        return ((inside if inside.ndim == 1 else inside.all(1)) | self.unbounded) & self.answered

    @property
    def width(self) -> Tensor:
        """`[m]` mean widths of the members' intervals. Infinite if unbounded with no scale."""
        width = self.upper - self.lower
        return width if width.ndim == 1 else width.nanmean(1)

    def summary(self, values: Any) -> dict[str, float]:
        """Measured coverage, mean width and unbounded share, over all and over bounded regions.

        Marked queries are left out.
        """
        covered = self.contains(values).double()
        answered = self.answered
        bounded = answered & ~self.unbounded
        return {
            "coverage": float(covered[answered].mean()),
            "width": float(self.width[answered].mean()),
            "unbounded": float(self.unbounded[answered].double().mean()),
            "bounded_coverage": float(covered[bounded].mean()) if bounded.any() else np.nan,
            "bounded_width": float(self.width[bounded].mean()) if bounded.any() else np.nan,
        }

    def to_frame(self, *, titles: bool = False) -> pd.DataFrame:
        """A row for each member: `group`, `user`, `item`, `center`, `lower`, `upper`, `unbounded`.

        An aggregate has a row for each group, with its members listed under `users` (`items` for
        bundles) and a column `strategy`. `include_rated` adds `rated`, which for an aggregate
        counts the own ratings, and `errors="mark"` adds `problem`.

        Args:
            titles: Add `title` after the item, if titles are known.
        """
        return self._frame(slice(None), titles)

    def _labels(self, side: int, part: slice) -> dict[str, np.ndarray]:
        """The ids and perhaps the titles of the `[m, K]` members (side 0) or the `[m]` items."""
        positions = (self.groups.rows.where(self.groups.present, 0), self.groups.cols)[side][part]
        if self.ids is None:
            return {("user", "item")[side]: positions.cpu().numpy()}
        ids = self.ids[side]
        labels = {ids.role: ids.take(positions)}
        if self.titles is not None and ids.role == "item":
            labels["title"] = self.titles[positions.cpu().numpy()]
        if self.asked is not None and not (good := self.answered[part].cpu().numpy()).all():
            good = good if side else good[:, None]
            as_given: dict[str, Any] = {ids.role: self.asked[side][part], "title": ""}
            labels = {name: np.where(good, known, as_given[name]) for name, known in labels.items()}
        return labels

    def _frame(self, part: slice, titles: bool = True) -> pd.DataFrame:
        present = self.groups[part].present.cpu().numpy()
        members, items = self._labels(0, part), self._labels(1, part)
        if not titles:
            members.pop("title", None)
            items.pop("title", None)
        numbers = {name: getattr(self, name)[part] for name in ("center", "lower", "upper")}
        numbers = {name: tensor.cpu().numpy() for name, tensor in numbers.items()}
        rated = None if self.rated is None else self.rated[part].cpu().numpy()
        by_member: dict[str, Any]
        if self.strategy is None:
            group = present.nonzero()[0]
            by_member = {name: labels[present] for name, labels in members.items()}
            numbers = {name: array[present] for name, array in numbers.items()}
        else:
            group = np.arange(len(present))
            by_member = {f"{name}s": _lists(labels, present) for name, labels in members.items()}
            numbers = {"strategy": self.strategy, **numbers}
        by_item = {name: labels[group] for name, labels in items.items()}
        named = by_item | by_member if "user" in by_item else by_member | by_item
        numbers["unbounded"] = self.unbounded[part].cpu().numpy()[group]
        if rated is not None:
            numbers["rated"] = rated[present] if self.strategy is None else rated.sum(1)
        if self.problems is not None:
            numbers["problem"] = self.problems[part][group]
        frame = pd.DataFrame({"group": group, **named, **numbers})
        return frame if self.asked is None else frame.infer_objects()

    def __len__(self) -> int:
        return len(self.threshold)

    def _heading(self) -> str:
        shown = f", the first {_SHOWN} shown" if len(self) > _SHOWN else ""
        n_marked = int((~self.answered).sum())
        marked = f", {n_marked:,} marked as bad" if n_marked else ""
        return (
            f"{len(self):,} region{'s' * (len(self) != 1)} at alpha = {self.alpha:g}, "
            f"{int(self.unbounded.sum()):,} unbounded{marked}{shown}"
        )

    def __repr__(self) -> str:
        frame = self._frame(slice(_SHOWN))
        text = frame.select_dtypes(exclude=["number", "bool"]).map(display.terminal_text)
        table = frame.assign(**text).to_string(index=False, formatters=display.float_formats(frame))
        return f"{self._heading()}\n{table}\n{self.guarantee}"

    def _repr_html_(self) -> str:
        table = display.to_html(self._frame(slice(_SHOWN)))
        return f"<p>{self._heading()}</p>{table}<p><small>{escape(self.guarantee)}</small></p>"
