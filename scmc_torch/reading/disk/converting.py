"""Sorting the entries of many parts on disk, with one part or one bucket in memory at a time.

The entries are first spilled as they come, since the ids are not all known until the last part.
They are then dealt into buckets of neighbouring columns, and each bucket is sorted by itself.
"""

import os
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from scmc_torch._internal.checks import check_choice
from scmc_torch._internal.devices import on_cpu
from scmc_torch._internal.display import terminal_text
from scmc_torch.data.advice import option
from scmc_torch.data.ids import Ids
from scmc_torch.data.ratings import Ratings
from scmc_torch.data.repeats import REPEAT_RULES, describe_rule, settle_repeats
from scmc_torch.data.scale import check_scale
from scmc_torch.data.side_information import align_features
from scmc_torch.data.sorting import by_column
from scmc_torch.errors import InputError, ScmcWarning, warn
from scmc_torch.reading.choices import Entries
from scmc_torch.reading.disk.parts import read_parts
from scmc_torch.reading.disk.stored import (
    append_entries,
    finish,
    is_stored,
    move_stored,
    open_stored,
)
from scmc_torch.reading.entries import features_for
from scmc_torch.reading.source import reason
from scmc_torch.reading.table import Record

__all__ = ["convert_ratings", "read_folder"]

BUCKET = 1 << 22
"""A memory budget: sorting so many entries takes about 300 MB."""

_SIDES = ("user", "item")
_ENTRY = np.dtype([("user", "i4"), ("item", "i4"), ("value", "f8"), ("time", "f8")])
_SETTLED = ("user", "item", "rating", "missing", "skip_columns")
"""The options that would give other ratings, were it not too late once they are converted."""


