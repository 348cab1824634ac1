"""The folder that holds converted ratings.

`keys`, `rows`, `cols`, `values` and perhaps `times` are bare little-endian arrays, just as
`Ratings` gives them, so that they can be mapped. The ids are Parquet, and the manifest, written
last, is JSON.
"""

import copy
import json
import os
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from scmc_torch._internal.display import terminal_text
from scmc_torch.data.blocks import in_blocks
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import entry_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ReadError
from scmc_torch.reading.source import reason
from scmc_torch.reading.table import Record

__all__ = ["append_entries", "finish", "is_stored", "move_stored", "open_stored"]

_VERSION = 1
_MANIFEST = "scmc-ratings.json"
_COLUMNS = {"keys": "<i8", "rows": "<i8", "cols": "<i8", "values": "<f8", "times": "<f8"}


class _MappedRatings(Ratings):
    """Ratings whose `keys` are mapped too. A predictor keeps those, so processes share them."""

    _keys: torch.Tensor

    @property
    def keys(self) -> torch.Tensor:
        return self._keys

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # A copy may be given other entries, so it has to work out its own keys.
        state = {name: value for name, value in vars(self).items() if name != "_keys"}
        return object.__new__, (Ratings,), state


def _column(folder: Path, name: str) -> Path:
    return folder / f"scmc-{name}.bin"


def is_stored(folder: Path) -> bool:
    """Whether a conversion wrote this folder, or began to."""
    return any(folder.glob("scmc-*.bin")) or (folder / _MANIFEST).exists()


def append_entries(folder: Path, columns: list[np.ndarray], n_rows: int) -> None:
    """Add sorted rows, cols, values and perhaps times, which follow those added before."""
    keys = entry_keys(torch.from_numpy(columns[0]), torch.from_numpy(columns[1]), n_rows).numpy()
    for (name, dtype), column in zip(_COLUMNS.items(), [keys, *columns], strict=False):
        # Not through a map, where a full disk would be a signal and not an error.
        with _column(folder, name).open("ab") as file:
            file.write(np.ascontiguousarray(column, dtype).data)


def _flush(files: Iterable[Path]) -> None:
    for path in files:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def finish(folder: Path, ids: list[Ids], record: Record, **settings: Any) -> None:
    """Write the ids and, once all else is safely on disk, the manifest."""
    for side in ids:
        pd.DataFrame({"id": side.index}).to_parquet(folder / f"{side.role}s.parquet", index=False)
    _flush(folder.iterdir())
    manifest = settings | {
        "version": _VERSION,
        "ratings": _column(folder, "values").stat().st_size // 8,
        "times": _column(folder, "times").exists(),
        "record": vars(record),
    }
    text = json.dumps(manifest, indent=1, default=lambda number: number.item())  # NumPy's numbers
    (folder / _MANIFEST).write_text(text)
    _flush([folder / _MANIFEST])


def move_stored(folder: Path, target: Path) -> None:
    """Give a finished folder its name or, if it lies inside `target`, move its files up there.

    A folder that exists is never replaced. Windows refuses that, a mount point cannot be replaced
    anywhere, and the new folder would lack the old one's permissions.
    """
    if folder.parent != target:
        folder.rename(target)
        return
    with ExitStack() as undo:
        for path in sorted(folder.iterdir(), key=lambda path: path.name == _MANIFEST):
            undo.callback(path.rename(target / path.name).rename, path)
        undo.pop_all()
    with suppress(OSError):  # the result is in place, whoever still has the empty folder open
        folder.rmdir()


def _map_column(folder: Path, name: str, length: int) -> np.ndarray:
    path = _column(folder, name)
    if not path.exists() or path.stat().st_size != 8 * length:
        raise ValueError(f"{path.name} does not hold {length:,} numbers")
    # Copy on write: processes share the pages, and a slip cannot reach the file.
    return np.memmap(path, _COLUMNS[name], "c")


def _check_entries(ratings: Ratings) -> None:
    """All that the rest of the library takes for granted about entries."""
    last = -1
    for keys, rows, cols, values in in_blocks(ratings, "keys", "rows", "cols", "values"):
        sides = zip((rows, cols), ratings.shape, strict=True)
        if not all(index.min() >= 0 and index.max() < size for index, size in sides):
            raise ValueError("an entry lies outside the matrix")
        in_order = keys[0] > last and (keys.diff() > 0).all()
        if not in_order or not torch.equal(keys, entry_keys(rows, cols, ratings.shape[0])):
            raise ValueError("its entries are out of order")
        if not values.isfinite().all():
            raise ValueError("a rating is not a number")
        last = int(keys[-1])


def open_stored(folder: Path, *, mapped: bool = True) -> tuple[Ratings, Record, dict[str, Any]]:
    """The ratings, how their parts were read, and the manifest with the settings of `finish`."""
    name = terminal_text(folder)
    if not (folder / _MANIFEST).exists():
        raise ReadError(f"{name} is a conversion that did not finish: delete it, and convert again")
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        if manifest["version"] > _VERSION:
            raise ReadError(f"{name} was converted by a newer release: upgrade scmc-torch")
        users, items = (
            pd.read_parquet(folder / f"{of}.parquet")["id"] for of in ("users", "items")
        )
        pa.default_memory_pool().release_unused()
        # Built round one entry, since the constructor would sort a copy of them all.
        shape = len(users), len(items)
        ratings = _MappedRatings([0], [0], [0.0], shape, user_ids=users, item_ids=items)
        names = list(_COLUMNS)[: 5 if manifest["times"] else 4]
        keys, *entries = (_map_column(folder, one, manifest["ratings"]) for one in names)
        ratings._hold(entries)
        ratings._keys = torch.from_numpy(keys)
        ratings.n_repeated = manifest["repeated"]
        _check_entries(ratings)
        told = manifest["record"]
        record = Record(told["facts"], told["example"], Counter(told["skipped"]))
    except ReadError:
        raise
    except (OSError, ValueError, LookupError, TypeError, InputError, pa.ArrowException) as error:
        raise ReadError(f"{name} is damaged ({reason(error)}): convert the ratings again") from None
    return ratings if mapped else copy.deepcopy(ratings), record, manifest
