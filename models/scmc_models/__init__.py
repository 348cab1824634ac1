"""Completers, as Lightning modules."""
