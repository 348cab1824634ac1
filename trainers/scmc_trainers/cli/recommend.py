"""The commands that rank: `recommend` and `sensitivity`."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from scmc_trainers.cli.model_file import Opening, can_include_rated
from scmc_trainers.cli.names import Members, as_ids, for_named_groups, listed_ids, lists_of_ids
from scmc_trainers.cli.options import (
    Alpha,
    AtLeast,
    IncludeRated,
    MarkBad,
    ModelFile,
    OneSided,
    Plot,
    SelectionBias,
    Snap,
    Strategy,
    all_numbers,
    rating_option,
)
from scmc_trainers.cli.output import check_outputs, note, save_plot
from scmc_trainers.cli.results import Reporting

if TYPE_CHECKING:
    from scmc_torch import GroupPredictor


@dataclass(frozen=True)
class Ranking:
    """What to rank, and by what."""

    strategy: Strategy = "least_misery"
    alpha: Alpha = 0.1
    one_sided: OneSided = False
    snap: Snap = False
    at_least: AtLeast = None
    rank_by: Annotated[
        Literal["lower", "chance"], Option(help="The lower bound, or the chance of --at-least.")
    ] = "lower"
    everyone_at_least: Annotated[
        float | None, rating_option("Keep what everyone should rate this highly.")
    ] = None
    candidates: Annotated[
        list[str] | None, Option(metavar="IDS", help="Rank only these ids or titles.")
    ] = None
    exclude: Annotated[
        list[str] | None, Option(metavar="IDS", help="Leave out these ids or titles.")
    ] = None

    def keywords(self, predictor: "GroupPredictor") -> dict[str, Any]:
        """The flags as keywords of `recommend`."""
        ranked = predictor.layer.about.col_ids
        return asdict(self) | {
            "candidates": listed_ids(predictor, ranked, self.candidates),
            "exclude": listed_ids(predictor, ranked, self.exclude),
        }


@dataclass(frozen=True)
class OwnLists:
    """Items that are each group's own, in files with the columns `group` and `item`."""

    own_candidates: Annotated[
        str | None, Option(metavar="FILE", help="Each group's own candidates: group, item.")
    ] = None
    own_exclude: Annotated[
        str | None, Option(metavar="FILE", help="What to leave out for each, such as past picks.")
    ] = None

    def _paths(self) -> dict[str, str]:
        paths = {"candidates": self.own_candidates, "exclude": self.own_exclude}
        return {name: path for name, path in paths.items() if path is not None}

    def check(self, ranking: Ranking, is_batch: bool) -> None:
        for name in self._paths():
            flag = f"--own-{name}"
            if not is_batch:
                raise BadParameter("it is for all the groups of --groups FILE", param_hint=flag)
            if getattr(ranking, name) is not None:
                raise BadParameter(f"give it or --{name}, not both", param_hint=flag)

    def keywords(
        self, predictor: "GroupPredictor", names: list[str], opening: Opening
    ) -> dict[str, Any]:
        """The files as keywords of `recommend_many`, for groups of these names."""
        from scmc_torch._internal import quote

        positions = {name: position for position, name in enumerate(names)}
        side = predictor.layer.about.col_ids
        keywords = {}
        for keyword, path in self._paths().items():
            pairs = opening.read_own_items(f"own-{keyword}", path, side.role)
            owners = [owner for owner, _ in pairs]
            items = as_ids(predictor, side, [item for _, item in pairs])
            lists: dict[int, list[Any]] = {}
            for owner, item in zip(owners, items, strict=True):
                if owner in positions:
                    lists.setdefault(positions[owner], []).append(item)
            if others := sorted({*owners} - positions.keys()):
                which = f"{len(others):,} in all, such as {quote(others[0])}"
                note(f"warning: {path} names groups that are not in --groups: {which}")
            keywords[keyword] = lists
        return keywords


