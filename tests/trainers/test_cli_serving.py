"""The commands for known groups, titles, later ratings and other systems' predictions."""

import io
import json
import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import scmc_torch
import scmc_trainers
from scmc_torch import conformalize_predictions, load, read_predictions, read_ratings, simulate
from scmc_trainers import fit
from scmc_trainers.cli import main
from tests.interface.pinning import flags

GROUPS = {"=Lee": [0, 1], "\x1b[31mRoy": [2, 3, 4], "Zoë, B": [5, 6]}
TITLES = {item: f"Film {item}" for item in range(60)}
TITLES |= {1: "Matrix, The", 2: "=Up", 3: "Heat", 4: "Heat"}
UNSEEN = [1, 2, 3]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    simulation = simulate(400, 60, 9000, seed=0)
    frame = simulation.ratings.to_frame().sample(frac=1, random_state=0)
    frame = frame[~((frame.user < 7) & frame.item.isin(UNSEEN))]
    frame["time"] = range(len(frame))
    old, new = frame[:-2000], frame[-2000:]
    everything = torch.cartesian_prod(torch.arange(400), torch.arange(60))
    noise = torch.randn(len(everything), generator=torch.Generator().manual_seed(0))
    predictions = pd.DataFrame(everything.numpy(), columns=["user", "item"])
    predictions["prediction"] = (simulation.truth(*everything.T) + noise).numpy()
    predictions = predictions.merge(new, how="left").drop(columns="time")
    members = [(name, user) for name, users in GROUPS.items() for user in users]
    files = {
        "old": old,
        "new": new,
        "drifted": new.assign(rating=new.rating.min() + new.rating.max() - new.rating),
        "predictions": predictions[(predictions.item < 40) | predictions.rating.notna()],
        "titles": pd.DataFrame(TITLES.items(), columns=["item", "title"]),
        "groups": pd.DataFrame(members, columns=["group", "user"]),
        "newcomer": pd.DataFrame({"user": "ann", "item": [10, 11, 99], "rating": 3.0}),
    }
    for name, table in files.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    line = "fit {0}/old.csv -k 3 -o {0}/m --seed 0 --groups {0}/groups.csv"
    assert main(f"{line} --item-features {{0}}/titles.csv".format(folder).split()) == 0
    return folder


@pytest.fixture(scope="module")
def predictor(folder):
    return load(folder / "m")


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        capsys.readouterr()
        found = main(shlex.split(line))
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return run


def records(output):
    return json.loads(output.out)


def test_every_flag_that_a_message_names_exists():
    known = {flag for command in flags().values() for flag in command}
    for package in (scmc_torch, scmc_trainers):
        for path in Path(package.__path__[0]).rglob("*.py"):
            named = re.findall(r"(?<=[ (])--[a-z][a-z-]*[a-z](?![\w{-])", path.read_text("utf-8"))
            assert set(named) - {"--help"} <= known, path


def test_a_ranking_takes_names_and_carries_its_guarantee(run, predictor):
    options = {"at_least": 3, "rank_by": "chance", "include_rated": True, "exclude": [1, 7, 8]}
    expected = predictor.recalibrate(selection_bias=2).recommend([5, 6], 4, **options)
    line = "recommend m --group 'Zoë, B' --top 4 --at-least 3 --rank-by chance --include-rated "
    line += "--exclude 'Matrix, The' --exclude '7,film 8' --selection-bias 2 --format json"
    output = run(line)
    assert records(output) == expected.to_dict("records")
    assert expected.attrs["note"] in output.err
    assert records(run(f"{line} --with-guarantee")) == {
        "results": records(output),
        "guarantee": expected.attrs["guarantee"],
        "note": expected.attrs["note"],
    }


def test_many_groups_keep_their_names_as_text(run, predictor):
    rows = records(run("recommend m --groups groups.csv --top 2 --format json"))
    for name, members in GROUPS.items():
        items = [row["item"] for row in rows if row["group"] == name]
        assert items == predictor.recommend(members, 2).item.tolist()
    assert "\n'=Lee," in run("recommend m --groups groups.csv --format csv").out
    assert r"\x1b[31mRoy" in run("recommend m --groups groups.csv").out


def test_a_terminal_gets_the_gist_on_a_line_of_its_own(run, predictor, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "70")
    _, gist, *rest = run("recommend m --users 7,8").err.splitlines()
    assert re.fullmatch(r"Expect [^.]*9 in 10[^.]*\.", gist)
    assert max(map(len, rest)) <= 70
    assert " ".join([gist, *rest]).split() == predictor.recommend([7, 8]).attrs["note"].split()


