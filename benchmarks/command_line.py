"""The time of a whole `scmc` query, against a process that only imports torch."""

import compileall
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scmc_torch
import scmc_trainers
from scmc_torch import simulate


def _seconds(arguments: list[str]) -> tuple[float, float]:
    """The wall and CPU time of a new Python process, from its start to its exit."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    wall = time.perf_counter() - start
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def run(quick: bool = False) -> list[tuple[str, str]]:
    ratings = simulate(*((300, 100, 9000) if quick else (6040, 3706, 1_000_000)), seed=0).ratings
    predictor = scmc_trainers.fit(ratings, group_size=4, seed=0, progress=False, device="cpu")
    item = predictor.recommend([0, 1, 2, 3], 1).item[0]
    for package in (scmc_torch, scmc_trainers):  # as pip does, and did for torch
        compileall.compile_dir(package.__path__[0], quiet=2)

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "model.scmc"))
        predictor.save(path)
        scmc = ["-m", "scmc_trainers.cli"]
        jobs = {
            "python -c 'import torch'": ["-c", "import torch"],
            "scmc recommend": [*scmc, "recommend", path, "--users", "0,1,2,3"],
            "scmc predict": [*scmc, "predict", path, "--users", "0,1,2,3", "--item", str(item)],
        }
        if quick:
            del jobs["scmc predict"]
        # In turns, so that a busy spell slows all alike.
        rounds = [[_seconds(job) for job in jobs.values()] for _ in range(1 if quick else 5)]

    best = [tuple(map(min, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)]
    torch_wall, torch_cpu = best[0]
    return [
        (name, f"{wall:.2f} s, {wall / torch_wall:.2f}× the time, {cpu / torch_cpu:.2f}× the CPU")
        for name, (wall, cpu) in zip(jobs, best, strict=True)
    ]
