"""The pool and all the ratings, in a model file."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scmc_torch._internal.buffers import expect, gather
from scmc_torch._internal.checks import check_range
from scmc_torch.calibration.set_aside import Record, SetAside, narrowed
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.data.blocks import BLOCK
from scmc_torch.data.pattern import Pattern
from scmc_torch.splits.pool import Cut, Pool
from scmc_torch.storage.container import Tensors
from scmc_torch.storage.parts import pack, pack_text, unpack, unpack_text

__all__ = ["check_inside", "pack_pool", "unpack_pool"]

_TIME_TYPES = (torch.int32, torch.float64)
_SAMPLE = 100_000
"""Ratings that are searched for distinct values. A budget: if one is missed, none is coded."""


class _CodedRecord(Record):
    """A record whose ratings stay as the file has them, a byte each, until all are asked for."""

    def __init__(
        self, table: Tensor, codes: Tensor, withheld: Tensor, times: Tensor | None
    ) -> None:
        self.table = expect(table, "table", None)
        self.codes = expect(codes, "codes", len(withheld), dtype=torch.uint8)
        check_range(codes.max().long()[None], len(table), "codes")
        self.withheld, self.times = withheld, times

    @cached_property
    def values(self) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(self.table.numpy()[self.codes.numpy()])

    def values_at(self, places: Tensor) -> Tensor:
        return self.table[self.codes[places].long()]


def _packed_values(record: Record) -> Tensors:
    """Stars take a byte each, as positions in a table of the distinct ratings."""
    if isinstance(record, _CodedRecord):
        return {"record.table": record.table, "record.codes": record.codes}
    values = record.values
    table = values[:: -(-len(values) // _SAMPLE)].unique()
    codes = torch.empty_like(values, dtype=torch.uint8)
    for block, coded in zip(values.split(BLOCK), codes.split(BLOCK), strict=True):
        coded.copy_(torch.searchsorted(table, block).clamp_(max=len(table) - 1))
        if len(table) > 256 or not torch.equal(gather(table, coded.int()), block):
            return {"record.values": values}
    return {"record.table": table, "record.codes": codes}


def _unpack_record(tensors: Tensors, count: int) -> Record:
    bits = expect(tensors["record.withheld"], "withheld", -(-count // 8), dtype=torch.uint8)
    withheld = torch.from_numpy(np.unpackbits(bits.numpy(), count=count).view(bool))
    times = tensors.get("record.times")
    if times is not None and (times.shape != (count,) or times.dtype not in _TIME_TYPES):
        raise ValueError("its times do not match its ratings")
    if "record.codes" in tensors:
        return _CodedRecord(tensors["record.table"], tensors["record.codes"], withheld, times)
    return Record(expect(tensors["record.values"], "the ratings", count), withheld, times)


def pack_pool(layer: ConformalLayer, tensors: Tensors) -> dict[str, Any]:
    """The manifest's `set_aside`."""
    if layer.set_aside is None or layer.record is None:
        return {"set_aside": None}
    tensors |= _packed_values(layer.record)
    tensors["record.withheld"] = torch.from_numpy(np.packbits(layer.record.withheld.numpy()))
    if layer.record.times is not None:
        tensors["record.times"] = narrowed(layer.record.times)
    known = layer.set_aside.known
    if known is not None and known.groups.names is not None:
        pack_text(np.array(known.groups.names, object), "group_names", tensors)
    return {"set_aside": pack(layer.set_aside, "set_aside", tensors)}


def check_inside(drawn: Pool | Cut, pattern: Pattern) -> None:
    check_range(drawn.rows, pattern.n_rows, "the pool's rows")
    check_range(drawn.cols, pattern.n_cols, "the pool's columns")


def unpack_pool(
    manifest: dict[str, Any], tensors: Tensors, pattern: Pattern
) -> tuple[SetAside | None, Record | None]:
    if manifest["set_aside"] is None:
        return None, None
    spec = manifest["set_aside"]
    if spec["known"] is not None and spec["known"]["groups"]["n_rows"] != pattern.n_rows:
        raise ValueError("its parts differ in shape")
    set_aside = unpack(spec, "set_aside", tensors)
    if not isinstance(set_aside, SetAside):
        raise ValueError("a part is of the wrong kind")
    if len(set_aside.pool.expected) != pattern.n_cols:
        raise ValueError("its parts differ in shape")

    known = set_aside.known
    cuts = [] if known is None else [cells.cut for cells in known.by_size.values()]
    check_inside(set_aside.pool, pattern)
    for cut in cuts:
        check_inside(cut, pattern)
    if known is not None and "group_names.utf8" in tensors:
        known.groups.names = unpack_text("group_names", tensors).tolist()
        if len(known.groups.names) != len(known.groups.members):
            raise ValueError("its parts differ in shape")
    return set_aside, _unpack_record(tensors, len(pattern.keys))
