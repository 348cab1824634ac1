import numpy as np
import pandas as pd
import pytest

from scmc_torch.predicting.frames import noted_frame


@pytest.mark.parametrize("length", [0, 3])
@pytest.mark.parametrize("ids", [np.arange(3), np.array(["a", "b", "c"], object)])
def test_it_is_the_frame_that_pandas_makes(ids, length):
    columns = {"item": ids[:length], "lower": np.ones(length), "open": np.ones(length, bool)}
    pd.testing.assert_frame_equal(
        noted_frame(columns, {}), pd.DataFrame(columns), check_index_type=True
    )


def test_frames_do_not_share_their_header():
    first = noted_frame({"lower": np.ones(2)}, {})
    first.columns.name = "mine"
    first.loc[0, "lower"] = 5
    assert first["lower"].tolist() == [5, 1]
    assert noted_frame({"lower": np.ones(2)}, {}).columns.name is None
