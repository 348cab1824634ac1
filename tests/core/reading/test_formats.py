import gzip
import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from scmc_torch import (
    read_features,
    read_groups,
    read_households,
    read_predictions,
    read_ratings,
    read_titles,
)
from scmc_torch.errors import LimitError, ReadError, ScmcWarning

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [("ann", "007", 4.5, 30), ("ann", "b", 2, 10), ('Lee, "J"', "b", 5, 20)]
TEXT = 'Fine.\n"Really", 1,2\n'


def file(data):
    return io.BytesIO(data.encode() if isinstance(data, str) else data)


def rows(data, **options):
    return set(read_ratings(file(data), **options).to_frame().itertuples(index=False, name=None))


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


SHOP = [
    {
        "overall": rating,
        "vote": "2",
        "reviewTime": "01 2, 2014",
        "reviewerID": user,
        "asin": item,
        "style": {"Size:": [1, 2]} if time > 10 else "none",
        "reviewerName": "Someone",
        "reviewText": TEXT,
        "unixReviewTime": time,
    }
    for user, item, rating, time in ROWS
]
PLACES = [
    {"review_id": "r", "user_id": user, "business_id": item, "stars": rating, "text": TEXT}
    | {"date": f"1970-01-01 00:00:{time}"}
    for user, item, rating, time in ROWS
]


@pytest.mark.parametrize(
    "data",
    [
        lines(SHOP),
        lines(PLACES),
        lines(PLACES).replace("\n", "\r\n\r\n").encode("utf-16"),
        lines(PLACES).replace('"stars": 2', '"stars": "2"'),
        gzip.compress(lines(SHOP).encode()),
        json.dumps(PLACES),
        f"```json\n{json.dumps(PLACES, indent=1)}\n```",
        "// reviews\n" + lines(PLACES).replace("}\n", "},\n"),
        json.dumps({"reviews": SHOP}, indent=2),
    ],
    ids=range(9),
)
def test_json(data):
    assert rows(data) == set(ROWS)


FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating", "time"])
ORIENTS = ["split", "records", "index", "columns", "table"]


def json_forms(frame):
    forms = [frame.to_json(orient=orient, indent=gap) for orient in ORIENTS for gap in (0, 1)]
    return [*forms, json.dumps(frame.to_dict("list")), frame.to_json(orient="split", index=False)]


def test_json_in_each_form_of_pandas():
    for text in json_forms(FRAME):
        assert rows(text) == set(ROWS)
    assert rows(FRAME.iloc[:, :3].to_json(orient="values")) == {row[:3] for row in ROWS}
    for text in json_forms(pd.DataFrame({"item": [7, 3], "year": [1995, 2001]})):
        assert read_features(file(text))["year"].to_dict() == {7: 1995, 3: 2001}
    for text in json_forms(pd.DataFrame({"group": list("xxy"), "user": list("abc")})):
        assert read_households(file(text)) == {"x": ["a", "b"], "y": ["c"]}


def test_json_in_a_wrapper_or_with_other_names():
    columns = FRAME.to_dict("list")
    split = {"columns": list(columns), "rows": ROWS}
    for document in ({"data": columns}, split, {"version": 1, "ratings": PLACES}):
        assert rows(json.dumps(document)) == set(ROWS)
    other = FRAME.set_axis(["a", "b", "c", "time"], axis=1).to_json()
    assert rows(other, user="a", item="b", rating="c") == set(ROWS)
    assert read_titles(file('{"7": "Up", "3": "It"}')).to_dict() == {7: "Up", 3: "It"}


def test_json_with_an_object_for_each_user():
    with pytest.warns(ScmcWarning, match="'ann', were taken for rows"):
        found = rows('{"ann": {"Up": 4, "It": 2}, "ben": {"Up": 5}}')
    assert found == {("ann", "Up", 4), ("ann", "It", 2), ("ben", "Up", 5)}


def test_lists_in_json_may_be_parted_in_two_ways():
    groups = {"x": ["a", "b,c"], "y": ["d", "e"], "z": ["f|g"]}
    assert read_households(file(json.dumps(groups))) == groups


def test_long_and_mixed_ids_in_json_stay_whole():
    records = [{"user": 2**60 + n, "item": n, "rating": 1} for n in range(300)]
    assert {row[0] for row in rows(lines(records))} == {2**60 + n for n in range(300)}
    late = {"user": "007", "item": "x", "rating": 2}
    assert {("007", "x", 2), (str(2**60 + 1), "1", 1)} < rows(lines([*records, late]))


def test_features_and_groups_from_json():
    items = lines([{"asin": "a", "tags": ["x", "y"], "new": True}, {"asin": "b", "price": 2.5}])
    frame = read_features(file(items))
    assert frame.loc["a", ["tags", "new"]].tolist() == ["x|y", 1]
    assert frame.loc["b", "price"] == 2.5
    assert read_groups(file(lines([{"item": 1, "users": ["a", "b,c"]}]))) == ([["a", "b,c"]], [1])


