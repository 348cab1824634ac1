"""Newcomers and new ratings, without a refit."""

from scmc_torch.updating.updated_layer import can_update

__all__ = ["can_update"]
