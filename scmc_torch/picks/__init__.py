"""Rankings whose bounds are calibrated on picks. `docs/method.md` has the argument.

An item passes from the `catalogue` through a cheap first cut to a group's shortlist. The pool's
groups whose own item passes too are the `contenders`, and a `picker` calibrates on those.
"""

from scmc_torch.picks.plans import Picker
from scmc_torch.picks.ranking import Ranked, Request, rank

__all__ = ["Picker", "Ranked", "Request", "rank"]
