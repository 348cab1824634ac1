"""The `conformalize` command: a model file from another system's predictions."""

from typing import Annotated, Literal

from typer import Argument, Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.fit_flags import Calibrating
from scmc_trainers.cli.model_file import with_titles
from scmc_trainers.cli.options import Alpha, GroupSize, Output, SamplingWeights, StoredTitles
from scmc_trainers.cli.output import check_outputs, note
from scmc_trainers.cli.results import Reporting


def conformalize(
    train: Annotated[str, Argument(metavar="TRAIN", help="The ratings that it was trained on.")],
    holdout: Annotated[str, Argument(metavar="HOLDOUT", help="Ratings that it has never seen.")],
    predictions: Annotated[
        str, Argument(metavar="PREDICTIONS", help="Its predictions: user, item, prediction.")
    ],
    group_size: GroupSize,
    output: Output,
    calibrating: Calibrating,
    reporting: Reporting,
    reading: Reading,
    holdout_kind: Annotated[
        Literal["random", "latest", "assigned"],
        Option(help="HOLDOUT is a random share, each user's latest, or of items given at random."),
    ] = "random",
    out_of_fold: Annotated[
        bool,
        Option("--out-of-fold", help="HOLDOUT holds cross-validated predictions of all of TRAIN."),
    ] = False,
    prediction_column: Annotated[
        str | None, Option(help="In PREDICTIONS: its name, or its position from 0.")
    ] = None,
    titles: StoredTitles = None,
    sampling_weights: SamplingWeights = "estimate",
    alpha: Alpha = 0.1,
) -> None:
    """Calibrate the predictions of any recommender, and save them as a model.

    PREDICTIONS must cover all of HOLDOUT, and the unrated entries that you will ask about: every
    item for every user, or one list of items for the users of interest. Do not cut it down to each
    user's best. The saved file needs nothing else.

    With --out-of-fold no rating is held out: the final model has learned all of TRAIN, and HOLDOUT
    predicts each of those ratings by a model that left its fold out.

    The reading flags are for TRAIN and HOLDOUT. For PREDICTIONS, give such as
    --file-option predictions.sep=';'

    With --out-of-fold, HOLDOUT is read like PREDICTIONS, unless --file-option holdout.NAME=VALUE
    says otherwise.
    """
    from scmc_torch import conformalize_predictions
    from scmc_torch._internal import check_alpha

    check_alpha(alpha)
    others = titles, calibrating.groups, reading.user_features, reading.item_features
    check_outputs({"--output": output}, train, holdout, predictions, *others)
    with reading.opened(train) as trained_on:
        table = reading.read_predictions("predictions", predictions, prediction_column)
        if out_of_fold:
            unseen = reading.read_predictions("holdout", holdout, prediction_column)
        else:
            unseen = reading.read_alike("holdout", holdout)
        predictor = conformalize_predictions(
            table,
            holdout=None if out_of_fold else unseen,
            out_of_fold=unseen if out_of_fold else None,
            train=calibrating.oriented(trained_on),
            group_size=group_size,
            holdout_kind=holdout_kind,
            sampling_weights=sampling_weights,
            **calibrating.keywords(trained_on, reading),
        )
    predictor = with_titles(predictor, reading.read_titles(titles, predictor.item_ids))
    predictor.save(output)
    note(f"Saved {predictor} to {output}")
    reporting.show_diagnostics(predictor, alpha)
