"""From a held-out set to calibrations, and the registry that says which answers a query."""
