"""The layout of the Netflix Prize: a line like `7:`, and below it that item's ratings."""

import itertools
import re

from scmc_torch.reading.containers import Conversion
from scmc_torch.reading.source import quote_line

_START = re.compile(rb"\s*(?:\w{1,40}:[ \t]*\n\s*)+\w{1,40},[ \t]*\d[\d.]*(,[^,\n]*)?(?:\n|$)")
_HEADING_END = re.compile(rb":[ \t]*(?:\n|\Z)")


def convert_item_blocks(text: bytes) -> Conversion | None:
    """The rows with their item in front, or `None` if the text is laid out otherwise."""
    start = _START.match(text[:4096])
    if not start:
        return None
    headings = [
        (text.rfind(b"\n", 0, end.start()) + 1, *end.span()) for end in _HEADING_END.finditer(text)
    ]
    headings = [each for each in headings if re.fullmatch(rb"\s*\w+", text[each[0] : each[1]])]
    # Without a digit it is a title, such as "Ratings:", above an ordinary table.
    if not re.search(rb"\d", text[headings[0][0] : headings[0][1]]):
        return None
    pieces = [b"item,user,rating" + (b",date" if start[1] else b"")]
    stops = [begin for begin, _, _ in headings[1:]] + [len(text)]
    for (begin, colon, body), stop in zip(headings, stops, strict=True):
        rows = filter(bytes.strip, text[body:stop].split(b"\n"))
        pieces.append((b"\n" + text[begin:colon].strip() + b",").join([b"", *rows]))

    def place(line: int) -> str:
        rows = re.finditer(rb"(?m)^(?![ \t]*(?:\w+:[ \t]*)?$)", text)
        row = next(itertools.islice(rows, max(line - 2, 0), None))
        return quote_line(text, text.count(b"\n", 0, row.start()) + 1)

    return Conversion("blocks of ratings by item", b"".join(pieces), place)
