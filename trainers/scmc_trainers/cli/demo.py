"""The `demo` command: the whole job, on ratings whose truth is known."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.options import Alpha, Device
from scmc_trainers.cli.output import emit, show

if TYPE_CHECKING:
    from scmc_torch import GroupPredictor
    from scmc_trainers.protocols import Trial

_TOP = 5  # rows that leave room on one screen for the rest
_TESTED = 5000
"""Enough groups to measure a coverage of 90% to 0.4%."""


def _say(text: str) -> None:
    from scmc_torch._internal import terminal_text

    emit(f"\n{textwrap.fill(terminal_text(text), 100)}\n")


def _show_picks(trial: "Trial", predictor: "GroupPredictor", alpha: float, seed: int) -> None:
    """One random group's ranking, and how often the bounds of many groups' picks hold."""
    from scmc_torch import Groups
    from scmc_torch._internal import joined
    from scmc_trainers.evaluation.picks import Ranking, score_picks
    from scmc_trainers.evaluation.reliability import usual_rating
    from scmc_trainers.evaluation.truth_groups import Drawer

    drawer = Drawer(trial, predictor, predictor.group_size, None, seed)
    rows = drawer.people(1)
    members = predictor.user_ids.take(rows[0])
    at_least = usual_rating(trial.ratings)
    ranking = predictor.recommend(members, _TOP, alpha=alpha, one_sided=True, at_least=at_least)
    table = ranking.drop(columns="upper").rename(columns={"center": "predicted"})
    legend = (
        f"What should users {joined(members)} pick? `lower` is a {100 * (1 - alpha):.4g}% bound on "
        f"their lowest rating, and `chance` is that of everyone giving {at_least:g} or more."
    )
    if trial.sample is None:
        cols = predictor.item_ids.locate(ranking["item"].to_numpy())
        table["truth"] = trial.values(Groups(rows.expand(len(cols), -1), cols)).amin(1).numpy()
        legend += " `truth` is the lowest rating, which the model never saw."
    _say(legend)
    emit("\n")
    show(table if table["unbounded"].any() else table.drop(columns="unbounded"))
    _say(ranking.attrs["note"])

    picks = score_picks(drawer, Ranking(_TOP, "least_misery", alpha, True, False), _TESTED // 2)[0]
    if picks["tested"]:
        noise = (alpha * (1 - alpha) * picks["noise"]) ** 0.5
        _say(
            f"Over {picks['tested']:,} picks of random groups, tested on {picks['tested_on']}, the "
            f"bound held for {picks['coverage']:.1%} (target {1 - alpha:.1%}; one fit varies by "
            f"about {noise:.1%}). Its mean was {picks['lower']:.2f}, and "
            f"{picks['unbounded']:.1%} were unbounded."
        )
    if picks["tested"] and 0 < picks["above_bottom"] < 1:
        _say(
            f"{picks['above_bottom']:.1%} of those bounds were above the bottom of the scale. They "
            f"held for {picks['coverage_above']:.1%}, at a mean of {picks['lower_above']:.2f}."
        )


def _show_regions(trial: "Trial", predictor: "GroupPredictor", alpha: float, seed: int) -> None:
    """A few joint regions, and the coverage of many."""
    groups = predictor.layer.draw_groups(_TESTED, seed=seed)
    values = trial.values(groups)
    few = replace(predictor.layer(groups[:2], alpha), ids=(predictor.user_ids, predictor.item_ids))
    _say("A joint region bounds every member's rating at once. Two, beside the true ratings:")
    emit("\n")
    show(few.to_frame().assign(truth=values[:2].flatten().numpy()))

    result = predictor.layer(groups, alpha).summary(values)
    n_calibration = predictor.diagnose(alpha).effective_size
    noise = (alpha * (1 - alpha) * (1 / len(groups) + 1 / n_calibration)) ** 0.5
    emit(
        f"\nOver {len(groups):,} random groups:\n"
        f"  coverage   {result['coverage']:.1%} (target {1 - alpha:.1%}; "
        f"one fit varies by about {noise:.1%})\n"
        f"  width      {result['width']:.2f}\n"
        f"  unbounded  {result['unbounded']:.1%}\n"
    )
    _say(few.guarantee)


def demo(
    reading: Reading,
    data: Annotated[
        str | None, Option(metavar="RATINGS", help="Use a real file, or a name such as ml-100k.")
    ] = None,
    group_size: Annotated[int, Option("--group-size", "-k", help="Members in a group.")] = 3,
    alpha: Alpha = 0.1,
    seed: Annotated[int, Option(help="Makes the result repeatable.")] = 0,
    device: Device = "auto",
) -> None:
    """Fit a model, rank items for a group, and measure how often the bounds hold."""
    import pandas as pd

    from scmc_torch import inspect_ratings, simulate
    from scmc_torch._internal import check_alpha, terminal_text
    from scmc_trainers.fitting import fit
    from scmc_trainers.protocols import as_missing, held_out, with_truth

    def fitted(trial: "Trial") -> "GroupPredictor":
        return fit(trial.ratings, group_size=group_size, seed=seed, device=device, **trial.weights)

    check_alpha(alpha)
    if data is None:
        simulation = simulate(3000, 200, 90_000, seed=seed)
        titles = [f"Simulated film {item}" for item in range(simulation.ratings.shape[1])]
        ratings = simulation.ratings.with_features(item_features=pd.DataFrame({"title": titles}))
        for_picks = for_regions = with_truth(ratings, simulation.truth)
        emit(f"Simulated {ratings}, observed unevenly.\n")
    else:
        report = inspect_ratings(data, **reading.keywords())
        ratings = report.ratings
        # Regions have an exact test on hidden ratings, but picks must be made among all items.
        for_regions = held_out(ratings, group_size, seed=seed)
        for_picks = as_missing(ratings, seed=seed)
        emit(f"{terminal_text(report.summary())}. A fifth is hidden, to test on.\n")
    predictor = fitted(for_picks)
    _show_picks(for_picks, predictor, alpha, seed)
    predictor = predictor if for_regions is for_picks else fitted(for_regions)
    _show_regions(for_regions, predictor, alpha, seed)
