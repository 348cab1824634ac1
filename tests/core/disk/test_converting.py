import gzip
import json
import os
import signal
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_torch import InputError, Ratings, ReadError, ScmcWarning, read_ratings, simulate
from scmc_torch.data import blocks
from scmc_torch.data.repeats import REPEAT_RULES
from scmc_torch.reading.disk import convert_ratings, converting
from scmc_trainers import fit
from scmc_trainers.cli import main
from tests.simulated_windows import strict_files


@pytest.fixture(autouse=True)
def small_buckets(monkeypatch, tmp_path):
    monkeypatch.setattr(converting, "BUCKET", 50)
    monkeypatch.chdir(tmp_path)


def table(n=300, repeats=False):
    random = np.random.default_rng(0)
    cells = random.choice(40 * 12, n, replace=repeats)
    stars = random.integers(1, 6, n).astype(float)
    columns = {"user": cells // 12 * 7, "item": cells % 12, "rating": stars}
    return pd.DataFrame(columns | {"timestamp": 10**9 + random.integers(0, 4, n)})


def write_parts(frame, kind="parquet", folder="parts", n_parts=3):
    """As Spark does: with a part that has no rows, checksums and a marker."""
    folder = Path(folder)
    folder.mkdir(parents=True)
    edges = [0, *np.linspace(0, len(frame), n_parts + 1).astype(int)]
    for number, (start, stop) in enumerate(pairwise(edges)):
        path, rows = folder / f"part-{4 * number}.{kind}", frame.iloc[start:stop]
        if kind == "parquet":
            rows.to_parquet(path, index=False)
        else:
            rows.to_csv(path, index=False, header=kind != "txt")
        (folder / f".{path.name}.crc").write_bytes(b"crc\0")
    (folder / "_SUCCESS").touch()


def assert_same(found, expected):
    assert isinstance(found, Ratings)
    assert (found.user_ids, found.item_ids) == (expected.user_ids, expected.item_ids)
    assert (found.scale, found.n_repeated) == (expected.scale, expected.n_repeated)
    for name in ("keys", "rows", "cols", "values", "times"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["parquet", "csv", "csv.gz", "txt"])
def test_parts_give_what_the_whole_table_gives(kind):
    write_parts(table(), kind)
    expected = Ratings.from_frame(table())
    assert_same(convert_ratings("parts", "stored"), expected)
    assert_same(read_ratings("stored"), expected)
    assert_same(read_ratings("parts"), expected)
    assert_same(read_ratings("stored").T, expected.T)
    assert sorted(os.listdir()) == ["parts", "stored"]


@pytest.mark.parametrize("rule", REPEAT_RULES)
def test_repeats_are_settled_across_parts(rule):
    write_parts(table(repeats=True))
    with pytest.warns(ScmcWarning) as whole:
        expected = Ratings.from_frame(table(repeats=True), repeats=rule)
    with pytest.warns(ScmcWarning) as in_parts:
        assert_same(convert_ratings("parts", "stored", repeats=rule), expected)
    assert [str(one.message).split(";")[0] for one in in_parts] == [
        str(whole[0].message).split(";")[0]
    ]


def test_ids_that_are_numbers_in_one_part_and_text_in_another():
    frame = table().astype({"user": str})
    frame.loc[297:, "user"] = ["007", "Zoë", "NA"]
    write_parts(frame, "csv")
    assert_same(convert_ratings("parts", "stored"), Ratings.from_frame(frame))


@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("key", ["item", "rating", "date", "country"])
def test_folders_give_back_the_column_that_they_took(key, kind):
    frame = table(60).drop(columns="timestamp")
    frame["item"] = frame["item"].map(lambda item: f"Up {item % 3}/3")
    frame["date"] = np.resize(["2024-01-31", "2024-02-01"], 60)
    frame = frame.assign(country="NO").drop_duplicates(["user", "item"])
    for value, rows in frame.groupby(key):
        folder = f"parts/{key}={str(value).replace('/', '%2F')}"
        write_parts(rows.drop(columns=key), kind, folder, n_parts=1)
    assert_same(convert_ratings("parts", "stored"), Ratings.from_frame(frame))


def test_the_ratings_are_mapped_and_options_still_apply():
    write_parts(table())
    ratings = convert_ratings("parts", "stored", scale=(0, 5))
    if sys.platform == "linux":
        maps = Path("/proc/self/maps").read_text().splitlines()
        starts = [int(line.partition("-")[0], 16) for line in maps if "scmc-values" in line]
        assert ratings.values.data_ptr() in starts
    ratings.values.zero_()  # which must not reach the file
    features = pd.DataFrame({"age": range(14)})
    order = list(range(13, -1, -1))
    options = {"time": False, "item_ids": order, "item_features": features}
    again = read_ratings("stored", **options)
    assert_same(again, Ratings.from_frame(table(), scale=(0, 5), **options))
    assert again.item_features["age"].iloc[-2] == 1
    with pytest.warns(ScmcWarning, match="converted already.*missing"):
        read_ratings("stored", missing=1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part-5.csv", b"user,item,rating\n1,2,3\n1,3,lots\n2,2,1", r"part-5.csv, line 3.*lots"),
        ("part-5.csv", b"1,2,3\n1,3,4\n", r"part-5.csv has its users in column 0.*part-4.csv"),
        ("part-5.parquet", table().to_parquet()[:-9], "part-5.parquet is a damaged Parquet"),
        ("part-5.csv.gz", gzip.compress(b"user,item,rating\n" * 9)[:-9], "unpack.*part-5"),
        ("part-5.parquet", b"", "part-5.parquet is empty"),
        ("part-5.csv", b"AccessDenied", "part-5.csv"),
        ("rating=3/part-0.csv", b"1,2\n1,3\n", "part-0.csv needs a header"),
        ("_delta_log/0.json", b"{}", "Delta table"),
    ],
    ids=["cell", "header", "parquet", "gzip", "no bytes", "one line", "no header", "delta"],
)
def test_a_bad_part_is_named_and_nothing_is_left(name, content, message):
    write_parts(table(), "csv")
    Path("parts", name).parent.mkdir(exist_ok=True)
    Path("parts", name).write_bytes(content)
    with pytest.raises(ReadError, match=message):
        convert_ratings("parts", "stored")
    assert os.listdir() == ["parts"]


