"""Modules and Trainers as people really bring them: compiled, older, on a cluster, in threads."""

import os
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning as older
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from benchmarks.recommenders import neighbours, split_at_random
from scmc_torch import (
    InputError,
    ModelError,
    ModelFileError,
    Ratings,
    ScmcWarning,
    conformalize,
    load,
    simulate,
)
from scmc_torch.checks import find_leak
from scmc_torch.completer import predict_entries
from scmc_trainers import RatingsDataModule, assembling, fit, train
from scmc_trainers.plumbing.legacy_lightning import accepted_by
from scmc_trainers.training import Training
from tests.cases import lookup

SHAPE = 60, 40
QUICK = {"progress": False, "device": "cpu", "options": {"max_epochs": 2}}


@pytest.fixture(scope="module")
def ratings():
    return simulate(*SHAPE, n_ratings=1200, seed=0).ratings


def answers(model):
    return predict_entries(model, *torch.from_numpy(np.indices(SHAPE)).flatten(1))


def own_trainer(package=pl, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "max_epochs": 2, "enable_checkpointing": False}
    return package.Trainer(**quiet | defaults | settings)


class Dot(nn.Module):
    def __init__(self, rank=2, dropout=0.2):
        super().__init__()
        random = torch.Generator().manual_seed(0)
        self.users = nn.Parameter(0.1 * torch.randn(SHAPE[0], rank, generator=random))
        self.items = nn.Parameter(0.1 * torch.randn(SHAPE[1], rank, generator=random))
        self.dropout = nn.Dropout(dropout)

    def forward(self, rows, cols):
        return (self.dropout(self.users[rows]) * self.items[cols]).sum(1)


class TowardsSeven:
    """A loss that no other training would arrive at."""

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()))

    def forward(self, rows, cols):
        return self.level + 0 * rows

    def training_step(self, batch, batch_idx):
        loss = (self(*batch[:2]) - 7).square().mean()
        self.log("train_loss", loss)
        return loss

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.4)


class Newer(TowardsSeven, pl.LightningModule):
    pass


class Older(TowardsSeven, older.LightningModule):
    pass


def compiled(module):
    return torch.compile(module, backend="eager")


def test_a_compiled_lightning_module_keeps_its_loss(ratings):
    def backend(graph, inputs):
        compiled_for_training.append(torch.is_grad_enabled())
        return graph

    compiled_for_training = []
    module = Newer()
    trained = train(ratings, torch.compile(module, backend=backend), seed=0, **QUICK)
    assert any(compiled_for_training)
    assert answers(trained).mean() == pytest.approx(7, abs=1e-3)
    assert torch.equal(answers(module), answers(trained))
    assert "forward" not in vars(module)


def partly_compiled(module):
    module.head = compiled(module.head)
    return module


class Headed(Dot):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(1, 1)

    def forward(self, rows, cols):
        return self.head(super().forward(rows, cols)[:, None])


def test_compiled_and_plain_modules_open_each_others_files(ratings, tmp_path):
    forms = [lambda module: module, compiled, partly_compiled]
    for form in forms[:2]:
        predictor = fit(ratings, form(Headed()), group_size=2, seed=0, **QUICK)
        predictor.save(tmp_path / "model.scmc")
        for other in forms:
            loaded = load(tmp_path / "model.scmc", other(Headed()))
            torch.testing.assert_close(answers(loaded.model), answers(predictor.model))


@pytest.mark.parametrize("package", [None, pl, older])
@pytest.mark.parametrize("cls", [Newer, Older])
def test_either_package_trains_either_module(cls, package, ratings, capfd):
    module = cls()
    trainer = package and own_trainer(package)
    assert train(ratings, module, seed=0, trainer=trainer, **QUICK) is module
    assert (type(module), module.level.item()) == (cls, pytest.approx(7, abs=1e-3))
    if package is None:
        assert capfd.readouterr() == ("", "")


def test_the_older_trainer_gives_the_same_built_in_model(ratings):
    stopper = older.callbacks.EarlyStopping("val_rmse")
    trainers = own_trainer(older, callbacks=[stopper]), own_trainer(pl)
    models = [fit(ratings, group_size=2, seed=0, trainer=trainer).model for trainer in trainers]
    assert torch.equal(*map(answers, models))
    assert stopper.best_score.isfinite()


def test_a_bridged_module_can_be_sent_to_a_spawned_process():
    module = Older()
    with accepted_by(pl, [module]):
        sent = pickle.loads(pickle.dumps(module))
    assert isinstance(sent, pl.LightningModule)
    assert list(sent.state_dict()) == ["level"]


