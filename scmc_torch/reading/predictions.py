"""A file of predictions, which often holds the true ratings beside them."""

from typing import Any

from scmc_torch.data.advice import option
from scmc_torch.data.columns import first_named, role_of
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ReadError
from scmc_torch.reading.ratings import read_ratings
from scmc_torch.reading.source import FileLike, Source, is_folder, load_source
from scmc_torch.reading.table import Dialect, open_table

_PREDICTED = "(?:pred|preds|predicted|predictions?|est|estimated?|forecast|hat)"
_RATING = "(?:rating|score|value|stars|r|y)"
# The preferred first. A score is the prediction only if no column says so more plainly.
_NAMES = f"{_RATING}?{_PREDICTED}{_RATING}?", "score"


def _prediction_name(header: list[str]) -> str | None:
    """The name of the column of predictions, if this is the header of a long table."""
    place = first_named(header, _NAMES)
    return header[place] if place is not None and "item" in map(role_of, header) else None


def _find_column(source: Source, keywords: dict[str, Any]) -> str | None:
    if source.frame is not None:
        return _prediction_name(list(source.frame.columns))
    try:
        settings = {name: keywords.get(name) for name in ("sep", "encoding", "header", "sheet")}
        table = open_table(source, Dialect(decimal=None, **settings), 3)
        place = table.find_header(lambda row: _prediction_name(row) is not None)
    except InputError:
        return None  # the reader of ratings either can read it, or says why not
    return None if place is None else _prediction_name(table.sample.row(place))


def read_predictions(path: FileLike, **keywords: Any) -> Ratings:
    """Read predictions as `read_ratings` reads ratings, with the same keywords.

    Unless `rating` names the column, one such as `prediction`, `est` or `score` comes before one
    of ratings. No value is taken for a code that means "not rated".

    Examples:
        >>> import io
        >>> read_predictions(io.StringIO("uid,iid,rating,est\\nann,Up,5,4.5\\nben,Up,,2.25")).values
        tensor([4.5000, 2.2500], dtype=torch.float64)
    """
    source: FileLike | Source = path
    if keywords.get("rating") is None and keywords.get("layout") != "wide":
        if is_folder(path):
            raise ReadError(f"for predictions in a folder, name their column: {option('rating')}")
        source = load_source(path)
        keywords["rating"] = _find_column(source, keywords)
    defaults: dict[str, Any] = {"missing": [], "time": False, "scale": None}
    return read_ratings(source, **defaults | keywords)
