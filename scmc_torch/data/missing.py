"""The numbers and texts that stand for "not rated", as the caller states them."""

import numbers
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scmc_torch._internal.checks import quote
from scmc_torch.data.advice import option
from scmc_torch.errors import InputError

MISSING = r"(?i:nan?|n/a|n\.a\.|#n/a|<na>|null|none|\\n|[-–—?.])"
"""Texts that programs write for a gap. They need no `missing=`."""

_MOST_OFFERED = 4  # a judgement: more distinct words are remarks, and no codes


def _folded(texts: pa.Array) -> pa.Array:
    """Without case, outer spaces or the curly apostrophes that spreadsheets put in."""
    return pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(texts)), "’", "'")


@dataclass(frozen=True)
class MissingCodes:
    """What `missing=` says. `none_at_all` is the statement, by `[]`, that no value is a code."""

    numbers: tuple[float, ...] = ()
    texts: tuple[str, ...] = ()
    none_at_all: bool = False

    @classmethod
    def of(cls, missing: Any) -> "MissingCodes":
        """From `None`, a number, a text or a list of them. The text of a number is that number."""
        if missing is None:
            return cls()
        missing = missing.tolist() if hasattr(missing, "tolist") else missing
        codes = list(missing) if isinstance(missing, list | tuple | set | frozenset) else [missing]
        values = []
        texts = []
        for code in codes:
            if isinstance(code, bool) or not isinstance(code, str | numbers.Real):
                raise InputError(f"missing must be numbers or texts, got {quote(code)}")
            if isinstance(code, str):
                texts.append(code.encode(errors="replace").decode())
            with suppress(ValueError, OverflowError):
                values.append(float(code))
        return cls(tuple(values), tuple(texts), none_at_all=not codes)

    def blank_out(self, values: np.ndarray) -> np.ndarray:
        """The values with NaN in place of each code. Without a code they are not copied."""
        if not self.numbers:
            return values
        # A float32 99.9 equals the code only once the code is rounded in the same way.
        codes = np.array(self.numbers, values.dtype if values.dtype.kind == "f" else np.float64)
        return np.where(np.isin(values, codes), np.nan, values)

    def among(self, texts: pa.Array) -> np.ndarray:
        """`[n]`: which texts are codes."""
        if not self.texts:
            return np.zeros(len(texts), bool)
        return np.asarray(pc.is_in(_folded(texts), _folded(pa.array(self.texts, texts.type))))

    def advice(self, more: list[Any]) -> str:
        """The option that states these codes and some more."""
        stated = [*self.texts, *(code for code in self.numbers if f"{code:g}" not in self.texts)]
        codes = [
            int(code) if isinstance(code, float) and code.is_integer() else code
            for code in (*stated, *more)
        ]
        return option("missing", codes[0] if len(codes) == 1 else codes)

    def offer(self, unread: list[str]) -> str:
        """The end of an error about the distinct texts that are no numbers. Many are no codes."""
        if len(unread) > _MOST_OFFERED or max(map(len, unread)) > 60:
            return ""
        return f'; if that means "not rated", set {self.advice(unread)}'
