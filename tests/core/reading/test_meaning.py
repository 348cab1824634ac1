"""Tables that parse without fault, but whose cells do not mean what they seem to."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from scmc_torch import Ratings, inspect_ratings, read_ratings
from scmc_torch.errors import InputError, ReadError, ScmcWarning

pytestmark = pytest.mark.filterwarnings("error")

BARE = {"layout": "wide", "header": False}
RNG = np.random.default_rng(0)


def load(text, **options):
    return read_ratings(io.StringIO(text), **options)


def read(text, **options):
    return {
        (row.user, row.item): row.rating for row in load(text, **options).to_frame().itertuples()
    }


def drawn(shares, n=2000):
    weights = np.array(list(shares.values()), float)
    return RNG.choice(list(shares), n, p=weights / weights.sum()).astype(float)


def long_frame(values):
    places = np.arange(len(values))
    return pd.DataFrame({"user": places // 20, "item": places % 20, "rating": values})


STARS = {1: 6, 2: 11, 3: 27, 4: 34, 5: 22}
TENTHS = dict(zip(range(1, 11), [1, 1, 2, 3, 10, 9, 18, 24, 16, 16], strict=True))
SLIDER = RNG.uniform(-10, 10, 1000).round(2)
READERS = {
    "file": lambda values, **options: load(long_frame(values).to_csv(index=False), **options),
    "Parquet": lambda values, **options: read_ratings(
        io.BytesIO(long_frame(values).to_parquet()), **options
    ),
    "frame": lambda values, **options: Ratings.from_frame(long_frame(values), **options),
    "dense": lambda values, **options: Ratings.from_dense(values.reshape(-1, 20), **options),
    "matrix": lambda values, **options: load(
        pd.DataFrame(values.reshape(-1, 20)).to_csv(header=False, index=False), **BARE, **options
    ),
}
CODED = {
    "watched and not rated": (drawn(TENTHS | {-1: 20}), [-1]),
    "an implicit 0": (drawn(TENTHS | {0: 160}), [0]),
    "a matrix of zeros": (drawn(STARS | {0: 1500}), [0]),
    "a review without stars": (drawn({0: 7, 1: 1, 2: 1, 3: 4, 4: 16, 5: 71}), [0]),
    "99 on a slider": (np.r_[SLIDER, [99] * 400], [99]),
    "0 on a slider": (np.r_[SLIDER, [0] * 800], [0]),
    "one 999 among percentages": (np.r_[RNG.integers(0, 101, 19_998), 999, 99], [999]),
    "9 in a survey": (drawn(STARS | {9: 4}), [9]),
    "two codes": (drawn(STARS | {98: 2, 99: 3}), [98, 99]),
    "codes on both sides": (drawn(STARS | {-9: 2, -8: 1, 99: 3}), [-9, -8, 99]),
}
TRUE = {
    "0 to 5": drawn(STARS | {0: 5}),
    "0 to 10, with favoured ends": drawn(TENTHS | {0: 8, 1: 3, 2: 2, 10: 30}),
    "no and yes": drawn({0: 90, 1: 10}),
    "down, neither and up": drawn({-1: 10, 0: 60, 1: 30}),
    "thumbs": drawn({-1: 10, 1: 90}),
    "-2 to 2": drawn({-2: 5, -1: 10, 0: 60, 1: 15, 2: 10}),
    "-3 to 3": drawn(dict.fromkeys(range(-3, 4), 1)),
    "a slider": SLIDER,
    "percentages": RNG.integers(0, 101, 2000).astype(float),
    "few counts": RNG.poisson(0.4, 2000).astype(float),
    "heavy counts": RNG.zipf(1.8, 2000) - 1.0,
    "0 to 1, clipped": RNG.normal(0.3, 0.3, 2000).clip(0, 1),
    "a floor of detection": np.maximum(5, RNG.normal(4, 2, 2000)).round(3),
    "tiers": drawn({0: 30, 5: 30, 10: 40}),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("case", CODED)
def test_a_code_is_named_and_kept_until_it_is_stated(case, reader):
    values, codes = CODED[case]
    advice = f"missing={codes if len(codes) > 1 else codes[0]}"
    with pytest.warns(ScmcWarning, match=re.escape(advice)):
        assert len(READERS[reader](values)) == len(values)
    settled = READERS[reader](values, missing=codes)
    assert sorted(settled.values.tolist()) == sorted(values[~np.isin(values, codes)])
    assert len(READERS[reader](values, missing=[])) == len(values)


@pytest.mark.parametrize("reader", ["file", "dense"])
@pytest.mark.parametrize("case", TRUE)
def test_true_ratings_raise_no_doubt(case, reader):
    assert len(READERS[reader](TRUE[case])) == len(TRUE[case])


def test_codes_as_text_and_as_numbers():
    assert read("a,x,-1.0\na,y,4\nb,x,SKIP\nb,y,", missing=["-1", "skip", ""]) == {("a", "y"): 4}
    pivot = pd.DataFrame({"x": [4, "Didn’t see"], "y": ["2 stars", 99]})
    assert Ratings.from_dense(pivot, missing=["didn't see", 99]).values.tolist() == [4, 2]
    assert len(Ratings.from_dense([[4, "-"]], missing="-")) == 1
    assert len(Ratings.from_dense(np.float32([[4, 99.9]]), missing=99.9)) == 1
    stored = scipy.sparse.coo_array(([4, 0], ([0, 1], [0, 0])))
    assert len(Ratings.from_sparse(stored, missing=0)) == 1
    with pytest.raises(InputError, match=r'missing="skip"$'):
        Ratings.from_frame(long_frame([4, "skip"]))
    with pytest.raises(InputError, match="missing must be"):
        load("a,x,1", missing={"a": 1})


def test_the_advice_about_words_can_be_followed():
    sheet = "Who,Emma,Kim,Ulysses,Beloved\nann,DNF,4,not read,not read\nben,2,not read,DNF,not read"
    with pytest.raises(ReadError, match=re.escape("missing=['DNF', 'not read']")):
        load(sheet)
    assert read(sheet, missing=["DNF", "not read"]) == {("ann", "Kim"): 4, ("ben", "Emma"): 2}


@pytest.mark.parametrize(
    "cells",
    [
        ["4 stars", "1 Star", "2.5 STARS"],
        ["4/5", "1/5", "2.5/5"],
        ["4.0 out of 5 stars", "1.0 out of 5 stars", "2.5 out of 5 stars"],
        ["★★★★☆", "★", "★★½"],
        ["⭐️⭐️⭐️⭐️", "⭐️", "2.5"],
        ["****", "*", "2.5*"],
        ["4 - Liked it", "1 (Awful)", "2.5"],
    ],
)
def test_worded_ratings(cells):
    frame = pd.DataFrame({"user": "ann", "item": ["x", "y", "z"], "rating": cells})
    wide = frame.pivot(index="user", columns="item", values="rating")
    texts = [frame.to_csv(index=False), frame.to_csv(index=False, header=False), wide.to_csv()]
    for ratings in (*map(load, texts), Ratings.from_frame(frame), Ratings.from_dense(wide)):
        assert ratings.values.tolist() == [4, 1, 2.5]


def test_fractions_of_different_scales_are_refused():
    with pytest.raises(ReadError, match="not all out of one number"):
        load("user,item,rating\na,x,4/5\na,y,8/10")


SHEET = pd.DataFrame(
    {"Heat": [4, None, 1, 2], "Fargo": [None, 5, 3, 2], "Alien": [2, 3, None, 5]},
    index=pd.Index(["ann", "ben", "cy", "di"], name="Member"),
)
EXPECTED = SHEET.stack().dropna().to_dict()


@pytest.mark.parametrize("position", [0, 3])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Age", [9, 12, 10, 11]),
        ("Joined", [2019, 2021, None, 2020]),
        ("Height in cm", [170, 182, 165, 177]),
        ("ID", [1, 2, 3, 4]),
        ("Films seen", [2, 2, 2, 3]),
        ("Average", [3, 4, 2, 3]),
        ("No. of ratings", [2, 2, 2, 3]),
        ("Birthday", ["1/2/1990", "3/4/1985", "5/6/1970", "7/8/2001"]),
        ("Dues", ["$10", "$12", "$10", "$8"]),
        ("Comments", [None, "great night", None, None]),
    ],
)
def test_a_column_that_is_no_ratings_is_left_out_by_name(name, cells, position):
    sheet = SHEET.copy()
    sheet.insert(position, name, cells)
    with pytest.warns(ScmcWarning, match=f"skipped column '{name}'.*--skip-columns"):
        assert read(sheet.to_csv()) == EXPECTED
    assert read(sheet.to_csv(), skip_columns=name) == EXPECTED


def test_every_skipped_column_of_numbers_is_named():
    words = {f"Fact {letter}": list("wxyz") for letter in "abcdefghij"}
    numbers = dict.fromkeys(["Age", "Year", "Zip", "Pages", "Price", "Rank", "Budget"], 900)
    with pytest.warns(ScmcWarning, match=".*".join(numbers)):
        report = inspect_ratings(io.StringIO(SHEET.assign(**words, **numbers).to_csv()))
    assert report.reading["skipped columns"] == ", ".join([*words, *numbers])


def test_rows_that_are_no_ratings():
    sheet = pd.concat([pd.DataFrame([[1995, 1996, 1979]], ["Year"], SHEET.columns), SHEET])
    sheet.loc["Average"], sheet.loc["Count"] = SHEET.mean(), SHEET.count()
    with pytest.warns(ScmcWarning) as caught:
        assert read(sheet.to_csv()) == EXPECTED
    assert len(caught) == 3


def test_the_ids_may_follow_a_number_for_each_row():
    films = SHEET.T.rename_axis("Film").reset_index().set_axis([1, 2, 3]).rename_axis("#")
    with pytest.warns(ScmcWarning, match="'#', which numbers the rows"):
        assert read(films.to_csv()) == EXPECTED
    form = SHEET.rename_axis("Who is this?").reset_index().rename_axis("ID")
    form.insert(0, "Start time", "5/20/24 9:30:00")
    form.insert(1, "Name", None)
    with pytest.warns(ScmcWarning, match="'ID', which numbers the rows"):
        assert read(form.to_csv()) == EXPECTED


def test_pairs_without_ratings_say_what_to_do():
    with pytest.raises(ReadError, match=r"clicks.*implicit feedback$"):
        load("user,item\na,x\nb,x")


def test_columns_that_only_seem_odd_are_kept():
    films = SHEET.set_axis(["Age", "Time", "1917"], axis=1)
    assert load(films.to_csv()).shape == (4, 3)
    assert load((SHEET * 20).to_csv()).shape == (4, 3)
    assert load(SHEET.assign(Age=40).to_csv(), skip_columns=[]).shape == (4, 4)
    with pytest.warns(ScmcWarning, match="'Age' do not look like ratings"):
        assert Ratings.from_dense(SHEET.assign(Age=40)).shape == (4, 4)


def test_a_count_of_each_rows_ratings():
    matrix = np.where(RNG.random((30, 12)) < 0.4, 99, RNG.uniform(-10, 10, (30, 12)).round(2))
    text = pd.DataFrame(np.c_[(matrix != 99).sum(1), matrix]).to_csv(header=False, index=False)
    with pytest.warns(ScmcWarning, match="column 0, which is the count"):
        found = load(text, layout="wide", missing=99)
    assert found.values.tolist() == matrix.T[matrix.T != 99].tolist()
    assert load(text, **BARE, missing=99, skip_columns=[0]).keys.equal(found.keys)


@pytest.mark.parametrize("question", ["How was it? [{}]", "Score [{}]", "Rating ({})", " [{}]"])
@pytest.mark.parametrize("who", ["Name", "Who are you?", "Email Address"])
def test_a_form_with_a_grid_and_a_second_answer(question, who):
    form = SHEET.rename(columns=question.format).rename_axis(who).reset_index()
    form.insert(0, "Timestamp", [f"5/2{day}/2024 9:30:00" for day in range(4)])
    earlier_answer = "5/19/2024 20:00:00,ann,1,,1\n"
    with pytest.warns(ScmcWarning, match="2 repeated"):
        assert read(form.to_csv(index=False) + earlier_answer) == EXPECTED


def test_brackets_in_titles_stay():
    titles = ["Dune [1984]", "Dune [2021]", "Up (3D)"]
    assert load(SHEET.set_axis(titles, axis=1).to_csv()).item_ids == titles


def columns_text(*columns):
    return pd.DataFrame(np.array(columns).T).to_csv(header=False, index=False)


USERS, ITEMS = np.divmod(RNG.permutation(1200)[:300], 40)
ITEMS += 500
RATED = RNG.integers(1, 6, 300)


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ([USERS, ITEMS, ITEMS % 6 + 1, np.arange(300) + 70, RATED], {"rating": 4}),
        ([USERS, ITEMS, RNG.integers(20, 900, 300), RATED], {"rating": 3}),
        ([[f"k{n}" for n in range(300)], USERS, ITEMS, RATED], {"user": 1, "item": 2, "rating": 3}),
        ([USERS, RATED, ITEMS], {"user": 0, "item": 2, "rating": 1}),
    ],
)
def test_a_doubtful_guess_by_position_offers_the_right_columns(columns, advice):
    with pytest.warns(ScmcWarning) as caught:
        load(columns_text(*columns))
    assert all(f"{role}={place}" in str(caught[0].message) for role, place in advice.items())
    assert read(columns_text(*columns), **advice) == read(columns_text(USERS, ITEMS, RATED))


def test_a_sound_guess_by_position_is_silent():
    assert len(load(columns_text(USERS, ITEMS, RATED, RNG.integers(0, 6, 300)))) == 300
    assert len(load(columns_text(USERS, ITEMS, RATED * 20, RNG.integers(0, 2, 300)))) == 300
    assert len(load(columns_text(USERS, ITEMS, RNG.zipf(1.5, 300)))) == 300


@pytest.mark.parametrize(
    "text",
    [
        "Name,Year,Link URL,Rating\nHeat,1995,u/1,4\nFargo,1996,u/2,5",
        "Book Id,Title,Author,My Rating,Average Rating\n1,Emma,Austen,4,4.1\n2,Kim,Kipling,3,3.7",
        "Title,Year,Your Rating\nHeat,1995,4\nFargo,1996,5",
        "film,stars\nHeat,4\nFargo,5",
    ],
)
def test_one_persons_export(text):
    with pytest.raises(ReadError, match="one person's ratings"):
        load(text)


def test_one_persons_export_is_noticed_even_with_an_item_column():
    with pytest.warns(ScmcWarning, match="one person's ratings"):
        load("Name,Year,Link URL,Rating\nHeat,1995,u/1,4\nFargo,1996,u/2,5", item="Link URL")


def test_the_persons_own_rating_is_preferred():
    assert read("user,film,Average Rating,Your Score\na,x,3.9,2") == {("a", "x"): 2}
    with pytest.warns(ScmcWarning, match="took 'Taste score'"):
        assert read("user,item,price,Taste score,avg_score\na,x,9,2,3") == {("a", "x"): 2}


def test_a_long_table_is_no_matrix():
    frame = pd.DataFrame({"userId": USERS, "movieId": ITEMS, "rating": RATED})
    for table in (frame, frame.astype(str), frame.set_index("userId")):
        with pytest.raises(InputError, match=r"Ratings\.from_frame"):
            Ratings.from_dense(table)
    with pytest.warns(ScmcWarning, match=r"Ratings\.from_frame"):
        Ratings.from_dense(frame.to_numpy())


@pytest.mark.parametrize(
    "file",
    [
        "ml-100k/u.data",
        "ml-latest-small/ratings.csv",
        "jester/ratings.csv.gz",
        "davis/train.csv.gz",
    ],
)
def test_real_clean_files_raise_no_doubt(file, data_dir):
    if not (data_dir / file).exists():
        pytest.skip(f"needs {file} in SCMC_DATA_DIR")
    with warnings.catch_warnings(action="error"):
        assert (read_ratings(data_dir / file).times is not None) == file.startswith("ml-")


LOG = {("Ann", "Up"): 4, ("Cy", "Up"): 3, ("Ann", "It"): 2, ("Ben", "It"): 5}


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [("Week", 1, 2), ("Meeting no.", 7, 8), ("Month", "Jan", "Feb"), ("Host", "Cy", "Ann")],
)
def test_a_log_of_meetings_has_its_films_down(name, first, second):
    text = f"{name},Film,Ann,Ben,Cy\n{first},Up,4,,3\n{second},It,2,5,"
    with pytest.warns(ScmcWarning, match=f"skipped column '{name}'"):
        assert read(text) == LOG


def test_films_after_an_unknown_column_are_offered_as_the_rows():
    text = "Theme,Film,Ann,Ben,Cy\nJoy,Up,4,,3\nFear,It,2,5,"
    with pytest.warns(ScmcWarning) as caught:
        load(text)
    assert 'set item="Film"' in str(caught[-1].message)
    with pytest.warns(ScmcWarning, match="skipped column 'Theme'"):
        assert read(text, item="Film") == LOG


@pytest.mark.parametrize("other", ["2.5", "2,5"])
def test_halves_may_be_fractions(other):
    found = read(f"Film;Ann;Ben\nUp;3½;{other}\nIt;4 1/2;0 ½")
    assert found == {("Ann", "Up"): 3.5, ("Ben", "Up"): 2.5, ("Ann", "It"): 4.5, ("Ben", "It"): 0.5}


def test_one_person_s_column_is_offered_the_wide_layout():
    with pytest.raises(ReadError, match="if 'Mia' is the only user, set layout=\"wide\""):
        load("Film,Mia\nUp,4\nIt,3")
    assert read("Film,Mia\nUp,4\nIt,3", layout="wide") == {("Mia", "Up"): 4, ("Mia", "It"): 3}


def test_a_parent_asin_is_an_item():
    assert read("user_id,parent_asin,rating,votes\na,B01,5,0") == {("a", "B01"): 5}
