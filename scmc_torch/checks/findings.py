"""What a check found, as plain data that a layer keeps and a model file holds."""

from typing import NamedTuple

__all__ = ["LEAK", "Finding"]

LEAK = "leak"
"""The name of the check whose flaw means that the model has seen the calibration ratings."""


class Finding(NamedTuple):
    """The outcome of one check, so that silence can be told from a check that did not run.

    Attributes:
        check: Its name, as in `docs/checks.md`.
        outcome: `"passed"`; `"not run"`; `"doubt"`, which makes the guarantee approximate; or
            `"flaw"`, which voids it.
        detail: Why it was not run, the clause for the guarantee's reasons, or a remark on a pass.
    """

    check: str
    outcome: str
    detail: str = ""
