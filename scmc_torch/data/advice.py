"""How a message names the option that settles a problem, so that the advice works where given."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from scmc_torch._internal.checks import quote
from scmc_torch._internal.display import joined

Wording = Callable[[str, Any], str]
"""Turns an option's name and a value for it, or `...` for any value, into advice."""

_FLAGS = {
    "user": "user-column",
    "item": "item-column",
    "rating": "rating-column",
    "repeats": "repeated",  # `scmc evaluate --repeats` counts its draws
}


def as_keyword(name: str, value: Any = ...) -> str:
    """Such as `sep=`, `header=False` or `layout="wide"`."""
    text = "" if value is ... else quote(value)
    if isinstance(value, str) and '"' not in text:
        text = f'"{text[1:-1]}"'
    return f"{name}={text}"


def shell_word(value: Any) -> str:
    """A value as it is typed after a flag. An empty list is `none`."""
    text = (joined(value) or "none") if isinstance(value, list) else str(value)
    if not text.isprintable():
        return quote(text)
    return f'"{text}"' if re.fullmatch(r"[\w ]*'[\w ']*", text) else shlex.quote(text)


def _as_keyword_and_flag(name: str, value: Any = ...) -> str:
    flag = _FLAGS.get(name, name.replace("_", "-"))
    if value is False:
        flag = f"no-{flag}"
    elif value is not True and value is not ...:
        flag = f"{flag} {shell_word(value)}"
    return f"{as_keyword(name, value)} (--{flag})"


_WORDING: ContextVar[Wording | None] = ContextVar("wording", default=None)


def option(name: str, value: Any = ...) -> str:
    """How to set an option of whatever is being read: by default `sep= (--sep)`."""
    return (_WORDING.get() or _as_keyword_and_flag)(name, value)


@contextmanager
def advising(wording: Wording, unless_worded: bool = False) -> Iterator[None]:
    """Word the advice about a frame or a second file, which the usual flags do not reach.

    With `unless_worded`, a wording that a caller has chosen already stays.
    """
    token = _WORDING.set((_WORDING.get() if unless_worded else None) or wording)
    try:
        yield
    finally:
        _WORDING.reset(token)
