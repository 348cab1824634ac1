"""The flags that say how to fit, and what the guarantee is to be about."""

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from scmc_trainers.cli.file_flags import Reading
from scmc_trainers.cli.options import Device, Seed, SelectionBias, all_ids

if TYPE_CHECKING:
    from scmc_torch import Ratings


@dataclass(frozen=True)
class Calibrating:
    """What the guarantee is to be about, whoever trained the model."""

    groups: Annotated[
        str | None,
        Option(metavar="FILE", help="Households or teams to calibrate for: names and members."),
    ] = None
    selection_bias: SelectionBias = None
    bundles: Annotated[bool, Option("--bundles", help="A group is one user and K items.")] = False
    rule: Annotated[str, Option(help="adaptive, scaled, cube, rectangle, sphere or lower.")] = (
        "adaptive"
    )
    seed: Seed = None

    def oriented(self, ratings: "Ratings") -> "Ratings":
        """The ratings with a group's members as rows."""
        return ratings.T if self.bundles else ratings

    def keywords(self, ratings: "Ratings", reading: Reading) -> dict[str, Any]:
        """The flags as keywords of `fit` and `conformalize`, for ratings as they were read."""
        keywords = {"selection_bias": self.selection_bias, "rule": self.rule, "seed": self.seed}
        if self.groups is None:
            return keywords
        return keywords | {"groups": reading.read_households(self.groups, ratings.user_ids)}


@dataclass(frozen=True)
class Fitting(Calibrating):
    """How to fit, and what the guarantee is to be about."""

    model: Annotated[str, Option(help="A completer that scmc models lists.")] = "mf"
    settings: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A hyperparameter.")
    ] = None
    assigned: Annotated[
        str | None,
        Option(metavar="FILE", help="Calibrate on ratings of items that were given at random."),
    ] = None
    holdout_kind: Annotated[
        Literal["random", "latest"],
        Option(help="Calibrate on a random share, or on each user's latest ratings."),
    ] = "random"
    folds: Annotated[
        int | None,
        Option(help="Waste no rating: train on all, and calibrate by so many folds, such as 5."),
    ] = None
    split: Annotated[str, Option(help="balanced, or structured for the paper's.")] = "balanced"
    n_groups: Annotated[int | None, Option(help="The number of calibration groups.")] = None
    test_items: Annotated[list[str] | None, Option(metavar="IDS", help="Only these items.")] = None
    test_users: Annotated[list[str] | None, Option(metavar="IDS", help="Only these users.")] = None
    genre: Annotated[str | None, Option(help="Only items of this genre.")] = None
    min_ratings: Annotated[int, Option(help="Only items with this many ratings.")] = 0
    test_weights: Annotated[
        str | None, Option(metavar="FILE", help="Any test weights: user, item, weight.")
    ] = None
    device: Device = "auto"
    progress: Annotated[bool, Option(help="Show a bar while training.")] = True

    def _options(self) -> dict[str, Any]:
        options = {}
        for setting in self.settings or ():
            name, equals, text = setting.partition("=")
            if not equals:
                raise BadParameter(f"expected NAME=VALUE, got {setting!r}", param_hint="--set")
            try:
                value = json.loads(text.lower() if text in ("True", "False") else text)
            except ValueError:
                value = text
            options[name.strip().replace("-", "_")] = value
        return options

    def _test_weights(self, ratings: "Ratings", reading: Reading) -> Any:
        from scmc_torch import Focus
        from scmc_torch.weights import SparseWeights

        items = self.test_items and all_ids(self.test_items)
        users = self.test_users and all_ids(self.test_users)
        focus = Focus(items, users, self.genre, self.min_ratings)
        if self.test_weights is None:
            return None if focus == Focus() else focus
        if focus != Focus():
            raise BadParameter(
                "it cannot be combined with other limits", param_hint="--test-weights"
            )
        known = {"user_ids": ratings.user_ids, "item_ids": ratings.item_ids}
        # A weight of 0 is no code for a gap, however common it is.
        table = reading.read_ratings("test-weights", self.test_weights, missing=[], **known)
        table = self.oriented(table)
        return SparseWeights(table.keys, table.values, *table.shape)

    def arguments(self, ratings: "Ratings", reading: Reading) -> dict[str, Any]:
        """The ratings, with the keywords that `fit` and `evaluate` share."""
        shared = ("model", "split", "n_groups", "holdout_kind", "device", "progress")
        arguments = {name: getattr(self, name) for name in shared}
        arguments["options"] = self._options()
        arguments["ratings"] = self.oriented(ratings)
        arguments["test_weights"] = self._test_weights(ratings, reading)
        if self.folds is not None:
            arguments["folds"] = self.folds
        if self.assigned is not None:
            arguments["assigned"] = reading.read_alike("assigned", self.assigned)
        return arguments | self.keywords(ratings, reading)

    def files(self, reading: Reading) -> list[str | None]:
        """The inputs beside the ratings, which no output may overwrite."""
        features = [reading.user_features, reading.item_features]
        return [*features, self.test_weights, self.assigned, self.groups]
