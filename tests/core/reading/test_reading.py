import bz2
import gzip
import io
import lzma
import os
import sys
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest

from scmc_torch import Ratings, limits
from scmc_torch.errors import InputError, LimitError, ReadError, ScmcWarning
from scmc_torch.reading import read_ratings, regular

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [("José", "Up", 4.5), ("ann", "Good, Bad", 3.0), ("ann", "Up", 1.0)]
FRAME = pd.DataFrame(ROWS, columns=["user", "item", "rating"])
BODY = 'José,Up,4.5\nann,"Good, Bad",3\nann,Up,1\n'
CLEAN = "user,item,rating\n" + BODY


def load(data, **options):
    return read_ratings(io.BytesIO(data.encode() if isinstance(data, str) else data), **options)


def read(data, **options):
    frame = load(data, **options).to_frame().sort_values("user", kind="stable")
    return list(frame.iloc[:, :3].itertuples(index=False, name=None))


def zipped(files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return out.getvalue()


SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "no last line end": CLEAN[:-1],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252")},
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"d/r.csv": CLEAN, "__MACOSX/d/._r.csv": "x", "d/README.txt": "x"}),
    "decimal comma": FRAME.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal comma": FRAME.to_csv(decimal=",", index=False),
    "sep line": "sep=;\n" + FRAME.to_csv(sep=";", index=False),
    "tabs": FRAME.to_csv(sep="\t", index=False, header=False),
    "pipes": FRAME.to_csv(sep="|", index=False),
    "colons": "José::Up::4.5\nann::Good, Bad::3\nann::Up::1",
    "aligned": '  José  Up   4.5\n  ann "Good, Bad"  3 \nann\tUp 1\n',
    "commented header": '# item user rating\nUp José 4.5\n"Good, Bad" ann 3\nUp ann 1\n',
    "spaces and commas": 'José Up 4,5 "a, b"\nann "Good, Bad" 3 "a, b"\nann Up 1,0 "a, b"\n',
    "r row names": '"user" "item" "rating"\n"1" José Up 4.5\n"2" ann "Good, Bad" 3\n"3" ann Up 1',
    "saved index": FRAME.to_csv(),
    "all quoted": FRAME.to_csv(quoting=1),
    "order and case": FRAME.iloc[:, ::-1].rename(columns=str.upper).assign(note="a").to_csv(),
    "stray spaces": 'user , item,rating\n José\xa0, Up , 4.5\nann, "Good, Bad" ,3\nann,Up,1 \n',
    "title": "Film club, March\n,,\nDetails,,Values\n" + CLEAN,
    "title and no header": "Film club 2024\n\n" + BODY,
    "comments": "# Exported: 2024-01-02\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "margin": "".join(f",{line}\n" for line in BODY.splitlines()),
    "units": "user,item,rating\n,,-\n" + BODY,
    "header again": CLEAN.replace("ann,Up", "user,item,rating\nann,Up"),
    "optional remark": 'user,item,rating,note\nJosé,Up,4.5,fun\nann,"Good, Bad",3\nann,Up,1\n',
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "|user|item|rating|\n|-|-|-:|\n|José|Up|4.5|\n|ann|Good, Bad|3|\n|ann|Up|1|\n",
    "number forms": CLEAN.replace("4.5", "４.5").replace(",3", ",+3").replace(",1", ",1E+00"),
    "wide": 'user,Up,"Good, Bad"\nJosé,4.5,\nann,1,3\n',
    "wide, blank corner": ";Up;Good, Bad\nJosé;4,5;NA\nann;1;3\n",
    "wide, short rows": 'Title\n\nName,Up,"Good, Bad"\nJosé,4.5\nann,1,3\n',
    "wide, items down": 'Film,José,ann\nUp,4.5,1\n"Good, Bad",,3\n',
    "wide, ids last": '"Good, Bad",Up,user\n,4.5,José\n3,1,ann\n',
    "wide, from a form": 'Timestamp,Name,Up,"Good, Bad"\n1/2/24,José,4.5,\n1/3/24,ann,1,3\n',
}


