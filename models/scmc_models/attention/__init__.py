"""The `attention` completer."""

from scmc_models.attention.model import Attention

__all__ = ["Attention"]
