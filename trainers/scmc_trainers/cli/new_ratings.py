"""The commands for ratings that arrive after the fit: `check` and `update`."""

import io
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.model_file import open_model
from scmc_trainers.cli.options import Alpha, Device, Format, ModelFile, OneSided, Strategy
from scmc_trainers.cli.output import check_outputs, emit, note, show
from scmc_trainers.cli.results import Reporting, emit_object

if TYPE_CHECKING:
    from scmc_torch import GroupPredictor

REFIT_STATUS = 3  # the first that is free: 1 is a failure, and 2 a wrong call

NewRatings = Annotated[
    str, Argument(metavar="NEW_RATINGS", help="A file of ratings that came after the fit.")
]


def check(
    model: ModelFile,
    new_ratings: NewRatings,
    reading: Reading,
    alpha: Alpha = 0.1,
    fail_on_refit: Annotated[
        bool, Option("--fail-on-refit", help=f"Exit with {REFIT_STATUS} if a refit is advised.")
    ] = False,
    seed: Annotated[int, Option(help="Decides how the ratings are cut into groups.")] = 0,
    top: Annotated[int, Option(help="The length of the rankings to test, or 0 for none.")] = 3,
    strategy: Strategy = "least_misery",
    one_sided: OneSided = False,
    picks: Annotated[bool, Option("--picks", help="Print only the table of picks.")] = False,
    format: Format = "table",
    device: Device = "cpu",
) -> None:
    """Measure a model's coverage on new ratings, and say whether to refit.

    Run it before scmc update, since ratings that the model knows cannot test it.
    """
    predictor = open_model(model, device)
    with reading.opened(new_ratings) as ratings:
        report = predictor.check(
            ratings, alpha, seed=seed, top=top or None, strategy=strategy, one_sided=one_sided
        )
    frame, of_picks = report.to_frame(), report.picks_frame()
    if format == "json":
        emit_object(**report.to_dict() | {"checks": frame, "picks": of_picks})
    elif picks or format == "csv":
        show(of_picks if picks else frame, format)
    else:
        show(frame)
        if report.picks:
            emit("\nThe bounds of rankings, where a group rated one of its picks:\n")
            show(of_picks)
    if report.picks and (picks or format != "csv"):
        note(of_picks.attrs["note"])
    note(frame.attrs["note"])
    if fail_on_refit and report.refit:
        raise typer.Exit(REFIT_STATUS)


def _counts(predictor: "GroupPredictor") -> list[int]:
    return [len(predictor.user_ids), len(predictor.item_ids), len(predictor.layer.pattern.keys)]


def _name_newcomers(old: "GroupPredictor", new: "GroupPredictor") -> None:
    """A misspelt id would pass for a newcomer, so show a few."""
    from scmc_torch._internal import quote

    for before, after in ((old.user_ids, new.user_ids), (old.item_ids, new.item_ids)):
        if added := after[len(before) :].tolist():
            more = f" and {len(added) - 5:,} more" if len(added) > 5 else ""
            note(f"New {after.role}s: {', '.join(map(quote, added[:5]))}{more}")


def update(
    model: ModelFile,
    new_ratings: NewRatings,
    reporting: Reporting,
    reading: Reading,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE", help="Write here, and leave MODEL as it is."),
    ] = None,
    titles: Annotated[str | None, Option(metavar="FILE", help="Titles for new items.")] = None,
    favourites: Annotated[
        bool, Option("--favourites", help="The ratings were chosen for being liked.")
    ] = False,
    alpha: Alpha = 0.1,
    device: Device = "cpu",
) -> None:
    """Add new users, items and ratings to a model, without fitting it again.

    MODEL is replaced only once the new file is whole and opens, so a failure leaves it as it was.
    """
    import pandas as pd

    from scmc_torch import load
    from scmc_torch._internal import check_alpha
    from scmc_torch.storage import ANSWERS_ONLY, write_atomically

    check_alpha(alpha)
    target = model if output is None else output
    old = load(model, device=device)
    features = reading.user_features, reading.item_features
    check_outputs({"--output": target}, new_ratings, titles, *features)
    with reading.opened(new_ratings) as ratings:
        items = old.item_ids.extended(ratings.item_ids)
        new = old.update(ratings, titles=reading.read_titles(titles, items), favourites=favourites)
        content = io.BytesIO()
        new.save(content)
        content.seek(0)
        load(content, ANSWERS_ONLY)
        write_atomically(target, content.getvalue())
    note(f"Saved {new} to {target}")
    _name_newcomers(old, new)
    counts = {"count": ["users", "items", "ratings"], "before": _counts(old), "after": _counts(new)}
    reporting.show_saved(pd.DataFrame(counts), new, alpha)
