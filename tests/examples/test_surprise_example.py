import pytest
import torch

from scmc_torch import simulate

pytest.importorskip("surprise")

from examples import surprise_svd


def test_the_completer_is_surprises_own_prediction_even_for_unseen_ids():
    ratings = simulate(30, 20, 300, seed=0).ratings
    svd = surprise_svd.train_svd(ratings.subset((ratings.rows != 3) & (ratings.cols != 5)))
    entries = torch.cartesian_prod(torch.arange(30), torch.arange(20))
    expected = [svd.predict(row, col).est for row, col in entries.tolist()]
    found = surprise_svd.as_completer(svd, ratings.shape)(*entries.T)
    assert found.tolist() == pytest.approx(expected, abs=1e-12)


def test_the_example_covers_and_prints_what_it_measured(capsys):
    results = surprise_svd.main()
    # One fit's coverage has a standard error of about 0.01.
    assert results.coverage.between(0.865, 0.935).all()
    assert results.width["adaptive"] < results.width["cube"] < 3.6
    assert f"{results.coverage['adaptive']:.3f}" in capsys.readouterr().out
