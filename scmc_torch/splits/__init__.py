"""Setting ratings aside before training, and cutting them into calibration groups."""

from scmc_torch.data.ratings import check_ratings
from scmc_torch.splits.from_options import choose_split
from scmc_torch.splits.grouping import cut_into_groups
from scmc_torch.splits.holdouts import HOLDOUT_KINDS, latest_of_each_user
from scmc_torch.splits.known_groups import KnownGroups, whole_cells
from scmc_torch.splits.split import Split, balanced_split, structured_split
from scmc_torch.splits.with_pool import pooled_split

__all__ = [
    "HOLDOUT_KINDS",
    "KnownGroups",
    "Split",
    "balanced_split",
    "check_ratings",
    "choose_split",
    "cut_into_groups",
    "latest_of_each_user",
    "pooled_split",
    "structured_split",
    "whole_cells",
]
