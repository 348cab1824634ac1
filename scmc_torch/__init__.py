"""Structured conformalized matrix completion: ratings, splits, weights and regions."""

from importlib.metadata import version
from typing import TYPE_CHECKING

from scmc_torch import _old_paths
from scmc_torch._internal import OldPaths
from scmc_torch.calibration.calibrate import calibrate
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.data.ratings import Ratings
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
from scmc_torch.monitoring import CoverageReport, Diagnostics
from scmc_torch.predicting import GroupPredictor, conformalize, load
from scmc_torch.predicting.from_predictions import conformalize_predictions
from scmc_torch.reading import (
    convert_ratings,
    inspect_ratings,
    read_features,
    read_groups,
    read_households,
    read_predictions,
    read_ratings,
    read_titles,
)
from scmc_torch.rules import Evidence, Forecast, Rule
from scmc_torch.simulation import Simulation, observe, simulate
from scmc_torch.splits import Split, balanced_split, pooled_split, structured_split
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
    "CoverageReport",
    "Diagnostics",
    "Evidence",
    "Focus",
    "Forecast",
    "GroupPredictor",
    "Groups",
    "Guarantee",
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
    "conformalize",
    "conformalize_predictions",
    "convert_ratings",
    "inspect_ratings",
    "load",
    "observe",
    "pooled_split",
    "read_features",
    "read_groups",
    "read_households",
    "read_predictions",
    "read_ratings",
    "read_titles",
    "simulate",
    "structured_split",
    "worst_slab",
]

__version__ = version("scmc-torch")

_OLD_PATHS = OldPaths(__name__, _old_paths.MOVED)
_OLD_PATHS.install(_old_paths.NAMES)

if not TYPE_CHECKING:  # a type checker would take any misspelt name for an old module
    __getattr__ = _OLD_PATHS.attribute
