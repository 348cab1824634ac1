"""Results that are made on first use, and the locks under which threads share them."""

import os
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import torch

__all__ = ["BOOKKEEPING", "INDEXING", "Cache"]

Value = TypeVar("Value")

# These two belong to no object, so that what they guard can be copied and pickled.
BOOKKEEPING = threading.Lock()
"""Held for a moment, to change a count or to store a result. Its holder takes no other lock."""
INDEXING = threading.RLock()
"""Held while a table is made from all the ratings. Its holder fills no `Cache`."""

if hasattr(os, "register_at_fork"):
    # A child would inherit a lock that another thread held, without the thread that releases it.
    for _lock in (BOOKKEEPING, INDEXING):  # a fork takes them in the reverse order
        os.register_at_fork(
            before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
        )


class Cache(dict[Any, Any]):
    """`cache[key]` is `make(key)`, made once. The `size` newest results are kept.

    Only a miss takes the lock, so a slow one delays no hit. A copy starts empty, so that its owner
    can be copied too.
    """

    def __init__(self, make: Callable[[Any], Any] | None = None, size: int = 64) -> None:
        self.make = make
        self.size = size
        self.lock = threading.RLock()

    def __missing__(self, key: Hashable) -> Any:
        if self.make is None:
            raise KeyError(key)
        return self.get(key, partial(self.make, key))

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:  # type: ignore[override]
        """The result for a key that has a way of its own to be made."""
        if (value := super().get(key, self)) is not self:
            return value
        with self.lock:
            if (value := super().get(key, self)) is not self:
                return value
            # What is kept must be usable in any mode, whichever one its first user was in.
            with torch.inference_mode(False), torch.no_grad():
                value = make()
            if len(self) >= self.size:
                del self[next(iter(self))]
            self[key] = value
            return value

    def __reduce__(self) -> tuple[type, tuple[Any, int]]:
        return Cache, (self.make, self.size)
