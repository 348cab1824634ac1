"""The contract that every completer should meet, as tests for pytest to collect.

Inherit it in a test file of your own:

    from scmc_trainers.testing import CompleterContract

    class TestMyModel(CompleterContract):
        model = "my-model"
"""

import copy
import json
from collections.abc import Callable, Mapping
from contextlib import chdir
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.testing import assert_close

from scmc_torch import GroupPredictor, Ratings, Region, StaleModelError, load
from scmc_torch._internal import generator
from scmc_torch.completer import Rescaled, as_column, call_on_entries, predict_entries
from scmc_torch.registry import completer_config, registered_name
from scmc_trainers.fitting import fit
from scmc_trainers.plumbing.quiet import RandomStream
from scmc_trainers.training import train

__all__ = ["CompleterContract"]

# A judgement of the least that a model can learn from, since every test trains on it.
N_USERS = 60
N_ITEMS = 40
GROUP_SIZE = 2


@cache
def _stars() -> tuple[Tensor, Tensor]:
    """A matrix of stars, and which half is observed. The last user and item have no rating."""
    random = generator(0, "contract")
    users, items = (torch.randn(size, 2, generator=random) for size in (N_USERS, N_ITEMS))
    signal = 0.5 * users[:, :1] + 0.7 * items[:, 0] + 0.4 * users[:, 1:] * items[:, 1]
    stars = (3.3 + signal + 0.3 * torch.randn(signal.shape, generator=random)).round().clamp(1, 5)
    observed = torch.rand(signal.shape, generator=random) < 0.5
    observed[-1] = observed[:, -1] = False
    return stars.double(), observed


def _ratings(matrix: Tensor) -> Ratings:
    return Ratings.from_dense(matrix.where(_stars()[1], torch.nan))


def _unobserved() -> tuple[Tensor, Tensor]:
    rows, cols = (~_stars()[1][:-1, :-1]).nonzero(as_tuple=True)
    return rows, cols


def _regions(predictor: GroupPredictor) -> Region:
    """Regions for two users who have not rated it, for each of the first ten items."""
    users = _stars()[1][:, :10].T.byte().argsort(dim=1, stable=True)[:, :GROUP_SIZE]
    return predictor.predict(users.tolist(), list(range(10)), alpha=0.2)


def _assert_same_regions(found: Region, expected: Region, message: str) -> None:
    for name in ("center", "lower", "upper"):
        assert torch.equal(getattr(found, name).cpu(), getattr(expected, name).cpu()), message


def _assert_same_model(found: nn.Module, expected: nn.Module, message: str) -> None:
    assert_close(found.state_dict(), expected.state_dict(), rtol=0, atol=0, msg=message)
    answers = [predict_entries(model, *_unobserved()) for model in (found, expected)]
    assert torch.equal(*answers), message


def _shapes(model: nn.Module) -> dict[str, torch.Size]:
    """Of the parameters that are not lazy. Loading replaces buffers that `prepare` resized."""
    named = model.named_parameters()
    return {name: weights.shape for name, weights in named if not nn.parameter.is_lazy(weights)}


def _assert_learned(model: nn.Module, matrix: Tensor) -> None:
    rows, cols = _unobserved()
    truth = matrix[rows, cols]
    ratio = float((predict_entries(model, rows, cols) - truth).square().mean().sqrt() / truth.std())
    assert ratio < 0.9, f"its error on easy ratings is {ratio:.2f} times that of their mean"


