import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning as older
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn

from scmc_torch import InputError, ModelError, Ratings, ScmcWarning, conformalize
from scmc_torch.adapters import FromFields
from scmc_trainers import RatingsDataModule, RegionMonitor, fit, train

SHAPE = 400, 50
HALF_WIDTH = 1.949  # two standard normal errors both lie within it with probability 0.9


@pytest.fixture(scope="module")
def noise():
    return Ratings.from_dense(np.random.default_rng(0).normal(size=SHAPE))


def own_trainer(*callbacks, package=pl, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "max_epochs": 1, "enable_checkpointing": False}
    return package.Trainer(callbacks=list(callbacks), **quiet | defaults | settings)


class Passing(pl.LightningModule):
    """Predicts 2, 1, 0, -1… in its epochs, so that the third is right."""

    batch_size = None
    validation_share = 0.4

    def __init__(self, start=2):
        super().__init__()
        self.start = start
        self.level = nn.Parameter(torch.zeros(()))
        self.asked = set()

    def forward(self, rows, cols):
        self.asked.update((cols * SHAPE[0] + rows).tolist() if not self.training else ())
        return self.level.expand(len(rows))

    def training_step(self, batch, batch_idx):
        self.level.data.fill_(self.start - self.current_epoch)
        return 0 * self.level

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


class Validating(Passing):
    def validation_step(self, batch, batch_idx):
        pass


@pytest.mark.parametrize("package", [pl, older])
def test_the_figures_are_those_of_normal_errors(package, noise):
    trainer = own_trainer(RegionMonitor(2), package=package)
    train(noise, Passing(start=0), seed=0, trainer=trainer)
    logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
    # With 4,000 groups the width has a standard error of 0.04.
    assert logged["val_width"] == pytest.approx(2 * HALF_WIDTH, abs=0.12)
    assert logged["val_coverage"] == pytest.approx(0.9, abs=0.01)
    assert logged["val_unbounded"] == 0


@pytest.mark.parametrize("cls", [Passing, Validating])
def test_lightnings_callbacks_select_for_narrow_regions(cls, noise, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val_width")
    callbacks = RegionMonitor(2, keep_best=True), saver, EarlyStopping("val_width", patience=2)
    trainer = own_trainer(*callbacks, max_epochs=20, enable_checkpointing=True)
    model = train(noise, cls(), seed=0, trainer=trainer)
    assert "epoch=2" in saver.best_model_path
    assert (trainer.current_epoch, model.level.item()) == (5, 0)


def test_only_validation_ratings_are_used(noise):
    model = Passing()
    data = RatingsDataModule(noise, batch_size=None, seed=0)
    own_trainer(RegionMonitor(3)).fit(model, data)
    assert len(model.asked) > 1500
    assert model.asked <= set(data.holdout.keys.tolist())


def test_a_models_own_spreads_narrow_the_regions(noise, second_device):
    class Knowing(Passing):
        def predict_spread(self, rows, cols):
            return 1.0 + 9 * (cols % 2)

    uneven = Ratings(noise.rows, noise.cols, noise.values * (1 + 9 * (noise.cols % 2)), SHAPE)
    strategy = pl.strategies.SingleDeviceStrategy(second_device)
    trainer = own_trainer(RegionMonitor(2), accelerator=second_device.type, strategy=strategy)
    train(uneven, Knowing(start=0), seed=0, trainer=trainer)
    assert float(trainer.callback_metrics["val_width"]) == pytest.approx(11 * HALF_WIDTH, rel=0.05)


def test_too_few_groups_are_unbounded_and_none_are_refused(noise):
    few = noise.subset((noise.rows < 16) & (noise.cols < 2))
    trainer = own_trainer(RegionMonitor(2, ratings=few))  # halves of 8 groups, and 90% needs 9
    train(noise, Passing(), seed=0, trainer=trainer)
    logged = trainer.callback_metrics
    assert (logged["val_unbounded"], logged["val_coverage"]) == (1, 1)
    with pytest.raises(InputError, match="no two groups of 17"):
        train(noise, Passing(), trainer=own_trainer(RegionMonitor(17, ratings=few)))


def test_it_follows_a_built_in_model_through_fit(noise):
    trainer = own_trainer(RegionMonitor(2))
    fit(noise.subset(noise.keys % 3 > 0), "als", group_size=2, seed=0, trainer=trainer)
    assert 2 * HALF_WIDTH - 0.2 < trainer.callback_metrics["val_width"] < 6


def test_a_module_of_another_shape_is_watched_through_an_adapter(noise):
    class OfFields(Passing):
        def forward(self, fields):
            return self.level.expand(len(fields))

    def run(**options):
        trainer = own_trainer(RegionMonitor(2, **options))
        trainer.fit(OfFields(start=0), RatingsDataModule(noise, validation_share=0.4, seed=0))
        return float(trainer.callback_metrics["val_width"])

    assert run(adapter=FromFields) == pytest.approx(2 * HALF_WIDTH, abs=0.12)
    with pytest.raises(ModelError, match="adapter="):
        run()


@pytest.mark.parametrize("chooser", ["keep_best", "EarlyStopping", None])
def test_ratings_that_selected_an_epoch_cannot_calibrate(chooser, noise, recwarn):
    draws = torch.rand(len(noise), generator=torch.Generator().manual_seed(0))
    part, holdout = noise.subset(draws < 0.4), noise.subset(draws > 0.9)
    monitor = RegionMonitor(2, ratings=holdout, keep_best=chooser == "keep_best")
    stopping = [EarlyStopping("val_width")] if chooser == "EarlyStopping" else []
    model = train(part, Passing(start=0), seed=0, trainer=own_trainer(monitor, *stopping))
    terms = conformalize(model, part, holdout, group_size=2, seed=0).layer.about.terms(0.1)
    assert terms.status == ("none" if chooser else "approximate")
    warned = [each for each in recwarn if each.category is ScmcWarning]
    assert ["selected by them" in str(each.message) for each in warned] == [True] * bool(chooser)
