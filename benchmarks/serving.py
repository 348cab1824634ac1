"""Calibrated answers against what people run without us: a matrix product and top-k."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import scmc_models
import scmc_torch
from benchmarks.measuring import interleaved
from scmc_torch import simulate
from scmc_trainers import fit

K = 4
TOP = 10


class _Counter(TorchDispatchMode):
    """Counts tensor operations. A view launches no kernel, so views are counted apart."""

    kernels = views = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None):
        self.views += function.is_view
        self.kernels += not function.is_view
        return function(*args, **(kwargs or {}))


class _Recorder(TorchFunctionMode):
    """Records calls to torch. Replaying them shows what a query would cost with no code of ours."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Any, list[Any], dict[str, Any]]] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor | tuple) and not isinstance(result, torch.Size):
            name, arguments = function.__name__, list(args)
            if name.endswith("_") and not name.startswith("_"):  # in place, so replayed on a copy
                arguments[0] = args[0].clone()
            self.calls.append((function, arguments, kwargs or {}))
        return result

    @torch.inference_mode()
    def replay(self) -> None:
        for function, args, kwargs in self.calls:
            function(*args, **kwargs)


def _functions(job: Callable[[], object]) -> set[Any]:
    """The code objects of our own packages that a job runs."""
    folders = tuple(str(Path(package.__file__).parent) for package in (scmc_torch, scmc_models))
    seen = set()
    sys.setprofile(lambda frame, event, _: event == "call" and seen.add(frame.f_code))
    try:
        job()
    finally:
        sys.setprofile(None)
    return {code for code in seen if code.co_filename.startswith(folders)}


def _steps(job: Callable[[], object]) -> str:
    with _Counter() as counter:
        job()
    functions = _functions(job)
    n_files = len({code.co_filename for code in functions})
    return (
        f"{counter.kernels} operations and {counter.views} views, "
        f"from {len(functions)} functions in {n_files} files"
    )


def _torch_alone(job: Callable[[], object]) -> Callable[[], None]:
    job()
    with _Recorder() as recorder:
        job()
    return recorder.replay


def run(quick: bool = False) -> list[tuple[str, str]]:
    size = (600, 200, 20_000) if quick else (6000, 3700, 1_000_000)
    ratings = simulate(*size, unevenness=1.0, seed=0).ratings
    predictor = fit(ratings, group_size=K, seed=0, progress=False, device="cpu")
    model = predictor.model
    users, items = (side.detach() for side in model.predict_factors())
    groups = predictor.layer.draw_groups(200 if quick else 2000, seed=0)
    lists = groups.rows.tolist()
    members, item = groups.rows[0], groups.cols[:1].expand(K)

    def plain_one() -> object:
        return (users[members] @ items.T).amin(0).topk(TOP)

    def plain_many() -> object:
        return [(users[part] @ items.T).amin(1).topk(TOP) for part in groups.rows.split(256)]

    @torch.no_grad()
    def plain_call() -> object:
        return model(members, item)

    def recommend() -> object:
        return predictor.recommend(lists[0], TOP)

    def recommend_many() -> object:
        return predictor.recommend_many(lists, TOP, progress=False)

    def predict(item: int = int(item[0])) -> object:
        return predictor.predict(lists[0], item)

    rows = []
    for label, ours, plain, repeats in (
        ("recommend, against product, minimum and top-k", recommend, plain_one, 200),
        ("  its calls to torch alone", _torch_alone(recommend), plain_one, 200),
        (f"recommend_many for {len(lists):,}, against the same", recommend_many, plain_many, 7),
        ("predict, against the model's own call", predict, plain_call, 200),
        ("  its calls to torch alone", _torch_alone(predict), plain_call, 200),
    ):
        seconds, yardstick = interleaved(ours, plain, repeats=3 if quick else repeats)
        rows.append((label, f"{seconds * 1e3:.2f} ms, {seconds / yardstick:.1f}×"))
    return [*rows, ("one recommend", _steps(recommend)), ("one predict", _steps(predict))]
