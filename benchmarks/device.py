"""An accelerator against the CPU: do they agree, and how much faster is it?

`python -m benchmarks --device cuda` prints a report that is short enough to send back.
"""

import copy
import platform
from collections.abc import Iterator
from functools import partial

import lightning
import torch

from benchmarks.measuring import best_time, timed
from scmc_torch import GroupPredictor, Groups, Ratings, simulate
from scmc_torch._internal import pick_device
from scmc_torch.completer import predict_entries
from scmc_torch.registry import one_line
from scmc_trainers import fit

MODELS = ("mf", "ncf", "autoencoder", "attention")
K = 4


def _against(there: float, here: float) -> str:
    return f"{there:.3g} s, against {here:.3g} s on the CPU"


def _upper_bounds(predictor: GroupPredictor, groups: Groups) -> torch.Tensor:
    """Brought to the CPU, which waits for the device to finish."""
    return predictor.layer(groups.to(predictor.layer.device)).upper.cpu()


def _compare(
    name: str, known: Ratings, test: Ratings, device: torch.device, quick: bool
) -> Iterator[tuple[str, str]]:
    options = {"max_epochs": 1} if quick else None
    job = partial(fit, known, name, group_size=K, seed=0, progress=False, options=options)
    on_cpu, cpu_seconds, _ = timed(partial(job, device="cpu"))
    first = job(device=device)  # this one also pays for starting the device
    second, seconds, _ = timed(partial(job, device=device))
    yield f"{name}: fit", _against(seconds, cpu_seconds)

    fits = on_cpu, first, second
    guesses = [predict_entries(one.model, test.rows, test.cols) for one in fits]
    errors = [float((guess - test.values).square().mean().sqrt()) for guess in guesses]
    yield "  RMSE", f"{errors[1]:.4f}, against {errors[0]:.4f} on the CPU"
    yield "  two fits with one seed differ by", f"{(guesses[1] - guesses[2]).abs().max():.1e}"

    both = second, copy.deepcopy(second).to("cpu")
    groups = both[1].layer.draw_groups(200 if quick else 100_000, seed=0)
    there, here = (_upper_bounds(predictor, groups) for predictor in both)
    gaps = torch.where(there == here, 0, there - here).abs()
    yield "  its bounds, moved to the CPU, differ by", f"{gaps.max():.1e}"

    lists = groups.rows[: 5 if quick else 200].tolist()
    for label, query in (
        ("one ranking", lambda predictor: predictor.recommend(lists[0])),
        (f"{len(lists)} rankings", lambda one: one.recommend_many(lists, progress=False)),
        (f"{len(groups):,} regions", partial(_upper_bounds, groups=groups)),
    ):
        yield f"  {label}", _against(*(best_time(partial(query, one), 2) for one in both))


def run(quick: bool = False, device: str = "auto") -> list[tuple[str, str]]:
    chosen = pick_device(device)
    ratings = simulate(*(80, 40, 1200) if quick else (3000, 1500, 300_000), seed=0).ratings
    is_test = torch.rand(len(ratings), generator=torch.Generator().manual_seed(0)) < 0.1
    known, test = ratings.subset(~is_test), ratings.subset(is_test)
    kind = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else str(chosen)
    versions = f"Lightning {lightning.__version__}, Python {platform.python_version()}"
    rows = [("device", f"{kind}; {versions}"), ("data", repr(known))]
    for name in MODELS[:1] if quick else MODELS:
        try:
            rows.extend(_compare(name, known, test, chosen, quick))
        except Exception as error:  # the report matters most when something fails
            rows.append((f"{name}: FAILED", one_line(error)))
    return rows
