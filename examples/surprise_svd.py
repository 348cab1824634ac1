"""Calibrate a model that was trained elsewhere: Surprise's SVD, on simulated ratings.

Needs `pip install scikit-surprise`. Run it with `python examples/surprise_svd.py`.
"""

from collections.abc import Callable

import pandas as pd
import torch
from surprise import SVD, Dataset, Reader
from torch import Tensor

from scmc_torch import GroupPredictor, Ratings, balanced_split, calibrate, simulate


def train_svd(ratings: Ratings) -> SVD:
    """Surprise's raw ids are our indices, which is what a completer is asked about."""
    frame = pd.DataFrame({"row": ratings.rows, "col": ratings.cols, "rating": ratings.values})
    data = Dataset.load_from_df(frame, Reader(rating_scale=ratings.scale))
    svd = SVD(n_factors=16, n_epochs=40, lr_all=0.01, reg_all=0.08, random_state=0)
    return svd.fit(data.build_full_trainset())


def as_completer(svd: SVD, shape: tuple[int, int]) -> Callable[[Tensor, Tensor], Tensor]:
    """`svd.predict` for whole tensors, since it takes one entry at a time."""
    seen = svd.trainset
    # Each row is a bias and then the factors. Ids that Surprise never saw keep zeros, as it does.
    users, items = (torch.zeros(size, 1 + svd.n_factors, dtype=torch.float64) for size in shape)
    for table, biases, factors, raw_id in (
        (users, svd.bu, svd.pu, seen.to_raw_uid),
        (items, svd.bi, svd.qi, seen.to_raw_iid),
    ):
        indices = [raw_id(inner) for inner in range(len(biases))]
        table[indices] = torch.column_stack([torch.tensor(biases), torch.tensor(factors)])

    def completer(rows: Tensor, cols: Tensor) -> Tensor:
        user, item = users[rows], items[cols]
        score = user[:, 0] + item[:, 0] + (user[:, 1:] * item[:, 1:]).sum(1)
        return (score + seen.global_mean).clamp(*seen.rating_scale)

    return completer


def main() -> pd.DataFrame:
    simulation = simulate(n_users=800, n_items=500, n_ratings=60_000, seed=0)
    split = balanced_split(simulation.ratings, group_size=3, sampling_weights="estimate", seed=0)

    # The adaptive rule learns where errors are large, from training ratings the model never saw.
    aside = torch.rand(len(split.train), generator=torch.Generator().manual_seed(0)) < 0.1
    unseen = split.train.subset(aside)
    model = as_completer(train_svd(split.train.subset(~aside)), split.train.shape)
    holdout = unseen, model(unseen.rows, unseen.cols)

    rows = {}
    for rule in ("cube", "adaptive"):
        predictor = GroupPredictor(calibrate(model, split, rule=rule, holdout=holdout), split)
        groups = predictor.layer.draw_groups(5000, seed=1)
        region = predictor.predict(groups.rows.tolist(), groups.cols.tolist(), alpha=0.1)
        rows[rule] = region.summary(simulation.values(groups))
    results = pd.DataFrame(rows).T[["coverage", "width", "unbounded"]]
    print(region.guarantee, results.round(3), sep="\n")
    return results


if __name__ == "__main__":
    main()
