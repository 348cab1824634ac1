"""What a module that the caller built may need before it is trained."""

from torch import nn
from torch.nn.parameter import is_lazy

from scmc_models.shared.base import moments
from scmc_torch.checks import find_leak, remember
from scmc_torch.completer import Rescaled, predict_entries, uncompiled
from scmc_torch.data import Ratings, in_blocks, lacking, spaced

__all__ = ["note_earlier_training", "run_lazy_layers"]

_SAMPLE_SIZE = 50_000
"""As many ratings as the search for a leak compares."""


def _has_lazy_layers(module: nn.Module) -> bool:
    return any(map(is_lazy, [*module.parameters(), *module.buffers()]))


def run_lazy_layers(module: nn.Module, ratings: Ratings) -> None:
    """Give lazy layers their shapes by a first call, which DDP and checkpoints need."""
    if _has_lazy_layers(module):
        rows, cols = next(in_blocks(ratings, "rows", "cols"))
        predict_entries(module, rows[:2], cols[:2])


def note_earlier_training(module: nn.Module, ratings: Ratings, train: Ratings) -> None:
    """Record it on the module if it seems to have seen those of `ratings` that `train` lacks.

    Further training blurs the evidence without undoing the leak, so this is the time to look.
    """
    if not 0 < len(train) < len(ratings) or _has_lazy_layers(module):
        return
    stride = max(1, len(ratings) // _SAMPLE_SIZE)
    is_outside = lacking(ratings, train)[::stride]
    rows, cols, values = (part[is_outside] for part in spaced(ratings, stride))
    mean, deviation = moments(train)
    # It may have learnt the ratings as they are, or standardised.
    for candidate in (module, Rescaled(module, mean, deviation)):
        try:
            predictions = predict_entries(candidate, rows, cols)
        except Exception:  # it may need `prepare` first; any other fault shows in training
            return
        beats_the_mean = (predictions - values).square().mean() < (values - mean).square().mean()
        if beats_the_mean and find_leak(candidate, train, rows, cols, values, predictions):
            remember(uncompiled(module), ratings)
            return
