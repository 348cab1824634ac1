"""From the names that people type to ids: lists, titles and known groups."""

import difflib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from scmc_trainers.cli.options import all_ids, as_typed

if TYPE_CHECKING:
    import pandas as pd

    from scmc_torch import GroupPredictor
    from scmc_torch.data import Ids


def as_ids(
    predictor: "GroupPredictor", side: "Ids", names: list[Any], lenient: bool = False
) -> list[Any]:
    """The names, with an item's id in place of its title.

    Args:
        side: The model's users or its items, whichever the names are.
        lenient: Leave a name that is not one item's title as it is, to be marked as unknown.
    """
    if side.role != "item" or predictor.titles is None:
        return names
    distinct = list(dict.fromkeys(names))
    is_id = (side.find(distinct) >= 0).tolist()
    titles = [name for name, found in zip(distinct, is_id, strict=True) if not found]
    if lenient:
        exact = Counter(predictor.titles)
        folded = Counter(map(str.casefold, predictor.titles))
        titles = [name for name in titles if 1 in (exact[str(name)], folded[str(name).casefold()])]
    found = dict(zip(titles, predictor.find_items(titles), strict=True)) if titles else {}
    return [found.get(name, name) for name in names]


def _split(predictor: "GroupPredictor", side: "Ids", text: str) -> list[Any]:
    """A list's names. One whole id or title needs no quotes, and semicolons may part known ids."""
    from scmc_torch import InputError

    with suppress(InputError):
        names = all_ids([text])
        if (side.find(names) >= 0).all():
            return names
    for names in ([text], [name.strip() for name in text.split(";")]):
        if (side.find(names) >= 0).all():
            return names
    whole = as_ids(predictor, side, [text], lenient=True)
    return whole if whole != [text] else as_ids(predictor, side, all_ids([text]))


def listed_ids(
    predictor: "GroupPredictor", side: "Ids", texts: list[str] | None
) -> list[Any] | None:
    """The ids of an option that takes lists of ids or of titles, if it was given."""
    if texts is None:
        return None
    return [name for text in texts for name in _split(predictor, side, as_typed(text))]


def single_id(predictor: "GroupPredictor", side: "Ids", text: str) -> Any:
    """One id or title, which needs no quotes, even with a comma in it, but may have them."""
    text = as_typed(text)
    if text.startswith('"') and as_ids(predictor, side, [text], lenient=True)[0] not in side:
        unquoted = all_ids([text])
        text = unquoted[0] if len(unquoted) == 1 else text
    return as_ids(predictor, side, [text])[0]


def _called(name: str, groups: dict[Any, list[Any]]) -> list[Any]:
    from scmc_torch import InputError
    from scmc_torch._internal import quote

    by_name = {str(key): members for key, members in groups.items()}
    if not by_name:
        raise InputError(
            "this model knows no groups: give the members with --users, or fit with --groups FILE"
        )
    if name not in by_name:
        near = difflib.get_close_matches(name[:200], by_name, 3) or list(by_name)[:3]
        raise InputError(f"no group is called {quote(name)}; try {' or '.join(map(quote, near))}")
    return by_name[name]


@dataclass(frozen=True)
class Members:
    """Whom a question is about."""

    users: Annotated[
        list[str] | None, Option(metavar="IDS", help='The members: a,b,"c, with a comma".')
    ] = None
    group: Annotated[
        str | None, Option(metavar="NAME", help="Or the name of a group from fit --groups.")
    ] = None
    items: Annotated[
        list[str] | None, Option(metavar="IDS", help="The ids or titles in a bundle.")
    ] = None

    def __post_init__(self) -> None:
        if self.group is not None and (self.users or self.items):
            raise BadParameter("give the members or their name, not both", param_hint="--group")

    @property
    def are_given(self) -> bool:
        return self != Members()

    def ids(
        self, predictor: "GroupPredictor", groups: dict[str, list[Any]] | None = None
    ) -> list[Any]:
        """The members' ids. A name is looked up among `groups`, or else the model's own."""
        from scmc_torch import InputError

        if self.group is not None:
            return _called(as_typed(self.group), predictor.groups if groups is None else groups)
        texts, other = (self.items, self.users) if predictor.bundles else (self.users, self.items)
        if not texts or other:
            kind = "bundles: give --items" if predictor.bundles else "groups: give --users"
            raise InputError(f"this model is for {kind} a,b,c")
        return listed_ids(predictor, predictor.layer.about.row_ids, texts) or []


def lists_of_ids(
    predictor: "GroupPredictor", lists: list[list[Any]], lenient: bool
) -> list[list[Any]]:
    """Groups from a file. The members of bundles may be given by their titles."""
    if not predictor.bundles:
        return lists
    names = [name for members in lists for name in members]
    ids = iter(as_ids(predictor, predictor.item_ids, names, lenient))
    return [[next(ids) for _ in members] for members in lists]


def for_named_groups(
    predictor: "GroupPredictor",
    groups: dict[str, list[Any]],
    answer: Callable[..., "pd.DataFrame"],
    **keywords: Any,
) -> "pd.DataFrame":
    """What `recommend_many` or `select` answers, with the groups' names in its column `group`."""
    import numpy as np

    from scmc_torch import InputError
    from scmc_torch._internal import quote

    names = np.array(list(groups), object)
    errors = keywords.get("errors")
    lists = lists_of_ids(predictor, list(groups.values()), errors == "mark")
    try:
        frame = answer(lists, **keywords)
    except InputError as error:
        side = predictor.layer.about.row_ids
        for name, members in zip(names, lists, strict=True):
            is_bad = len(members) > predictor.group_size or len(set(members)) < len(members)
            if errors != "mark" and (is_bad or (side.find(members) < 0).any()):
                advice = f"The first bad group is {quote(name)}"
                advice += "; --mark-bad ranks for the rest" * (errors is not None)
                raise InputError(f"{str(error).rstrip('.')}. {advice}") from None
        raise
    frame["group"] = names[frame["group"].to_numpy(int)]
    return frame
