"""Noticing a model that was trained on the ratings it is being calibrated with.

There are two kinds of evidence. Our training leaves a sample of its ratings on the module, which
is saved with it. For training done elsewhere, `leak_statistics` looks at the model's errors.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from scmc_torch._internal.devices import on_cpu
from scmc_torch.checks.findings import LEAK, Finding
from scmc_torch.checks.leak_statistics import NO_TRAINING_PREDICTIONS, Entries, sign_of_memorising
from scmc_torch.completer import Model, Rescaled, model_parts, model_tensors, predict_entries
from scmc_torch.data.blocks import in_blocks, spaced
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import ModelError, warn
from scmc_torch.splits.split import Split

__all__ = ["Fingerprint", "check_leak", "find_leak", "fingerprints", "remember", "set_fingerprints"]

_ATTRIBUTE = "_scmc_trained_on"
_MOST_COMPARED = 50_000
"""A budget for calls of the model."""
_SAMPLE_SIZE = 8192
"""A budget for the model file, to which a fingerprint adds about 100 KB."""
_LONGEST_STRIDE = 128
"""Past a million ratings the sample grows, so that a thousand set-aside ones still meet it."""


class Fingerprint(NamedTuple):
    """A sample of the ratings of one training run.

    Attributes:
        shape: The numbers of rows and columns.
        keys: `[n]` increasing `entry_keys`.
        values: `[n]` ratings.
        weights_sum: If the model had seen nothing before that run, the sum of its weights after
            it, which shows whether it has been trained since. It is not saved.
    """

    shape: tuple[int, int]
    keys: Tensor
    values: Tensor
    weights_sum: float = math.nan


def fingerprints(model: Model) -> list[Fingerprint]:
    """What our training has left on a model, or on any module inside it."""
    parts = model_parts(model)
    return [Fingerprint(*record) for part in parts for record in vars(part).get(_ATTRIBUTE, [])]


def set_fingerprints(module: nn.Module, records: list[Fingerprint]) -> None:
    """Replace the fingerprints of a module, whose weights have just been replaced."""
    for part in model_parts(module):
        vars(part).pop(_ATTRIBUTE, None)
    vars(module)[_ATTRIBUTE] = records


def _sample(ratings: Ratings) -> Fingerprint:
    stride = min(math.ceil(len(ratings) / _SAMPLE_SIZE), _LONGEST_STRIDE) or 1
    rows, cols, values = spaced(ratings, stride)
    return Fingerprint(ratings.shape, entry_keys(rows, cols, ratings.shape[0]), values.float())


def _weights_sum(module: nn.Module) -> float:
    dense = (tensor.detach() for tensor in model_tensors(module) if tensor.layout == torch.strided)
    return sum(float(tensor.float().abs().sum()) for tensor in dense)


def remember(module: nn.Module, ratings: Ratings, *, from_scratch: bool = False) -> None:
    """Note that `module` was trained on these ratings and, if `from_scratch`, on nothing else."""
    record = _sample(ratings)
    if from_scratch:
        record = record._replace(weights_sum=_weights_sum(module))
    vars(module)[_ATTRIBUTE] = [*vars(module).get(_ATTRIBUTE, []), record]


def _agreement(record: Fingerprint, rows: Tensor, cols: Tensor, values: Tensor) -> Tensor:
    """For each of these entries that the fingerprint holds, whether it has the same rating."""
    at, found = find_keys(record.keys, entry_keys(rows, cols, record.shape[0]))
    found &= rows < record.shape[0]
    return record.values[at[found]].float() == values[found].float()


def _is_on_record(model: Model, train: Ratings, rows: Tensor, cols: Tensor, values: Tensor) -> bool:
    for record in fingerprints(model):
        same = _agreement(record, rows, cols, values)
        if not same.any():
            continue
        # Other data shares some entries too, but not their ratings.
        same = torch.cat([same, *(_agreement(record, *block) for block in in_blocks(train))])
        if same.double().mean() >= 0.9:
            return True
    return False


def _record_is_complete(model: Model, train: Ratings) -> bool:
    """Whether our training built the whole model from `train`, and it is still as we left it."""
    module = model.module if isinstance(model, Rescaled) else model
    records = fingerprints(module)
    return (
        isinstance(module, nn.Module)
        and len(records) == 1
        and torch.equal(records[0].keys, _sample(train).keys)
        and records[0].weights_sum == _weights_sum(module)
    )


def _weigh_evidence(model: Model, train: Ratings, aside: Entries) -> Finding:
    if not len(train):
        return Finding(LEAK, "not run", "there are no training ratings")
    if _is_on_record(model, train, aside.rows, aside.cols, aside.values):
        flaw = "the model was trained on some of the calibration ratings, or selected by them"
        return Finding(LEAK, "flaw", flaw)
    if _record_is_complete(model, train):
        return Finding(LEAK, "passed")
    try:
        return sign_of_memorising(model, train, aside)
    except (LookupError, ValueError):  # a table of predictions need not hold the training entries
        return NO_TRAINING_PREDICTIONS


@on_cpu()
def find_leak(
    model: Model, train: Ratings, rows: Tensor, cols: Tensor, values: Tensor, predictions: Tensor
) -> str | None:
    """Why the model seems to have seen some set-aside ratings, as a clause, or else `None`.

    `None` is no proof: see `docs/checks.md`. The model is asked
    about some entries of `train`, unless our own training built it from them.

    Args:
        model: The completer.
        train: The ratings that it should have been trained on.
        rows: `[n]` rows of entries that were set aside.
        cols: `[n]` their columns.
        values: `[n]` their ratings.
        predictions: `[n]` the model's predictions of them.

    Examples:
        >>> import torch
        >>> stars = torch.randint(1, 6, (60, 40)).double()
        >>> aside = torch.rand(60, 40) < 0.1
        >>> train = Ratings.from_dense(stars.where(~aside, torch.nan))
        >>> rows, cols = aside.nonzero(as_tuple=True)
        >>> cheat = lambda rows, cols: stars[rows, cols]
        >>> find_leak(cheat, train, rows, cols, stars[aside], cheat(rows, cols))
        'the model predicts the calibration ratings too well not to have seen them'
    """
    aside = Entries(rows.cpu(), cols.cpu(), values.cpu().double(), predictions.cpu().double())
    finding = _weigh_evidence(model, train, aside)
    return finding.detail if finding.outcome == "flaw" else None


def check_leak(model: Model, split: Split) -> Finding:
    """Whether the model has seen the ratings that the split sets aside."""
    if split.out_of_fold is not None:
        return Finding(LEAK, "not run", "each rating is forecast by a model that left it out")
    aside = split.set_aside()
    stride = math.ceil(len(aside[0]) / _MOST_COMPARED)
    rows, cols, values = (side[::stride] for side in aside)
    predictions = predict_entries(model, rows, cols)
    if not predictions.isfinite().all():
        at = (~predictions.isfinite()).nonzero()[0, 0]
        value = "NaN" if predictions[at].isnan() else float(predictions[at])
        user, item = split.train.user_ids.name(rows[at]), split.train.item_ids.name(cols[at])
        raise ModelError(f"the model's prediction is {value} for {user} and {item}")
    finding = _weigh_evidence(model, split.train, Entries(rows, cols, values, predictions))
    if finding.outcome == "flaw":
        warn(
            f"{finding.detail}, so its regions will be too narrow and have no guarantee; train a "
            "new model without the ratings that are set aside, and do not refit it with them"
        )
    return finding
