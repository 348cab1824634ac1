import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from scmc_torch import Ratings, read_ratings
from scmc_torch.data import Ids, check_varied, repeats
from scmc_torch.errors import InputError, ScmcWarning

pytestmark = pytest.mark.filterwarnings("error")


def seconds(*parts):
    return dt.datetime(*parts, tzinfo=dt.UTC).timestamp()


def frame_of(times, name="timestamp"):
    return pd.DataFrame({"user": range(len(times)), "item": "x", "rating": 3.0, name: times})


def from_file(frame, **options):
    return read_ratings(io.StringIO(frame.to_csv(index=False)), **options)


def as_rows(ratings):
    return {(str(row[0]), str(row[1]), *row[2:]) for row in ratings.to_frame().to_numpy(object)}


def test_times_stay_with_their_ratings():
    keys = np.random.default_rng(0).permutation(35)[:20]
    values = np.where(np.arange(20) == 3, np.nan, keys)
    ratings = Ratings(keys // 7, keys % 7, values, (5, 7), times=1000 + keys)
    part = ratings.subset(ratings.values > 9)
    for each in (ratings, ratings.T, part, part.T.with_features(np.zeros(7))):
        assert each.times.dtype == torch.float64
        assert each.times.equal(each.values + 1000)
        assert (each.to_frame()["time"] == each.to_frame()["rating"] + 1000).all()
    bare = Ratings(keys // 7, keys % 7, keys, (5, 7))
    assert bare.times is bare.T.times is None
    assert list(bare.to_frame()) == ["user", "item", "rating"]


MARCH = [seconds(2024, 3, 25), seconds(2024, 3, 1)]
MORNING = [seconds(2024, 3, 25, 9, 5), seconds(2024, 3, 1, 21, 5)]


@pytest.mark.parametrize("load", [Ratings.from_frame, from_file])
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([1700000000123, 5], [1700000000123, 5]),
        ([1.5, None], [1.5, np.nan]),
        (["2024-03-25", None], [MARCH[0], np.nan]),
        (pd.to_datetime(["2024-03-25", "2024-03-01"]), MARCH),
        (pd.to_datetime(["2024-03-25 01:00", "2024-03-01 01:00"]).tz_localize("Etc/GMT-1"), MARCH),
        ([dt.date(2024, 3, 25), dt.date(2024, 3, 1)], MARCH),
        (["25/03/2024", "01/03/2024"], MARCH),
        (["3/25/24", "3/1/24"], MARCH),
        (["25.03.2024", "1.3.2024"], MARCH),
        (["03 25, 2024", "03 1, 2024"], MARCH),
        (["25-Mar-2024", "March 1, 2024"], MARCH),
        (["2024-03-25T09:05:00Z", "2024-03-01T22:05:00+01:00"], MORNING),
        (["3/25/2024 9:05:00 AM", "3/1/2024 9:05:00 PM"], MORNING),
        (["2024/03/25 10:05:00 AM GMT+1", "2024/03/01 10:05:00 PM GMT+1"], MORNING),
        (["2024/03/25 4:05:00 AM EST", "2024/03/01 4:05:00 PM EST"], MORNING),
        (["2024-03-25 10:05:00 CET", "2024-03-01 21:05:00.000 UTC"], MORNING),
        (["Mon Mar 25 02:05:00 PDT 2024", "Fri, 01 Mar 2024 21:05:00 GMT"], MORNING),
        (["25.03.2024 10:05 (CET)", "2024-03-01 22:05:00 +0100 CET"], MORNING),
        (["2024-03-25 05:05 America/New_York", "2024-03-01T22:05+01:00[Europe/Paris]"], MORNING),
        (["Mon Mar 25 2024 10:05:00 GMT+0100 (Central European Standard Time)"], MORNING[:1]),
        (["Mar 25, 2024 at 2:35 PM UTC+5:30", "20240301T210500Z"], MORNING),
        (pd.PeriodIndex(["2024-03-25", "2024-03-01"], freq="D"), MARCH),
        (pd.PeriodIndex(["2024-03", None], freq="M"), [MARCH[1], np.nan]),
        (pd.Categorical(pd.PeriodIndex(["2024-03"], freq="M")), MARCH[1:]),
        ([int(MARCH[0]) * 10**3, 0], [MARCH[0], 0]),
        ([int(time) * 10**6 for time in MARCH], MARCH),
        ([int(time) * 10**9 for time in MARCH], MARCH),
        ([20240325, 20240301], MARCH),
        (["20240325090500", "202403012105"], MORNING),
        ([str(MARCH[0]), "2024-03-01"], MARCH),
        ([45376.3784722222, 45352.8784722222], MORNING),
        ([45376, 352], [45376, 352]),
        (["Mon Mar 25 02:05:00 -0700 2024", "Fri Mar 01 13:05:00 -0800 2024"], MORNING),
    ],
)
def test_times_as_people_write_them(load, times, expected):
    np.testing.assert_array_equal(load(frame_of(times)).times, expected)


