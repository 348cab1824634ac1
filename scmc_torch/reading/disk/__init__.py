"""Ratings that are too many for memory: from a folder of parts, to columns that are mapped.

`parts` reads one file at a time with the usual readers, `converting` sorts their entries on disk,
and `stored` is the folder that results. What comes out is ordinary `Ratings`.
"""

from scmc_torch.reading.disk.converting import convert_ratings, read_folder

__all__ = ["convert_ratings", "read_folder"]
