"""Rankings whose bounds are calibrated on picks. `docs/method.md` has the argument.

An item passes from the `catalogue` through a cheap first cut to a group's shortlist. The pool's
groups whose own item passes too are the `contenders`, and `plans` calibrates on those. `ranking`
turns a plan into rows.
"""