def test_each_group_has_its_own_exclusions_and_candidates(run, folder, predictor):
    line = "recommend m --groups groups.csv --top 2 --format"
    (folder / "sent.csv").write_text(run(f"{line} csv").out, encoding="utf-8")
    sent = {name: predictor.recommend(members, 2).item for name, members in GROUPS.items()}
    expected = predictor.recommend_many(GROUPS, 2, exclude=sent)
    rows = records(run(f"{line} json --own-exclude sent.csv"))
    assert [row["item"] for row in rows] == expected.item.tolist()

    (folder / "own.csv").write_text('Group,Item\n=Lee,"Matrix, The"\nLeo,2\n')
    output = run(f"{line} json --own-candidates own.csv")
    assert [row["item"] for row in records(output) if row["group"] == "=Lee"] == [1]
    assert "not in --groups: 1 in all, such as 'Leo'" in output.err
    (folder / "none.csv").write_text("group,item\n")
    assert run(f"{line} csv --own-exclude none.csv").out == run(f"{line} csv").out


def test_select_writes_the_list_of_python_and_keeps_text_as_text(run, folder, predictor):
    expected = predictor.select(GROUPS, None, 3, hit_rate=0.6, strategy="average")
    line = "select m --groups groups.csv --at-least 3 --hit-rate 0.6 --strategy average"
    output = run(f"{line} -o list.csv --plot list.svg")
    assert (output.out, expected.attrs["note"] in output.err) == ("", True)
    assert (folder / "list.csv").read_bytes().decode() == run(f"{line} --format csv").out
    frame = pd.read_csv("list.csv")
    assert list(frame) == ["group", "item", "title", "center", "chance", "p_value"]
    names = ["'=Lee", *list(GROUPS)[1:]]
    assert frame.group.tolist() == [names[group] for group in expected.group]
    assert frame.item.tolist() == expected.item.tolist() != []
    assert f"this list: {len(expected)} at 60%" in (folder / "list.svg").read_text()
    report = records(run(f"{line} --format json --with-guarantee"))
    assert report["curve"] == expected.attrs["curve"]

    one = predictor.select([[7]], at_most=5, limit=2)
    rows = records(run("select m --users 7 --at-most 5 --limit 2 --format json"))
    assert rows == one.drop(columns=["query", "group"]).to_dict("records") != []


def test_select_takes_queries_and_says_what_an_empty_list_could_reach(run, predictor):
    new = pd.read_csv("new.csv")
    expected = predictor.select(new[["user"]].to_numpy(), new.item, 3)
    rows = records(run("select m --queries new.csv --at-least 3 --format json"))
    assert [row["query"] for row in rows] == expected["query"].tolist() != []
    assert [row["users"] for row in rows] == [[new.user[at]] for at in expected["query"]]

    reachable = predictor.select(GROUPS, None, 3, hit_rate=0.999).attrs["reachable"]
    output = run("select m --groups groups.csv --at-least 3 --hit-rate 0.999 --format csv")
    assert output.out.count("\n") == 1
    assert f"could be reached is {reachable:.0%}" in output.err


def test_a_name_is_found_in_an_ascii_locale(run):
    undecoded = "Zoë, B".encode().decode("ascii", "surrogateescape")
    assert run(f"recommend m --group '{undecoded}'").out == run("recommend m --users 5,6").out


def test_a_bad_group_is_named_or_marked(run, folder):
    (folder / "some.csv").write_text("group,users\nA,7;8\nB,7;nobody\nC,7;8;9;10\n")
    assert "first bad group is 'B'" in run("recommend m --groups some.csv", status=1).err
    output = run("recommend m --groups some.csv --top 1 --mark-bad --format json")
    problems = {row["group"]: row["problem"] for row in records(output)}
    assert problems == {"A": "", "B": "unknown user", "C": "too large"}
    assert "2 of 3 groups have no pick" in output.err
    assert len(records(run("recommend m --groups some.csv --group C -k 4 --format json")))


def test_predict_takes_a_title_and_gives_the_chance(run, predictor):
    output = run("predict m --group =Lee --item 'matrix, the' --at-least 3 --format csv")
    frame = pd.read_csv(io.StringIO(output.out))
    region = predictor.predict([0, 1], 1)
    assert list(frame) == [*region.to_frame(), "chance", "title"]
    assert frame.lower.tolist() == pytest.approx(region.lower[0].tolist())
    assert frame.chance.tolist() == pytest.approx([predictor.chance([0, 1], 1, 3).item()] * 2)
    assert set(frame.title) == {"Matrix, The"}
    assert region.guarantee in output.err
    output = run("predict m --users 0,1 --item 1 --at-least 3 --chance-of average --format json")
    assert records(output)[0]["chance"] == predictor.chance([0, 1], 1, 3, strategy="average")
    assert "the average is 3 or more" in output.err


