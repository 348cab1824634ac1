import io

import numpy as np
import pandas as pd
import pytest

from scmc_torch.data import Ids, align_titles
from scmc_torch.errors import ReadError, ScmcWarning
from scmc_torch.reading import read_features, read_ratings, read_titles

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {"genres": ["Action|Comedy", "Drama"], "budget": [1234.5, np.nan], "year": [1995, 2001]},
    index=pd.Index([7, 3], name="item"),
)


def file(data):
    return io.BytesIO(data.encode() if isinstance(data, str) else data)


@pytest.mark.parametrize(
    "data",
    [
        FRAME.to_csv(),
        FRAME.to_csv(sep=";", decimal=",", na_rep="n/a").encode("utf-16"),
        FRAME.to_csv(na_rep="#DIV/0!").replace("1234.5", '"1,234.5"'),
        FRAME.rename_axis(None).to_csv(sep="\t"),
        FRAME.rename_axis("code").to_csv(),
        FRAME.reset_index().to_csv(),
        FRAME.reset_index().iloc[:, ::-1].to_csv(index=False),
        "Films,,,\n\nDetails,,Values,\n" + FRAME.to_csv() + "3,Drama,,2001\n",
        FRAME.to_parquet(),
        FRAME.to_csv().replace("1234.5", "$1234.5").replace("\n", "\n-,,$,\n", 1),
    ],
    ids=lambda value: ascii(value)[:25],
)
def test_every_form_gives_the_same_features(data):
    pd.testing.assert_frame_equal(
        read_features(file(data)), FRAME, check_like=True, check_names=False
    )


def test_what_is_a_number_and_what_is_text():
    frame = read_features(
        file("id,land,code,kids,title\na,NA,02215,TRUE,1917\nb,,94043,false,300\nc,DE,1,,X")
    )
    assert frame.loc["a"].tolist() == ["NA", "02215", 1, "1917"]
    assert frame["land"].isna().tolist() == [False, True, False]


def test_a_stray_word_among_numbers_is_reported():
    with pytest.warns(ScmcWarning, match="line 3.*'about 5' is not a number.*'age'"):
        assert read_features(file("id,age\na,4\nb,about 5\nc,6"))["age"].tolist()[0] == "4"


def test_a_latin_1_item_file():
    assert read_titles(file(b"1::Caf\xe9::Drama")).to_dict() == {1: "Café"}


def test_movielens_layouts():
    movies = read_features(file('1::"Great" Cats, The (1998)::Musical|Drama\n2::Up (2009)::Drama'))
    assert movies.loc[1].tolist() == ['"Great" Cats, The (1998)', "Musical|Drama", 1998]
    items = read_features(file("5|Heat (1995)|01-Jan-1995||http://a|0|1|1" + "|0" * 16))
    assert items.loc[5].tolist() == ["Heat (1995)", "Action|Adventure", 1995]
    users = read_features(file("1::F::1::10::48067\n2::M::56::16::70072"))
    assert users.loc[1].tolist() == [1, "F", "K-12 student", "48067"]
    users = read_features(file("1|24|M|technician|85711"))
    assert users.loc[1].to_dict() == {
        "age": 24,
        "gender": "M",
        "occupation": "technician",
        "zip": "85711",
    }


def test_a_header_that_could_be_data_is_announced():
    with pytest.warns(ScmcWarning, match="header=False"):
        assert len(read_features(file("ann,Rome\nben,Oslo"))) == 1
    assert len(read_features(file("ann,Rome\nben,Oslo"), header=False)) == 2


@pytest.mark.parametrize(
    "text",
    ["id,title,year\n1,Up,2009\n2,It,2017", "It,2017\nUp,2009", "year,Film\n2009,Up\n2017,It"],
)
def test_the_ratings_show_which_column_has_the_ids(text, tmp_path):
    (tmp_path / "items.csv").write_text(text)
    ratings = read_ratings(file("a,Up,1\na,It,2"), item_features=tmp_path / "items.csv")
    assert ratings.item_features.iloc[:, -1].to_dict() == {"It": 2017, "Up": 2009}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age\na,1\na,2", "line 3.*'a' is repeated"),
        ("id,age\n,1", "line 2.*id is blank"),
        ("id,age,age\na,1,2", "two columns are called 'age'"),
        ("id,age\na,1,2", "line 2.*expected 2 cells"),
        ("1\n2\n3", "no features"),
    ],
)
def test_bad_features_are_refused(text, message):
    with pytest.raises(ReadError, match=message):
        read_features(file(text))