def global_states():
    numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
    return torch.get_rng_state().tolist(), numpy_state, random.getstate()


class Failing(Newer):
    def training_step(self, batch, batch_idx):
        raise ModelError("in the middle")


def test_a_fit_that_raises_leaves_the_generators_alone(ratings):
    before = global_states()
    for model, options in (("mf", {"rnak": 3}), (Failing(), None)):
        with pytest.raises(ModelError):
            fit(ratings, model, group_size=2, options=options, progress=False)
        assert global_states() == before


def test_seed_everything_makes_an_unseeded_fit_repeatable(ratings, monkeypatch):
    def run(seed):
        with torch.random.fork_rng(devices=[]):
            pl.seed_everything(seed, verbose=False)
            return answers(fit(ratings, Dot(), group_size=2, **QUICK).model)

    monkeypatch.setattr(os, "environ", dict(os.environ))
    first = run(1)
    assert torch.equal(run(1), first)
    assert not torch.equal(run(2), first)


def test_seeded_fits_in_threads_agree_with_the_same_fits_alone(ratings):
    def run(seed):
        return answers(fit(ratings, Dot(), group_size=2, seed=seed, **QUICK).model)

    before = global_states()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, range(3)))
    assert global_states() == before
    assert all(torch.equal(together[seed], run(seed)) for seed in range(3))


