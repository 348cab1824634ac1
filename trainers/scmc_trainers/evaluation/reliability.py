"""Whether chances come true as often as they say."""

import numpy as np
import pandas as pd

from scmc_torch import Ratings

__all__ = ["by_decile", "usual_rating"]


def usual_rating(ratings: Ratings) -> float:
    """A rating that about 70% of ratings reach, and that is not the lowest."""
    values = ratings.values
    rating = values.kthvalue(max(1, round(0.3 * len(values)))).values
    higher = values[values > values.min()]
    return float(rating.clamp(min=higher.min()) if len(higher) else rating)


def by_decile(chances: np.ndarray, reached: np.ndarray) -> pd.DataFrame:
    """A row for each tenth of `[m]` chances, from `[m]` flags of whether they came true.

    Examples:
        >>> table = by_decile(np.repeat([0.25, 0.75], 4), np.array([1, 0, 0, 0, 1, 1, 1, 1]))
        >>> table[["chance", "observed", "tested", "worst_gap"]]
           chance  observed  tested  worst_gap
        0    0.25      0.25       4       0.25
        1    0.75      1.00       4       0.25
    """
    cases = pd.DataFrame({"chance": chances, "reached": reached.astype(float)})
    # Equal chances share a decile, since any order among them would be arbitrary.
    cases["decile"] = (10 * (cases["chance"].rank() - 0.5) // len(cases)).astype(int) + 1
    table = cases.groupby("decile", as_index=False).agg(
        chance=("chance", "mean"), observed=("reached", "mean"), tested=("reached", "size")
    )
    table["gap"] = table["observed"] - table["chance"]
    table["worst_gap"] = table["gap"].abs().max()
    brier = ((cases["chance"] - cases["reached"]) ** 2).mean()
    base_rate_brier = cases["reached"].var(ddof=0)
    table["brier_skill"] = 1 - brier / base_rate_brier if base_rate_brier else np.nan
    return table
