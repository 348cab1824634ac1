"""A batch of queries by id, with the options that `predict` and its kin share."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.errors import InputError
from scmc_torch.predicting.bad_queries import Marked, mark_queries, wants_marks
from scmc_torch.predicting.names import Names
from scmc_torch.predicting.own_ratings import OwnRatings
from scmc_torch.predicting.queries import encode

__all__ = ["Batch"]


class Batch:
    """The queries of one call.

    Attributes:
        groups: Those that go to the layer.
        marked: All of them, if bad ones are marked rather than refused.
        own: The members' own ratings, if they are to be used.
    """

    def __init__(
        self, layer: ConformalLayer, users: Any, items: Any, include_rated: bool, errors: str
    ) -> None:
        self.layer = layer
        self.marked: Marked | None = None
        if wants_marks(errors):
            self.marked = mark_queries(layer, users, items, include_rated)
            self.groups = self.marked.groups[self.marked.good]
        else:
            self.groups = encode(layer.registry.derived[Names], users, items)
        self.own = OwnRatings.of(layer, self.groups) if include_rated else None

    def region(self, answer: Callable[[Groups], Region]) -> Region:
        region = answer(self.groups) if self.own is None else self.own.region(answer)
        return region if self.marked is None else self.marked.region(region)

    def chance(self, at_least: float, strategy: str) -> Tensor:
        if self.own is None or not self.own.rated.any():
            chances = self.layer.chance(self.groups, at_least, strategy=strategy)
        elif strategy != "least_misery":
            raise InputError("include_rated gives only the chance that every member is pleased")
        else:
            chances = self.own.chance(self.layer, at_least)
        return chances if self.marked is None else self.marked.spread(chances)
