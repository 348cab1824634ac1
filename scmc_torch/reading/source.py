"""The bytes of a file, a pipe or a stream, unpacked and within the limits."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO, Any, TypeAlias, TypeGuard

import pandas as pd
import pyarrow as pa

from scmc_torch import limits
from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import terminal_text
from scmc_torch.data.columns import listed
from scmc_torch.data.tables import as_frame, is_frame, with_labels
from scmc_torch.errors import InputError, LimitError, ReadError

FileLike: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame

_CHUNK = 4 * 2**20  # bytes read between checks of the limits; a memory budget
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
    "Parquet": rb"PAR1\x15",
}
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook: save it as .xlsx or CSV",
    rb"%PDF-": "a PDF: export the table as CSV",
    rb"SQLite format": "an SQLite database: export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code: save the table as CSV or Parquet",
    rb"\x93NUMPY": "a NumPy array: save it as CSV, or in Python use Ratings.from_dense",
    rb"ARROW1\x00": "an Arrow file: save it as Parquet, or in Python use Ratings.from_frame",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]": "an archive: unpack it first",
}
_TEXT_TYPES = (pa.string(), pa.large_string())
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, OverflowError)
_DAMAGE_IN_ARCHIVES = (*_DAMAGE, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass
class Source:
    """Unpacked bytes, the name that messages call them by, and the formats they came through.

    A table in memory and a Parquet file have typed columns, which are in `frame`.
    """

    name: str
    data: bytes = field(repr=False)
    kind: str = "text"
    packing: list[str] = field(default_factory=list)
    movielens: bool = False
    frame: pd.DataFrame | None = field(default=None, repr=False)


def reason(error: BaseException) -> str:
    """Another library's complaint, as one short and harmless line."""
    text = getattr(error, "strerror", None) or str(error).partition("\n")[0]
    printable = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text[:200])
    return printable or type(error).__name__


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the name of a file, or of a place in it, before an error that knows nothing of files."""
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:
            raise
        raise ReadError(f"{place}: {error}") from None


def is_folder(path: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path))


def _kind(data: bytes) -> str:
    return next((kind for kind, magic in _MAGIC.items() if re.match(magic, data)), "text")


def line_offset(text: bytes, line: int) -> int:
    """Where a line, counted from 1, starts in a text."""
    above = re.match(rb"(?:.*\n){0,%d}+" % (line - 1), text)
    return above.end() if above else 0


def quote_line(text: bytes, line: int) -> str:
    """Such as `line 3 ('ann,Up,five')`."""
    start = line_offset(text, line)
    content = text[start : start + 400].partition(b"\n")[0].decode(errors="ignore")
    return f"line {line} ({quote(content)})"


def check_lines(data: bytes, name: str) -> None:
    """Refuse an overlong line, looking at only a few bytes for each limit's worth of text."""
    start = 0
    limit = limits.MAX_LINE_BYTES
    while len(data) - start > limit:
        end = data.rfind(b"\n", start, start + limit + 1)
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            raise LimitError(f"{name}, line {line}: a line is limited to {limit:,} bytes")
        start = end + 1


def _drain(stream: IO[Any], name: str, packed: int | None = None) -> bytes:
    """Read to the end, but stop as soon as a limit is passed: a pipe may never end."""
    out = io.BytesIO()
    unbroken = 0
    text = None
    while chunk := stream.read(_CHUNK):
        if isinstance(chunk, str):
            chunk = chunk.encode(errors="surrogateescape")
        text = _kind(chunk) == "text" if text is None else text
        out.write(chunk)
        limits.check_unpacked(out.tell(), packed or out.tell(), name)
        unbroken = 0 if b"\n" in chunk or b"\r" in chunk else unbroken + len(chunk)
        if text and unbroken > limits.MAX_LINE_BYTES:
            check_lines(out.getvalue().replace(b"\r\n", b"\n").replace(b"\r", b"\n"), name)
    return out.getvalue()


