"""Small recommenders that owe nothing to the library. Most return a matrix of predictions."""

import copy

import torch
from torch import nn


def split_at_random(ratings, share, seed):
    aside = torch.rand(len(ratings), generator=torch.Generator().manual_seed(seed)) < share
    return ratings.subset(~aside), ratings.subset(aside)


def _dense(ratings):
    values = torch.zeros(ratings.shape)
    values[ratings.rows, ratings.cols] = ratings.values.float()
    rated = torch.zeros(ratings.shape)
    rated[ratings.rows, ratings.cols] = 1
    return values, rated


def means(ratings, dims=(0, 1), prior=0.0):
    """The overall mean, plus shrunken means over users (0), over items (1) or both in turn."""
    values, rated = _dense(ratings)
    predictions = torch.full(ratings.shape, float(ratings.values.mean()))
    for dim in dims:
        sums = ((values - predictions) * rated).sum(dim, keepdim=True)
        predictions += sums / (rated.sum(dim, keepdim=True) + prior).clamp(min=1)
    return predictions


def shrunken_means(ratings, prior=3):
    """Both means as a function of `(rows, cols)`, for matrices too large to hold."""
    mean = ratings.values.mean()
    rest = ratings.values - mean
    items = ratings.cols.bincount(rest, ratings.shape[1]) / (ratings.item_counts + prior)
    rest = rest - items[ratings.cols]
    users = ratings.rows.bincount(rest, ratings.shape[0]) / (ratings.user_counts + prior)
    return lambda rows, cols: mean + users[rows] + items[cols]


def factorization(ratings, rank, penalty):
    """Alternating ridge regressions on what the means leave."""
    values, rated = _dense(ratings)
    baseline = means(ratings, prior=5)
    spread = float(ratings.values.std())
    rest = (values - baseline) * rated / spread

    def solve(rest, rated, others):
        grams = (rated @ (others[:, :, None] * others[:, None]).flatten(1)).view(-1, rank, rank)
        return torch.linalg.solve(grams + penalty * torch.eye(rank), rest @ others)

    items = 0.3 * torch.randn(ratings.shape[1], rank, generator=torch.Generator().manual_seed(0))
    for _ in range(6):
        users = solve(rest, rated, items)
        items = solve(rest.T, rated.T, users)
    return baseline + spread * users @ items.T


def neighbours(ratings, count=20, of_items=False):
    """The nearest users' (or items') mean deviation. As is usual, each is its own neighbour."""
    values, rated = _dense(ratings.T if of_items else ratings)
    own_means = means(ratings.T if of_items else ratings, dims=[1])
    rest = (values - own_means) * rated
    directions = torch.nn.functional.normalize(rest)
    similarity = (directions @ directions.T).clamp(min=0)
    similarity *= similarity >= similarity.topk(min(count, len(rest))).values[:, -1:]
    predictions = own_means + similarity @ rest / (similarity @ rated + 1e-6)
    return predictions.T if of_items else predictions


RECOMMENDERS = {
    "overall mean": lambda ratings: means(ratings, dims=[]),
    "item means": lambda ratings: means(ratings, dims=[0]),
    "both means": means,
    "both means, heavily shrunken": lambda ratings: means(ratings, prior=50),
    "rank 5, heavy penalty": lambda ratings: factorization(ratings, 5, 15),
    "rank 16, light penalty": lambda ratings: factorization(ratings, 16, 1),
    "user neighbours": neighbours,
    "item neighbours": lambda ratings: neighbours(ratings, of_items=True),
}


class Network(nn.Module):
    """A dot product as tutorials write it, perhaps with biases or a hidden layer beside it."""

    def __init__(self, ratings, rank, start=0.1, biases=False, hidden=0):
        super().__init__()
        self.mean, self.spread = float(ratings.values.mean()), float(ratings.values.std())
        self.users, self.items = (
            nn.Parameter(start * torch.randn(size, rank + 1)) for size in ratings.shape
        )
        self.biases = biases
        self.tower = None
        if hidden:
            self.tower = nn.Sequential(
                nn.Linear(2 * rank + 2, hidden), nn.ReLU(), nn.Linear(hidden, 1)
            )

    def forward(self, rows, cols):
        users, items = self.users.index_select(0, rows), self.items.index_select(0, cols)
        score = (users[:, 1:] * items[:, 1:]).sum(1) + self.biases * (users[:, 0] + items[:, 0])
        if self.tower is not None:
            score = score + self.tower(torch.cat([users, items], 1))[:, 0]
        return self.mean + self.spread * score


def descend(ratings, epochs, validation=None, rate=0.01, decay=0.0, seed=0, **settings):
    """A `Network` trained by Adam, and its epochs: so many, or the best by `validation`."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = Network(ratings, **settings)
        orders = (torch.randperm(len(ratings)) for _ in range(epochs))
        optimizer = torch.optim.Adam(network.parameters(), rate, weight_decay=decay, fused=True)
        values = ratings.values.float()
        best = torch.inf, 0, network
        for epoch, order in enumerate(orders, 1):
            for batch in order.split(1024):
                optimizer.zero_grad()
                errors = network(ratings.rows[batch], ratings.cols[batch]) - values[batch]
                (errors / network.spread).square().mean().backward()
                optimizer.step()
            if validation is None:
                continue
            errors = network(validation.rows, validation.cols).detach() - validation.values
            if errors.square().mean() < best[0]:
                best = errors.square().mean(), epoch, copy.deepcopy(network)
            elif epoch >= best[1] + 3:
                break
    return (network, epochs) if validation is None else (best[2], best[1])