@pytest.mark.parametrize("load", [Ratings.from_frame, from_file])
@pytest.mark.parametrize(
    ("times", "expected", "message"),
    [
        ([int(MARCH[0]), int(MARCH[1]) * 1000], MARCH, "1709251200000 as milliseconds"),
        ([int(MARCH[0]) * 10**9, int(MARCH[1]) * 10**6], MARCH, "nanoseconds"),
        (["2024-03-25", "45352"], MARCH, "45352 as a spreadsheet's days"),
        (["2024-03-25 09:05 IST", "2024-03-01 22:05 CET"], MORNING, "'IST' is ambiguous"),
        (["2024-03-25 09:05 Mars/Gale"], MORNING[:1], "'Mars/Gale' is ambiguous or unknown"),
        (["2024-03-25", "1 März", "2 März"], [MARCH[0], np.nan, np.nan], "2 .*'1 März'"),
        ([MARCH[0], np.inf], [MARCH[0], np.nan], "'inf'"),
    ],
)
def test_a_doubt_about_times_is_announced_once(load, times, expected, message):
    with pytest.warns(ScmcWarning, match=message) as caught:
        np.testing.assert_array_equal(load(frame_of(times)).times, expected)
    assert len(caught) == 1


@pytest.mark.parametrize("load", [Ratings.from_frame, from_file])
def test_times_that_cannot_be_read_are_never_dropped_in_silence(load):
    frame = frame_of(["week 9", "week 10"])
    with pytest.warns(ScmcWarning, match="'week 9'.*unknown"):
        assert load(frame).times is None
    with pytest.raises(InputError, match=r"'week 9'.*time="):
        load(frame, time="timestamp")


@pytest.mark.parametrize(
    "kind", [pa.timestamp("ms"), pa.timestamp("ns", "Asia/Tokyo"), pa.date32(), pa.date64()]
)
def test_arrow_times_in_any_unit(kind):
    times = pa.array(map(int, MARCH), pa.timestamp("s")).cast(kind)
    table = pa.table({"user": [1, 2], "item": [1, 1], "rating": [3, 4], "date": times})
    for each in (table, pl.from_arrow(table), table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert Ratings.from_frame(each).times.tolist() == MARCH
        assert Ratings([0, 1], [0, 0], [3, 4], (2, 1), times=each["date"]).times.tolist() == MARCH


@pytest.mark.parametrize("load", [Ratings.from_frame, from_file])
def test_which_column_holds_the_times(load):
    assert load(frame_of([1, 2], "Date Rated")).times.tolist() == [1, 2]
    assert load(frame_of([1, 2], "release_date")).times is None
    assert load(frame_of([1, 2], "week"), time="week").times.tolist() == [1, 2]
    assert load(frame_of([1, 2]), time=False).times is None
    assert load(frame_of(["noon", "evening"], "time")).times is None
    with pytest.warns(ScmcWarning, match="soon.*unknown"):
        assert load(frame_of(["1", "2", "soon"])).times.isnan().tolist() == [False, False, True]
    with pytest.raises(InputError, match="no time column 'day'"):
        load(frame_of([1]), time="day")


@pytest.mark.parametrize("load", [Ratings.from_frame, from_file])
def test_dates_whose_order_depends_on_a_guess(load):
    frame = frame_of(["01/02/2024", "02/01/2024"])
    january, february = seconds(2024, 1, 2), seconds(2024, 2, 1)
    with pytest.warns(ScmcWarning, match="'01/02/2024'.*day_first=True"):
        assert load(frame).times.tolist() == [january, february]
    assert load(frame, day_first=True).times.tolist() == [february, january]


@pytest.mark.parametrize("style", ["%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M:%S", "number", "fraction"])
def test_an_unknown_time_in_a_late_block(style, monkeypatch):
    monkeypatch.setattr("scmc_torch.reading.regular._BLOCK", 5000)
    times = 1.6e9 + 40_000 * np.arange(3000) + 0.5 * (style == "fraction")
    written = {"number": times.astype(int), "fraction": times}
    cells = written.get(style, pd.to_datetime(times, unit="s").strftime(style))
    assert from_file(frame_of(cells)).times.tolist() == times.tolist()
    np.testing.assert_array_equal(
        from_file(frame_of([*map(str, cells), ""])).times, [*times, np.nan]
    )


def test_times_without_a_header():
    assert read_ratings(io.StringIO("1\t2\t5\t881250949")).times.tolist() == [881250949]
    assert read_ratings(io.StringIO("a,x,5,ok,1970-01-02")).times.tolist() == [86400]
    assert read_ratings(io.StringIO("a,x,5,1")).times is None
    assert Ratings.from_frame(pd.DataFrame([[1, 2, 5, 978]])).times.tolist() == [978]


@pytest.mark.parametrize("times", [[1], [1, np.inf], [1, "soon"], [[1, 2]], 5])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError, match="times"):
        Ratings([0, 1], [0, 0], [1, 2], (2, 1), times=times)


