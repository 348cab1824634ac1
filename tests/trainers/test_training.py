import logging
import random
import signal
import sys
import threading
import warnings

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import nn

from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.shared.base import Completer
from scmc_torch import InputError, ModelError, Ratings
from scmc_torch.completer import predict_entries
from scmc_trainers import RatingsDataModule
from scmc_trainers.training import Training, pick_device, train, train_with_holdout

SHAPE = 40, 30


@pytest.fixture(scope="module")
def ratings():
    rng = np.random.default_rng(0)
    full = 3 + rng.normal(size=(SHAPE[0], 1)) + rng.normal(size=SHAPE[1])
    full += 0.2 * rng.normal(size=SHAPE)
    return Ratings.from_dense(np.where(rng.random(SHAPE) < 0.6, full, np.nan))


def own_trainer(**settings):
    defaults = {"logger": False, "enable_checkpointing": False, "accelerator": "cpu"}
    return pl.Trainer(enable_progress_bar=False, enable_model_summary=False, **defaults | settings)


def answers(model, ratings):
    return predict_entries(model, ratings.rows, ratings.cols)


def rmse(model, ratings):
    return float((answers(model, ratings) - ratings.values).square().mean().sqrt())


class Biases(Completer):
    max_epochs = 15
    learning_rate = 0.05

    def __init__(self, n_users, n_items):
        super().__init__(n_users, n_items)
        self.users, self.items = (nn.Parameter(torch.zeros(n)) for n in (n_users, n_items))

    def score(self, rows, cols):
        return self.users[rows] + self.items[cols]