class CompleterContract:
    """Tests that train a completer a few times, on about a thousand simulated ratings.

    Attributes:
        model: A registered name, or a class or function that builds a module from
            `(n_users, n_items)`.
        options: What to pass to `fit` as `options`, such as `{"max_epochs": 20}`.
        device: Where to train. The tests of repeatability need deterministic kernels.
    """

    model: ClassVar[str | Callable[..., nn.Module]]
    options: ClassVar[Mapping[str, Any]] = {}
    device: ClassVar[str] = "cpu"

    @classmethod
    def untrained(cls, shape: tuple[int, int] = (N_USERS, N_ITEMS)) -> Any:
        """The name, or a new module with the same initial weights each time."""
        with RandomStream(0).active():
            return cls.model if isinstance(cls.model, str) else cls.model(*shape)

    @classmethod
    def settings(cls) -> dict[str, Any]:
        return {"seed": 0, "options": cls.options, "device": cls.device, "progress": False}

    @classmethod
    def fit(cls, matrix: Tensor) -> GroupPredictor:
        ratings = _ratings(matrix)
        model = cls.untrained()
        return fit(ratings, model, group_size=GROUP_SIZE, n_groups=60, **cls.settings())

    @classmethod
    @cache
    def fitted(cls) -> GroupPredictor:
        """One fit for all tests to share. Copy it before changing it."""
        return cls.fit(_stars()[0])

    def test_returns_one_finite_rating_for_each_entry(self) -> None:
        model = self.fitted().model
        assert not any(part.training for part in model.modules()), "it is in training mode"
        rows, cols = (indices.to(self.device) for indices in _unobserved())
        for size in (1, 2, len(rows)):
            output = call_on_entries(model, rows[:size], cols[:size])
            assert as_column(output, size).isfinite().all(), "it is not finite"

    def test_learns_stars(self) -> None:
        _assert_learned(self.fitted().model, _stars()[0])

    def test_learns_in_other_units(self) -> None:
        matrix = 1000 * _stars()[0] + 20_000
        _assert_learned(train(_ratings(matrix), self.untrained(), **self.settings()), matrix)

    def test_trains_on_a_dozen_equal_ratings(self) -> None:
        ratings = Ratings.from_dense(torch.full((4, 3), 2.0))
        model = train(ratings, self.untrained(ratings.shape), **self.settings())
        assert predict_entries(model, ratings.rows, ratings.cols).isfinite().all()

    def test_an_answer_does_not_depend_on_the_other_queries(self) -> None:
        model = self.fitted().model
        rows, cols = _unobserved()
        together = predict_entries(model, rows, cols)
        backwards = predict_entries(model, rows.flip(0), cols.flip(0)).flip(0)
        alone = [predict_entries(model, rows[[at]], cols[[at]]) for at in range(5)]
        assert_close(backwards, together, rtol=0, atol=1e-4)
        assert_close(torch.cat(alone), together[:5], rtol=0, atol=1e-4)

    def test_a_user_or_item_without_ratings_gets_a_sensible_prediction(self) -> None:
        users = torch.arange(N_USERS)
        items = torch.arange(N_ITEMS)
        for rows, cols in ((users[-1].repeat(N_ITEMS), items), (users, items[-1].repeat(N_USERS))):
            predictions = predict_entries(self.fitted().model, rows, cols)
            assert predictions.isfinite().all(), "it is not finite"
            assert 1 <= predictions.mean() <= 5, f"it predicts {predictions.mean():.3g} stars"

    def test_calibration_ratings_do_not_leak_into_training(self) -> None:
        first = self.fitted()
        assert first.split is not None
        rows, cols, _ = first.split.set_aside()
        matrix = _stars()[0].clone()
        # Off the scale and off the grid, so that a leak through a mean or a range shows too.
        matrix[rows.cpu(), cols.cpu()] += 10.25
        second = self.fit(matrix)
        assert second.split is not None
        assert torch.equal(second.split.train.values, first.split.train.values)
        _assert_same_model(second.model, first.model, "calibration ratings changed the model")

    def test_a_seed_repeats_and_leaves_no_trace(self, tmp_path: Path) -> None:
        first = self.fitted()
        with RandomStream(1).active(), chdir(tmp_path):
            before = torch.get_rng_state()
            second = self.fit(_stars()[0])
            assert torch.equal(torch.get_rng_state(), before), "the global random state changed"
        assert not list(tmp_path.iterdir()), "training left files behind"
        _assert_same_model(second.model, first.model, "the same seed gave another model")

    def test_training_mode_changes_no_answer_and_is_restored(self) -> None:
        predictor = copy.deepcopy(self.fitted())
        predictor.model.train()
        for _ in range(2):
            _assert_same_regions(_regions(predictor), _regions(self.fitted()), "answers vary")
        assert all(part.training for part in predictor.model.modules()), "the mode was changed"

    def test_new_weights_are_never_paired_with_old_scores(self) -> None:
        predictor = copy.deepcopy(self.fitted())
        random = generator(0, "further training")
        with torch.no_grad():
            for weights in predictor.model.parameters():
                weights.add_(0.1 * torch.randn(weights.shape, generator=random).to(weights))
        try:
            regions = _regions(predictor)
        except StaleModelError:
            return
        _assert_same_regions(regions, _regions(self.fitted()), "the change went unnoticed")

    def test_a_saved_model_gives_the_same_regions(self, tmp_path: Path) -> None:
        predictor = self.fitted()
        predictor.save(tmp_path / "model.scmc")
        given = None if isinstance(type(self).model, str) else self.untrained()
        loaded = load(tmp_path / "model.scmc", model=given, device=self.device)
        _assert_same_regions(_regions(loaded), _regions(predictor), "loading changed the regions")

    def test_a_registered_model_is_rebuilt_without_allocating(self) -> None:
        model = self.fitted().model
        model = model.module if isinstance(model, Rescaled) else model
        if isinstance(type(self).model, str):
            assert registered_name(model) == self.model, "its class is registered under two names"
            with torch.device("meta"):
                rebuilt = type(model)(**json.loads(json.dumps(completer_config(model))))
            is_same = _shapes(rebuilt).items() <= _shapes(model).items()
            assert is_same, "its configuration does not give the trained shapes"