@pytest.mark.parametrize("rule", repeats.REPEAT_RULES)
@pytest.mark.parametrize("timed", [True, False])
def test_repeats_against_pandas(rule, timed):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(1, 6, (60, 4)), columns=["user", "item", "rating", "time"])
    by_time = timed and rule in ("latest", "earliest")
    ordered = frame.sort_values("time", kind="stable") if by_time else frame
    method = {"latest": "last", "earliest": "first", "highest": "max", "lowest": "min"}
    expected = ordered.groupby(["item", "user"])["rating"].agg(method.get(rule, rule))
    with pytest.warns(ScmcWarning, match=f"{60 - len(expected)} repeated"):
        ratings = Ratings.from_frame(frame, repeats=rule, time=None if timed else False)
    np.testing.assert_allclose(ratings.to_frame()["rating"], expected, rtol=1e-14)


@pytest.mark.parametrize("flip_ours", [False, True])
@pytest.mark.parametrize("flip_theirs", [False, True])
def test_ratings_are_matched_by_id(flip_ours, flip_theirs):
    rows = [("1", "y", 1.0, 10.0), ("3", "x", 2.0, 20.0), ("zoe", "x", 3.0, 30.0), ("1", "z", 4, 5)]
    ours = Ratings.from_frame(pd.DataFrame(rows, columns=["user", "item", "rating", "time"]))
    ours = ours.with_features(item_features=np.array([7.0, 8.0, 9.0]))
    theirs = Ratings([0], [0], [1], (3, 2), user_ids=[3, 2, 1], item_ids=["y", "x"])
    ours = ours.T if flip_ours else ours
    theirs = theirs.T if flip_theirs else theirs
    known, n_unknown = ours.aligned_to(theirs.user_ids, theirs.item_ids)
    assert (as_rows(known), n_unknown) == (set(rows[:2]), 2)
    assert (known.shape, known.user_ids) == (theirs.shape, theirs.user_ids)
    assert (known.keys.diff() > 0).all()
    features = known.user_features if flip_theirs else known.item_features
    assert features.iloc[:, 0].to_dict() == {"y": 8, "x": 7}
    nothing, n_unknown = ours.aligned_to([99], [99])
    assert (len(nothing), n_unknown) == (0, 4)


def test_new_ids_go_at_the_end():
    assert Ids([5, 2]).extended(["2", "9", "9", "1"]).tolist() == [5, 2, 9, 1]
    assert Ids([5, 2], "item").extended(["ann", 5]).tolist() == ["5", "2", "ann"]
    assert Ids([1]).extended(["\udc80"]).tolist() == ["1", "\udc80"]
    assert Ids(["ann", "7"]).extended([7, 8]).tolist() == ["ann", "7", "8"]


def test_equal_ratings_are_refused_with_advice():
    check_varied(Ratings([0, 1], [0, 0], [1, 0], (2, 1)))
    with pytest.raises(InputError, match=r"all 2 ratings are 1.*implicit feedback"):
        check_varied(Ratings([0, 1], [0, 0], [1, 1], (2, 1)))
