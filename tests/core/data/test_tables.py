"""One table gives one answer, in whichever container it comes."""

import datetime as dt
import io
import uuid
import warnings
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from scmc_torch import (
    Focus,
    GroupPredictor,
    Ratings,
    conformalize,
    load,
    read_households,
    read_predictions,
    read_ratings,
    read_titles,
    simulate,
)
from scmc_torch.data import Ids, align_titles
from scmc_torch.errors import InputError, ScmcWarning, UnknownIdError
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.queries import group_lists
from scmc_torch.reading.group_frames import as_groups
from scmc_torch.splits.known_groups import KnownGroups

pytestmark = pytest.mark.filterwarnings("error")


def in_chunks(columns):
    table = pa.table(columns)
    return pa.concat_tables([table[:1], table[1:]])


def as_dictionaries(columns):
    arrays = {name: pa.array(values) for name, values in columns.items()}
    flat = {name: array for name, array in arrays.items() if not pa.types.is_nested(array.type)}
    return pa.table(arrays | {name: array.dictionary_encode() for name, array in flat.items()})


def with_wide_types(columns):
    widest = getattr(pl, "Int128", pl.Int64)  # the oldest polars that we support has no Int128
    wider = {pl.Int64: widest, pl.String: pl.Categorical, pl.List(pl.Int64): pl.List(widest)}
    frame = pl.DataFrame(columns)
    return frame.cast({name: wider.get(kind, kind) for name, kind in frame.schema.items()})


TABLES = {
    "pandas": pd.DataFrame,
    "pandas, filtered": lambda columns: pd.DataFrame(columns).rename(index=lambda row: 7 * row + 3),
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "Int128 and categories": with_wide_types,
    "Arrow": in_chunks,
    "dictionaries": as_dictionaries,
    "batch": pa.RecordBatch.from_pydict,
    "stream": lambda columns: in_chunks(columns).to_reader(),
}
COLUMNS = {
    "pandas": pd.Series,
    "polars": pl.Series,
    "Arrow": pa.array,
    "chunked": lambda values: pa.chunked_array([values[:1], values[1:]], pa.array(values).type),
    "dictionary": lambda values: pa.array(values).dictionary_encode(),
    "scalars": lambda values: list(pa.array(values)),
    "one column": lambda values: pl.LazyFrame({"any": values}),
}
RATINGS = simulate(60, 40, 1000, seed=0).ratings


def guess(rows, cols):
    return RATINGS.values.mean() + (7 * rows + 3 * cols) % 11 / 100


def fitted(ratings, size=3):
    held = torch.arange(len(ratings)) % 2 == 0
    parts = ratings.subset(~held), ratings.subset(held)
    options = {"sampling_weights": "uniform", "rule": "cube", "seed": 0}
    with warnings.catch_warnings(action="ignore"):  # that the guesses are poor
        return conformalize(guess, *parts, group_size=size, **options)


@cache
def predictor(bundles=False):
    return fitted(RATINGS.T if bundles else RATINGS)


def drawn_tables(seed):
    """A table for each entry point, with ids of one of three kinds and rows in no order."""
    rng = np.random.default_rng(seed)
    name = [lambda n: 3 * n + 1, lambda n: f"é, {n}", lambda n: 10**18 + n][seed]
    long = RATINGS.to_frame().sample(frac=1, random_state=rng)
    free = np.argwhere(~np.isin(np.arange(2400), long["item"] * 60 + long["user"]).reshape(40, 60))
    asked = rng.choice(40, 4, replace=False)
    pairs = np.array([rng.choice(free[free[:, 0] == item, 1], 2, replace=False) for item in asked])

    def ids(numbers):
        return [name(int(number)) for number in numbers]

    items = rng.permutation(40)
    return {
        "long": {
            "rating": long["rating"].tolist(),
            "movieId": ids(long["item"]),
            "userId": ids(long["user"]),
            "date": [dt.datetime(2024, 1, int(day)) for day in rng.integers(1, 29, len(long))],
        },
        "wide": {"user": ids([8, 7]), "Up": [4, None], "Jaws": [2.5, 5.0]},
        "items": {
            "title": [f"Film {n}" for n in items],
            "item": ids(items),
            "year": items.tolist(),
        },
        "pairs": {"a": ids(pairs[:, 0]), "b": ids(pairs[:, 1])},
        "members": {"group": np.repeat([9, 4, 7, 5], 2).tolist(), "user": ids(pairs.ravel())},
        "asked": ids(asked),
        "pair": ids(pairs[0]),
        "some": ids(items[:20]),
    }