@pytest.fixture
def foreign_checkpoint(ratings, tmp_path, monkeypatch):
    """What a requeued SLURM job of some other script has left in the working folder."""
    monkeypatch.chdir(tmp_path)
    module = Newer()
    trainer = own_trainer(max_epochs=5)
    trainer.fit(module, RatingsDataModule(ratings).train_dataloader())
    module.level.data.fill_(-50)
    trainer.save_checkpoint("hpc_ckpt_1.ckpt")
    for name, value in {"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "1"}.items():
        monkeypatch.setenv(name, value)
    return "hpc_ckpt_1.ckpt"


def test_the_default_trainer_ignores_a_slurm_checkpoint(ratings, foreign_checkpoint):
    assert train(ratings, Newer(), seed=0, **QUICK).level.item() == pytest.approx(7, abs=1e-3)


def test_a_checkpoint_without_our_fingerprint_is_refused(ratings, foreign_checkpoint):
    module = Newer()
    for keywords in ({"ckpt_path": foreign_checkpoint}, {"trainer": own_trainer()}):
        with pytest.raises(InputError, match=r"hpc_ckpt_1.* does not say which ratings"):
            train(ratings, module, seed=0, **QUICK, **keywords)
        assert module.level.item() == 0


def test_the_default_trainer_resumes_our_own_checkpoint(ratings, tmp_path):
    saver = ModelCheckpoint(tmp_path)
    trainer = own_trainer(max_epochs=1, callbacks=[saver], enable_checkpointing=True)
    train(ratings, "als", seed=0, trainer=trainer)
    resumed = train(ratings, "als", seed=0, ckpt_path=saver.best_model_path, **QUICK)
    torch.testing.assert_close(answers(resumed), answers(train(ratings, "als", seed=0, **QUICK)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_cuda_is_untouched_until_lightning_forks(ratings, monkeypatch):
    class Forked(Exception):
        pass

    def fork(*arguments, **keywords):
        raise Forked

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    trainer = own_trainer(accelerator="cuda", devices=2, strategy="ddp_notebook")
    monkeypatch.setattr(trainer.strategy.launcher, "launch", fork)
    for name in ("_lazy_init", "current_device", "get_rng_state", "get_rng_state_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: pytest.fail("CUDA was started"))
    with pytest.raises(Forked):
        train(ratings, seed=0, trainer=trainer)
    # The model comes back to the CPU, so that the next fit can fork too.
    for device in (None, "auto"):
        assert Training(ratings, trainer=trainer, device=device).device == torch.device("cpu")


def test_a_training_builds_its_model_once(ratings, monkeypatch):
    part = ratings.subset(ratings.rows > 0)
    expected = answers(train(part, "als", seed=3, **QUICK))
    built = []
    build = assembling.build_completer
    monkeypatch.setattr(
        assembling, "build_completer", lambda *given: built.append(1) or build(*given)
    )
    training = Training(ratings, "als", seed=3, **QUICK)
    assert torch.equal(answers(training.run(part).model), expected)
    assert (len(built), training.seed) == (1, 3)


def overfitted(seen):
    module = Dot(rank=12, dropout=0)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        (module(seen.rows, seen.cols) - seen.values).square().mean().backward()
        optimizer.step()
    return module


def guarantee(predictor):
    return predictor.layer(predictor.layer.draw_groups(1, seed=0)).guarantee


def test_no_false_guarantee_for_a_module_that_fit_is_given_trained(ratings):
    with pytest.warns(ScmcWarning, match="calibration ratings"):
        predictor = fit(ratings, overfitted(ratings), group_size=2, seed=0, progress=False)
    assert "no guarantee" in guarantee(predictor)


def test_no_false_guarantee_for_neighbours_among_all_the_ratings(ratings):
    parts = split_at_random(ratings, 0.25, seed=0)
    with pytest.warns(ScmcWarning, match="calibration ratings"):
        leaked = conformalize(lookup(neighbours(ratings)), *parts, group_size=2, seed=0)
    clean = conformalize(lookup(neighbours(parts[0])), *parts, group_size=2, seed=0)
    assert ["no guarantee" in guarantee(each) for each in (leaked, clean)] == [True, False]


def test_no_false_guarantee_for_a_loaded_model_on_another_split(ratings, tmp_path):
    fit(ratings, group_size=2, seed=0, **QUICK).save(tmp_path / "model.scmc")
    model = load(tmp_path / "model.scmc").model
    parts = split_at_random(ratings, 0.2, seed=1)
    with pytest.warns(ScmcWarning, match="was trained on some"):
        predictor = conformalize(model, *parts, group_size=2, seed=0)
    assert "no guarantee" in guarantee(predictor)


@pytest.mark.parametrize("leaked", [True, False])
def test_a_module_that_was_trained_on_all_the_ratings_is_noticed(leaked, ratings):
    aside = torch.arange(len(ratings)) % 6 == 0
    part = ratings.subset(~aside)
    module = overfitted(ratings if leaked else part)
    model = Training(ratings, module, seed=0, **QUICK).run(part).model
    rows, cols = ratings.rows[aside], ratings.cols[aside]
    found = find_leak(model, part, rows, cols, ratings.values[aside], model(rows, cols).detach())
    reason = "the model was trained on some of the calibration ratings, or selected by them"
    assert found == (reason if leaked else None)


class Graph(Dot):
    """Holds who rated what in each of the ways that a graph model might, and has a lazy layer."""

    def __init__(self, rank=2):
        super().__init__(rank)
        self.register_buffer("edges", torch.empty(2, 0, dtype=torch.long))
        self.register_buffer("degrees", None)
        self.register_buffer("matrix", torch.zeros(SHAPE).to_sparse_csr())
        self.head = nn.LazyLinear(1)
        self.never_called = nn.LazyLinear(1)

    def prepare(self, ratings):
        self.edges = torch.stack([ratings.rows, ratings.cols])
        self.degrees = ratings.user_counts.float()
        ones = torch.ones(len(ratings))
        self.matrix = torch.zeros(SHAPE).index_put(tuple(self.edges), ones).to_sparse_csr()
        self.register_buffer("popularity", ratings.item_counts.float())

    def forward(self, rows, cols):
        counts = (
            self.degrees[rows],
            self.popularity[cols],
            self.edges[0].bincount(minlength=60)[rows],
        )
        neighbours = (self.matrix @ self.items.detach())[rows]
        features = [super().forward(rows, cols), *counts, neighbours]
        return self.head(torch.column_stack(features) / 30)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_resized_buffers_and_lazy_layers_are_loaded(ratings, tmp_path):
    predictor = fit(ratings, Graph(), group_size=2, seed=0, **QUICK)
    predictor.save(tmp_path / "graph.scmc")
    assert torch.equal(
        answers(load(tmp_path / "graph.scmc", Graph()).model), answers(predictor.model)
    )
    wrong = Graph(rank=3)
    with pytest.raises(ModelFileError, match=r"'items' is \[40, 2\] in the file and \[40, 3\]"):
        load(tmp_path / "graph.scmc", wrong)
    assert wrong.edges.shape == (2, 0)


class Classifier(Dot):
    levels = (0, 1, 2, 3, 4)

    def predict_probabilities(self, rows, cols):
        return (super().forward(rows, cols)[:, None] * torch.arange(5)).softmax(1)

    def forward(self, rows, cols):
        return self.predict_probabilities(rows, cols) @ torch.arange(5.0)


def test_a_classifiers_levels_are_put_on_the_ratings_own(ratings):
    stars = Ratings(ratings.rows, ratings.cols, 10 + 10 * (ratings.keys % 5), SHAPE)
    assert train(stars, Classifier(), seed=0, **QUICK).levels.tolist() == [10, 20, 30, 40, 50]
