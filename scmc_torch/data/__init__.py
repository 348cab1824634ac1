"""Ratings and groups in memory, with their ids, scale and features."""

from scmc_torch.data.advice import advising, shell_word
from scmc_torch.data.blocks import collected, in_blocks, lacking, select, spaced
from scmc_torch.data.groups import Groups
from scmc_torch.data.ids import Ids
from scmc_torch.data.pattern import entry_keys, find_keys
from scmc_torch.data.ratings import Ratings, check_ratings, check_varied
from scmc_torch.data.tables import is_frame
from scmc_torch.data.titles import align_titles
from scmc_torch.data.worded import likes_as_numbers

__all__ = [
    "Groups",
    "Ids",
    "Ratings",
    "advising",
    "align_titles",
    "check_ratings",
    "check_varied",
    "collected",
    "entry_keys",
    "find_keys",
    "in_blocks",
    "is_frame",
    "lacking",
    "likes_as_numbers",
    "select",
    "shell_word",
    "spaced",
]
