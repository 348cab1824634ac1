"""Which columns of a frame hold the users, the items and the ratings."""

from typing import Any

import numpy as np
import pandas as pd


def rating_columns(
    frame: Any, *, user: str | None = None, item: str | None = None, rating: str | None = None
) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """The user ids, the item ids and the float64 ratings of a frame."""
    values = frame[rating or "rating"].to_numpy(np.float64)
    return frame[user or "user"], frame[item or "item"], values