def rows_of(ratings):
    return ratings.to_frame().to_numpy(object).tolist()


def answers_from_tables(made, asked, model):
    ratings = Ratings.from_frame(made("long"), item_features=made("items"))
    return [
        rows_of(ratings),
        ratings.item_features["year"].tolist(),
        rows_of(Ratings.from_dense(made("wide"))),
        rows_of(read_predictions(made("long"))),
        read_titles(made("items")).to_dict(),
        GroupPredictor(model.layer, titles=made("items")).titles.tolist(),
        KnownGroups.from_ids(made("members"), ratings, 2).members.tolist(),
        model.predict(made("pairs"), asked).lower.tolist(),
        model.predict(made("members"), asked, errors="mark").lower.tolist(),
        model.recommend_many(made("members"), 2).to_dict("list"),
    ]


def answers_from_columns(made, tables, ratings, model):
    focus = Focus(items=made("some"), users=made("pair")).fit(ratings)
    lists = list(zip(*tables["pairs"].values(), strict=True))
    return [
        model.recommend(made("pair"), exclude=made("asked"), candidates=made("some")).to_dict(),
        model.predict(lists, made("asked")).lower.tolist(),
        model.find_items(made("asked")),
        (focus.row.tolist(), focus.col.tolist()),
        rows_of(ratings.aligned_to(made("pair"), made("some"))[0]),
    ]


@pytest.mark.parametrize("seed", range(3))
def test_every_container_gives_the_same_answers(seed):
    tables = drawn_tables(seed)
    ratings = Ratings.from_frame(tables["long"])
    model = fitted(ratings, 2)
    lists = list(map(list, zip(*tables["pairs"].values(), strict=True)))
    lower = model.predict(lists, tables["asked"]).lower.tolist()
    title_of = dict(zip(tables["items"]["item"], tables["items"]["title"], strict=True))
    first, second = tables["wide"]["user"]
    expected = [
        rows_of(ratings),
        [int(title_of[item][5:]) for item in ratings.item_ids],
        [[first, "Up", 4], [first, "Jaws", 2.5], [second, "Jaws", 5]],
        [row[:3] for row in rows_of(ratings)],
        title_of,
        [title_of[item] for item in ratings.item_ids],
        [ratings.user_ids.locate(members).tolist() for members in lists],
        lower,
        lower,
        model.recommend_many(lists, 2).to_dict("list"),
    ]
    for make in TABLES.values():
        found = answers_from_tables(
            lambda key, make=make: make(tables[key]), tables["asked"], model
        )
        assert found == expected
    expected = answers_from_columns(tables.get, tables, ratings, model)
    for make in COLUMNS.values():
        found = answers_from_columns(
            lambda key, make=make: make(tables[key]), tables, ratings, model
        )
        assert found == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"Who": ["ann", "ben"], "Up": [4, None], "It": [2, 5]},
        {"Runner": ["ann", "ben"], "Up": ["4 stars", None], "It": [2, 5]},
        {"Up": [4, None], "It": [2, 5], "user_id": ["ann", "ben"]},
        {"Film": ["Up", "It"], "ann": [4, 2], "ben": [None, 5]},
    ],
)
def test_a_wide_frame_may_hold_its_ids_in_a_column(columns):
    expected = [["ann", "Up", 4], ["ann", "It", 2], ["ben", "It", 5]]
    assert rows_of(Ratings.from_dense(pl.DataFrame(columns))) == expected


def test_a_bare_matrix_keeps_its_numbering():
    matrix = np.array([[1.0, 2], [2, 3]])
    assert rows_of(Ratings.from_dense(pl.DataFrame(matrix))) == rows_of(Ratings.from_dense(matrix))
    pivot = pd.DataFrame(matrix, [7, 8], ["Up", "It"])
    assert Ratings.from_dense(pa.Table.from_pandas(pivot)).user_ids == [7, 8]


