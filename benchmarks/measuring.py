"""Time and memory, measured so that a busy moment or an earlier job does not spoil them."""

import multiprocessing
import resource
import sys
import threading
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any


def best_time(job: Callable[[], object], repeats: int = 5) -> float:
    """The shortest wall time of several runs, in seconds."""
    return min(timeit.repeat(job, number=1, repeat=repeats))


def interleaved(*jobs: Callable[[], object], repeats: int) -> list[float]:
    """The shortest wall time of each job. They take turns, so a busy spell slows them alike."""
    rounds = [[best_time(job, 2) for job in jobs] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def timed(job: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result of one run, with its wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = job()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def peak_mib() -> float:
    """This process's peak resident memory. On Linux `ru_maxrss` would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def private_bytes() -> float:
    """This process's memory without its mapped files. Only Linux tells; elsewhere, the peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return peak_mib() * 2**20
    return int(status.read_text().partition("RssAnon:")[2].split()[0]) * 2**10


@dataclass
class Memory:
    """Private bytes at the start of a block, and the most that were seen in it."""

    start: float
    peak: float

    @property
    def growth(self) -> float:
        return self.peak - self.start


@contextmanager
def private_peak() -> Iterator[Memory]:
    """Look at `private_bytes` every 20 ms, since the system keeps no peak of those alone."""
    memory = Memory(private_bytes(), private_bytes())
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            memory.peak = max(memory.peak, private_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield memory
    finally:
        done.set()
        watcher.join()
        memory.peak = max(memory.peak, private_bytes())


def apart(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()
