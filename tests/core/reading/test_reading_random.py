"""Random ratings in random dialects come back the same, and damaged files end in our errors."""

import gzip
import io
import json
import random

import pandas as pd
import pytest

from scmc_torch.errors import ScmcError
from scmc_torch.reading import (
    long,
    read_features,
    read_groups,
    read_households,
    read_ratings,
    split_ids,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore::scmc_torch.errors.ScmcWarning")

AWKWARD = [
    "NA",
    "null",
    "007",
    "7",
    "1e5",
    "Zoë",
    "a,b",
    "a;b",
    "a|b",
    "a b",
    'a"b',
    "#1",
    "9" * 25,
]
NAMES = [("user", "item", "rating"), ("userId", "movieId", "Stars"), ("USER_ID", "Film", "score")]


def random_id(rng):
    word = "k" + "".join(rng.choices("abXY09_'=é", k=3))
    return rng.choice(
        [str(rng.randint(-5, 9)), str(rng.getrandbits(63)), word, *AWKWARD[: rng.choice([0, 99])]]
    )


def random_file(rng):
    ratings = {
        (random_id(rng), random_id(rng)): rng.randint(-999, 999) / 100
        for _ in range(rng.randint(3, 12))
    }
    sep, mark = rng.choice([",", ";", "\t", "|", "::", " "]), rng.choice(".,")
    header, index, sep_line, quote_all, pad, packed = (rng.random() < 0.5 for _ in range(6))
    rows = [[user, item, str(value).replace(".", mark)] for (user, item), value in ratings.items()]
    top = [f"sep={sep}"] if sep_line and sep in ",;|" else []
    if header:
        order = rng.sample(range(4), 4)
        rows = [[*rng.choice(NAMES), "note"], *([*row, "so, so"] for row in rows)]
        rows = [[row[at] for at in order] for row in rows]
        if index and sep != " ":
            rows = [[str(n - 1) if n else "", *row] for n, row in enumerate(rows)]
        top += rng.choice([[], ["Our club", ""], ["# saved in 2024"]])

    def cell(text):
        quoted = quote_all or sep in text or '"' in text
        return " " * pad + ('"' + text.replace('"', '""') + '"' if quoted else text)

    lines = [sep.join(map(cell, row)) for row in rows]
    for _ in range(rng.randint(0, 2)):
        lines.insert(rng.randint(0, len(lines)), "")
    end = rng.choice(["\n", "\r\n", "\r"])
    text = end.join(top + lines) + end * rng.randint(0, 2)
    data = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return ratings, gzip.compress(data) if packed else data


def as_dict(ratings):
    return {(str(u), str(i)): v for u, i, v, *_ in ratings.to_frame().itertuples(index=False)}


def test_random_dialects_read_back():
    for seed in range(80):
        ratings, data = random_file(random.Random(seed))
        assert as_dict(read_ratings(io.BytesIO(data))) == ratings, seed


def random_form(rng):
    """Ratings with times, in a form that has codes, words or another format, and its options."""
    pairs = rng.sample([(user, item) for user in range(1, 7) for item in range(1, 6)], 20)
    rows = [(*pair, rng.randint(1, 5), rng.randrange(10**9, 2 * 10**9)) for pair in sorted(pairs)]
    frame = pd.DataFrame(rows, columns=["user", "item", "rating", "timestamp"])
    form = rng.choice(["lines", "list", "blocks", "market", "long", "wide"])
    options, times = {}, {row[:2]: row[3] for row in rows}
    if form == "lines":
        records = [rng.sample(list(row.items()), 4) for row in frame.to_dict("records")]
        text = "\n".join(json.dumps(dict(record)) for record in records)
    elif form == "list":
        text = frame.to_json(orient="records", indent=rng.choice([0, 2]))
    elif form == "blocks":
        blocks = frame.set_index("item").groupby("item")
        text = "".join(
            f"{item}:\n{each.to_csv(header=False, index=False)}" for item, each in blocks
        )
    elif form == "market":
        body = frame.iloc[:, :3].to_csv(sep=" ", header=False, index=False)
        text, times = f"%%MatrixMarket matrix coordinate integer general\n6 5 20\n{body}", None
    else:
        code = options["missing"] = rng.choice([0, -1, 99, "Not seen", "x"])
        words = rng.choice(["{}", "{} stars", "{}/5", "{} - okay"])
        frame["rating"] = frame["rating"].map(words.format)
        if form == "long":
            dates = pd.to_datetime(frame["timestamp"], unit="s")
            style = rng.choice(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p"])
            frame["timestamp"] = dates.dt.strftime(style)
            frame.loc[20] = [7, 1, str(code), ""]
        else:
            frame = frame.pivot(index="user", columns="item", values="rating").fillna(str(code))
            frame = frame.rename(columns=rng.choice(["{}", "Rate [{}]"]).format).reset_index()
            frame.insert(rng.randint(1, 4), "Age", [rng.randint(18, 80) for _ in frame.index])
            times = None
        text = frame.to_csv(index=False, sep=rng.choice(",;\t"))
    data = text.replace("\n", rng.choice(["\n", "\r\n"])).encode(rng.choice(["utf-8", "utf-16"]))
    return {row[:2]: row[2] for row in rows}, times, data, options


def test_random_forms_read_back():
    for seed in range(30):
        ratings, times, data, options = random_form(random.Random(seed))
        found = read_ratings(io.BytesIO(data), **options).to_frame().set_index(["user", "item"])
        assert found["rating"].to_dict() == ratings, seed
        assert (found["time"].to_dict() if "time" in found else None) == times, seed


FRAME = pd.DataFrame({"user": ["a", "é", "a"], "item": [1, 2, 30], "rating": [1, 2.5, 3]})
TEXTS = [
    FRAME.to_csv().encode(),
    FRAME.to_csv(sep=";", decimal=",", index=False, quoting=1).encode("utf-16"),
    b"1::2::5::978\n1::3::4::979\n",
    b"1 2 3.5\n10 20 1\n",
    b"1,2,3\n10,20,1\n7,8,0.5\n",
    b"user,x,y,z\na,1,,2\nb,,3,4\n",
    b"item,title,year\n1,Caf\xe9,1990\n2,Up,\n",
    b"1|24|M|writer|85711\n2|53|F|other|T8H1N\n",
    b'item,users\nUp,"a,b"\nIt,c\n',
    b"item\tuser1\tuser2\nUp\ta\tb\nIt\tc\t\n",
    b"group,user,item\n0,a,x\n0,b,x\n",
    FRAME.to_json(orient="records", lines=True).encode(),
    FRAME.to_json(orient="records").encode(),
    b'{"Lee": ["a", "b"], "Roy": [1]}',
    b"3:\n1,4,2005-01-02\n2,5,2005-03-04\n9:\n1,2,2005-05-06\n",
    b"%%MatrixMarket matrix coordinate real general\n%\n3 3 2\n1 1 4.5\n3 2 1\n",
    b"%%MatrixMarket matrix array integer symmetric\n2 2\n1\n2\n3\n",
    b"Timestamp,Name,Age,Q [x],Q [y]\n1/2/24 9:00,a,30,4 stars,no\n2/1/24 9:00,b,41,no,2/5\n",
    b"user,item,rating,date\na,x,-1,2024-01-02T03:04:05Z\na,x,4,3 May 2021\nb,x,99,\n",
    b"k1,a,1,4,7\nk2,a,2,3,7\nk3,b,1,5,9\n",
    b"item,tag,n\n1,a,1\n1,b,2\n2,a,\n",
    b"Lee: a, b\nRoy: c & d\n",
    *(FRAME.to_json(orient=form).encode() for form in ("split", "columns", "index", "values")),
    b"user,item,rating,date\na,x,1,2024-01-02 03:04 CET\na,x,4,3 May 2021 1:00 Asia/Tokyo\n",
    b"user,item,rating,date\na,x,1,1709251200000\na,x,4,20240301\nb,x,4,45000.5\n",
    b"id\ttitle\tby\n1\tUp\ta\tb\n2\tIt\tc\n3\tZ\td\n",
    b"2 5 6\n1 9\n3 5 7 8\n",
]
PIECES = [
    *(bytes([byte]) for byte in b',;\t| \n\n\r""0#-+.e[\0\xff\xc3\x1f'),
    *(b"::", b"NA", b"inf", b"Total", b"user", b"sep=", b"\xef\xbb\xbf", b"9" * 20, b"\n,,\n"),
    *(b":\n", b"{", b"}", b"]", b"null", b"\\ud800", b"99", b"/", b" stars", b"group", b"Age"),
]
OPTIONS = [{"header": True}, {"header": False}, {"sep": " "}, {"sep": "::"}, {"encoding": "utf-16"}]
RATING_OPTIONS = [{"layout": "wide"}, {"layout": "long"}, {"decimal": ","}, {"user": 1}]
RATING_OPTIONS += [{"missing": [0, "no"]}, {"time": -1}, {"skip_columns": 1}, {"repeats": "mean"}]


def damage(data, rng):
    for _ in range(rng.randint(1, 5)):
        at = rng.randint(0, len(data))
        piece = rng.choice([b"", rng.randbytes(1), *rng.choices(PIECES, k=5)])
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 1, 3, 9, 999]) :]
    return data


