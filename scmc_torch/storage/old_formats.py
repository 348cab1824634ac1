"""Files of formats 1 and 2, turned into today's as they are read. Nothing else knows of them.

A part's field that came later needs no work here: its default gives the old behaviour.
"""

from typing import Any

__all__ = ["upgraded"]

_NEW_IN_FORMAT_2: dict[str, Any] = {
    "holdout_kind": "random",
    "bias": None,
    "flaws": [],
    "doubts": [],
    "growth": [],
    "set_aside": None,
}
_TUNING_OF_FORMAT_2 = {
    "kind": "tuning",
    "union_penalty": 0.12,
    "enough_groups": 8000,
    "heaviest_pick": 0.04,
    "wanted_beyond": 8,
    "fewest_beyond": 3,
    "most_pick_groups": 750,
    "rare_averages": 0,
}
"""The constants by which that release decided again at each load. They must never change."""


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest that the current format would have."""
    version = manifest["format_version"]
    if version < 2:
        manifest = _NEW_IN_FORMAT_2 | manifest
    if version < 3:
        # Its `picks` are left behind, since a key that was not monotone put them in order.
        manifest = manifest | {"findings": [], "decisions": {}}
        if manifest["set_aside"] is not None:
            manifest["set_aside"] = manifest["set_aside"] | {"tuning": _TUNING_OF_FORMAT_2}
    return manifest