BLOCKS = "12:\n9,3,1970-01-02\n8,5,1970-01-03\n13:\n40:\n9,1,1970-01-01\n"


@pytest.mark.parametrize(
    "data", [BLOCKS, BLOCKS[:-1], BLOCKS.replace("\n", "\r\n"), BLOCKS.replace("\n", "\n\n")]
)
def test_item_blocks(data):
    assert rows(data) == {(9, 12, 3, 86400), (8, 12, 5, 172800), (9, 40, 1, 0)}


def test_a_title_with_a_colon_is_no_block():
    assert rows("Ratings:\n1,2,3\n") == {(1, 2, 3)}
    assert rows("5:\n1,2\n6:\n1,3") == {(1, 5, 2), (1, 6, 3)}


@pytest.mark.parametrize("dense", [False, True])
def test_matrix_market(dense):
    matrix = np.array([[0, 2.5, 0], [4, 0, 0], [0, 1, 0], [0, 0, 0]])
    out = io.BytesIO()
    scipy.io.mmwrite(out, matrix if dense else scipy.sparse.coo_array(matrix), comment="ours")
    options = {"missing": 0} if dense else {}
    assert rows(out.getvalue(), **options) == {(1, 2, 2.5), (2, 1, 4), (3, 2, 1)}
    assert read_ratings(file(out.getvalue()), **options).shape == (4, 3)


MARKET = "%%MatrixMarket matrix coordinate real general\n%\n"


@pytest.mark.parametrize(
    ("kind", "four"), [("double", "+4.0e+00"), ("unsigned-integer", "4"), ("integer", "+4")]
)
def test_matrix_market_as_other_programs_write_it(kind, four):
    assert rows(MARKET.replace("real", kind) + f"2 2 2\n1 1 {four}\n2 2 3") == {
        (1, 1, 4),
        (2, 2, 3),
    }


@pytest.mark.parametrize(
    "text",
    [
        "2 5 6\n1 9\n2 5 7\n",
        "1,8,3,4\n2,3\n3,7,8,9,4\n",
        "tea,jam\nham,egg,tea\njam,egg,tea,ham\nham",
    ],
)
def test_lists_of_clicks_are_told_what_is_needed(text):
    with pytest.raises(
        ReadError, match=r"differ in length, as lists of clicks.*likes and dislikes"
    ):
        rows(text)


def test_repeats_in_matrix_market_are_not_summed():
    with pytest.warns(ScmcWarning, match="1 repeated"):
        assert rows(MARKET + "2 2 2\n1 1 2\n1 1 5") == {(1, 1, 5)}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lines(PLACES) + '\n{"user_id": "a", ', r"line 5 .*not JSON"),
        (lines(PLACES) + "[1]", "line 4 .*an object on each line"),
        ("\n" + lines([*PLACES, PLACES[0] | {"stars": "good"}]), "line 5 .*'good' is not"),
        (lines([*PLACES, PLACES[0] | {"stars": None}]), "line 4 .*blank.*--skip-blank"),
        (json.dumps([*PLACES, {"stars": 1}]), "record 4: the user id is blank"),
        (
            lines([{"a": "x", "b": "y", "c": "z"}]),
            "no user or item or rating column.*--rating-column\\)$",
        ),
        ('{"user": [1, 2], "item": [1, 2], "rating": [3]}', "not all of one length"),
        ("[" * 10**5, "damaged JSON"),
        (BLOCKS + "7,good,1970-01-01", r"line 7 \('7,good,1970-01-01'\)"),
        (MARKET + "2 2 1\n1 1 4,5\n", r"line 4 \('1 1 4,5'\)"),
        (MARKET + "2 2 2\n1 1 4\n", "damaged Matrix Market"),
        (MARKET + "2 2 1\n3 1 4\n", "damaged Matrix Market"),
        (MARKET + "2 2 99999999999\n1 1 4\n", "cannot hold"),
        (MARKET.replace("real", "complex") + "2 2 1\n1 1 4 1\n", "complex"),
    ],
    ids=range(14),
)
def test_a_bad_file_is_refused_with_its_own_line(data, message):
    with pytest.raises(ReadError, match=message):
        rows(data)


def test_a_huge_stated_shape_is_refused():
    with pytest.raises(LimitError):
        rows(MARKET + "2 9999999999 1\n1 1 4\n")


def test_predictions_in_a_folder_of_parts(tmp_path):
    for part, user in enumerate(["ann", "ben"]):
        (tmp_path / f"part-{part}.csv").write_text(f"user,item,rating,est\n{user},Up,5,{part}.5\n")
    assert read_predictions(tmp_path, rating="est").values.tolist() == [0.5, 1.5]
    with pytest.raises(ReadError, match="name their column: rating="):
        read_predictions(tmp_path)
