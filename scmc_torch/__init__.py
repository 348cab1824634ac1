"""Structured conformalized matrix completion: ratings, splits, weights and regions."""

from scmc_torch.ratings import Ratings

__all__ = ["Ratings"]
