"""Any text as UTF-8 with plain line ends."""

import codecs
import re

import pyarrow as pa

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.errors import InputError, ReadError, warn

_MARKS = {  # The UTF-32 mark starts with the UTF-16 one, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5\xce-\xd1][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}")
# Western words have few accents in a row. Cyrillic, Greek and East Asian ones have little else.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|(?:[\x81-\x90\x98-\x9f][\x40-\xfc]){3}")
_DOUBTFUL = re.compile(
    rb"[\x80-\xff]{3}|[\xa1-\xac\xaf\xb1-\xb3\xb6\xb8-\xbf\xd7\xf7](?<=[a-z].)[a-z]|[\x80-\x90\xa3\xa5][a-z]"
)
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")


def _unix_lines(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    if b"\r\r\n" in data[:65536]:  # what csv.writer leaves on Windows without newline=""
        data = data.replace(b"\r\r\n", b"\n")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _place(data: bytes, offset: int, name: str) -> str:
    before = _unix_lines(data[:offset])
    text = before[-20:].rpartition(b"\n")[2] + data[offset : offset + 20].splitlines()[0]
    line = before.count(b"\n") + 1
    return f"{name}, line {line}: {quote(text)[1:]}"


def _is_utf8(data: bytes) -> bool:
    try:
        # Arrow checks in place, where decoding would make a copy up to four times the size.
        return data.isascii() or len(pa.array([data], pa.large_binary()).cast("large_utf8")) == 1
    except pa.ArrowInvalid:
        return False


def _recode(data: bytes, encoding: str, name: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        place = f"{name}: byte {error.start:,}"
        if not encoding.startswith(("utf-16", "utf-32")):
            place = _place(data, error.start, name) if data[error.start] > 127 else place
        raise ReadError(
            f"{place} is not {encoding} text: mend it, or name the encoding with "
            f"{option('encoding')}"
        ) from None
    except (UnicodeError, LookupError):
        raise ReadError(
            f"{name} cannot be read as {encoding}: check {option('encoding')}"
        ) from None


def _guess(data: bytes, name: str, is_utf8: bool) -> str:
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if len(_BINARY.findall(head)) > 4 + len(head) / 25 and not is_utf8:
        raise ReadError(f"{name} is not a table: it holds binary data")
    if is_utf8:
        return "utf-8"
    if found := _NOT_WESTERN.search(data):
        if len(data[:65536].decode(errors="ignore").encode()) < 0.99 * len(data[:65536]):
            raise ReadError(
                f"{_place(data, found.start(), name)} is neither UTF-8 nor Western European text: "
                f"name the encoding with {option('encoding')}, such as cp1251, gbk or shift_jis"
            )
        return "utf-8"
    if _UTF8_LETTER.search(data):
        return "utf-8"  # with a stray byte, which decoding will point out
    if found := _DOUBTFUL.search(data):
        place = _place(data, found.start(), name)
        warn(f"{place} was read as cp1252; if wrong, set {option('encoding')}")
    return "cp1252"


def to_utf8(data: bytes, encoding: str | None, name: str) -> tuple[bytes, str]:
    """The text, and the encoding that it had. A byte-order mark outranks `encoding`."""
    if encoding is not None:
        try:
            encoding = codecs.lookup(encoding).name
        except (LookupError, TypeError, ValueError):
            raise InputError(f"unknown encoding {quote(encoding)}") from None
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    is_utf8 = _is_utf8(data)
    encoding = marked or encoding or _guess(data, name, is_utf8)
    text = data if encoding == "utf-8" and is_utf8 else _recode(data, encoding, name)
    text = text.removeprefix(codecs.BOM_UTF8)
    return _unix_lines(text), encoding
