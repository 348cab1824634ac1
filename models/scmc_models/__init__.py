"""Completers, as Lightning modules."""

from typing import TYPE_CHECKING

from scmc_models._old_paths import MOVED
from scmc_models.attention.model import Attention
from scmc_models.factorization.als import ALS
from scmc_models.factorization.mf import MatrixFactorization
from scmc_models.factorization.nnm import NNM
from scmc_models.factorization.svt import SVT
from scmc_models.neural.autoencoder import Autoencoder
from scmc_models.neural.ncf import NCF
from scmc_models.shared.base import Completer
from scmc_torch._internal import OldPaths

__all__ = [
    "ALS",
    "NCF",
    "NNM",
    "SVT",
    "Attention",
    "Autoencoder",
    "Completer",
    "MatrixFactorization",
]

_OLD_PATHS = OldPaths(__name__, MOVED)
_OLD_PATHS.install()

if not TYPE_CHECKING:  # a type checker would take any misspelt name for an old module
    __getattr__ = _OLD_PATHS.attribute
