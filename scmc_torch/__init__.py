"""Structured conformalized matrix completion: ratings, splits, weights and regions."""

from scmc_torch.conformal.calibration import calibrate
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.diagnostics import Diagnostics
from scmc_torch.errors import (
    InputError,
    LimitError,
    ModelError,
    ModelFileError,
    ReadError,
    ScmcError,
    ScmcWarning,
    StaleModelError,
    UnknownIdError,
)
from scmc_torch.groups import Groups
from scmc_torch.inspection import inspect_ratings
from scmc_torch.predictor import GroupPredictor, load
from scmc_torch.ratings import Ratings
from scmc_torch.reading import read_features, read_groups, read_ratings, read_titles
from scmc_torch.region import Region
from scmc_torch.rules import Evidence, Forecast, Rule
from scmc_torch.simulation import Simulation, observe, simulate
from scmc_torch.splits import Split, balanced_split, structured_split
from scmc_torch.weights import (
    Focus,
    LowRankLogistic,
    NuclearNorm,
    ProductWeights,
    RowByColumn,
    WeightEstimator,
    Weights,
    as_weights,
    worst_slab,
)

__all__ = [
    "ConformalLayer",
    "Diagnostics",
    "Evidence",
    "Focus",
    "Forecast",
    "GroupPredictor",
    "Groups",
    "InputError",
    "LimitError",
    "LowRankLogistic",
    "ModelError",
    "ModelFileError",
    "NuclearNorm",
    "ProductWeights",
    "Ratings",
    "ReadError",
    "Region",
    "RowByColumn",
    "Rule",
    "ScmcError",
    "ScmcWarning",
    "Simulation",
    "Split",
    "StaleModelError",
    "UnknownIdError",
    "WeightEstimator",
    "Weights",
    "as_weights",
    "balanced_split",
    "calibrate",
    "inspect_ratings",
    "load",
    "observe",
    "read_features",
    "read_groups",
    "read_ratings",
    "read_titles",
    "simulate",
    "structured_split",
    "worst_slab",
]
