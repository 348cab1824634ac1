"""The `evaluate` command."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.fit_flags import Fitting
from scmc_trainers.cli.options import (
    Format,
    OneSided,
    Plot,
    RatingsFile,
    Snap,
    Strategy,
    all_numbers,
    rating_option,
)
from scmc_trainers.cli.output import check_outputs, emit, note, save_plot, show
from scmc_trainers.cli.results import emit_object

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import Ratings

_HEADINGS = {
    "picks": "A ranking's picks, beside random items:",
    "places": "The picks by their place in the ranking:",
    "reliability": "How often the chance came true, by decile (measured, not guaranteed):",
    "selections": "What select returned of the test groups, at each hit rate asked:",
}
_ACTED_ON = ["above_bottom", "coverage_above", "lower_above", "coverage_worst", "lower_worst"]


@dataclass(frozen=True)
class Testing:
    """What to test on, and which rankings, chances and selections to test."""

    future: Annotated[
        Literal["user", "date"] | None,
        Option(help="Test on each user's latest ratings, or on the latest of all by date."),
    ] = None
    test_on: Annotated[str | None, Option(metavar="FILE", help="Test on these ratings.")] = None
    truth: Annotated[
        str | None, Option(metavar="FILE", help="True ratings of all the missing entries.")
    ] = None
    test_groups: Annotated[
        str | None, Option(metavar="FILE", help="Test on these groups; by default --groups.")
    ] = None
    holdout: Annotated[float, Option(metavar="SHARE", help="The share to test on.")] = 0.2
    n_test: Annotated[int, Option(help="Test groups in each draw.")] = 2000
    repeats: Annotated[int, Option(help="Independent draws to average.")] = 3
    one_fit: Annotated[
        bool, Option("--one-fit", help="Let all sizes share one fit, which is quicker.")
    ] = False
    top: Annotated[int, Option(help="The length of the rankings to test, or 0 for none.")] = 5
    strategy: Strategy = "least_misery"
    one_sided: OneSided = False
    at_least: Annotated[
        float | None, rating_option("Test chances and selections of this; else what 70% reach.")
    ] = None
    at_most: Annotated[float | None, rating_option("Test selections where low is good.")] = None
    hit_rate: Annotated[
        list[str] | None, Option(metavar="SHARES", help="Test select at these: 0.8,0.9; or none.")
    ] = None
    snap: Snap = False

    def keywords(self, ratings: "Ratings", reading: Reading, fitting: Fitting) -> dict[str, Any]:
        """The flags as keywords of `evaluate`, with their files read."""
        keywords: dict[str, Any] = vars(self) | {"top": self.top or None}
        if (rates := keywords.pop("hit_rate")) is not None:
            wanted = rates != ["none"]
            keywords["hit_rate"] = all_numbers(rates, float, "--hit-rate") if wanted else None
        for name in ("truth", "test_on"):
            if (path := keywords[name]) is not None:
                keywords[name] = fitting.oriented(reading.read_alike(name.replace("_", "-"), path))
        if self.test_groups is not None:
            groups = reading.read_households(self.test_groups, ratings.user_ids, "test-groups")
            keywords["test_groups"] = groups
        return keywords


def _show_readably(name: str, table: "pd.DataFrame") -> None:
    """A table for a terminal. A wide one is printed in two parts."""
    from scmc_trainers.evaluation import BREAKDOWN

    if name in ("reliability", "selections"):
        show(table)
        return
    keys = list(table.columns[:3])
    if name == "regions":
        show(table.drop(columns=BREAKDOWN))
        emit("\nCoverage within parts of the test groups (measured, not guaranteed):\n")
        show(table[keys + BREAKDOWN].rename(columns=lambda name: name.removeprefix("coverage_")))
    elif name == "places":
        show(table[[*keys, "coverage", "coverage_se", "lower", *_ACTED_ON]])
    else:
        further = [*_ACTED_ON, "reach", "plain_reach"]
        show(table.drop(columns=further))
        emit("\nBounds above the bottom of the scale, the worst fit, and the items reached:\n")
        counts = {name: table[name].round().astype("Int64") for name in ("reach", "plain_reach")}
        show(table[keys + further].assign(**counts))


def _report(results: "pd.DataFrame", wanted: str, style: str) -> None:
    from scmc_trainers.evaluation import picks_table, reliability_table, selection_table

    tables = {"regions": results}
    if "picks" in results.attrs:
        tables |= {"picks": picks_table(results), "places": picks_table(results, by_place=True)}
    tables["reliability"] = reliability_table(results)
    if "selections" in results.attrs or wanted == "selections":
        tables["selections"] = selection_table(results)
    tested_on = results.attrs["tested_on"]
    if wanted == "all" and style == "json":
        emit_object(**tables, tested_on=tested_on)
    elif style != "table":
        show(tables[wanted], style)
    else:
        for name in tables if wanted == "all" else [wanted]:
            if wanted == "all" and name in _HEADINGS:
                emit(f"\n{_HEADINGS[name]}\n")
            _show_readably(name, tables[name])
    note(f"These figures were measured on {tested_on}, and promise nothing of other ratings.")


def evaluate(
    ratings: RatingsFile,
    testing: Testing,
    fitting: Fitting,
    reading: Reading,
    group_size: Annotated[
        list[str] | None,
        Option("--group-size", "-k", help="One or more: 2,3,5. Known groups have their own."),
    ] = None,
    alpha: Annotated[
        list[str] | None, Option(help="One or more: 0.05,0.1.  [default: 0.1]")
    ] = None,
    methods: Annotated[
        str,
        Option(help="Of scmc, bonferroni, unadjusted, gui, average, least_misery, most_pleasure."),
    ] = "scmc,bonferroni,unadjusted,gui",
    sampling_weights: Annotated[
        str | None, Option(help="With --truth: estimate, low_rank, nuclear_norm or uniform.")
    ] = None,
    table: Annotated[
        Literal["regions", "picks", "places", "reliability", "selections", "all"] | None,
        Option(help="Which results to print.  [default: all, but regions in CSV and JSON]"),
    ] = None,
    plot: Plot = None,
    reliability_plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw the chance against how often it came true.")
    ] = None,
    selection_plot: Annotated[
        str | None, Option(metavar="FILE", help="Draw what select gave at each hit rate.")
    ] = None,
    format: Format = "table",
) -> None:
    """Measure regions, picks, chances and selections on ratings that the fits never saw.

    For example: scmc evaluate ratings.csv -k 2,4 --future date --holdout-kind latest
    """
    if group_size is None and fitting.groups is None and testing.test_groups is None:
        raise BadParameter("give it, or known groups with --groups", param_hint="--group-size")
    sizes = all_numbers(group_size or ["2"], int, "--group-size")
    alphas = all_numbers(alpha or ["0.1"], float, "--alpha")
    table = table or ("all" if format == "table" else "regions")
    if (table, format) == ("all", "csv"):
        raise BadParameter("CSV holds one table: choose it, or JSON", param_hint="--table")
    if table in ("picks", "places") and not testing.top:
        raise BadParameter("--top 0 tests no picks", param_hint="--table")
    if testing.hit_rate == ["none"] and (table == "selections" or selection_plot):
        raise BadParameter("none leaves no selections to show", param_hint="--hit-rate")
    paths = {"--plot": plot, "--reliability-plot": reliability_plot}
    inputs = [ratings, testing.truth, testing.test_on, testing.test_groups, *fitting.files(reading)]
    check_outputs(paths | {"--selection-plot": selection_plot}, *inputs)
    from scmc_trainers.evaluation import evaluate

    with reading.opened(ratings) as read:
        arguments = fitting.arguments(read, reading) | testing.keywords(read, reading, fitting)
        if sampling_weights is not None:
            arguments["sampling_weights"] = sampling_weights
        names = [name.strip() for name in methods.split(",")]
        results = evaluate(**arguments, group_size=sizes, alpha=alphas, methods=names)
    _report(results, table, format)
    if plot is not None:
        from scmc_trainers.plots import plot_calibration, plot_group_sizes

        by_level = len(alphas) > results["group_size"].nunique()
        save_plot(plot_calibration(results) if by_level else plot_group_sizes(results)[0], plot)
    if reliability_plot is not None:
        from scmc_trainers.plots import plot_reliability

        save_plot(plot_reliability(results), reliability_plot)
    if selection_plot is not None:
        from scmc_trainers.plots import plot_selection

        save_plot(plot_selection(results), selection_plot)