def test_positions_read_parts_of_which_only_the_first_has_a_header():
    write_parts(table().iloc[100:], "txt")
    table().iloc[:100].to_csv("parts/first.csv", index=False)
    found = convert_ratings("parts", "stored", user=0, item=1, rating=2)
    assert_same(found, Ratings.from_frame(table()))


@pytest.mark.parametrize("exists", [False, True], ids=["new", "empty"])
def test_a_conversion_keeps_to_the_rules_of_windows(exists):
    write_parts(table())
    if exists:
        Path("stored").mkdir()
    with strict_files():
        assert_same(convert_ratings("parts", "stored"), read_ratings("parts"))
    assert sorted(os.listdir()) == ["parts", "stored"]
    assert all(path.is_file() for path in Path("stored").iterdir())


def test_an_empty_folder_is_filled_and_not_replaced(monkeypatch):
    write_parts(table())
    Path("stored").mkdir()
    monkeypatch.chdir("stored")
    assert len(convert_ratings("../parts", ".")) == len(read_ratings(".")) == 300


def test_a_failure_leaves_an_empty_folder_as_it_was():
    write_parts(table(), "csv")
    Path("parts", "part-5.csv").write_text("AccessDenied")
    Path("stored").mkdir()
    with pytest.raises(ReadError):
        convert_ratings("parts", "stored")
    assert os.listdir("stored") == []