def test_a_batch_marks_its_bad_queries(run, folder, predictor):
    rated = pd.read_csv("old.csv").query("user == 0").item.iloc[0]
    (folder / "q.csv").write_text(f"item,users\nJaws,0\n=Up,0\n2,nobody\n{rated},0\n")
    assert "Jaws" in run("predict m --groups q.csv", status=1).err
    output = run("predict m --groups q.csv --mark-bad --at-least 3 --format json --plot q.png")
    rows = records(output)
    assert [row["problem"] for row in rows] == ["unknown item", "", "unknown user", "already rated"]
    assert [row["lower"] for row in rows] == [None, predictor.predict([0], 2).lower, None, None]
    assert "3 of 4 queries" in output.err
    assert "nothing to draw" in run("predict m --users x --item 2 --mark-bad --plot x.png").err
    (own,) = records(run(f"predict m --users 0 --item {rated} --include-rated --format json"))
    assert own["lower"] == own["upper"]


@pytest.mark.parametrize(
    ("flag", "keywords"),
    [
        ("--assigned new.csv", lambda: {"assigned": read_ratings("new.csv")}),
        ("--selection-bias 3", lambda: {"selection_bias": 3}),
        ("--holdout-kind latest", lambda: {"holdout_kind": "latest"}),
    ],
)
def test_fit_is_the_fit_of_python(run, flag, keywords):
    output = run(
        f"fit old.csv -k 2 -o f --model als --seed 0 {flag} --format json --with-guarantee"
    )
    ratings = read_ratings("old.csv")
    expected = fit(ratings, "als", group_size=2, seed=0, progress=False, **keywords())
    region = expected.predict([0, 1], 1)
    assert torch.equal(load("f").predict([0, 1], 1).lower, region.lower)
    assert records(output)["guarantee"] == region.terms.to_dict()


def test_check_fails_on_drift_only_if_asked(run, predictor):
    report = records(run("check m new.csv --fail-on-refit --format json"))
    assert report == predictor.check(read_ratings("new.csv")).to_dict()
    table = pd.read_csv(io.StringIO(run("check m new.csv --picks --top 1 --format csv").out))
    assert set(table["items"]) == {"any", "picks", "place 1"}
    assert "Refit" in run("check m drifted.csv --top 0").err
    assert "coverage" in run("check m drifted.csv --fail-on-refit", status=3).out


def test_update_replaces_a_file_only_with_a_whole_one(run, folder, monkeypatch):
    before = (folder / "m").read_bytes()
    (folder / "more.csv").write_text("item,title\n99,Jaws\n")
    output = run("update m newcomer.csv -o u --titles more.csv --format json")
    assert "New users: 'ann'\nNew items: 99\n" in output.err
    counts = records(output)
    assert [row["after"] - row["before"] for row in counts] == [1, 1, 3]
    assert (folder / "m").read_bytes() == before
    assert "updates since the fit" in run("predict u --users ann,0 --item =Up").err
    assert "Jaws" in run("predict u --users 0 --item 99").out

    updated = (folder / "u").read_bytes()
    run("update u titles.csv", status=1)
    with monkeypatch.context() as patch:
        patch.setattr(scmc_torch.GroupPredictor, "save", lambda _, file: file.write(updated[:-9]))
        run("update u new.csv", status=1)
    assert (folder / "u").read_bytes() == updated
    run("update u new.csv")
    assert "already rated" in run("predict u --groups new.csv", status=1).err


def test_sensitivity(run, folder, predictor):
    output = run("sensitivity m --users 7,8 --biases 1,4 --top 2 --format csv --plot s.svg")
    frame = pd.read_csv(io.StringIO(output.out))
    expected = predictor.sensitivity([7, 8], [1, 4], 2)
    pd.testing.assert_series_equal(frame.lower, expected.lower)
    assert expected.attrs["note"] in output.err
    assert "<svg" in (folder / "s.svg").read_text()


def test_conformalize_saves_a_model_that_needs_nothing_else(run):
    run("conformalize old.csv new.csv predictions.csv -k 2 -o c --seed 0")
    parts = read_predictions("predictions.csv"), read_ratings("old.csv"), read_ratings("new.csv")
    expected = conformalize_predictions(*parts, group_size=2, seed=0).recommend([0, 1], 60)
    rows = records(run("recommend c --users 0,1 --top 60 --format json"))
    assert [row["item"] for row in rows] == expected.item.tolist()
    assert expected.item.max() < 40
    unrated = min(
        {*range(40, 60)}
        - {*pd.concat(map(pd.read_csv, ["old.csv", "new.csv"])).query("user == 0").item}
    )
    assert "no prediction" in run(f"predict c --users 0 --item {unrated}", status=1).err


