"""Flags that take a rating to compare with, as a number or as a like."""

from typing import Annotated, Any

from typer import BadParameter, Option

__all__ = ["AtLeast", "rating_option"]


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
