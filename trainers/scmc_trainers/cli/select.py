"""The `select` command: a list with a promised hit rate."""

import os
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from scmc_trainers.cli.file_flags import Dialect
from scmc_trainers.cli.model_file import Opening
from scmc_trainers.cli.names import Members, as_ids, for_named_groups, lists_of_ids
from scmc_trainers.cli.options import ModelFile, Plot, SelectionBias, rating_option
from scmc_trainers.cli.output import check_outputs, note, save_plot
from scmc_trainers.cli.results import Reporting, explain

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import GroupPredictor


@dataclass(frozen=True)
class Selecting:
    """What a hit is, and how many of the rows should be hits."""

    at_least: Annotated[float | None, rating_option("A hit: everyone gives this or more.")] = None
    at_most: Annotated[float | None, rating_option("Where low is good: this or less.")] = None
    hit_rate: Annotated[float, Option(metavar="SHARE", help="The share of hits to promise.")] = 0.9
    strategy: Annotated[
        str, Option(help="Ask it of everyone (least_misery), the average, or one (most_pleasure).")
    ] = "least_misery"
    limit: Annotated[int | None, Option(help="The most items for each group.")] = None
    progress: Annotated[bool, Option(help="Show a bar during a long job.")] = True

    def __post_init__(self) -> None:
        if (self.at_least is None) == (self.at_most is None):
            raise BadParameter("say what a hit is, with either --at-least or --at-most")


def _holds_queries(path: str, opening: Opening, bundles: bool, dialect: Dialect) -> bool:
    """Whether a file is as for `predict --groups`. Read as groups, its items would be names."""
    from scmc_torch.errors import ScmcError

    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    try:
        opening.read_queries(path, bundles, dialect)
    except (ScmcError, BadParameter):
        return False
    return True


def _from_queries(
    predictor: "GroupPredictor", lists: list[list[Any]], targets: list[Any], **keywords: Any
) -> "pd.DataFrame":
    """The selected queries, each with its members."""
    about = predictor.layer.about
    lists = lists_of_ids(predictor, lists, lenient=False)
    targets = as_ids(predictor, about.col_ids, targets)
    asked = (targets, lists) if predictor.bundles else (lists, targets)
    chosen = predictor.select(*asked, **keywords)
    members = chosen["query"].map(lists.__getitem__)
    chosen.insert(1, f"{about.row_ids.role}s", members)
    return chosen


def select(
    model: ModelFile,
    *,
    groups: Annotated[
        str | None,
        Option(metavar="FILE", help="Consider all that these groups have not rated."),
    ] = None,
    queries: Annotated[
        str | None, Option(metavar="FILE", help="Or only these: a table of members and items.")
    ] = None,
    members: Members,
    selecting: Selecting,
    selection_bias: SelectionBias = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="Write the list here, as CSV.")
    ] = None,
    plot: Plot = None,
    reporting: Reporting,
    opening: Opening,
    dialect: Dialect,
) -> None:
    """List what is good enough to send, with a promised share of hits.

    The promise is about the whole list, and not about each row or group. --plot draws how many
    rows each hit rate would give.

    For example: scmc select club.scmc --groups homes.csv --at-least 4 --hit-rate 0.8 -o send.csv
    """
    is_batch = groups is not None and members.group is None
    if is_batch + members.are_given + (queries is not None) != 1:
        raise BadParameter("give one of --groups FILE, --queries FILE and --users")
    if queries is not None and selecting.limit is not None:
        raise BadParameter("it is for --groups, which considers every item", param_hint="--limit")
    if output is not None and reporting.format == "json":
        raise BadParameter("it writes CSV; JSON goes to standard output", param_hint="--output")
    check_outputs({"--output": output, "--plot": plot}, model, groups, queries, opening.titles)
    predictor = opening.open(model, selection_bias)
    if groups is not None and _holds_queries(groups, opening, predictor.bundles, dialect):
        problem = f"{groups!r} has a column of {predictor.layer.about.col_ids.role}s"
        raise BadParameter(f"{problem}, so give it as --queries", param_hint="--groups")
    side = predictor.layer.about.row_ids
    named = None if groups is None else opening.read_households(groups, side)
    keywords = asdict(selecting)

    if queries is not None:
        lists, targets = opening.read_queries(queries, predictor.bundles, dialect, "queries")
        chosen = _from_queries(predictor, lists, targets, **keywords)
    elif named is not None and is_batch:
        chosen = for_named_groups(predictor, named, predictor.select, **keywords)
        del chosen["query"]
    else:
        lists = lists_of_ids(predictor, [members.ids(predictor, named)], lenient=False)
        chosen = predictor.select(lists, **keywords)
        del chosen["query"], chosen["group"]

    if output is None:
        figures = {name: chosen.attrs[name] for name in ("n_queries", "reachable", "curve")}
        reporting.show(chosen, chosen.attrs["guarantee"], chosen.attrs["note"], **figures)
    else:
        from scmc_torch._internal import to_csv
        from scmc_torch.storage import write_atomically

        write_atomically(output, to_csv(chosen).encode())
        note(f"Saved {len(chosen):,} rows to {output}")
    if output is not None or chosen.empty:  # an empty list's note says what could be reached
        explain(chosen.attrs["note"])
    if plot is not None:
        from scmc_trainers.plots import plot_selection

        save_plot(plot_selection(chosen), plot)