def recommend(
    model: ModelFile,
    members: Members,
    *,
    groups: Annotated[
        str | None, Option(metavar="FILE", help="Many groups: a table of names and members.")
    ] = None,
    mark_bad: MarkBad = False,
    progress: Annotated[bool, Option(help="Show a bar while many groups are ranked.")] = True,
    top: Annotated[int, Option(help="The most rows to print for a group.")] = 10,
    ranking: Ranking,
    own: OwnLists,
    include_rated: IncludeRated = False,
    selection_bias: SelectionBias = None,
    plot: Plot = None,
    reporting: Reporting,
    opening: Opening,
) -> None:
    """Rank the items that no member has rated by their calibrated lower bound.

    For example: scmc recommend club.scmc --users ann,ben,cy --top 5 --at-least 3
    """
    is_batch = groups is not None and members.group is None
    if is_batch and members.are_given:
        raise BadParameter("give either --users or --groups FILE")
    if is_batch and plot is not None:
        raise BadParameter("it draws one group: choose it with --group NAME", param_hint="--plot")
    if mark_bad and not is_batch:
        raise BadParameter("it is for all the groups of --groups FILE", param_hint="--mark-bad")
    own.check(ranking, is_batch)
    inputs = model, groups, opening.titles, own.own_candidates, own.own_exclude
    check_outputs({"--plot": plot}, *inputs)
    predictor = opening.open(model, selection_bias)
    keywords = ranking.keywords(predictor)
    keywords.update(top=top, include_rated=include_rated)
    side = predictor.layer.about.row_ids
    named = None if groups is None else opening.read_households(groups, side)

    if named is not None and is_batch:
        keywords |= own.keywords(predictor, list(named), opening)
        keywords.update(progress=progress, errors="mark" if mark_bad else "raise")
        picks = for_named_groups(predictor, named, predictor.recommend_many, **keywords)
    else:
        (ids,) = lists_of_ids(predictor, [members.ids(predictor, named)], lenient=False)
        picks = predictor.recommend(ids, **keywords)
    reporting.show(picks, picks.attrs["guarantee"], picks.attrs["note"])
    is_limited = ranking.everyone_at_least is not None
    if picks.empty and not (include_rated or is_limited) and can_include_rated(predictor):
        note("--include-rated also ranks the items that members have rated.")
    if named is not None and is_batch:
        served = picks["group"][picks["problem"] == ""] if mark_bad else picks["group"]
        if n_unserved := len(named) - served.nunique():
            advice = "see the column problem" if mark_bad else "--mark-bad lists them"
            note(f"{n_unserved:,} of {len(named):,} groups have no pick: {advice}.")
    if plot is not None:
        from scmc_trainers.plots import plot_ranking

        save_plot(plot_ranking(picks), plot)


def sensitivity(
    model: ModelFile,
    members: Members,
    ranking: Ranking,
    reporting: Reporting,
    opening: Opening,
    biases: Annotated[
        list[str] | None,
        Option(
            "--biases",
            "--selection-bias",
            metavar="NUMBERS",
            help="How many times likelier a top rating may be to be given than a bottom one.  "
            "[default: 1,2,5,10]",
        ),
    ] = None,
    top: Annotated[int, Option(help="The length of the ranking at each bias.")] = 5,
    plot: Plot = None,
) -> None:
    """Show how a group's picks and bounds move if people mostly rate what they like.

    Each item that is a pick at some bias has a row at every bias. Where it is no pick, only the
    plain bounds of scmc predict are given. Nothing is trained.

    For example: scmc sensitivity club.scmc --users ann,ben --biases 1,3,10 --plot bias.png
    """
    assumed = all_numbers(biases or ["1,2,5,10"], float, "--biases")
    check_outputs({"--plot": plot}, model, opening.titles)
    predictor = opening.open(model)
    report = predictor.sensitivity(
        members.ids(predictor), assumed, top, **ranking.keywords(predictor)
    )
    reporting.show(report, report.attrs["guarantees"], report.attrs["note"])
    if plot is not None:
        from scmc_trainers.plots import plot_sensitivity

        save_plot(plot_sensitivity(report)[0], plot)
