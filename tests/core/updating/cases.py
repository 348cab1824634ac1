"""A model and helpers that the tests of updates share."""

import io

import torch

from scmc_torch import GroupPredictor, Ratings, calibrate, load, pooled_split
from tests.cases import Means


class FoldingMeans(Means):
    """Its hook works in place, as a user's might, and notes what it was shown."""

    keeps_other_factors = True

    def fold_in(self, ratings, rows, cols):
        self.shown = ratings
        solved = Means(ratings)
        for name, changed in (("users", rows), ("items", cols)):
            old = getattr(self, name).detach()
            table = old.new_zeros(len(getattr(solved, name)))
            table[: len(old)] = old
            table[changed.to(old.device)] = getattr(solved, name).detach()[changed].to(old.device)
            setattr(self, name, torch.nn.Parameter(table))
        return self


def build(ratings, **keywords):
    split = pooled_split(ratings, 3, seed=0, **keywords)
    return GroupPredictor(calibrate(FoldingMeans(split.train), split, rule="adaptive"), split)


def some(user, item, rating=4):
    return Ratings.from_frame({"user": user, "item": item, "rating": rating})


def reopened(predictor, **keywords):
    file = io.BytesIO()
    predictor.save(file)
    file.seek(0)
    return load(file, **keywords)