BOOKS = "rank,Shelf code,ISBN,title\n1,s9,0140430725,Emma\n2,s4,0141439513,Kim\n"


@pytest.mark.parametrize("ids", [["s4", "s9"], ["0141439513", "0140430725"], [2, 1]])
def test_titles_come_by_the_column_that_matches(ids):
    assert read_titles(file(BOOKS), known_ids=ids)[ids].tolist() == ["Kim", "Emma"]


@pytest.mark.parametrize(
    "text",
    [
        "shop game ID,title\n5,Go",
        "title,shop_game_id\nGo,5",
        "bgg_id,name\n5,Go",
        "isbn,book_id,title\n01,5,Go",
    ],
)
def test_an_id_beats_a_title_without_the_ratings(text):
    assert read_titles(file(text)).to_dict() == {5: "Go"}


def test_ids_that_hardly_match_are_announced():
    text = "item,title\n005,Go\n006,Chess\n"
    with pytest.warns(ScmcWarning, match=r"no id matches.*'005'.*leading zeros"):
        read_titles(file(text), known_ids=[5, 6])
    with pytest.warns(ScmcWarning, match="no id matches"):
        assert align_titles(read_titles(file(text)), Ids([5, 6], "item")).tolist() == ["", ""]
    with pytest.warns(ScmcWarning, match=r"no features.*no id matches"):
        read_ratings(file("a,5,1\na,6,2"), item_features=file(text))


def test_a_tag_in_each_row():
    text = "item,title,tag\n2,Up,fun\n1,It,dark\n2,Up,sad\n2,Up,fun\n3,Z,\n"
    assert read_features(file(text))["tag"].dropna().to_dict() == {2: "fun|sad", 1: "dark"}
    assert read_titles(file(text)).tolist() == ["Up", "It", "Z"]
    assert read_features(file("item,genre_id\n1,4\n1,7"))["genre_id"].tolist() == ["4|7"]
    with pytest.warns(ScmcWarning, match="skipped 'count'"):
        assert read_features(file("item,tag,count\n1,a,3\n1,b,4")).loc[1].tolist() == ["a|b"]
    with pytest.raises(ReadError, match=r"line 3.*another 'title'"):
        read_features(file("item,title\n1,Up\n1,It"))


def test_advice_about_features_does_not_name_the_options_of_the_ratings():
    with pytest.raises(ReadError, match=r"check read_features\(path, sep=\)$"):
        read_ratings(file("a,x,1"), item_features=file("x~1\ny~2"))


def test_a_separator_that_strays_into_the_last_column():
    text = "id\ttitle\tmaker\n1\tEmma\tOak\n2\tKim\tElm &\t Co\t\n3\tRoom\tAsh\n"
    with pytest.warns(ScmcWarning, match="line 3.*extra cells"):
        frame = read_features(file(text))
    assert frame.to_dict("list") == {
        "title": ["Emma", "Kim", "Room"],
        "maker": ["Oak", "Elm &\t Co", "Ash"],
    }


def test_titles_with_commas_and_no_quotes():
    text = '1,2003,Up\n2,NULL,Yes, "Sir", Yes\n3,1997,It\n'
    assert read_titles(file(text)).to_dict() == {1: "Up", 2: 'Yes, "Sir", Yes', 3: "It"}


@pytest.mark.parametrize(
    ("cell", "title"),
    [
        (r'"The \"Real\"; Story"', 'The "Real"; Story'),
        (r'"Say \"Hi\""', 'Say "Hi"'),
        (r'"A \"B\" \\"', 'A "B" \\'),
        (r'"Either\"', "Either\\"),
        (r'"A \""B"" C"', r'A \"B" C'),
    ],
)
def test_a_backslash_escapes_a_quote_only_where_it_must(cell, title):
    text = f'"ISBN";"Book-Title";"Year"\n"01X";{cell};"1999"\n"02X";"Kim";"1901"\n'
    assert read_titles(file(text)).to_dict() == {"01X": title, "02X": "Kim"}
