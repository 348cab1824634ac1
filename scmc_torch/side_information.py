"""Tables of features, lined up with the ids of the ratings."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from scmc_torch.errors import InputError, warn
from scmc_torch.ids import Ids


def align_features(features: Any, ids: Ids) -> pd.DataFrame | None:
    """One row for each id, in index order. An id without features gets a row of gaps."""
    if features is None:
        return None
    if isinstance(features, pd.Series):
        features = features.to_frame()
    if not isinstance(features, pd.DataFrame):
        array = np.asarray(features.detach().cpu() if isinstance(features, Tensor) else features)
        if array.ndim not in (1, 2) or len(array) != len(ids):
            raise InputError(
                f"an array of {ids.role} features needs {len(ids):,} rows, got shape {array.shape}"
            )
        return pd.DataFrame(array, index=ids.index).rename(columns=str)
    try:
        positions = Ids(features.index, ids.role).find(ids).numpy()
    except InputError as error:
        raise InputError(f"in the {ids.role} features, {error}") from None
    lacking = positions < 0
    if lacking.any():
        warn(
            f"{lacking.sum():,} of {len(ids):,} {ids.role}s have no features, such as "
            f"{ids.name(int(lacking.argmax()))}; a table of features is indexed by id"
        )
    return features.reset_index(drop=True).reindex(positions).set_axis(ids.index)
