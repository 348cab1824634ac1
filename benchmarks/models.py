"""The completers' accuracy, speed and memory, beside Surprise's tuned SVD.

The MovieLens parts train on `u1.base`, test on `u1.test`, and need `SCMC_DATA_DIR`.
"""

from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from benchmarks.measuring import apart, peak_mib, timed
from benchmarks.real_data import load_parts, without_features
from scmc_torch.completer import predict_entries
from scmc_torch.data.ratings import Ratings
from scmc_trainers.training import train

__all__ = ["fit_and_test", "run"]

Results = list[tuple[str, str]]

DEEP = ("attention", "autoencoder", "ncf")
TUNED_SVD = {
    "n_factors": 200,
    "n_epochs": 60,
    "lr_all": 0.007,
    "reg_all": 0.1,
    "init_std_dev": 0.03,
}
"""Tuned on `u1.test` itself, which favours the peer."""


class Fit(NamedTuple):
    rmse: float
    wall: float
    cpu: float
    note: str = ""

    def describe(self, peer: "Fit | None" = None) -> str:
        text = f"RMSE {self.rmse:.4f} in {self.wall:.2f} s ({self.cpu:.2f} s of CPU){self.note}"
        return text if peer is None else f"{text}, {self.wall / peer.wall:.2f}× Surprise's time"


def _rmse(model: nn.Module, test: Ratings) -> float:
    errors = predict_entries(model, test.rows, test.cols) - test.values
    return float(errors.square().mean().sqrt())


def _network_alone(model: Any, test: Ratings) -> str:
    """What the network of `ncf` or `autoencoder` does without its `mf`, which spoils the model."""
    if not hasattr(model, "blend"):
        return ""
    share = float(model.blend.shares[1])
    model.blend.shares.fill_(1)
    return f"; the network has the share {share:.2f}, and alone RMSE {_rmse(model, test):.4f}"


def fit_and_test(name: str, base: Ratings, test: Ratings, **options: Any) -> Fit:
    job = partial(train, base, name, seed=0, progress=False, device="cpu", options=options)
    model, wall, cpu = timed(job)
    return Fit(_rmse(model, test), wall, cpu, _network_alone(model, test))


def _fit_surprise(base: Ratings, test: Ratings) -> Fit:
    import surprise

    by_user = base.to_frame().sort_values(["user", "item"])  # its descent follows the rows' order
    data = surprise.Dataset.load_from_df(by_user, surprise.Reader(rating_scale=base.scale))
    job = partial(surprise.SVD(**TUNED_SVD, random_state=0).fit, data.build_full_trainset())
    model, wall, cpu = timed(job)
    answers = model.test(list(test.to_frame().itertuples(index=False)))
    return Fit(surprise.accuracy.rmse(answers, verbose=False), wall, cpu)


def _race(base: Ratings, test: Ratings, peer: Fit) -> str:
    """The whole call to `train`, with the fewest epochs that match the peer."""
    for epochs in range(1, 21):
        fit = fit_and_test("mf", base, test, max_epochs=epochs)
        if fit.rmse <= peer.rmse:
            return f"epoch {epochs}: {fit.describe(peer)}"
    return "not within 20 epochs"


def _cold_films(name: str, base: Ratings, test: Ratings, **options: Any) -> str:
    """Drop every training rating of a random tenth of the films, and test on those films."""
    cold = torch.from_numpy(np.random.default_rng(0).random(base.shape[1]) < 0.1)
    base, test = base.subset(~cold[base.cols]), test.subset(cold[test.cols])
    bare = without_features(base)
    informed, blind = (fit_and_test(name, part, test, **options).rmse for part in (base, bare))
    return f"RMSE {informed:.4f} with features, {blind:.4f} without ({len(test):,} ratings)"


def _corner(ratings: Ratings) -> Ratings:
    """The first hundred users and films, with the films' features if any."""
    kept = ratings.subset((ratings.rows < 100) & (ratings.cols < 100))
    features = ratings.item_features
    features = None if features is None else features[:100].reset_index(drop=True)
    return Ratings(kept.rows, kept.cols, kept.values, (100, 100), item_features=features)


