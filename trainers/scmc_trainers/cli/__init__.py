"""The `scmc` command. Commands import torch only once they run, so that `--help` is instant."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Annotated

import typer

from scmc_trainers.cli import (
    conformalize,
    convert,
    demo,
    describe,
    evaluate,
    fit,
    new_ratings,
    predict,
    recommend,
    select,
)
from scmc_trainers.cli.options import grouped
from scmc_trainers.cli.output import note

__all__ = ["app", "main"]

_COMMANDS = (
    demo.demo,
    describe.inspect,
    convert.convert,
    fit.fit,
    conformalize.conformalize,
    describe.diagnose,
    recommend.recommend,
    select.select,
    predict.predict,
    recommend.sensitivity,
    new_ratings.check,
    new_ratings.update,
    evaluate.evaluate,
    describe.models,
)


def _root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Joint conformal regions for the ratings of a group. Start with: scmc demo"""
    if show_version:
        print(f"scmc-torch {version('scmc-torch')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _assemble(commands: Sequence[Callable[..., None]]) -> typer.Typer:
    made = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    made.callback(invoke_without_command=True)(_root)
    for command in commands:
        summary = (command.__doc__ or "").partition("\n")[0]  # whole, not cut at the margin
        made.command(short_help=summary)(grouped(command))
    return made


app = _assemble(_COMMANDS)


def _run(arguments: Sequence[str] | None) -> int:
    # typer would first parse the options of every command, which takes longer than a query.
    first_word = list(sys.argv[1:] if arguments is None else arguments)[:1]
    named = [command for command in _COMMANDS if [command.__name__] == first_word]
    chosen = _assemble(named) if named else app
    try:
        status = chosen(arguments, prog_name="scmc", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        text = error.format_message() if hasattr(error, "format_message") else str(error)
        if "unexpected extra argument" in text:
            text += '; a list or a name with spaces goes in quotes: --users "Ann, Jo Lee"'
        print("error:", *(repr(word)[1:-1] for word in text.split()), file=sys.stderr)
        return 2
    except BrokenPipeError:
        # Python flushes standard output again on exit, and would complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        from scmc_torch.errors import ScmcError

        if not isinstance(error, ScmcError | OSError | MemoryError):
            raise
        note(f"error: {str(error) or 'out of memory'}")
        return 1
    return int(status or 0)


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM, so that no temporary file stays behind, and exit with status 143."""
    previous = signal.getsignal(signal.SIGTERM)
    if previous != signal.SIG_DFL or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with warnings.catch_warnings(), _exiting_on_sigterm():
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            return 130
