import signal
import sys

import pytest

from scmc_torch import simulate
from scmc_trainers import train
from scmc_trainers.cli import main
from scmc_trainers.plumbing.callbacks import DivergenceCheck

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def ratings():
    return simulate(n_users=60, n_items=40, n_ratings=1200, seed=0).ratings


def terminate_in(hook, monkeypatch):
    monkeypatch.setattr(DivergenceCheck, hook, lambda *_: signal.raise_signal(signal.SIGTERM))


def test_the_command_ends_with_status_143_and_no_file(ratings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ratings.to_frame().to_csv("ratings.csv", index=False)
    terminate_in("on_train_batch_end", monkeypatch)
    with pytest.raises(SystemExit) as caught:
        main(["fit", "ratings.csv", "--group-size", "2", "--output", "model.scmc"])
    assert caught.value.code == 143
    assert [path.name for path in tmp_path.iterdir()] == ["ratings.csv"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("hook", ["on_train_batch_end", "on_train_end"])
def test_training_from_python_ends_with_status_143(hook, ratings, monkeypatch):
    terminate_in(hook, monkeypatch)
    with pytest.raises(SystemExit) as caught:
        train(ratings, progress=False)
    assert caught.value.code == 143
