"""Ids in, frames out: what users ask of a conformal layer."""

from scmc_torch.predicting.from_model import conformalize
from scmc_torch.predicting.predictor import GroupPredictor, load
from scmc_torch.predicting.titles import titles_in

__all__ = ["GroupPredictor", "conformalize", "load", "titles_in"]