@pytest.mark.parametrize("name", SAME)
def test_every_form_gives_the_same_ratings(name):
    assert read(SAME[name]) == ROWS


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("userId,movieId,rating,timestamp\r\n1,2,5,978\r\n", [(1, 2, 5)]),
        ("1::2::5::978", [(1, 2, 5)]),
        ("1 2 3.5", [(1, 2, 3.5)]),
        ("1 2 3,5\n1 3 4,5", [(1, 2, 3.5), (1, 3, 4.5)]),
        ("1\t2\t−9.75", [(1, 2, -9.75)]),
        ("1.0,2.0,3.0", [(1, 2, 3)]),
        ("user,item,4\nann,item,2", [("ann", "item", 2), ("user", "item", 4)]),
        ("user,10,20\n1,3,\n2,,4", [(1, 10, 3), (2, 20, 4)]),
        ("a;x;1,250\na;y;4,5", [("a", "x", 1.25), ("a", "y", 4.5)]),
        ('a,x,"1,250"\na,y,4.5', [("a", "x", 1250), ("a", "y", 4.5)]),
        ("a,x,1.250", [("a", "x", 1.25)]),
        ("user,title,movieId,rating\na,Up,7,1", [("a", 7, 1)]),
        ('a,"Weird Al" Live,1\na,12" mix,2', [("a", '"Weird Al" Live', 1), ("a", '12" mix', 2)]),
        ('a,"two\nlines",1\na,"""x""",2', [("a", '"x"', 2), ("a", "two\nlines", 1)]),
    ],
)
def test_small_cases(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    "ids",
    [
        ["NA", "null", "nan", "None", "N/A", "-"],
        ["007", "7"],
        ["7", "+7", "0x7", "7.0", "7e0", "-0", "0"],
        ["李雷", "Мария", "😀"],
        ["#1", "=1+1", "Total"],
        [2**53, 2**53 + 1, 2**63 - 1, -5],
        [str(10**30), str(10**30 + 1)],
    ],
)
@pytest.mark.parametrize("end", ["", "\n,,\n"])
def test_ids_stay_what_they_were(ids, end):
    text = "user,item,rating\n" + "".join(f"{each},x,{n}\n" for n, each in enumerate(ids)) + end
    assert {user: n for user, _, n in read(text)} == {each: n for n, each in enumerate(ids)}


@pytest.mark.parametrize("late", ["007", "-0", "+7", "0x7", "0X7", "ann", str(2**40), '"07"'])
def test_an_odd_id_far_down_a_column_of_integers(late, monkeypatch):
    monkeypatch.setattr(regular, "_BLOCK", 5000)
    text = "".join(f"{n % 100},{n // 100},3.05\n" for n in range(10_000)) + f"{late},1,2\n"
    ids = load(text).user_ids
    assert set(map(str, ids)) == {*map(str, range(100)), late.strip('"')}


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_text_ids_that_first_appear_in_a_late_block(threads, monkeypatch):
    monkeypatch.setattr(regular, "_BLOCK", 5000)
    monkeypatch.setattr(regular.os, "cpu_count", lambda: threads)
    rows = [(f"u{n // 50}", f"i{n * 7 % 101}", n) for n in range(10_000)]
    assert read("".join("{},{},{}\n".format(*row) for row in rows)) == sorted(rows)


