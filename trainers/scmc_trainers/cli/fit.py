"""The `fit` command."""

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.fit_flags import Fitting
from scmc_trainers.cli.model_file import with_titles
from scmc_trainers.cli.options import (
    Alpha,
    GroupSize,
    Output,
    RatingsFile,
    SamplingWeights,
    StoredTitles,
)
from scmc_trainers.cli.output import check_outputs, note
from scmc_trainers.cli.results import Reporting


def fit(
    ratings: RatingsFile,
    group_size: GroupSize,
    output: Output,
    fitting: Fitting,
    reporting: Reporting,
    reading: Reading,
    titles: StoredTitles = None,
    sampling_weights: SamplingWeights = "estimate",
    alpha: Alpha = 0.1,
) -> None:
    """Train and calibrate a model, save it, and print its diagnostics.

    For example: scmc fit ratings.csv --group-size 4 -o club.scmc
    """
    from scmc_torch._internal import check_alpha

    check_alpha(alpha)
    check_outputs({"--output": output}, ratings, titles, *fitting.files(reading))
    with reading.opened(ratings) as read:
        arguments = fitting.arguments(read, reading)
        item_titles = reading.read_titles(titles, read.item_ids)
        from scmc_trainers.fitting import fit

        predictor = fit(**arguments, group_size=group_size, sampling_weights=sampling_weights)
    predictor = with_titles(predictor, item_titles)
    predictor.save(output)
    note(f"Saved {predictor} to {output}")
    reporting.show_diagnostics(predictor, alpha)
