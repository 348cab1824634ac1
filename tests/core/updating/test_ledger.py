import copy
import pickle

import numpy as np
import pytest
import torch

from scmc_torch import Ratings
from scmc_torch.calibration.set_aside import Record, narrowed, widened
from scmc_torch.data.pattern import Pattern
from scmc_torch.updating.ledger import Entries, GrownPattern, Ledger, LedgerRatings


def entries(matrix):
    """Of a matrix with NaN for gaps. Flags and times follow from the values."""
    cols, rows = (~matrix.T.isnan()).nonzero().T
    values = matrix[rows, cols]
    return Entries(rows, cols, values, values % 3 == 0, values + 10**9)


def assert_same(found, matrix, fields=5):
    for got, expected in zip(found[:fields], entries(matrix), strict=False):
        assert torch.equal(got, expected)


def some_of(shape, share, random):
    values = random.integers(1, 1000, shape).astype(float)
    return torch.tensor(np.where(random.random(shape) < share, values, np.nan))


def ledger_of(matrix):
    first = entries(matrix)
    pattern = Pattern(first.cols * len(matrix) + first.rows, *matrix.shape)
    return Ledger.of(pattern, Record(first.values, first.withheld, first.times))


@pytest.mark.parametrize("seed", range(3))
def test_a_ledger_holds_what_a_dense_matrix_does(seed):
    random = np.random.default_rng(seed)
    matrix = some_of((200, 6), 0.6, random)
    ledger, kept = ledger_of(matrix), []
    for _ in range(6):
        more_rows, more_cols = random.integers(3, size=2)
        matrix = torch.nn.functional.pad(matrix, (0, more_cols, 0, more_rows), value=torch.nan)
        new = some_of(matrix.shape, 0.2, random)
        matrix = matrix.where(new.isnan(), new)
        ledger = ledger.with_entries(entries(new), tuple(matrix.shape))
        kept.append((ledger, matrix))

        rated = ~matrix.isnan()
        grid = torch.arange(len(matrix))[:, None], torch.arange(matrix.shape[1])
        assert torch.equal(GrownPattern(ledger).contains(*grid), rated)
        assert_same(ledger.at(*entries(matrix)[:2]), matrix)
        assert torch.equal(trained_on(ledger), rated & (matrix % 3 != 0))
        assert_same(ledger.sample(50), matrix.where(spaced(rated, 50), torch.nan))
        for axis in (0, 1):
            assert torch.equal(ledger.counts[axis], rated.sum(1 - axis))
            for share in (0.01, 0.5):  # few rows are searched for, and many are scanned for
                flags = torch.tensor(random.random(matrix.shape[axis]) < share)
                expected = matrix.where(flags.unsqueeze(1 - axis), torch.nan)
                assert_same(ledger.along(axis, flags.nonzero()[:, 0]), expected)
        if random.random() < 0.4:
            assert len(ledger.values) == rated.sum()
    for ledger, matrix in kept:
        assert_same(ledger.whole.at(torch.arange(len(ledger.values))), matrix)
        assert len(GrownPattern(ledger).state_dict()["keys"]) == len(ledger.values)


def trained_on(ledger):
    flags = torch.zeros(ledger.shape, dtype=torch.bool)
    for ends, counts, cols in ledger.trained(GrownPattern(ledger)):
        for row, (end, count) in enumerate(zip(ends, counts, strict=True)):
            flags[row, cols[end - count : end].long()] = True
    return flags


def spaced(rated, most):
    places = rated.T.flatten().cumsum(0).view(rated.T.shape).T - 1
    return places % -(-int(rated.sum()) // most) == 0


def test_a_hook_gets_ordinary_ratings_without_the_withheld():
    matrix = some_of((30, 8), 0.5, np.random.default_rng(0))
    ratings = LedgerRatings(ledger_of(matrix), Ratings.from_dense(matrix), training=True)
    matrix = matrix.where(matrix % 3 != 0, torch.nan)
    for same in (ratings, copy.copy(ratings), pickle.loads(pickle.dumps(ratings)), ratings.T.T):
        assert_same((same.rows, same.cols, same.values), matrix)
        assert torch.equal(same.item_counts, (~matrix.isnan()).sum(0))
        assert torch.equal(same.along(0, torch.tensor([4])).values, entries(matrix[4:5]).values)
    assert b"Ledger" not in pickle.dumps(ratings)


@pytest.mark.parametrize(
    ("time", "size"), [(0, 4), (2**32 - 2, 4), (2**32 - 1, 8), (-1, 8), (0.5, 8), (1e300, 8)]
)
def test_times_are_narrowed_only_without_loss(time, size):
    times = torch.tensor([time, torch.nan], dtype=torch.float64)
    assert narrowed(times).itemsize == size
    torch.testing.assert_close(widened(narrowed(times)), times, rtol=0, atol=0, equal_nan=True)