def outcome(reader, data, **options):
    try:
        return reader(io.BytesIO(data), **options)
    except ScmcError as error:
        message = str(error)
    except Exception as error:
        raise AssertionError(f"{reader.__name__}({data!r}, {options})") from error
    assert message.isprintable()
    assert len(message) < 2000
    return None


def fuzz(seed, rounds):
    rng = random.Random(seed)
    for _ in range(rounds):
        data = damage(rng.choice(TEXTS), rng)
        options = rng.choice(OPTIONS) if rng.random() < 0.3 else {}
        more = rng.choice(RATING_OPTIONS) if rng.random() < 0.3 else {}
        outcome(read_ratings, data, **options, **more)
        known = rng.choice([None, ["a", "b", 1, 2]])
        outcome(read_features, data, **options, known_ids=known)
        outcome(read_households, data, **options, known_ids=known)
        outcome(read_groups, data, **options, bundles=rng.random() < 0.2)
        outcome(lambda file: split_ids(file.read().decode(errors="surrogateescape")), data)


def test_damaged_text_ends_in_a_result_or_our_error():
    fuzz(seed=0, rounds=45)


def test_damaged_containers_end_in_a_result_or_our_error():
    pytest.importorskip("openpyxl")
    rng, book = random.Random(0), io.BytesIO()
    FRAME.to_excel(book)
    for whole in (book.getvalue(), FRAME.to_parquet(), gzip.compress(TEXTS[0], mtime=0)):
        for _ in range(12):
            data = bytearray(whole)
            data[rng.randrange(len(data))] = rng.randrange(256)
            outcome(read_ratings, bytes(data))
            outcome(read_features, damage(whole, rng))


def compare_ways(seed, rounds, monkeypatch):
    rng = random.Random(seed)
    for _ in range(rounds):
        data = damage(rng.choice(TEXTS[:5]), rng)
        fast = outcome(read_ratings, data)
        with monkeypatch.context() as patch:
            patch.setattr(long, "regular_columns", lambda *_: None)
            general = outcome(read_ratings, data)
        assert (fast and as_dict(fast)) == (general and as_dict(general)), data


def test_the_fast_way_agrees_with_the_general_one(monkeypatch):
    compare_ways(0, 35, monkeypatch)
