"""What the caller says about the meaning of a table of ratings, and what comes out of one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from scmc_torch._internal.checks import check_choice, quote
from scmc_torch.data.columns import ROLES, ColumnName
from scmc_torch.data.missing import MissingCodes
from scmc_torch.data.times import read_times
from scmc_torch.errors import InputError
from scmc_torch.reading.cells import Cells


@dataclass(frozen=True)
class Choices:
    """The options of `read_ratings` that say what the cells mean. `None` is worked out."""

    user: ColumnName = None
    item: ColumnName = None
    rating: ColumnName = None
    time: ColumnName = None
    layout: str | None = None
    skip_blank: bool = False
    skip_columns: list[str | int] | str | int | None = None
    day_first: bool | None = None
    missing: MissingCodes = field(default_factory=MissingCodes)

    def __post_init__(self) -> None:
        if self.layout is not None:
            check_choice(self.layout, ("long", "wide"), "layout")
        if not (self.day_first is None or isinstance(self.day_first, bool | np.bool_)):
            raise InputError(f"day_first must be True, False or None, got {quote(self.day_first)}")

    @property
    def columns(self) -> dict[str, ColumnName]:
        """The column given for the user, the item and the rating."""
        return {role: getattr(self, role) for role in ROLES}

    def read_times(self, cells: Cells) -> np.ndarray | None:
        return read_times(cells.texts, self.day_first, 1 if self.time is None else 0.5, cells.error)


CodedIds = tuple[pd.Index, np.ndarray]
"""Some ids, and for each of `n` ratings the position of its id among them."""


class Entries(NamedTuple):
    """The `n` ratings of a file, in its order. A value is NaN where it is missing."""

    users: CodedIds
    items: CodedIds
    values: np.ndarray
    times: np.ndarray | None = None
