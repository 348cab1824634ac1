"""Side information of any width, as a few dense columns."""

import pandas as pd
import torch
from torch import Tensor

from scmc_models.shared.activity import steady_signs
from scmc_models.shared.features import WIDE_VARIANCE, EncodedFeatures, encode_features
from scmc_models.shared.sparse import random_directions
from scmc_torch._internal import subspace_iteration

__all__ = ["MAX_COMPONENTS", "extend_by_features", "feature_components", "narrowed"]

MAX_COMPONENTS = 64
"""A budget: each costs a number for every id. Saved `attention` models depend on it."""
MIN_STRENGTH = 1e-3
"""A component this much weaker than the first holds a millionth of its variance: rounding."""


def feature_components(frame: pd.DataFrame | None, n_rows: int) -> Tensor:
    """`[n_rows, f]` leading principal components of the encoded features, with f from 0 to 64.

    They keep the distances between rows, and a row's mean squared length is 1.
    """
    encoded = None if frame is None else encode_features(frame)
    if encoded is None or not encoded.names:
        return torch.zeros(n_rows, 0, dtype=torch.float32, device="cpu")
    return _principal_components(encoded)


def _principal_components(encoded: EncodedFeatures) -> Tensor:
    design = encoded.matrix()
    n_rows = design.shape[0]

    def multiply(basis: Tensor) -> Tensor:
        product = torch.from_numpy(design @ basis.numpy())
        return product - product.mean(0)

    left, strengths, _ = subspace_iteration(
        multiply,
        lambda basis: torch.from_numpy(design.T @ (basis - basis.mean(0)).numpy()),
        random_directions(design.shape, MAX_COMPONENTS),
        iterations=4,
    )
    floor = max(MIN_STRENGTH * float(strengths[0]), 1e-5 * n_rows**0.5)
    kept = min(int((strengths > floor).sum()), MAX_COMPONENTS)
    scale = strengths[:kept] * n_rows**0.5 / strengths[:kept].norm()
    return (left[:, :kept] * steady_signs(left[:, :kept]) * scale).float()


def narrowed(encoded: EncodedFeatures) -> EncodedFeatures:
    """The same features or, if a row fills many slots, their principal components.

    The columns of an embedding or of a similarity matrix are many and correlated, which
    independent posteriors for their weights fit badly.
    """
    if encoded.slots.shape[1] <= MAX_COMPONENTS:
        return encoded
    weights = _principal_components(encoded) * WIDE_VARIANCE**0.5
    slots = torch.arange(weights.shape[1], dtype=torch.int32, device="cpu").expand_as(weights)
    return EncodedFeatures([f"component {k + 1}" for k in range(weights.shape[1])], slots, weights)


def extend_by_features(known: Tensor, frame: pd.DataFrame | None, n_rows: int) -> Tensor:
    """The `[n, k]` table `known`, and then what the features predict for rows up to `n_rows`.

    The prediction is a regression on the frame's components, or the average if there is no frame.
    """
    n_known, width = known.shape
    if n_rows == n_known:
        return known
    components = feature_components(frame if width else None, n_rows).double()
    old, new = (components - components[:n_known].mean(0)).tensor_split([n_known])
    gram = old.T @ old
    gram.diagonal().add_(0.1)
    coefficients = torch.linalg.solve(gram, old.T @ known.double())
    return torch.cat([known, known.mean(0) + (new @ coefficients).to(known)])
