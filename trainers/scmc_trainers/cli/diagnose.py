"""The command that reports on a saved model: `diagnose`."""

from scmc_trainers.cli.model_file import Opening
from scmc_trainers.cli.options import Alpha, ModelFile
from scmc_trainers.cli.results import Reporting


def diagnose(model: ModelFile, opening: Opening, reporting: Reporting, alpha: Alpha = 0.1) -> None:
    """Show how tight a saved model's calibration is, and the outcome of every check."""
    predictor = opening.open(model)
    reporting.show_saved(predictor.diagnose(alpha).to_frame(), predictor, alpha)
