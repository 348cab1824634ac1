"""The contract suite must fail the models that break the contract."""

import itertools

import pytest
import torch
from torch import nn

from scmc_models.shared.base import Completer
from scmc_torch import ModelFileError
from scmc_trainers import testing


class Sound(Completer):
    max_epochs = 3
    learning_rate = 0.05

    def __init__(self, n_users, n_items):
        super().__init__(n_users, n_items)
        self.users, self.items = (nn.Parameter(torch.zeros(n)) for n in (n_users, n_items))

    def score(self, rows, cols):
        return self.users[rows] + self.items[cols]


class Lazy(Sound):
    learning_rate = 0.0


class Unrepeatable(Sound):
    runs = itertools.count()

    def absorb(self, ratings):
        self.shift += 0.01 * next(self.runs)


class Forgetful(Sound):
    nudge = 0.0

    def absorb(self, ratings):
        self.nudge = 0.1  # not in the state dict

    def score(self, rows, cols):
        return super().score(rows, cols) + self.nudge


def contract_for(model):
    return type("Contract", (testing.CompleterContract,), {"model": model})()


def test_a_model_that_learns_nothing_fails():
    contract_for(Sound).test_learns_stars()
    with pytest.raises(AssertionError, match="times that of their mean"):
        contract_for(Lazy).test_learns_stars()


def test_a_model_that_ignores_the_seed_fails(tmp_path):
    with pytest.raises(AssertionError, match="same seed"):
        contract_for(Unrepeatable).test_a_seed_repeats_and_leaves_no_trace(tmp_path)


def test_a_model_with_unsaved_state_fails(tmp_path):
    with pytest.raises(ModelFileError, match="does not reproduce"):
        contract_for(Forgetful).test_a_saved_model_gives_the_same_regions(tmp_path)


def test_a_leak_through_a_mean_fails(monkeypatch):
    def leaky_fit(ratings, model, **settings):
        model.absorb = lambda _: setattr(model, "shift", float(ratings.values.mean()))
        return honest_fit(ratings, model, **settings)

    honest_fit = testing.fit
    monkeypatch.setattr(testing, "fit", leaky_fit)
    with pytest.raises(AssertionError, match="calibration ratings changed the model"):
        contract_for(Sound).test_calibration_ratings_do_not_leak_into_training()