def _read(path: Any) -> Source:
    if is_frame(path):
        frame = with_labels(as_frame(path)).rename(columns=str)
        return Source("the frame", b"", "frame", frame=frame)
    if hasattr(path, "read"):
        name = terminal_text(getattr(path, "name", "the stream"))
    elif isinstance(path, str | os.PathLike):
        name = terminal_text(os.fsdecode(path))[:500]
    else:
        raise InputError(f"expected a path, an open file or a frame, got {type(path).__name__}")
    try:
        if hasattr(path, "read"):
            return Source(name, _drain(path, name))
        with open(os.path.expanduser(path), "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            limits.check_unpacked(size, size, name)
            is_whole = size and os.path.isfile(stream.name)  # unlike a pipe
            return Source(name, stream.read(size) if is_whole else _drain(stream, name))
    except LimitError:
        raise
    except FileNotFoundError:
        hint = "; download it first" if "://" in name else ""
        raise ReadError(f"there is no file {name or quote('')}{hint}") from None
    except _DAMAGE as error:
        raise ReadError(f"cannot read {name}: {reason(error)}") from None


def _choose_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    paths = {info: PurePosixPath(info.filename) for info in archive.infolist()}
    files = [
        info
        for info, path in paths.items()
        if not info.filename.endswith("/")
        and "__MACOSX" not in path.parts
        and not path.name.lower().startswith((".", "readme", "license", "licence", "thumbs.db"))
    ]
    if len(files) != 1:
        names = f" ({listed([info.filename for info in files])})" if files else ""
        raise ReadError(f"{name} holds {len(files)} files{names}: unpack it and give one table")
    return files[0]


def _unzip(source: Source, packed: int) -> None:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            size = sum(info.file_size for info in archive.infolist())
            limits.check_unpacked(size, packed, source.name)
            source.kind = "Excel"
            return
        if {"content.xml", "[Content_Types].xml", "Index/Document.iwa"}.intersection(names):
            raise ReadError(f"{source.name} is an office document: save it as .xlsx or CSV")
        member = _choose_member(archive, source.name)
        limits.check_unpacked(member.file_size, packed, source.name)
        with archive.open(member) as stream:
            source.data = _drain(stream, source.name, packed)


def _parquet_frame(source: Source) -> pd.DataFrame:
    from pyarrow import parquet  # slow to import

    try:
        file = parquet.ParquetFile(pa.BufferReader(source.data))
        groups = [file.metadata.row_group(number) for number in range(file.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        # A run of one value takes no room even before compression, so count the cells as well.
        parts = [group.column(place) for group in groups for place in range(group.num_columns)]
        n_cells = sum(part.num_values for part in parts)
        limits.check_unpacked(size, len(source.data), source.name)
        limits.check_unpacked(8 * n_cells, 8 * len(source.data), source.name)
        # As dictionaries, a long text that is repeated a million times is held only once.
        texts = [each.name for each in file.schema_arrow if each.type in _TEXT_TYPES]
        table = parquet.ParquetFile(pa.BufferReader(source.data), read_dictionary=texts).read()
        table.validate(full=True)
        return with_labels(as_frame(table)).rename(columns=str)
    except InputError:
        raise
    except Exception as error:  # damage surfaces as almost any type
        raise ReadError(f"{source.name} is a damaged Parquet file: {reason(error)}") from None


def load_source(path: "FileLike | Source") -> Source:
    """Read a file once, whatever its extension: formats are told by their first bytes."""
    source = path if isinstance(path, Source) else _read(path)
    packed = len(source.data)
    while source.kind == "text" and (kind := _kind(source.data)) != "text":
        if len(source.packing) > 2:
            raise ReadError(f"{source.name} is an archive within archives: unpack it first")
        try:
            if kind == "Parquet":
                source.kind, source.frame = kind, _parquet_frame(source)
            elif kind == "zip":
                _unzip(source, packed)
            else:
                with _OPENERS[kind](io.BytesIO(source.data)) as stream:
                    source.data = _drain(stream, source.name, packed)
        except InputError:
            raise
        except _DAMAGE_IN_ARCHIVES as error:
            raise ReadError(f"cannot unpack {source.name} ({kind}): {reason(error)}") from None
        source.packing += [kind] * (source.kind == "text")
    for magic, what in _FOREIGN.items():
        if re.match(magic, source.data):
            raise ReadError(f"{source.name} is {what}")
    return source
