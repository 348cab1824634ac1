"""Completers that are fitted by closed-form sweeps: `mf`, `als`, `svt` and `nnm`."""