def test_titles_without_ids_are_not_matched_by_chance():
    titles = pl.Series(["Up", "It"])
    assert align_titles(titles, Ids([0, 1], "item")).tolist() == ["Up", "It"]
    with pytest.raises(InputError, match="a frame with a column of ids"):
        align_titles(titles, Ids([1, 2], "item"))
    coded = pl.DataFrame({"code": [2, 1], "name": titles})
    assert align_titles(coded, Ids([1, 2], "item")).tolist() == ["It", "Up"]


LAYOUTS = {
    "long": {"group": ["Roy", "Lee", "Roy", "Roy", "Lee"], "user": [3, 2, 4, 5, 1]},
    "long, any name": {"flat": ["Roy", "Lee", "Roy", "Roy", "Lee"], "user": [3, 2, 4, 5, 1]},
    "wide": {"user2": [4, 1], "Team": ["Roy", "Lee"], "user1": [3, 2], "user3": [5, None]},
    "wide, any names": {"Family": ["Roy", "Lee"], "a": [3, 2], "b": [4, 1], "c": [5, None]},
    "lists": {"street": ["Roy", "Lee"], "user": [[3, 4, 5], [2, 1]]},
    "texts": {"name": ["Roy", "Lee"], "members": ["3, 4, 5", "2 & 1"]},
    "queries": {"item": [9, 9], "group": ["Roy", "Lee"], "users": [[3, 4, 5], [2, 1]]},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_frame_of_groups_has_the_layouts_of_a_file(layout):
    expected = {"Roy": [3, 4, 5], "Lee": [2, 1]}
    text = pd.DataFrame(LAYOUTS[layout], dtype=object).to_csv(index=False)
    assert read_households(io.StringIO(text), known_ids=RATINGS.user_ids) == expected
    for make in TABLES.values():
        lists, names = group_lists(Names(predictor().layer.registry), make(LAYOUTS[layout]), False)
        assert dict(zip(names, lists, strict=True)) == expected
    known = KnownGroups.from_ids(pl.DataFrame(LAYOUTS[layout]), RATINGS, 3)
    assert (known.names, known.members.tolist()) == (["Roy", "Lee"], [[3, 4, 5], [2, 1, -1]])


LONG = pd.DataFrame({"group": [7, 7, 8, 8], "user": [1, 2, 3, 4]})


@pytest.mark.parametrize(
    ("groups", "names"),
    [
        (LONG, [7, 8]),
        (LONG.to_dict("list"), [7, 8]),
        (LONG.set_index("group"), [7, 8]),
        (LONG.set_index("group")["user"], [7, 8]),
        (LONG.set_index(["group", "user"]), [7, 8]),
        (pd.DataFrame([[1, 2], [3, 4]]).reset_index(), None),
        (LONG.groupby("group")["user"].agg(list), [7, 8]),
        (LONG.assign(group=0, item=[5, 5, 6, 6]), [0, 0]),
        ({7: [1, 2], "Lee": [3, 4]}, [7, "Lee"]),
        ({"family": [1, 2], "guests": [3, 4]}, ["family", "guests"]),
        (pd.DataFrame([[1, 2], [3, 4]], ["Roy", "Lee"]), ["Roy", "Lee"]),
        (pl.DataFrame({"Table 1": [1, 2], "Table 2": [3, 4]}), ["Table 1", "Table 2"]),
        (pl.DataFrame({"a": [1, 3], "b": [2, 4]}), None),
        (pl.DataFrame({"host": [1, 3], "guest": [2, 4]}), None),
        (pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int32, 2)), None),
        (pa.chunked_array([[[1, 2]], [[3, 4]]]), None),
        (iter([[1, 2], [3, 4]]), None),
    ],
)
def test_groups_and_their_names(groups, names):
    assert group_lists(Names(predictor().layer.registry), groups, False) == (
        [[1, 2], [3, 4]],
        names,
    )


def test_a_bad_row_of_a_frame_keeps_its_place():
    frame = pl.DataFrame({"a": [1, None, 3, 999], "b": [999, None, 3, 4]})
    problems = ["unknown user", "no members", "repeated member", "unknown user"]
    assert predictor().problems(frame, [0] * 4, include_rated=True).tolist() == problems
    with pytest.raises(UnknownIdError, match="999"):
        predictor().predict(frame[:1], [0])
    with pytest.raises(InputError, match="user id number 2 is missing"):
        predictor().recommend_many(pl.DataFrame({"group": 7, "user": [1, None]}))
    with pytest.raises(InputError, match="two groups are called 'x'"):
        KnownGroups.from_ids(pl.DataFrame({"group": "x", "user1": [1, 2], "user2": 3}), RATINGS, 2)


