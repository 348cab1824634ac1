from types import SimpleNamespace

import pytest
import torch

from scmc_torch import InputError, Ratings, structured_split
from scmc_trainers import RatingsDataModule
from scmc_trainers.plumbing.data_module import Batches


def numbered(n_users=30, n_items=20, offset=0.0):
    values = torch.arange(n_users * n_items).double().view(n_users, n_items)
    return Ratings.from_dense(values + offset)


def values_of(batches):
    return torch.cat([values for _, _, values in batches])


def test_batches_hold_the_training_part_once_and_no_calibration_rating():
    split = structured_split(numbered(), 3, 40, seed=0)
    data = RatingsDataModule(split, batch_size=50, validation_share=0.25, seed=0)
    fitted, held = values_of(data.train_dataloader()), values_of(data.val_dataloader())
    assert len(held) == 120
    assert sorted(fitted.tolist() + held.tolist()) == sorted(split.train.values.tolist())
    for rows, cols, values in data.train_dataloader():
        assert torch.equal(values, (rows * 20 + cols).float())


def test_the_slice_depends_on_the_seed_and_not_on_the_values():
    def held(offset, seed):
        return RatingsDataModule(numbered(offset=offset), seed=seed).holdout.keys

    assert torch.equal(held(0, 1), held(7, 1))
    assert not torch.equal(held(0, 1), held(0, 2))


def test_each_epoch_has_its_own_repeatable_order():
    data = RatingsDataModule(numbered(), seed=0)
    batches, orders = data.train_dataloader(), []
    for epoch in (0, 1, 0):
        data.trainer = SimpleNamespace(current_epoch=epoch)
        orders.append(values_of(batches).tolist())
    assert orders[0] == orders[2] != orders[1]


@pytest.mark.parametrize("world", [1, 2, 3])
@pytest.mark.parametrize("size", [None, 2, 4, 64])
@pytest.mark.parametrize("n", [7, 65, 129])
def test_shards_are_disjoint_complete_and_equally_many(n, size, world):
    ratings, like = numbered(n, 1), torch.empty(0)
    shards = [
        list(Batches(ratings, size, (rank, world), like, lambda: torch.Generator().manual_seed(0)))
        for rank in range(world)
    ]
    assert len({len(shard) for shard in shards}) == 1
    assert sorted(torch.cat([values_of(shard) for shard in shards]).tolist()) == list(range(n))
    assert min(len(batch[0]) for shard in shards for batch in shard) >= 2


def test_the_slice_is_capped_and_empty_for_tiny_data():
    assert len(RatingsDataModule(numbered(600, 500), validation_share=0.5).holdout) == 100_000
    assert len(RatingsDataModule(numbered(4, 3)).holdout) == 0


def test_values_are_float32_unless_that_would_blur_them():
    assert values_of(RatingsDataModule(numbered()).train_dataloader()).dtype == torch.float32
    far = RatingsDataModule(numbered(offset=1e12), validation_share=0)
    assert len(values_of(far.train_dataloader()).unique()) == 600


@pytest.mark.parametrize(
    ("key", "value"), [("batch_size", 0), ("batch_size", "big"), ("validation_share", 1)]
)
def test_a_bad_setting_is_named(key, value):
    with pytest.raises(InputError, match=key):
        RatingsDataModule(numbered(), **{key: value})
