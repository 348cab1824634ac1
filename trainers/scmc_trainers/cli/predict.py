"""The `predict` command: regions for given groups and items."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from scmc_trainers.cli.file_flags import Dialect
from scmc_trainers.cli.model_file import Opening, can_include_rated
from scmc_trainers.cli.names import Members, as_ids, lists_of_ids, single_id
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
)
from scmc_trainers.cli.output import check_outputs, note, save_plot
from scmc_trainers.cli.results import Reporting

if TYPE_CHECKING:
    from scmc_torch import GroupPredictor, Region

_WHOSE_CHANCE = {
    "least_misery": "everyone gives",
    "average": "the average is",
    "most_pleasure": "someone gives",
}


def _target(predictor: "GroupPredictor", user: list[str] | None, item: list[str] | None) -> Any:
    """What the members share: the item, or the user of a bundle."""
    from scmc_torch import InputError

    texts, other = (user, item) if predictor.bundles else (item, user)
    about = predictor.layer.about
    if not texts or len(texts) > 1 or other:
        raise InputError(
            f"give --{about.col_ids.role} once and the members with --{about.row_ids.role}s, "
            "or a file of groups with --groups"
        )
    return single_id(predictor, about.col_ids, texts[0])


@contextmanager
def _explaining_refusals(predictor: "GroupPredictor") -> Iterator[None]:
    """Say what a refused query means to someone at the command line."""
    from scmc_torch import InputError
    from scmc_torch.storage import PredictionTable

    try:
        yield
    except InputError as error:
        if "is already rated" in str(error) and can_include_rated(predictor):
            raise InputError(f"{error}. --include-rated takes such a rating as it is") from None
        # A table's test weights are zero where it has no prediction, which its user never stated.
        if isinstance(predictor.model, PredictionTable) and "test weight is zero" in str(error):
            raise InputError(f"{error}: scmc conformalize was given no prediction for it") from None
        raise


def _note_gaps(region: "Region") -> None:
    if n_unbounded := int(region.unbounded.sum()):
        share = f"{n_unbounded:,} of {len(region):,}"
        note(f"{share} regions are unbounded: calibration says nothing there.")
    if n_marked := int((~region.answered).sum()):
        note(f"{n_marked:,} of {len(region):,} queries have no answer: see the column problem.")


def predict(
    model: ModelFile,
    members: Members,
    *,
    item: Annotated[list[str] | None, Option(metavar="ID", help="The item's id or title.")] = None,
    user: Annotated[list[str] | None, Option(metavar="ID", help="The user of a bundle.")] = None,
    groups: Annotated[
        str | None, Option(metavar="FILE", help="Many queries: a table of members and items.")
    ] = None,
    mark_bad: MarkBad = False,
    alpha: Alpha = 0.1,
    strategy: Annotated[
        str | None, Option(help="Bound the average, least_misery or most_pleasure instead.")
    ] = None,
    one_sided: OneSided = False,
    snap: Snap = False,
    at_least: AtLeast = None,
    chance_of: Annotated[
        Literal["least_misery", "average", "most_pleasure"],
        Option(help="Who must reach --at-least: everyone, the average or anyone."),
    ] = "least_misery",
    include_rated: IncludeRated = False,
    selection_bias: SelectionBias = None,
    plot: Plot = None,
    reporting: Reporting,
    opening: Opening,
    dialect: Dialect,
) -> None:
    """Print a region that holds all of a group's ratings of an item.

    For example: scmc predict club.scmc --users ann,ben --item Jaws --at-least 3
    """
    if (groups is None) != (members.are_given or item is not None or user is not None):
        raise BadParameter(
            "give either --users and --item, or --groups FILE with an item in each row; "
            "scmc recommend takes a file of households"
        )
    if one_sided and strategy is None:
        raise BadParameter(
            "it needs --strategy; or fit with --rule lower", param_hint="--one-sided"
        )
    if chance_of != "least_misery" and at_least is None:
        raise BadParameter("it needs --at-least", param_hint="--chance-of")
    check_outputs({"--plot": plot}, model, groups, opening.titles)
    predictor = opening.open(model, selection_bias)
    if groups is None:
        lists = [members.ids(predictor)]
        targets = [_target(predictor, user, item)]
    else:
        lists, targets = opening.read_queries(groups, predictor.bundles, dialect)
        lists = lists_of_ids(predictor, lists, mark_bad)
        targets = as_ids(predictor, predictor.layer.about.col_ids, targets, mark_bad)

    asked: dict[str, Any] = {"include_rated": include_rated}
    asked["errors"] = "mark" if mark_bad else "raise"
    with _explaining_refusals(predictor):
        if strategy is None:
            region = predictor.predict(lists, targets, alpha, snap=snap, **asked)
        else:
            region = predictor.predict_aggregate(
                lists, targets, strategy, alpha, one_sided=one_sided, snap=snap, **asked
            )

    frame = region.to_frame(titles=True)
    words = region.guarantee
    if at_least is not None:
        chances = predictor.chance(lists, targets, at_least, strategy=chance_of, **asked)
        frame["chance"] = chances.cpu().numpy()[frame["group"]]
        event = f"{_WHOSE_CHANCE[chance_of]} {at_least:.12g} or more"
        words += f" The chance that {event} is measured, not guaranteed."
    if reporting.format != "table":  # a script finds every other column where it always was
        frame = frame[sorted(frame, key=lambda name: name.startswith("title"))]
    terms = region.terms or predictor.layer.about.terms(alpha)
    reporting.show(frame, terms.to_dict(), words)
    _note_gaps(region)
    if plot is not None and not region.answered.any():
        note(f"There is nothing to draw, so {plot} was not written.")
    elif plot is not None:
        from scmc_trainers.plots import plot_region

        first_answered = int(region.answered.int().argmax())
        save_plot(plot_region(region, first_answered), plot)