def test_a_file_and_a_frame_agree():
    frame = pd.DataFrame({"user": [10, 9, 10], "item": ["b", "a", "a"], "rating": [1, 2, 3]})
    ours, theirs = load(frame.to_csv()), Ratings.from_frame(frame)
    assert (ours.user_ids, ours.item_ids) == (theirs.user_ids, theirs.item_ids)
    assert ours.keys.equal(theirs.keys)
    assert ours.values.equal(theirs.values)


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("a,x,2\nb,x,1\na,x,5", [("a", "x", 5), ("b", "x", 1)], "1 repeated"),
        ("a,x,2\nb,y,NaN", [("a", "x", 2)], r"line 2 \('b,y,NaN'\): skipped 1"),
        (CLEAN + "Total,,8.5\n", ROWS, "line 5.*totals"),
        (CLEAN.replace("rating", "liking"), ROWS, "took 'liking' as the rating"),
        (FRAME.to_csv(header=False), ROWS, "row numbers"),
        ("Ann,x,1\nann,x,2", [("Ann", "x", 1), ("ann", "x", 2)], "'Ann' and 'ann' look alike"),
        ("1.23457E+11,x,1", [("1.23457E+11", "x", 1)], "spreadsheet"),
        ("1,2,964982703,4", [(1, 2, 964982703)], "timestamps"),
        ("user,x,y,Mean\na,1,3,2", [("a", "x", 1), ("a", "y", 3)], "skipped column 'Mean'"),
        ("Micha³a,x,1".encode("cp1252"), [("Micha³a", "x", 1)], "read as cp1252"),
    ],
)
def test_a_judgement_is_announced(text, expected, message):
    with pytest.warns(ScmcWarning, match=message):
        assert read(text) == expected


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1\t2\t\t4", r"line 1 \('1\\t2\\t\\t4'\): the rating is blank"),
        ("1\t1\t3\t4\n1\t2\t\t4", r"line 2 \('1\\t2\\t\\t4'\): the rating is blank"),
        ("1,2,five", "line 1.*'five' is not a finite number"),
        ("ann,Up,five\nben,Up,3", "line 1.*'five' is not a number"),
        (CLEAN + "\nben,Up,five", "line 6.*'five' is not a finite number"),
        (CLEAN + "ben,Up,inf", "line 5.*'inf' is not a finite number"),
        (CLEAN + "ben,Up,1e999", "line 5.*'1e999'"),
        (CLEAN + "ben,Up,4²", "line 5.*'4²'"),
        (CLEAN + 'ben,"a\nb",1\nben,Up,x', "line 7.*'x'"),
        (CLEAN + ",Up,1", "line 5.*user id is blank"),
        (CLEAN + "ben,Up,4,5", "line 5.*expected 3 cells but found 4"),
        ("1,2,3,964982703\n1,4,964982703", "line 2.*expected 4 cells but found 3"),
        (CLEAN + 'ben,"Up,1\n', "line 5.*never closed"),
        (CLEAN + 'ben,"Up,1\nben,12",2\n', "line 5.*runs on"),
        ("a;x;1,250", "'1,250' could have.*--decimal"),
        ("a,b,c\nann,Up,1\nann,It,2", "no user or item or rating column.*--user-column"),
        ("user,item,timestamp\n1,2,3", "no rating column"),
        ("user,item,rating,Rating\n1,2,3,4", "could be any of.*--rating-column"),
        ("1,2,3,4,5\n2,3,4,5,1", "ambiguous.*--layout wide"),
        ("user,x,y,z\na,1,2,3\nb,2,bad,4\nc,1,1,1", "line 3.*column 'y'.*'bad'"),
        ("1~2~3", "--sep"),
        (",0,1,2\n0,7,8,1\n1,7,9,2", "may be long.*--layout wide"),
        ("1,2," + "1" * 10**5 + "x", "not a finite number"),
        ("user,item,rating\n", "no row below"),
        (" \n\n", "empty"),
        (CLEAN.replace("José", "Мария").encode("cp1251"), "line 2.*--encoding"),
        (CLEAN.encode() + b"Zo\xeb,Up,1", "line 5.*not utf-8.*--encoding"),
        (CLEAN.encode("utf-16")[:-1], "not utf-16"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot unpack"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "2 files.*'a.csv', 'b.csv'"),
        (np.random.default_rng(0).bytes(2000), "binary"),
        ('{\n"a": 1,\n"b": 2}', "JSON of another shape"),
        (b"\x80\x04cos\nsystem\n", "pickle"),
        ("%%MatrixMarket matrix coordinate\n3 3 1\n1 1 5", "Matrix Market"),
    ],
    ids=lambda value: ascii(value)[-25:],
)
def test_a_bad_file_is_refused_with_the_cause(data, message):
    with pytest.raises(ReadError, match=message) as caught:
        load(data)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("data", "options", "expected"),
    [
        ("a;x;1,250", {"decimal": ","}, [("a", "x", 1.25)]),
        ("a;x;1,250", {"decimal": "."}, [("a", "x", 1250)]),
        ("a;x;1.250", {"decimal": ","}, [("a", "x", 1250)]),
        ("1~2~3", {"sep": "~"}, [(1, 2, 3)]),
        ("1\t2\t3", {"sep": r"\t"}, [(1, 2, 3)]),
        ("Мария,x,1".encode("cp1251"), {"encoding": "cp1251"}, [("Мария", "x", 1)]),
        ("Notes\nc,b,a\n1,2,3", {"user": "a", "item": "B", "rating": "c"}, [(3, 2, 1)]),
        ("c,b,a\n1,2,3", {"user": 2, "item": "1", "rating": 0}, [(3, 2, 1)]),
        ("1,2,3,4", {"item": "0", "user": 1, "rating": -1}, [(2, 1, 4)]),
        ("a,x,1\nb,y,", {"skip_blank": True}, [("a", "x", 1)]),
        ("user,Score,Film\na,1,2", {"layout": "wide"}, [("a", "Film", 2), ("a", "Score", 1)]),
        (",1\n2,", {"layout": "wide", "header": False}, [(0, 1, 1), (1, 0, 2)]),
        ("1,NA\nNA,2", {"layout": "wide", "header": False}, [(0, 0, 1), (1, 1, 2)]),
        ("a,1,\nb,,2", {"layout": "wide", "header": False}, [("a", 0, 1), ("b", 1, 2)]),
    ],
)
def test_an_option_settles_it(data, options, expected):
    assert read(data, **options) == expected