class Median(pl.LightningModule):
    """Its own loss makes it differ from whatever the squared error would give."""

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()))

    def forward(self, rows, cols):
        return self.level.expand(len(rows))

    def training_step(self, batch, batch_idx):
        return (self(*batch[:2]) - batch[2]).abs().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def test_the_default_trainer_leaves_no_trace(ratings, tmp_path, monkeypatch, capfd, caplog):
    def state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        lightning = logging.getLogger("lightning.pytorch.utilities.rank_zero")
        generators = torch.get_rng_state().tolist(), numpy_state, random.getstate()
        return generators, list(warnings.filters), lightning.level, list(lightning.filters)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before = state()
        for model in ("mf", Median()):
            train(ratings, model, progress=False)
        train(Ratings.from_dense(np.eye(3)), progress=False)
        assert state() == before
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_redrawn_only_in_a_terminal(terminal, ratings, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    train(ratings, "als", seed=0)
    out, err = capsys.readouterr()
    assert out == ""
    assert "Training als" in err
    assert err.replace("\n", "").isprintable() != terminal


def test_a_lightning_module_keeps_its_loss_and_comes_back_as_it_is():
    values = np.where(np.random.default_rng(0).random((20, 20)) < 0.8, 1.0, 11.0)
    module = Median()
    assert train(Ratings.from_dense(values), module, seed=0, progress=False) is module
    assert abs(module.level.item() - 1) < 0.2  # the mean is 3
    assert not module.training


def test_hooks_see_the_fitting_part_and_then_everything(ratings):
    class Hooked(Median):
        def prepare(self, given):
            self.prepared_on = given

        def absorb(self, given):
            self.absorbed = given
            self.level.data.fill_(99)

    trained = train_with_holdout(ratings, Hooked(), seed=0, progress=False)
    assert trained.model.prepared_on is trained.fitted_on
    assert trained.model.absorbed is ratings
    both = torch.cat([trained.fitted_on.keys, trained.holdout.keys])
    assert torch.equal(both.sort().values, ratings.keys)
    assert trained.holdout_predictions.max() < 10


def test_training_stops_early_on_the_best_weights(ratings):
    class Drifting(Median):
        def on_train_epoch_start(self):
            self.last_epoch = self.current_epoch
            self.level.data.fill_(self.current_epoch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    trained = train_with_holdout(ratings, Drifting(), progress=False, options={"patience": 2})
    best = round(float(trained.holdout.values.mean()))
    assert (trained.model.level.item(), trained.model.last_epoch) == (best, best + 2)


@pytest.mark.parametrize("name", ["mf", "biases"])
def test_the_callers_trainer_keeps_its_callbacks_logger_and_length(name, ratings, tmp_path):
    stopper = EarlyStopping("val_rmse", patience=99)
    logger = CSVLogger(tmp_path)
    trainer = own_trainer(max_epochs=12, callbacks=[stopper], logger=logger, gradient_clip_val=1)
    model = train(ratings, "mf" if name == "mf" else Biases(*SHAPE), seed=0, trainer=trainer)
    assert (trainer.current_epoch, trainer.callbacks) == (12, [stopper])
    assert 0.15 < stopper.best_score < 0.3
    assert "val_rmse" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert rmse(model, ratings) < 0.3
    with pytest.raises(InputError, match="finished"):
        train(ratings, trainer=trainer)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("name", ["mf", "als", "nnm", "biases"])
def test_other_precisions(name, precision, ratings):
    trainer = own_trainer(max_epochs=5, precision=precision)
    model = train(ratings, Biases(*SHAPE) if name == "biases" else name, seed=0, trainer=trainer)
    assert rmse(model, ratings) < 0.35


@pytest.mark.parametrize("name", ["mf", "als", "svt", "nnm", "biases"])
def test_a_resumed_run_equals_an_uninterrupted_one(name, ratings, tmp_path):
    def run(trainer, seed=0, **extra):
        model = Biases(*SHAPE) if name == "biases" else name
        return answers(train(ratings, model, seed=seed, trainer=trainer, **extra), ratings)

    saver = ModelCheckpoint(tmp_path)
    partial = run(own_trainer(max_epochs=1, callbacks=[saver], enable_checkpointing=True))
    resumed = run(own_trainer(max_epochs=3), ckpt_path=saver.best_model_path)
    assert not torch.equal(resumed, partial)
    torch.testing.assert_close(resumed, run(own_trainer(max_epochs=3)), rtol=0, atol=1e-6)
    with pytest.raises(InputError, match=r"checkpoint.*seed"):
        run(own_trainer(max_epochs=3), seed=1, ckpt_path=saver.best_model_path)


def test_a_bare_trainer_and_data_module_are_enough(ratings, tmp_path):
    model, trainer = MatrixFactorization(*SHAPE), own_trainer(max_epochs=3)
    trainer.fit(model, RatingsDataModule(ratings, seed=0))
    assert rmse(model, ratings) < 0.3
    trainer.save_checkpoint(tmp_path / "mf.ckpt")
    again = MatrixFactorization.load_from_checkpoint(tmp_path / "mf.ckpt")
    assert torch.equal(answers(again, ratings), answers(model, ratings))


def test_ctrl_c_stays_a_keyboard_interrupt(ratings):
    class Interrupted(Median):
        def on_train_epoch_start(self):
            raise KeyboardInterrupt

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(ratings, Interrupted())
    assert signal.getsignal(signal.SIGINT) is handler


class NoLoss(pl.LightningModule):
    def forward(self, rows, cols):
        return rows.float()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("svd", None, "unknown model 'svd'.*mf"),
        ("mf", {"rnak": 3}, "unknown hyperparameter 'rnak'.*rank"),
        ("als", {"rank": 2.5}, "rank.*whole number.*2.5"),
        ("mf", {"max_epochs": 0}, "max_epochs"),
        ("mf", {"batch_size": "big"}, "batch_size"),
        (Median(), {"rank": 3}, "unknown option 'rank'.*max_epochs"),
        (Median, None, "the class Median"),
        (len, None, "calibrate"),
        (NoLoss(), None, "must define training_step"),
        (nn.Identity(), None, "no parameters"),
    ],
)
def test_mistakes_are_caught_without_training(model, options, message, ratings):
    with pytest.raises((InputError, ModelError), match=message):
        Training(ratings, model, options=options)


