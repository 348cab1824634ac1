"""What a layer knows about its data, and from that the one builder of every guarantee."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from scmc_torch.checks.findings import LEAK, Finding
from scmc_torch.conformal.guarantee import FIT_CONFIDENCE, Guarantee, fit_range
from scmc_torch.data.ids import Ids
from scmc_torch.data.scale import Scale

__all__ = ["Basis", "Growth", "LayerMetadata", "also_via"]

_GROWN = "updates since the fit (ratings: {:,}, new users: {:,}, new items: {:,}) do not calibrate"
_ROUTE_DOUBTS = {
    "pairs": "too few items were rated by whole groups, so their pairs stand in for them",
    "joint": "too few items were rated by whole groups, so strangers stand in for them",
    "other": "a group that is not one of the known ones is taken for strangers",
    "rare average": "averages on rarely rated items are worked out from single ratings and pairs",
    "rest": "the members who have not rated an item are taken for a random group",
    "own exclusions": "each group's own exclusions are taken to have no bearing on its errors",
    "beyond": "where a shortlist ran out, other items are bounded as random ones",
    "own candidates": "a group's own candidates are bounded as random items, within their chances",
    "selection": "the step from p-values to a list is proved only for independent queries",
    "union": "the union bound ignores that members share an item",
}
_ROUTE_FLAWS = {
    "unmeasured": "too few members of known groups rated one item to show how alike they are",
    "no pool": "this model has no pool to calibrate picks on",
    "too few": "there are too few ratings to calibrate picks on",
    "partly rated": "picks are calibrated only on items that no member has rated",
    "one by one": "each member's interval is calibrated alone",
}
_KNOWN_ROUTES = {"known", "pairs", "joint", "unmeasured"}
_PICK_FLAWS = {"no pool", "too few", "partly rated"}


class Basis(NamedTuple):
    """What some answers rest on.

    Attributes:
        routes: How they were calibrated: `"strangers"`, `"known"`, or the keys of the tables above.
        effective_groups: The fewest effective calibration groups behind any of them.
        shortlist: For picks: the longest shortlist.
    """

    routes: frozenset[str]
    effective_groups: float | None = None
    shortlist: int | None = None

    def joined(self, other: "Basis") -> "Basis":
        """The basis of these answers and the others together."""
        effective = [n for n in (self.effective_groups, other.effective_groups) if n is not None]
        shortlist = max(self.shortlist or 0, other.shortlist or 0) or None
        return Basis(self.routes | other.routes, min(effective, default=None), shortlist)

    def via(self, *routes: str) -> "Basis":
        return self._replace(routes=self.routes.union(routes))


def also_via(terms: Guarantee, route: str) -> Guarantee:
    """The guarantee of answers that were then taken along a further, doubtful route."""
    if terms.status == "none":
        return terms
    return replace(terms, status="approximate", reasons=(*terms.reasons, _ROUTE_DOUBTS[route]))


class Growth(NamedTuple):
    """How many ratings, users and items all the updates since the fit have added."""

    ratings: int = 0
    users: int = 0
    items: int = 0

    def of_role(self, role: str) -> int:
        return self.users if role == "user" else self.items


@dataclass(frozen=True, eq=False)
class LayerMetadata:
    """Names for messages, the scale for clipping, and the standing of the guarantee.

    Attributes:
        row_ids: The users, or the items for bundles.
        col_ids: The other side.
        scale: The range that bounds are clipped to.
        grid: The lowest level and the step, if ratings sit on a grid.
        estimated: Whether the sampling weights were estimated from the pattern.
        leaked: Whether the model is known to have trained on calibration ratings.
        holdout_kind: What calibrates: `"random"` ratings, the `"latest"`, or `"assigned"` ones.
        bias: How many times likelier the likeliest rating is to be given than the least, if stated.
        flaws: Clauses that say why there is no guarantee.
        doubts: Further clauses that say why it is approximate.
        growth: What updates have added.
        findings: The outcome of each check, at the fit and at updates. Older formats have none.
    """

    row_ids: Ids
    col_ids: Ids
    scale: Scale
    grid: tuple[float, float] | None
    estimated: bool
    leaked: bool
    holdout_kind: str = "random"
    bias: float | None = None
    flaws: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    growth: Growth = field(default_factory=Growth)
    findings: tuple[Finding, ...] = ()

    def name(self, row: Tensor | int, col: Tensor | int) -> str:
        """How a message refers to an entry."""
        return f"{self.row_ids.name(row)} and {self.col_ids.name(col)}"

    def with_findings(self, *findings: Finding) -> "LayerMetadata":
        """With these outcomes in place of any earlier ones of the same checks."""
        by_check = {found.check: found for found in (*self.findings, *findings)}
        earlier = {found.detail for found in self.findings if by_check[found.check] != found}

        def clauses(held: tuple[str, ...], outcome: str) -> tuple[str, ...]:
            new = [found.detail for found in findings if found.outcome == outcome]
            return tuple(dict.fromkeys([*(one for one in held if one not in earlier), *new]))

        return replace(
            self,
            leaked=by_check[LEAK].outcome == "flaw" if LEAK in by_check else self.leaked,
            flaws=clauses(self.flaws, "flaw"),
            doubts=clauses(self.doubts, "doubt"),
            findings=tuple(by_check.values()),
        )

    def with_doubts(self, *doubts: str) -> "LayerMetadata":
        return replace(self, doubts=(*self.doubts, *doubts))

    def guarantee(self, alpha: float) -> str:
        return str(self.terms(alpha))

    def terms(
        self,
        alpha: float,
        routes: Collection[str] = ("strangers",),
        effective_groups: float | None = None,
        shortlist: int | None = None,
    ) -> Guarantee:
        """The guarantee of answers that rest on a `Basis`, whose fields follow α."""
        routes = set(routes)
        strangers = not routes.isdisjoint({"strangers", "other"})
        known = not routes.isdisjoint(_KNOWN_ROUTES)
        over = " and ".join(["random groups"] * strangers + ["the known groups"] * known)

        flaws = list(self.flaws or ("the model was trained on calibration ratings",) * self.leaked)
        for route, flaw in _ROUTE_FLAWS.items():
            if route in routes:
                only_some = route == "too few" and shortlist is not None
                flaws.append("for some of these groups " * only_some + flaw)
        if flaws:
            over = over if routes.isdisjoint(_PICK_FLAWS) else "picks"
            return Guarantee("none", 1 - alpha, over, reasons=tuple(flaws))

        doubts = ["the sampling weights are estimated"] * self.estimated
        doubts += ["the latest ratings stand in for future ones"] * (self.holdout_kind == "latest")
        doubts += [doubt for route, doubt in _ROUTE_DOUBTS.items() if route in routes]
        doubts += [*self.doubts, *[_GROWN.format(*self.growth)] * any(self.growth)]
        assumptions = self._sampling_assumptions()
        assumptions += ["liking has no more bearing on new ratings than on the fit's"] * any(
            self.growth
        )
        assumptions += ["members are strangers"] * (strangers and self.row_ids.role == "user")
        assumptions += ["tastes do not drift"] * (self.holdout_kind != "latest")
        return Guarantee(
            "approximate" if doubts else "exact",
            1 - alpha,
            over,
            tuple(assumptions),
            tuple(doubts),
            shortlist,
            effective_groups,
            fit_range(1 - alpha, effective_groups) if effective_groups else None,
            FIT_CONFIDENCE if effective_groups else None,
        )

    def _sampling_assumptions(self) -> list[str]:
        if self.holdout_kind == "assigned":
            return ["the assigned items were drawn at random and all rated"]
        stated = ["the stated sampling weights are right"] * (not self.estimated)
        if self.bias is not None:
            return [*stated, f"the stated selection bias of {self.bias:.3g} is right"]
        return stated or ["liking has no bearing on what gets rated"]
