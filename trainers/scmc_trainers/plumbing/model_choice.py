"""From a name or a module and its options, to what Lightning can train."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from scmc_models.shared.base import check_number
from scmc_torch._internal import check_count, quote
from scmc_torch.completer import uncompiled
from scmc_torch.errors import InputError, ModelError
from scmc_torch.registry import build_completer, find_completer, hyperparameters
from scmc_trainers.plumbing.callbacks import setting
from scmc_trainers.plumbing.legacy_lightning import package_of
from scmc_trainers.plumbing.plain_modules import PlainTraining

__all__ = ["Assembly", "Options", "assemble"]

LOOP_SETTINGS = ("max_epochs", "patience", "batch_size", "validation_share")
OPTIMISER_SETTINGS = ("learning_rate", "weight_decay")

Options = Mapping[str, Any] | None


@dataclass(frozen=True)
class Assembly:
    """An untrained completer, and how to train it.

    Attributes:
        module: The completer, as it was given or built.
        learner: The LightningModule that trains it, which may be itself and may be compiled.

    The other attributes are the options of the same names.
    """

    module: nn.Module
    learner: Any
    max_epochs: int
    patience: int
    batch_size: int | str | None
    validation_share: float


def _is_lightning_module(cls: type) -> bool:
    """Refuse a module that Lightning cannot train, or whose own loss we would silently ignore."""
    package = package_of(cls, "LightningModule")
    if package is None:
        if hasattr(cls, "training_step") and hasattr(cls, "configure_optimizers"):
            raise ModelError(
                f"{cls.__name__} has a training_step but is no LightningModule; "
                "derive it from lightning.pytorch.LightningModule"
            )
        return False
    for hook in ("forward", "training_step", "configure_optimizers"):
        if getattr(cls, hook) is getattr(package.LightningModule, hook):
            raise ModelError(f"the LightningModule {cls.__name__} must define {hook}")
    return True


def _check_arguments(model: object, options: object) -> None:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options must be a dict of hyperparameters, got {quote(options)}")
    if not isinstance(model, str | nn.Module):
        got = f"the class {model.__name__}" if isinstance(model, type) else quote(model)
        raise ModelError(
            f"model must be a registered name or an instance of torch.nn.Module, got {got}; "
            "a model that is trained already goes to conformalize or calibrate"
        )


def assemble(shape: tuple[int, int], model: str | nn.Module, options: Options) -> Assembly:
    """Build the model if it is a name, and sort the options into its own and the loop's."""
    _check_arguments(model, options)
    cls = find_completer(model) if isinstance(model, str) else type(uncompiled(model))
    brings_its_loss = _is_lightning_module(cls)
    our_settings = LOOP_SETTINGS + (() if brings_its_loss else OPTIMISER_SETTINGS)
    its_settings = hyperparameters(cls) if isinstance(model, str) else {}
    for_model = dict(options or {})
    for_us = {
        name: for_model.pop(name)
        for name in our_settings
        if name in for_model and name not in its_settings
    }
    if for_model and not isinstance(model, str):
        raise ModelError(
            f"unknown option {quote(next(iter(for_model)))} for a module that is built already; "
            f"choose from {', '.join(our_settings)}"
        )
    module = build_completer(model, *shape, for_model) if isinstance(model, str) else model

    # A number among the module's attributes is its own choice of that setting.
    chosen = {name: getattr(module, name) for name in our_settings if hasattr(module, name)}
    chosen |= for_us
    rates = {name: chosen[name] for name in OPTIMISER_SETTINGS if name in chosen}
    learner = module if brings_its_loss else PlainTraining(module, shape, **rates)
    loop = {name: chosen.get(name, setting(learner, name)) for name in LOOP_SETTINGS}
    if loop["batch_size"] not in (None, "auto"):
        check_count(loop["batch_size"], "batch_size")
    return Assembly(
        module,
        learner,
        check_count(loop["max_epochs"], "max_epochs"),
        check_count(loop["patience"], "patience"),
        loop["batch_size"],
        check_number(loop["validation_share"], "validation_share", zero=True, below=1),
    )