class _Spill:
    """All entries in one file, in the order given, with ids numbered as they first appear."""

    def __init__(self, path: Path, parts: Iterable[Entries]) -> None:
        self.path = path
        self.ids = {side: Ids([], side) for side in _SIDES}
        self.item_counts = np.zeros(0, np.int64)
        self.has_times = False
        with path.open("wb") as file:
            for entries in parts:
                file.write(self._numbered(entries).data)

    def _numbered(self, entries: Entries) -> np.ndarray:
        block = np.empty(len(entries.values), _ENTRY)
        for side, (found, codes) in zip(_SIDES, (entries.users, entries.items), strict=True):
            self.ids[side] = self.ids[side].extended(found)
            block[side] = self.ids[side].find(found).numpy()[codes]
        block["value"] = entries.values
        block["time"] = np.nan if entries.times is None else entries.times
        self.has_times |= entries.times is not None
        if not (known := ~np.isnan(entries.values)).all():
            block = block[known]
        counts = np.bincount(block["item"], minlength=len(self.ids["item"]))
        counts[: len(self.item_counts)] += self.item_counts
        self.item_counts = counts
        return block

    def blocks(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            while len(block := np.fromfile(file, _ENTRY, BUCKET)):
                yield block


def _deal(spill: _Spill, places: dict[str, np.ndarray], n_cols: int) -> list[Path]:
    """Files of about `BUCKET` entries, in the order of their columns. It deletes the spill."""
    counts = np.zeros(n_cols, np.int64)
    counts[places["item"]] = spill.item_counts
    bucket_of_col = (counts.cumsum() - counts) // BUCKET
    # A stable sort of narrow integers is a radix sort.
    bucket_of_col = bucket_of_col.astype(np.min_scalar_type(bucket_of_col[-1]))
    paths = [spill.path.with_stem(f"scmc-{at}") for at in range(int(bucket_of_col[-1]) + 1)]
    for block in spill.blocks():
        for side in _SIDES:
            block[side] = places[side][block[side]]
        buckets = bucket_of_col[block["item"]]
        dealt = np.split(block.take(buckets.argsort(kind="stable")), np.bincount(buckets).cumsum())
        for path, entries in zip(paths, dealt, strict=False):
            if len(entries):
                with path.open("ab") as file:
                    file.write(entries.data)
    spill.path.unlink()
    return [path for path in paths if path.exists()]


def _convert(source: Path, folder: Path, options: dict[str, Any]) -> None:
    """Fill an empty folder. The `options` are those of `read_ratings`, less the features."""
    rule = check_choice(options.pop("repeats", "latest"), REPEAT_RULES, "rule for repeats")
    scale = check_scale(options.pop("scale", "auto"), torch.empty(0))
    orders = {side: options.pop(f"{side}_ids", None) for side in _SIDES}
    record = Record()
    spill = _Spill(folder / "scmc-spill.bin", read_parts(source, options, record))
    ids, places = [], {}
    for side in _SIDES:
        in_order, positions = Ids.encode(spill.ids[side].index, side, orders[side])
        ids.append(in_order)
        places[side] = positions.numpy()
    shape = len(ids[0]), len(ids[1])
    n_repeated = 0
    for path in _deal(spill, places, shape[1]):
        bucket = np.fromfile(path, _ENTRY)
        path.unlink()
        times = bucket["time"] if spill.has_times else None
        columns = by_column(bucket["user"], bucket["item"], bucket["value"], shape, times)
        with warnings.catch_warnings(action="ignore", category=ScmcWarning):  # told once, below
            n_repeated += settle_repeats(columns, rule)
        check_scale(scale, torch.from_numpy(columns[2]))
        append_entries(folder, columns, shape[0])
    if n_repeated:
        warn(
            f"{n_repeated:,} repeated rating(s) dropped: {describe_rule(rule, spill.has_times)}; "
            f"{option('repeats')} chooses another rule"
        )
    finish(folder, ids, record, scale=scale, repeats=rule, repeated=n_repeated)


def _take_features(options: dict[str, Any]) -> dict[str, Any]:
    return {name: options.pop(name, None) for name in ("user_features", "item_features")}


def _open(folder: Path, options: dict[str, Any], mapped: bool = True) -> tuple[Ratings, Record]:
    """A converted folder, with those options of `read_ratings` that can still apply."""
    ratings, record, manifest = open_stored(folder, mapped=mapped)
    too_late = [name for name in _SETTLED if options.get(name) is not None]
    if options.get("repeats", "latest") not in ("latest", manifest["repeats"]):
        too_late.append("repeats")
    if too_late:
        names = ", ".join(map(option, too_late))
        warn(f"{terminal_text(folder)} is converted already, so it is read without {names}")
    if options.get("time") is False:
        ratings.times = None
    scale = options.get("scale", "auto")
    is_auto = isinstance(scale, str) and scale == "auto"
    ratings._scale = check_scale(manifest["scale"] if is_auto else scale, ratings.values)
    if any(options.get(f"{side}_ids") is not None for side in _SIDES):
        sides = zip(_SIDES, (ratings.user_ids, ratings.item_ids), strict=True)
        orders = [Ids.encode(ids.index, side, options.get(f"{side}_ids"))[0] for side, ids in sides]
        ratings = ratings.aligned_to(*orders)[0]
    for side, ids in zip(_SIDES, (ratings.user_ids, ratings.item_ids), strict=True):
        features = features_for(options.get(f"{side}_features"), ids)
        setattr(ratings, f"{side}_features", align_features(features, ids))
    record.facts["file"] = terminal_text(folder) if mapped else record.facts["file"]
    return ratings, record


@on_cpu()
def read_folder(path: str | os.PathLike[str], **options: Any) -> tuple[Ratings, Record]:
    """What `read_ratings` does with a folder: map a converted one, or read parts into memory."""
    folder = Path(path).expanduser()
    if is_stored(folder):
        return _open(folder, options)
    features = _take_features(options)
    with tempfile.TemporaryDirectory() as temporary:
        _convert(folder, Path(temporary), options)
        return _open(Path(temporary), features, mapped=False)


@on_cpu()
def convert_ratings(
    source: str | os.PathLike[str], destination: str | os.PathLike[str], **options: Any
) -> Ratings:
    """Convert a table, once, to a folder whose ratings are mapped and not held in memory.

    `read_ratings(destination)` then opens it, and so does every command that takes ratings. The
    result is what one file with all the rows would give. Only one part is in memory at a time.
    The destination can be opened when it is complete, or not at all.

    Args:
        source: A folder of Parquet or CSV parts, perhaps in `key=value` folders; or one file.
        destination: A folder that does not exist yet, or is empty. It takes 32 bytes a rating, or
            40 with times, and up to 48 while converting.
        **options: Those of `read_ratings`. Features are not stored: give them again when reading.

    Examples:
        >>> _ = Path("all.csv").write_text("user,item,rating\\nann,Up,5\\nben,Up,3\\nben,Jaws,4")
        >>> convert_ratings("all.csv", "converted")
        Ratings(3 ratings, 2 users × 2 items, scale 3 to 5)
    """
    source, target = (Path(path).expanduser() for path in (source, destination))
    name = terminal_text(target)
    if source.is_dir() and is_stored(source):
        raise InputError(f"{terminal_text(source)} is no folder of parts, but a conversion")
    if target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{name} would lie among the parts: choose a place outside them")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{name} exists already: delete it, or choose another name")
    features = _take_features(options)
    final = target.resolve()
    home = final if final.exists() else final.parent
    unfinished = home / f"{final.name}.unfinished-{secrets.token_hex(4)}"
    with ExitStack() as cleanup:
        cleanup.callback(shutil.rmtree, unfinished, ignore_errors=True)
        try:
            unfinished.mkdir()
            _convert(source, unfinished, options)
        except OSError as error:
            raise InputError(f"cannot write {name}: {reason(error)}") from error
        cleanup.pop_all()  # from here on the folder holds a result, which may have taken hours
    try:
        move_stored(unfinished, final)
    except OSError as error:
        raise InputError(
            f"cannot write {name} ({reason(error)}), but the conversion is complete: "
            f"read it from {terminal_text(unfinished)}, or rename that"
        ) from error
    return _open(target, features)[0]
