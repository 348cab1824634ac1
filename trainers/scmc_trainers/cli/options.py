"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Argument, BadParameter, Option

RatingsFile = Annotated[
    str,
    Argument(
        metavar="RATINGS",
        help="A file, a folder of parts or from convert, or ml-100k, ml-1m, ml-10m or "
        "ml-latest-small.",
    ),
]
ModelFile = Annotated[str, Argument(metavar="MODEL", help="A file from scmc fit or conformalize.")]
Alpha = Annotated[float, Option(help="The chance of a miss: 0.1 asks for 90% coverage.")]
Format = Annotated[Literal["table", "csv", "json"], Option(help="How to print the result.")]
Device = Annotated[str, Option(help="auto, cpu, cuda, cuda:1 or mps.")]
Seed = Annotated[int | None, Option(help="Makes the result repeatable.")]
Plot = Annotated[str | None, Option(metavar="FILE", help="Also draw the result: .png, .svg, .pdf.")]
Output = Annotated[str, Option("--output", "-o", metavar="MODEL", help="The file to write.")]
StoredTitles = Annotated[
    str | None, Option(metavar="FILE", help="Items' titles, by their ids, to keep in the model.")
]
GroupSize = Annotated[int, Option("--group-size", "-k", help="The largest group to ask about.")]
SamplingWeights = Annotated[
    str, Option(help="estimate (row by column), low_rank, nuclear_norm or uniform.")
]
SelectionBias = Annotated[
    float | None,
    Option(
        metavar="TIMES",
        help="Allow for people rating what they like: how many times likelier a top rating is to "
        "be given than a bottom one. 1 is no bias.",
    ),
]
Strategy = Annotated[
    str, Option(help="Rank by the group's lowest rating (least_misery), average or most_pleasure.")
]
Snap = Annotated[bool, Option("--snap", help="Round bounds inward to the grid of the ratings.")]
OneSided = Annotated[bool, Option("--one-sided", help="Spend all of alpha on the lower bound.")]
IncludeRated = Annotated[
    bool, Option("--include-rated", help="Allow rated items, with the members' own ratings.")
]
MarkBad = Annotated[
    bool, Option("--mark-bad", help="Give a bad row of --groups a problem, and answer the rest.")
]


def _rating(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        import pyarrow as pa

        from scmc_torch.data import likes_as_numbers

    (number,) = likes_as_numbers(pa.array([text.encode(errors="replace").decode()])).to_pylist()
    if number not in ("0", "1"):
        raise BadParameter(f"expected a number, or like or dislike, got {text!r}")
    return float(number)


def rating_option(purpose: str) -> Any:
    """An option that takes a number, or a word that a file of likes could hold."""
    return Option(metavar="RATING", parser=_rating, help=purpose)


AtLeast = Annotated[float | None, rating_option("Add the chance that everyone gives this or more.")]


def all_numbers(texts: list[str], kind: type, flag: str) -> list[Any]:
    """The numbers of an option that may be given several times, each time with a list."""
    try:
        return [kind(part) for text in texts for part in text.split(",")]
    except ValueError:
        raise BadParameter(f"expected numbers, got {','.join(texts)!r}", param_hint=flag) from None


def as_typed(text: str) -> str:
    """A name from the command line. Bytes that the locale could not decode are tried as UTF-8."""
    try:
        return text.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return text


def all_ids(texts: list[str]) -> list[str]:
    """The ids of an option that may be given several times, each time with a list."""
    from scmc_torch.reading import split_ids

    return [name for text in texts for name in split_ids(as_typed(text))]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass, whose fields become options in its place."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation
        for name, parameter in declared.items()
        if dataclasses.is_dataclass(parameter.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        parameter
        for name, own in declared.items()
        for parameter in (fields[name].values() if name in groups else [own])
    ]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        for name, parameters in fields.items():
            given[name] = groups[name](**{field: given.pop(field) for field in parameters})
        command(**given)

    signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
