"""Timing that a busy moment does not spoil."""

import timeit
from collections.abc import Callable


def best_time(job: Callable[[], object], repeats: int = 5) -> float:
    """The shortest wall time of several runs, in seconds."""
    return min(timeit.repeat(job, number=1, repeat=repeats))
