"""Results on standard output, everything else on standard error, and files written safely."""

import io
import os
import sys
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import BadParameter

if TYPE_CHECKING:
    import pandas as pd

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def note(text: str) -> None:
    from scmc_torch._internal import terminal_text

    print(terminal_text(text), file=sys.stderr)


def emit(text: str, utf8: bool = False) -> None:
    """Print text that the terminal's encoding may not hold. Files are always UTF-8."""
    encoding = "utf-8" if utf8 else sys.stdout.encoding or "utf-8"
    content = text.encode(encoding, "backslashreplace")
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(content.decode(encoding))


def show(frame: "pd.DataFrame", style: str = "table") -> None:
    from rich.console import Console

    from scmc_torch._internal import terminal_text, to_csv, to_json, to_table

    if style == "json":
        emit(to_json(frame), utf8=True)
    elif style == "csv":
        text = to_csv(frame)
        if sys.stdout.isatty():
            text = "\n".join(map(terminal_text, text.split("\n")))
        emit(text, utf8=True)
    else:
        console = Console(width=None if sys.stdout.isatty() else 10_000, force_jupyter=False)
        with console.capture() as captured:
            console.print(to_table(frame))
        emit("".join(line.rstrip() + "\n" for line in captured.get().splitlines()))


def _real(path: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _is_same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    if sys.platform in ("darwin", "win32"):  # whose file systems usually ignore case
        return str(first).casefold() == str(second).casefold()
    return first == second


def _overwrites(target: Path, source: Path) -> bool:
    """Whether writing `target` would destroy an input, or a file in a folder that is one."""
    from scmc_torch.storage import is_model_file

    if not target.is_file():
        return False
    if source in target.parents:  # a model or a picture there is an earlier output
        return target.suffix.lower() not in _PICTURES and not is_model_file(target)
    return _is_same_file(target, source)


def check_outputs(outputs: dict[str, str | None], *inputs: str | None) -> None:
    """Refuse, before any long work, outputs that cannot be written or that would overwrite.

    Args:
        outputs: All that a command will write, by flag. A flag that ends in "plot" is a picture's.
    """
    given = {flag: path for flag, path in outputs.items() if path is not None}
    for flag, path in given.items():
        if flag.endswith("plot") and Path(path).suffix.lower() not in _PICTURES:
            raise BadParameter(f"{path!r} must end in .png, .svg or .pdf", param_hint=flag)
    for earlier, later in combinations(given, 2):
        if _is_same_file(_real(given[earlier]), _real(given[later])):
            raise BadParameter(f"it names the file of {earlier}", param_hint=later)
    for path in given.values():
        _check_output(path, [source for source in inputs if source])


def _check_output(path: str, inputs: list[str]) -> None:
    from scmc_torch import InputError
    from scmc_torch.storage import check_writable

    if any(_overwrites(_real(path), _real(source)) for source in inputs):
        raise InputError(f"the output {path!r} is also an input, and would overwrite it")
    check_writable(path)


def save_plot(axes: Any, path: str) -> None:
    from scmc_torch.storage import write_atomically

    content = io.BytesIO()
    axes.figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
