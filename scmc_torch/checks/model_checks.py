"""A first try of a model that was trained elsewhere, so that the usual slips get advice."""

import math

import torch
from torch import Tensor

from scmc_torch._internal.checks import quote
from scmc_torch._internal.indexing import checked_indices
from scmc_torch.adapters.functions import ByIds
from scmc_torch.adapters.inputs import FromRows
from scmc_torch.completer import Model, model_device, model_parts, predict_entries
from scmc_torch.data.blocks import spaced
from scmc_torch.data.ratings import Ratings
from scmc_torch.errors import InputError, ModelError, warn
from scmc_torch.registry import one_line

__all__ = ["try_model"]

_SAMPLE_SIZE = 1000
"""A budget for calls of the model."""
_JITTER = 0.01
"""The share of the ratings' deviation by which two calls may differ. Rounding is far less."""
_SURE = 4.0
"""Standard errors, which chance exceeds about once in 30,000 times."""


def try_model(model: Model, train: Ratings) -> None:
    """Refuse a model that cannot serve as a completer, and warn of one that looks mismatched."""
    if isinstance(model, type):
        raise ModelError(f"model must be a trained {model.__name__}, not the class itself")
    if not callable(model):
        raise ModelError(
            f"model must be a trained module or a function of (rows, cols), got {quote(model)}; "
            "fit trains a model by name, and scmc_torch.adapters takes other shapes of model"
        )
    _check_adapters(model, train)
    stride = math.ceil(len(train) / _SAMPLE_SIZE)
    rows, cols, values = spaced(train, stride)
    # The last entry is added, since a table that is one row short fails only there.
    rows = torch.cat([rows, rows.new_tensor([train.shape[0] - 1])])
    cols = torch.cat([cols, cols.new_tensor([train.shape[1] - 1])])
    predictions = _predict(model, rows, cols, train)
    if predictions is None:
        return
    moved = (predict_entries(model, rows, cols) - predictions).abs().max()
    if moved > _JITTER * values.std():
        raise ModelError(
            "the model gives other predictions each time that it is called; if a function hides a "
            "module with dropout, call the module's eval() first, or pass the module itself"
        )
    _warn_if_worse_than_the_mean(predictions[:-1], values)


def _check_adapters(model: Model, train: Ratings) -> None:
    """Refuse an adapter that was made from other ratings than `train`."""
    if isinstance(model, ByIds) and not model.is_numbered_like(train):
        raise InputError(
            f"{type(model).__name__} was given ratings that are numbered unlike train, so it "
            "would predict for the wrong ids; give it train"
        )
    for part in model_parts(model):
        if isinstance(part, FromRows) and part.n_items and len(part.rated_cols) > len(train):
            raise InputError(
                f"FromRows feeds the model {len(part.rated_cols):,} ratings, but train has "
                f"{len(train):,}; give it train, since the model must not see the holdout"
            )


def _predict(model: Model, rows: Tensor, cols: Tensor, train: Ratings) -> Tensor | None:
    """`[n]` predictions, or `None` from a model that may simply hold none for these entries."""
    try:
        with checked_indices(model_device(model)):
            return predict_entries(model, rows, cols)
    except IndexError as error:
        raise ModelError(
            f"the model must know the indices of all {train.shape[0]:,} rows and "
            f"{train.shape[1]:,} columns of train, counted from 0, but gave {one_line(error)}"
        ) from error
    except TypeError as error:
        raise ModelError(
            f"the model must take two tensors of indices, (rows, cols), but gave "
            f"{one_line(error)}; scmc_torch.adapters takes other shapes of model"
        ) from error
    except (KeyError, ValueError):  # a real fault shows again on the holdout
        return None


def _warn_if_worse_than_the_mean(predictions: Tensor, values: Tensor) -> None:
    """Calibration would still be valid, and would hide the slip behind wide regions."""
    if (predictions == predictions[0]).all():  # a constant is a baseline, and no slip
        return
    errors = (values - predictions).square()
    errors_of_mean = (values - values.mean()).square()
    excess = errors - errors_of_mean
    if excess.mean() > _SURE * excess.std() / math.sqrt(len(excess)):
        warn(
            f"the model predicts its own training ratings worse than their mean does (RMSE "
            f"{errors.mean().sqrt():.3g} against {errors_of_mean.mean().sqrt():.3g}); check that "
            "it answers in the ratings' units, and that train numbers users and items as it does: "
            "Ratings(rows, cols, values, shape) keeps your numbering, and from_frame does not"
        )