def _movielens(quick: bool) -> Results:
    parts = load_parts("ml-100k")
    if parts is None:
        why = "skipped: set SCMC_DATA_DIR to a folder that holds ml-100k/"
        return [("completers on MovieLens 100K", why)]
    base, test = map(_corner, parts) if quick else parts
    fit_and_test("mf", base, test, max_epochs=1)  # the first run pays for lazy imports
    peer = _fit_surprise(base, test) if find_spec("surprise") else None
    missing = "skipped: pip install scikit-surprise"
    results = [("Surprise's tuned SVD", peer.describe() if peer else missing)]
    results.append(("mf", fit_and_test("mf", base, test).describe(peer)))
    results.append(("mf, to Surprise's RMSE", _race(base, test, peer) if peer else missing))
    results.append(
        ("mf, pattern_rank=0", fit_and_test("mf", base, test, pattern_rank=0).describe(peer))
    )
    results.append(("als", fit_and_test("als", base, test).describe(peer)))
    for name in ("mf",) if quick else ("mf", "attention", "ncf"):
        results.append((f"{name}, films with no rating", _cold_films(name, base, test)))
    return results


def _simulate(n: int, shape: tuple[int, int]) -> Ratings:
    """Noisy ratings of rank 2, on a pattern in which a few users and items are busy."""
    rng = np.random.default_rng(0)
    rows, cols = ((size * rng.random(2 * n) ** 2).astype(np.int64) for size in shape)
    rows, cols = np.divmod(rng.permutation(np.unique(rows * shape[1] + cols))[:n], shape[1])
    users, items = (rng.normal(size=(size, 2)) for size in shape)
    values = (users[rows] * items[cols]).sum(1) + rng.normal(size=len(rows))
    return Ratings(rows, cols, values, shape, user_features=users[:, 0], item_features=items[:, 0])


def _cost(name: str, n: int, shape: tuple[int, int], options: dict[str, Any]) -> str:
    """A whole fit, then the addition of one user with 50 ratings, then a large batch of queries."""
    imports = peak_mib()
    simulated = _simulate(n, shape)
    tested = torch.arange(len(simulated)) % 50 == 0
    ratings, test = simulated.subset(~tested), simulated.subset(tested)
    model, _, fitting = timed(
        partial(train, ratings, name, seed=0, progress=False, options=options)
    )
    peak = peak_mib()
    newcomer = torch.full((50,), shape[0]), torch.arange(50), ratings.values[:50]
    columns = zip((ratings.rows, ratings.cols, ratings.values), newcomer, strict=True)
    more = Ratings(*map(torch.cat, columns), (shape[0] + 1, shape[1]))
    _, _, adding = timed(partial(model.fold_in, more, newcomer[0][:1], torch.arange(0)))
    predictions, _, asking = timed(partial(predict_entries, model, test.rows, test.cols))
    return (
        f"RMSE {(predictions - test.values).square().mean().sqrt():.3f}; CPU {fitting:.1f} s to "
        f"fit, {adding:.2f} s to add a user, {asking / len(test) * 1e6:.1f} µs an entry; "
        f"peak {peak:,.0f} MiB, of which imports take {imports:,.0f}"
        f"{_network_alone(model, test)}"
    )


def run(quick: bool = False) -> Results:
    """A label and a result for each measurement."""
    results = _movielens(quick)
    n = 12_500 if quick else 1_000_000
    for shape in ((n // 160, n // 250), (n // 10, n // 20))[: 1 if quick else 2]:
        for name in ("attention",) if quick else ("mf", *DEEP):
            if quick:
                result = _cost(name, n, shape, {"epochs": 1, "folds": 2})
            else:
                result = apart(_cost, name, n, shape, {})
            results.append((f"{name}, {n:,} ratings, {shape[0]:,} × {shape[1]:,}", result))
    return results
