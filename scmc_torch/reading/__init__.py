"""Ratings, features and groups from files as people save them.

A file passes through `source` (bytes, unpacked), `encoding` (UTF-8), `separator` and `grid`
(cells), `table` (header and rows) and `cells` (ids and numbers). JSON and the Netflix Prize's
blocks are first rewritten as CSV. For ratings, `header` finds the first row, `layout` chooses
between `long` and `wide`, and `scmc_torch.data.plausibility` checks what came out.

Throughout, a `place` is the position of a column, counted from 0. A slice such as `row[:1000]`
only bounds the work on a huge line, and its length is a judgement.
"""

from scmc_torch.reading.disk import convert_ratings
from scmc_torch.reading.features import read_features, read_titles
from scmc_torch.reading.groups import read_groups, split_ids
from scmc_torch.reading.households import read_households
from scmc_torch.reading.inspection import inspect_ratings
from scmc_torch.reading.predictions import read_predictions
from scmc_torch.reading.ratings import read_ratings

__all__ = [
    "convert_ratings",
    "inspect_ratings",
    "read_features",
    "read_groups",
    "read_households",
    "read_predictions",
    "read_ratings",
    "read_titles",
    "split_ids",
]
