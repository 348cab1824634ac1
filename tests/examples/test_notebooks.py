import json
import os
import re
from pathlib import Path

import pytest

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "notebooks"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
PATH = re.compile(r"(?<![\w<.:/])/[\w.-]+/[\w.-]+|[A-Z]:\\|site-packages")


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def texts(notebook):
    for cell in code_cells(notebook):
        for output in cell.outputs:
            yield output.get("text", "")
            yield from (v for kind, v in output.get("data", {}).items() if kind.startswith("text/"))


def check_outputs(notebook):
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        assert output.output_type != "error"
        assert output.get("name") != "stderr", output.text
    plotting = [cell for cell in cells if re.search(r"\bplot(_\w+)?\(", cell.source)]
    assert plotting
    assert all("image/png" in cell.outputs[-1].data for cell in plotting)
    for text in texts(notebook):
        assert not PATH.search(text), text
        assert not re.search(r"\r|\x1b|it/s", text), text


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a notebook in an empty folder, and give the value of an expression in its namespace.

    One kernel serves them all, since importing takes seconds. Its names are cleared in between.
    """
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_core.utils import run_sync

    folder = tmp_path_factory.mktemp("empty")
    environment = os.environ | {"IPYTHONDIR": str(tmp_path_factory.mktemp("ipython"))}
    environment.pop("MPLBACKEND", None)  # another backend would show no pictures
    if environment.get("SCMC_DATA_DIR"):
        environment["SCMC_DATA_DIR"] = os.path.abspath(environment["SCMC_DATA_DIR"])
    # With no folders to search, "python3" can only be this interpreter.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))

    def execute(notebook):
        client = nbclient.NotebookClient(notebook, km=manager, timeout=600)
        try:
            client.execute(cwd=str(folder), env=environment)
        finally:
            client.kc.stop_channels()

    def run(name, expression):
        notebook = read(name)
        probe = f"import json; print(json.dumps({expression}))"
        notebook.cells[0] = nbformat.v4.new_code_cell("%reset -f")  # in place of the title
        notebook.cells.append(nbformat.v4.new_code_cell(probe))
        execute(notebook)
        answer = "".join(output.text for output in notebook.cells.pop().outputs)
        check_outputs(notebook)
        assert not list(folder.iterdir())
        return json.loads(answer)

    yield run
    if manager.has_kernel:
        run_sync(manager.shutdown_kernel)(now=True)


def near_target(coverages):
    # One fit's coverage has a standard error of about 0.01.
    return coverages == pytest.approx([0.9] * len(coverages), abs=0.035)


def test_every_notebook_is_run_below():
    assert NAMES == ["1-tour", "2-deep-recommender", "3-your-own-module"]


@pytest.mark.parametrize("name", NAMES)
def test_committed_outputs_are_complete_and_clean(name):
    notebook = read(name)
    nbformat.validate(notebook)
    check_outputs(notebook)


@pytest.mark.parametrize("name", ["1-tour", "2-deep-recommender", "3-your-own-module"])
def test_the_first_cell_installs_a_copy_or_says_what_to_do(name, tmp_path, monkeypatch):
    def installed_from(folder):
        monkeypatch.chdir(folder)
        scope = {"find_spec": lambda name: None}
        source = code_cells(read(name))[0].source.replace("from importlib.util import", "#")
        exec(source.replace("%pip install -q ", "target = f"), scope)
        return Path(scope["target"])

    assert installed_from(FOLDER) == FOLDER.parents[1]
    with pytest.raises(RuntimeError, match="upload"):
        installed_from(tmp_path)
    (wheel := tmp_path / "scmc_torch-0.1.0-py3-none-any.whl").touch()
    assert installed_from(tmp_path) == wheel.resolve()


def test_no_table_of_movielens_users_is_committed():
    assert not any("<th>user</th>" in text for text in texts(read("2-deep-recommender")))


def test_tour(run):
    coverages, picks, largest = run(
        "1-tour",
        "[summaries.coverage.tolist(), "
        "picks_table(results).groupby('items')[['coverage', 'lower']].mean().to_dict(), "
        "results.query('group_size == 6').set_index('method').to_dict()]",
    )
    assert near_target([*coverages, largest["coverage"]["scmc"]])
    # A bound that its chance does not support is lowered, so on stars picks cover more than asked.
    assert 0.9 <= picks["coverage"]["picks"] < 0.98
    assert picks["lower"]["picks"] > picks["lower"]["random"] + 0.5
    assert largest["coverage"]["unadjusted"] < 0.7
    assert largest["width"]["unadjusted"] < largest["width"]["scmc"] < 3.6


def test_deep_recommender(run, data_dir):
    if not any(data_dir.glob("ml-100k*")):
        pytest.skip("SCMC_DATA_DIR holds no ml-100k, and tests never download")
    screens = "screens.reset_index().to_dict('records') if davis.is_dir() else []"
    probe = f"[rows, widths, errors.loc['new'].to_dict(), {screens}]"
    rows, widths, new, screens = run("2-deep-recommender", probe)
    assert near_target([row["coverage"] for row in rows.values()])
    assert all(row["rmse"] < 0.92 for row in rows.values())
    assert widths["attention"] < widths["mf"]
    assert new["ncf"] < min(new["mf"], new["user's mean"])

    assert len(screens) == 6 * (data_dir / "davis").is_dir()
    for of_mf, of_attention in zip(screens[:3], screens[3:], strict=True):
        assert of_attention["hits"] > of_mf["hits"]
    # One list's hit rate has a standard deviation of about 0.02.
    assert all(row["hit rate"] > row["asked"] - 0.06 for row in screens)


def test_your_own_module(run):
    rows, same, spoilt = run(
        "3-your-own-module", "[rows, before.to_frame().equals(after.to_frame()), spoilt.guarantee]"
    )
    assert "no guarantee" in spoilt
    assert near_target([row["coverage"] for row in rows.values()])
    assert rows["Tower"]["width"] < 3.5
    assert same
