"""Answers for items that some members have rated: their own ratings, and bounds for the rest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scmc_torch._internal.checks import check_rating
from scmc_torch.conformal.layer import ConformalLayer
from scmc_torch.conformal.metadata import also_via
from scmc_torch.conformal.region import Region
from scmc_torch.data.groups import Groups
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.errors import InputError
from scmc_torch.predicting.queries import repeated_members
from scmc_torch.rules.aggregate import aggregate

__all__ = ["OwnRatings"]


class OwnRatings(NamedTuple):
    """m groups, divided into the members who rated the item and the rest.

    Attributes:
        groups: The whole groups.
        rated: `[m, K]` flags of the members who rated it.
        values: `[m, K]` their ratings, where flagged.
        asked: `[u]` positions of the groups that have other members.
        rest: Those other members, as u groups.
    """

    groups: Groups
    rated: Tensor
    values: Tensor
    asked: Tensor
    rest: Groups

    @classmethod
    def of(cls, layer: ConformalLayer, groups: Groups) -> "OwnRatings":
        record = layer.registry.held_out.need_pool("include_rated").record
        layer.check_size(groups.size)
        groups = groups.to(layer.device)
        if (repeated := repeated_members(groups)).any():
            member = layer.about.row_ids.name(groups.rows[repeated][0])
            raise InputError(f"a member is repeated: a group holds {member} twice")
        keys = entry_keys(groups.rows, groups.cols[:, None], layer.pattern.n_rows)
        places, found = find_keys(layer.pattern.keys, keys)
        values = record.values_at(places.cpu()).to(layer.device)
        unrated = groups.present & ~found
        asked = unrated.any(1).nonzero()[:, 0]
        unrated_first = unrated[asked].int().argsort(dim=1, descending=True, stable=True)
        rows = groups.rows[asked].gather(1, unrated_first)
        rest = Groups(rows, groups.cols[asked], unrated[asked].sum(1))
        return cls(groups, groups.present & found, values, asked, rest)

    @property
    def unrated(self) -> Tensor:
        return self.groups.present & ~self.rated

    def region(self, answer: Callable[[Groups], Region]) -> Region:
        """The whole groups' region, given how to get the rest's. It covers whenever that does."""
        inner = answer(self.rest)
        terms = inner.terms
        if terms is not None and self.rated.any():
            terms = also_via(terms, "rest")
        return replace(
            inner,
            center=self._joined(inner.center, inner.strategy),
            lower=self._joined(inner.lower, inner.strategy),
            upper=self._joined(inner.upper, inner.strategy),
            threshold=self._spread(inner.threshold, 0),
            unbounded=self._spread(inner.unbounded, False),
            groups=self.groups,
            guarantee=inner.guarantee if terms is None else str(terms),
            test=None if inner.test is None else partial(self._inside, inner),
            terms=terms,
            rated=self.rated,
        )

    def chance(self, layer: ConformalLayer, at_least: float) -> Tensor:
        """`[m]` chances that all reach a rating. They are 0 if an own rating falls short."""
        least = layer.registry.thresholds[check_rating(at_least, "at_least")]
        short = (self.rated & (self.values < least)).any(1)
        return self._spread(layer.chance(self.rest, at_least), 1).masked_fill_(short, 0)

    def _spread(self, of_rest: Tensor, elsewhere: float) -> Tensor:
        return of_rest.new_full((len(self.groups),), elsewhere).index_copy_(0, self.asked, of_rest)

    def _joined(self, of_rest: Tensor, strategy: str | None) -> Tensor:
        """The members' numbers, or their aggregate, with the own ratings put in."""
        own = self.values.where(self.rated, torch.nan)
        if strategy is None:
            present = self.rest.present[:, : of_rest.shape[1]]
            return own.masked_scatter_(self.unrated, of_rest[present])
        # An aggregate is unchanged if each of the rest is given the rest's own aggregate.
        members = own.where(self.rated, self._spread(of_rest, 0)[:, None])
        return aggregate(members, strategy, self.groups.present)

    def _inside(self, inner: Region, values: Tensor) -> Tensor:
        of_rest = torch.zeros_like(inner.lower)
        of_rest[self.rest.present[:, : of_rest.shape[1]]] = values[self.unrated]
        as_rated = ((values == self.values) | ~self.rated).all(1)
        return self._spread(inner.contains(of_rest), True) & as_rated