@pytest.mark.parametrize("exists", [False, True], ids=["new", "empty"])
def test_a_result_that_cannot_be_put_in_place_is_kept(exists, monkeypatch):
    finish = converting.finish

    def finish_and_obstruct(*arguments, **keywords):
        finish(*arguments, **keywords)
        Path("stored", "scmc-ratings.json").mkdir(parents=True)

    write_parts(table())
    if exists:
        Path("stored").mkdir()
    monkeypatch.setattr(converting, "finish", finish_and_obstruct)
    with pytest.raises(InputError, match="conversion is complete") as refusal:
        convert_ratings("parts", "stored")
    [kept] = Path().rglob("stored.unfinished-*")
    assert kept.name in str(refusal.value)
    assert_same(read_ratings(kept), Ratings.from_frame(table()))


def test_nothing_is_overwritten():
    write_parts(table())
    convert_ratings("parts", "stored")
    for target, message in (("stored", "exists already"), ("parts/in", "among the parts")):
        with pytest.raises(InputError, match=message):
            convert_ratings("parts", target)
    assert len(read_ratings("stored")) == 300


def test_a_full_disk_leaves_nothing():
    resource = pytest.importorskip("resource")
    write_parts(table())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write stored"):
            convert_ratings("parts", "stored")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir() == ["parts"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("stage", ["append_entries", "finish"])
def test_a_killed_conversion_does_not_look_complete(stage, monkeypatch):
    def die(*arguments, **keywords):
        os.kill(os.getpid(), signal.SIGKILL)

    write_parts(table())
    entries = list(converting.read_parts(Path("parts"), {}, converting.Record()))
    if not (child := os.fork()):
        try:
            monkeypatch.setattr(converting, "read_parts", lambda *_: entries)  # no threads
            monkeypatch.setattr(converting, stage, die)
            convert_ratings("parts", "stored")
        finally:
            os._exit(1)
    assert os.WTERMSIG(os.waitpid(child, 0)[1]) == signal.SIGKILL
    assert not Path("stored").exists()
    with pytest.raises(ReadError, match="did not finish"):
        read_ratings(next(Path().glob("stored.unfinished-*")))
    assert len(convert_ratings("parts", "stored")) == 300


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("scmc-rows.bin", lambda data: data[:-8], "does not hold 300"),
        ("scmc-rows.bin", lambda data: bytes(len(data)), "out of order"),
        ("scmc-cols.bin", lambda data: data[:-2] + b"\1\0", "outside the matrix"),
        ("users.parquet", lambda data: data[:20], "damaged"),
        ("scmc-ratings.json", lambda data: data[:20], "damaged"),
        ("scmc-ratings.json", lambda _: json.dumps({"version": 2}).encode(), "newer release"),
    ],
)
def test_a_damaged_folder_is_refused(name, spoil, message):
    write_parts(table(), n_parts=1)
    convert_ratings("parts", "stored")
    Path("stored", name).write_bytes(spoil(Path("stored", name).read_bytes()))
    with pytest.raises(ReadError, match=message):
        read_ratings("stored")


def test_the_command_line_converts_and_inspects(capsys):
    write_parts(table(), "csv")
    assert main(["convert", "parts", "-o", "stored", "--time", "none"]) == 0
    assert main(["inspect", "stored", "--format", "json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["ratings"], report["reading"]["parts"]) == (300, 4)
    assert read_ratings("stored").times is None
    assert main(["convert", "parts", "-o", "stored"]) == 1


@pytest.mark.parametrize("rule", ["adaptive", "scaled"])
def test_a_fit_on_disk_copies_no_column_and_answers_as_in_memory(rule, monkeypatch):
    monkeypatch.setattr(converting, "BUCKET", 1000)
    in_memory = Ratings.from_frame(simulate(100, 40, 2000, seed=0).ratings.to_frame())
    write_parts(in_memory.to_frame())
    settings = {"group_size": 2, "rule": rule, "seed": 0, "options": {"max_epochs": 1}}
    expected = fit(in_memory, **settings).recommend([0, 1])
    monkeypatch.setattr(blocks, "BLOCK", 304)
    predictor = fit(convert_ratings("parts", "stored"), **settings)
    pd.testing.assert_frame_equal(predictor.recommend([0, 1]), expected, atol=1e-5)
    assert vars(predictor.split.train).keys().isdisjoint({"rows", "cols", "values"})