def test_a_guess_about_a_column_of_groups_is_announced():
    with pytest.warns(ScmcWarning, match="took 'flat' for the names"):
        found = group_lists(
            Names(predictor().layer.registry), pl.DataFrame({"user": [1, 2], "flat": "x"}), False
        )
    assert found == ([[1, 2]], ["x"])
    with pytest.warns(ScmcWarning, match="skipped 'phone', where there is no known user"):
        group_lists(
            Names(predictor().layer.registry),
            pl.DataFrame({"team": "x", "a": [1], "phone": 555}),
            False,
        )


def test_bundles_in_a_frame():
    bundles = pl.DataFrame({"user": [5, 6], "item1": [1, 3], "item2": [2, 4]})
    groups = predictor(bundles=True).encode(bundles["user"], bundles)
    assert (groups.rows.tolist(), groups.cols.tolist()) == ([[1, 2], [3, 4]], [5, 6])


IDS = {
    "bytes": lambda n: n.to_bytes(8, "big"),
    "bytes beside text": lambda n: (n + 100).to_bytes(1, "big"),
    "bytes that compose alike": lambda n: (0xCC80 + n // 2 + n % 2 * 256).to_bytes(2, "big"),
    "UUID": lambda n: uuid.UUID(int=n),
    "decimal": lambda n: Decimal(10**25 + n),
    "fraction": lambda n: Decimal(f"1.{n:024}"),
    "unsigned": lambda n: 2**64 - 1 - n,
}


@pytest.mark.parametrize("kind", IDS)
def test_distinct_ids_stay_distinct(kind):
    make_id = IDS[kind]
    frame = RATINGS.to_frame()
    frame["user"] = [make_id(user) for user in frame["user"].tolist()]
    ratings = Ratings.from_frame(frame)
    assert ratings.shape == RATINGS.shape
    frame["user"] = [getattr(user, "bytes", user) for user in frame["user"].tolist()]  # as in files
    assert read_ratings(io.BytesIO(frame.to_parquet())).user_ids == ratings.user_ids
    fitted(ratings, 1).save(file := io.BytesIO())
    file.seek(0)
    ids = load(file, guess).user_ids.extended([make_id(61), make_id(0), make_id(60)])
    everyone = [make_id(n) for n in range(62)]
    assert sorted(ids.locate(everyone).tolist()) == list(range(62))
    assert ids.locate(ids.tolist()).tolist() == list(range(62))


def test_one_id_in_several_types():
    key = uuid.UUID(int=200)
    forms = [key.bytes, memoryview(key.bytes), str(key), pa.scalar(key.bytes)]
    assert Ids([1, key]).locate(forms).tolist() == [1] * 4
    assert Ids(pl.Series([key], dtype=pl.Object)) == [str(key)]
    assert Ids([Decimal("7.00"), Decimal("1E+1")]) == [7, 10]
    assert Ids([b"\x00", b"\\x00", b"a", b"a "]).find(["a"]).tolist() == [2]


@pytest.mark.parametrize(
    ("start", "dtype"), [(10**18, "float64"), (2**53, object), (2**24, "float32")]
)
def test_floats_that_have_lost_digits_are_announced(start, dtype):
    frame = pd.DataFrame({"user": [start, None], "item": 1, "rating": 4}).dropna()
    frame = frame.astype({"user": dtype})
    with pytest.warns(ScmcWarning, match=f"user ids such as {start} .*lost digits"):
        ids = Ratings.from_frame(frame).user_ids
    with pytest.warns(ScmcWarning, match="lost digits"):
        ids.locate(frame["user"].to_numpy())
    Ratings.from_frame(frame.assign(user=frame["user"] / 2**8))


@pytest.mark.parametrize("name", [name for name in TABLES if not name.startswith("pandas")])
def test_a_gap_costs_long_integers_no_digit(name):
    ids = Ids([10**18 + 1, 10**18 + 2, 10**18 + 3])
    columns = {"a": [10**18 + 1, 10**18 + 3], "b": [10**18 + 2, None]}
    assert as_groups(TABLES[name](columns), ids)[0] == [ids.tolist()[:2], ids.tolist()[2:]]
