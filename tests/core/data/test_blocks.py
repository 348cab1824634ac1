import copy
import pickle

import numpy as np
import pytest
import torch

from scmc_torch import InputError, Ratings
from scmc_torch.data import blocks
from scmc_torch.data.blocks import in_blocks, lacking, select, spaced

ENTRY = "rows", "cols", "values"


@pytest.fixture(params=[0.0, 0.02, 0.8, 1.0])
def pair(request, monkeypatch):
    """A selection of a selection, over many blocks, and the copy that it stands for."""
    monkeypatch.setattr(blocks, "BLOCK", 16)
    random = np.random.default_rng(0)
    rows, cols = np.nonzero(random.random((30, 20)) < 0.5)
    stars = random.integers(1, 6, len(rows))
    ratings = Ratings(rows, cols, stars, (30, 20), times=random.random(len(rows)))
    first = ratings.values < 5
    second = torch.from_numpy(random.random(int(first.sum())) < request.param)
    return select(select(ratings, first), second), ratings.subset(first).subset(second)


def test_it_is_counted_and_read_in_blocks_without_a_copy(pair):
    chosen, expected = pair
    assert repr(chosen) == repr(expected)  # the length, and a scale that has lost the fives
    for name in ("user_counts", "item_counts", "keys"):
        assert torch.equal(getattr(chosen, name), getattr(expected, name))
    for ratings in pair:
        blocks = list(in_blocks(ratings))
        for place, name in enumerate(ENTRY):
            whole = getattr(expected, name)
            assert [x for block in blocks for x in block[place].tolist()] == whole.tolist()
            assert torch.equal(spaced(ratings, 7)[place], whole[::7])
    odd = torch.arange(len(chosen)) % 2 == 1
    assert chosen.subset(odd).to_frame().equals(expected.subset(odd).to_frame())
    assert vars(chosen).keys().isdisjoint(ENTRY)


def test_it_is_ratings_like_any_other(pair):
    chosen, expected = pair
    for other in (copy.copy(chosen), pickle.loads(pickle.dumps(chosen)), chosen.with_features()):
        assert type(other) is Ratings
        assert not hasattr(other, "source")
        assert other.to_frame().equals(expected.to_frame())
    assert chosen.to_frame().equals(expected.to_frame())
    with pytest.raises(InputError, match="boolean mask"):
        chosen.subset(torch.ones(1000, dtype=torch.bool))


def test_lacking_entries_are_found_across_blocks(pair):
    chosen, expected = pair
    others = Ratings.from_dense(
        np.where(np.random.default_rng(1).random((30, 20)) < 0.3, 1, np.nan)
    )
    assert torch.equal(lacking(chosen, others), ~torch.isin(expected.keys, others.keys))
    assert torch.equal(lacking(others, chosen), ~torch.isin(others.keys, expected.keys))
