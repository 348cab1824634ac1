import io
import json

import pytest

from scmc_torch.errors import ScmcWarning
from scmc_torch.reading.inspection import inspect_ratings

TEXT = "Club\nUser;Film;Stars\n\na;x;1,5\nb;x;2\nc;x;3\n;;\na;y;2\na;y;3\nb;y;NA\n# end\n"


def test_the_report():
    with pytest.warns(ScmcWarning):
        report = inspect_ratings(io.BytesIO(TEXT.encode("utf-16")))
    facts = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert facts["reading"] == {
        "file": "the stream",
        "format": "text",
        "encoding": "utf-16",
        "separator": "semicolon",
        "header": "line 2",
        "layout": "long",
        "user column": "User",
        "item column": "Film",
        "rating column": "Stars",
        "decimal mark": "comma",
    }
    assert [facts[key] for key in ("ratings", "users", "items", "repeated")] == [4, 3, 2, 1]
    assert facts["scale"] == [1.5, 3]
    skipped = {"above the table": 1, "empty": 2, "no rating": 1, "comment or rule": 1}
    assert facts["skipped"] == skipped
    assert {size["size"]: size["groups"] for size in facts["group_sizes"]} == {1: 4, 2: 1, 3: 1}
    assert (facts["largest_useful_group_size"], facts["largest_possible_group_size"]) == (0, 3)
    assert list(report.to_frame()) == ["fact", "value"]
    assert "semicolon" in repr(report)


def test_the_largest_useful_group_size():
    text = "".join(f"{user},{item},{user % 5}\n" for user in range(40) for item in range(50))
    # 50 items give 8 groups of 5 each, and half of those 400 may calibrate.
    assert inspect_ratings(io.StringIO(text)).to_dict()["largest_useful_group_size"] == 5


def test_unevenness():
    rows = "".join(f"0,{item},{item % 5}\n" for item in range(30))
    facts = inspect_ratings(io.StringIO(f"user,item,rating\n{rows}"), user_ids=range(10)).to_dict()
    assert facts["per_item"]["gini"] == pytest.approx(0)
    assert (facts["per_user"]["gini"], facts["per_user"]["top_tenth"]) == pytest.approx((0.9, 1))
