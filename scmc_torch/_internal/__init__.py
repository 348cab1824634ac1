"""What the three packages share and users should not call: checks, devices, seeds and text."""

from scmc_torch._internal.aliases import OldPaths
from scmc_torch._internal.buffers import gather
from scmc_torch._internal.caching import INDEXING
from scmc_torch._internal.checks import (
    as_indices,
    as_real,
    as_tensor,
    check_alpha,
    check_choice,
    check_count,
    check_group_size,
    check_hit_rate,
    check_range,
    check_rating,
    check_share,
    quote,
)
from scmc_torch._internal.devices import (
    Device,
    block_size,
    float64_device,
    has_float64,
    on_cpu,
    pick_device,
    return_freed_memory,
)
from scmc_torch._internal.display import joined, plot_text, terminal_text, to_csv, to_json, to_table
from scmc_torch._internal.indexing import add_at, checked_indices
from scmc_torch._internal.linear_algebra import (
    OVERSAMPLING,
    noise_edge,
    shrink_singular_values,
    subspace_iteration,
)
from scmc_torch._internal.precision import as_rated, needs_double, rounding
from scmc_torch._internal.processes import Processes
from scmc_torch._internal.randomness import (
    GLOBAL_STATE_LOCK,
    derive_seed,
    generator,
    resolve_seed,
    scramble,
)

__all__ = [
    "GLOBAL_STATE_LOCK",
    "INDEXING",
    "OVERSAMPLING",
    "Device",
    "OldPaths",
    "Processes",
    "add_at",
    "as_indices",
    "as_rated",
    "as_real",
    "as_tensor",
    "block_size",
    "check_alpha",
    "check_choice",
    "check_count",
    "check_group_size",
    "check_hit_rate",
    "check_range",
    "check_rating",
    "check_share",
    "checked_indices",
    "derive_seed",
    "float64_device",
    "gather",
    "generator",
    "has_float64",
    "joined",
    "needs_double",
    "noise_edge",
    "on_cpu",
    "pick_device",
    "plot_text",
    "quote",
    "resolve_seed",
    "return_freed_memory",
    "rounding",
    "scramble",
    "shrink_singular_values",
    "subspace_iteration",
    "terminal_text",
    "to_csv",
    "to_json",
    "to_table",
]