def test_other_mistakes_are_named(ratings):
    with pytest.raises(ModelError, match="built for 5 × 5"):
        train(ratings, MatrixFactorization(5, 5))
    with pytest.raises(InputError, match="no checkpoint"):
        train(ratings, ckpt_path="missing.ckpt")
    with pytest.raises(InputError, match="Trainer"):
        train(ratings, trainer="gpu")
    with pytest.raises(InputError, match="Ratings"):
        train(np.eye(3))


def test_devices(ratings, device):
    assert pick_device("cpu") == torch.device("cpu")
    assert train(ratings, progress=False, device=device).device == device
    for wrong in ("cuda:99", "abacus"):
        with pytest.raises(InputError, match=wrong):
            pick_device(wrong)


class Plain(nn.Module):
    """With a lazy layer, dropout, and tensors that `deepcopy` refuses."""

    def __init__(self):
        super().__init__()
        self.table = nn.Parameter(torch.linspace(-1, 1, 2 * sum(SHAPE)).view(-1, 2))
        self.head = nn.Sequential(nn.Dropout(0.1), nn.LazyLinear(1))
        self.register_buffer("graph", torch.eye(2).to_sparse_csr())
        self.cached = self.table * 2

    def forward(self, rows, cols):
        return self.head(self.table[rows] + self.table[SHAPE[0] + cols])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("own", [False, True], ids=["our Trainer", "their Trainer"])
@pytest.mark.parametrize("build", [lambda: "mf", Plain, Median], ids=["name", "plain", "lightning"])
def test_copies_start_afresh_and_leave_the_last_run_alone(build, own, ratings, tmp_path):
    def training(model):
        callbacks = [ModelCheckpoint(tmp_path), LearningRateMonitor()]
        settings = {"callbacks": callbacks, "enable_checkpointing": True, "max_epochs": 2}
        trainer = own_trainer(logger=CSVLogger(tmp_path), **settings) if own else None
        options = {"max_epochs": 2, "batch_size": 300}
        return Training(ratings, model, seed=0, trainer=trainer, progress=False, options=options)

    part = ratings.subset(ratings.cols > 9)
    model = build()
    repeated = training(model)
    other, twin = repeated.run_copy(ratings), repeated.run_copy(part)
    assert not list(tmp_path.iterdir())
    last = repeated.run(part)
    assert bool(list(tmp_path.glob("*.ckpt"))) == own
    assert model == "mf" or model in last.model.modules()
    expected = answers(training(build()).run(part).model, ratings)
    assert torch.equal(answers(twin.model, ratings), expected)
    assert torch.equal(answers(last.model, ratings), expected)
    assert not torch.equal(answers(other.model, ratings), expected)
    with pytest.raises(RuntimeError, match="before run"):
        repeated.run_copy(part)


def test_what_cannot_be_copied_is_named(ratings):
    module = Median()
    module.lock = threading.Lock()
    with pytest.raises(ModelError, match=r"copy of the Median.*lock"):
        Training(ratings, module).run_copy(ratings)


@pytest.mark.parametrize("strategy", [FSDPStrategy, DeepSpeedStrategy, ModelParallelStrategy])
def test_a_strategy_that_shards_the_model_is_refused_at_once(strategy, ratings):
    trainer = own_trainer()
    trainer._accelerator_connector.strategy = object.__new__(strategy)  # they need a GPU
    with pytest.raises(InputError, match=f"{strategy.__name__} is not supported.*conformalize"):
        Training(ratings, trainer=trainer)


def test_a_module_can_read_each_epochs_training_loss_under_the_default_trainer():
    class Watching(Completer):
        def __init__(self):
            super().__init__(20, 10)
            self.level = nn.Parameter(torch.ones(1))
            self.seen = []

        def score(self, rows, cols):
            return self.level.expand(len(rows))

        def on_train_batch_end(self, outputs, batch, batch_idx):
            self.last = float(outputs["loss"])

        def on_train_epoch_end(self):
            self.seen.append(float(self.trainer.callback_metrics["train_loss"]) == self.last)

    ratings = Ratings.from_dense(torch.arange(200.0).view(20, 10))
    assert train(ratings, Watching(), progress=False, options={"max_epochs": 2}).seen == [True] * 2
