"""Measurements. Each module's `run(quick)` returns rows of a label and a result."""