@pytest.mark.parametrize(
    "options",
    [{"sep": ""}, {"decimal": ";"}, {"encoding": "x"}, {"encoding": "zlib"}, {"header": 0}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        load(CLEAN, **options)


def test_paths_and_streams(tmp_path):
    (tmp_path / "r.CSV.gz").write_text(CLEAN, "utf-8")  # the extension is not believed
    assert len(read_ratings(tmp_path / "r.CSV.gz")) == len(read_ratings(io.StringIO(CLEAN))) == 3
    (tmp_path / "empty").mkdir()
    bad = {tmp_path / "x": "no file", tmp_path / "empty": "without any parts", "\0": "read"}
    for path, message in bad.items():
        with pytest.raises(ReadError, match=message):
            read_ratings(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert len(read_ratings(pipe)) == 3


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index(["user", "item"]),
        FRAME.astype(str),
        FRAME.pivot(index="user", columns="item", values="rating"),
    ],
)
def test_parquet(frame):
    assert read(frame.to_parquet()) == ROWS


def test_a_gap_among_whole_ratings_in_parquet():
    frame = pd.DataFrame({"user": ["a", None], "item": 1, "rating": [4, None]}, dtype=object)
    with pytest.warns(ScmcWarning, match="row 2: skipped 1"):
        assert read(frame.to_parquet()) == [("a", 1, 4)]


def test_excel():
    pytest.importorskip("openpyxl")
    out = io.BytesIO()
    with pd.ExcelWriter(out) as book:
        pd.DataFrame({"Read me": ["Our ratings"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="March", startrow=2, startcol=1)
        FRAME.assign(user=[7, "007", 7], item=1.0).head(2).to_excel(book, sheet_name="April")
    with pytest.warns(ScmcWarning, match="'March', 'April'.*--sheet"):
        assert read(out.getvalue()) == ROWS
    assert read(out.getvalue(), sheet="april") == [("007", 1, 3), ("7", 1, 4.5)]
    assert read(out.getvalue(), sheet="1") == ROWS
    with pytest.raises(ReadError, match="no sheet 'May'"):
        load(out.getvalue(), sheet="May")


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ReadError, match=r"pip install 'scmc-torch\[excel\]'"):
        load(zipped({"xl/workbook.xml": ""}))


def test_an_endless_line_is_refused_early():
    class Endless:
        served = 0

        def read(self, size):
            self.served += size
            return b"a" * size

    with pytest.raises(LimitError, match="line 1: a line is limited"):
        read_ratings(stream := Endless())
    assert stream.served < 2 * limits.MAX_LINE_BYTES


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a": data})])
def test_a_bomb_is_refused(pack, monkeypatch):
    monkeypatch.setattr(limits, "SMALL_FILE_BYTES", 2**16)
    with pytest.raises(LimitError, match="200 times its size"):
        load(pack(b"1,2,3\n" * 10**6))


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_LINE_BYTES", 17), ("MAX_UNPACKED_BYTES", 40), ("MAX_COLUMNS", 2)]
)
def test_limits(limit, value, monkeypatch):
    monkeypatch.setattr(limits, limit, value - 1)
    with pytest.raises(LimitError):
        load(CLEAN)


def test_a_huge_wide_table_is_refused():
    ids = list(map(str, range(20_000)))
    with pytest.raises(LimitError, match="wide table"):
        load("user," + ",".join(ids) + "\n" + ",1\n".join(ids), layout="wide")
