"""Every check of a calibration, in the order of the report."""

from scmc_torch._internal.devices import on_cpu
from scmc_torch.checks.findings import Finding
from scmc_torch.checks.holdout_checks import check_overlap, check_shares, check_times
from scmc_torch.checks.leaks import check_leak
from scmc_torch.checks.pattern_checks import check_camps, check_evenness
from scmc_torch.checks.value_checks import check_centring, check_negatives, check_values
from scmc_torch.completer import Model
from scmc_torch.data.ratings import Ratings
from scmc_torch.splits.split import Split

__all__ = ["run_checks"]


@on_cpu()
def run_checks(
    model: Model, split: Split, *, unweighted: bool, holdout: Ratings | None = None
) -> tuple[Finding, ...]:
    """Look for signs that the guarantee does not hold, and warn of those found.

    Args:
        model: The completer.
        split: The split that it should have been trained on, with its `design`.
        unweighted: Whether the weights are uniform only because nobody chose any.
        holdout: The caller's own held-out ratings, if the split was made round them.

    Raises:
        ModelError: If the model's prediction of a set-aside rating is not finite.
    """
    return (
        check_evenness(split.ratings, unweighted),
        check_camps(split, unweighted),
        check_leak(model, split),
        check_overlap(split, holdout),
        check_values(split),
        check_shares(split),
        check_times(split, holdout),
        check_centring(split.ratings),
        check_negatives(split.ratings),
    )