def test_evaluate_on_the_future(run, folder):
    line = "evaluate old.csv -k 2 --repeats 1 --model als --seed 0 --methods scmc --future user "
    line += "--holdout-kind latest --top 3 --at-least 3 --format json"
    line += " --n-test 300"
    plots = "--reliability-plot r.svg --selection-plot e.svg"
    report = records(run(f"{line} --hit-rate 0.6,0.7 --table all {plots}"))
    assert [row["place"] for row in report["places"]] == [1, 2, 3]
    assert [row["hit_rate"] for row in report["selections"]] == [0.6, 0.7]
    assert "hit rate asked" in (folder / "e.svg").read_text()
    assert report["regions"] == records(run(f"{line} --top 0 --hit-rate none"))
    assert [row["items"] for row in report["picks"]] == ["random", "picks", "first pick"]
    assert {row["at_least"] for row in report["reliability"]} == {3}
    assert "latest" in report["tested_on"]
    assert "<svg" in (folder / "r.svg").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("recommend m --group Lee", "try '=Lee'"),
        ("recommend m --group =Lee --users 1", "not both"),
        ("recommend m --groups groups.csv --users 1", "either --users or --groups"),
        ("recommend m --groups groups.csv --plot x.png", "--group NAME"),
        ("recommend m --users 1 --rank-by chance", "--at-least"),
        ("recommend m --users 1 --with-guarantee", "--format json"),
        ("recommend m --users 1 --selection-bias 0", "positive"),
        ("recommend m --users ann", "scmc update"),
        ("predict m --users 1 --item heat", "2 items have the title"),
        ("predict m --users 1 --item Matrix", "did you mean 'Matrix, The'"),
        ("sensitivity m --users 1 --biases 1,x", "expected numbers"),
        ("fit old.csv -k 2 -o x --groups groups.csv", "--group-size 3"),
        ("fit old.csv -k 2 -o new.csv --assigned new.csv", "also an input"),
        ("fit old.csv -k 2 -o x --time none --holdout-kind latest", "--time"),
        ("update m new.csv -o new.csv", "also an input"),
        ("update new.csv m", "not an scmc model file"),
        ("conformalize old.csv new.csv old.csv -k 2 -o x", "have no prediction"),
        ("conformalize old.csv new.csv new.csv -k 2 -o x", "those very ratings"),
        ("conformalize old.csv new.csv predictions.csv -k 2 -o old.csv", "also an input"),
        ("evaluate old.csv -k 2 --table all --format csv", "one table"),
        ("evaluate old.csv", "--group-size"),
        ("evaluate old.csv -k 2 --hit-rate none --table selections", "no selections"),
        ("evaluate old.csv -k 2 --plot x.png --selection-plot x.png", "file of --plot"),
        ("predict m --users 1 --item 1 --chance-of average", "needs --at-least"),
        ("recommend m --users 1 --own-exclude new.csv", "--groups FILE"),
        ("recommend m --groups groups.csv --own-exclude titles.csv", "group"),
        ("recommend m --groups groups.csv --own-exclude x --exclude 1", "not both"),
        ("select m --users 1 -o x", "--at-least or --at-most"),
        ("select m --at-least 3", "give one of"),
        ("select m --users 1 --at-least 3 --hit-rate 90 -o x", "between 0 and 1"),
        ("select m --users 1 --at-least 3 --hit-rate nan", "between 0 and 1"),
        ("select m --users 1 --at-least 30", "off the scale"),
        ("select m --groups new.csv --at-least 3", "as --queries"),
        ("select m --queries new.csv --at-least 3 --limit 1", "--limit"),
        ("select m --groups groups.csv --at-least 3 -o groups.csv", "also an input"),
        ("select m --users 1 --at-least 3 -o same.svg --plot same.svg", "the file of --output"),
        ("select m --users 1 --at-least 3 -o same.svg --plot ./same.svg", "the file of --output"),
    ],
)
def test_a_mistake_gets_one_line(run, folder, capsys, line, cause):
    assert main(shlex.split(line)) in (1, 2)
    out, err = capsys.readouterr()
    assert not out
    assert len(err.splitlines()) == 1
    assert cause in err
    assert not (folder / "x").exists()
