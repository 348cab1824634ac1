"""The paper's mathematics: weights, quantiles and regions, as tensors on one device."""

from scmc_torch.conformal.conformal_weights import ConformalWeights
from scmc_torch.conformal.guarantee import Guarantee
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region

__all__ = ["ConformalLayer", "ConformalWeights", "Guarantee", "Region"]
