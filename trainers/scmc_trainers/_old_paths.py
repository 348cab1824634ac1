"""Module paths of earlier releases, which programs and pickles may still name."""

from importlib.machinery import ModuleSpec
from typing import Any

MOVED = {
    "assembling": "plumbing.model_choice",
    "callbacks": "plumbing.callbacks",
    "cli.asking": "cli.predict",
    "cli.conformalizing": "cli.conformalize",
    "cli.evaluating": "cli.evaluate",
    "cli.fitting": "cli.fit",
    "cli.looking": "cli.describe",
    "cli.maintaining": "cli.new_ratings",
    "cli.naming": "cli.names",
    "cli.opening": "cli.model_file",
    "cli.ranking": "cli.recommend",
    "cli.reading": "cli.file_flags",
    "cli.reporting": "cli.results",
    "data": "plumbing.data_module",
    "distributed": "plumbing.distributed",
    "given": "plumbing.given_modules",
    "measuring": "evaluation",
    "measuring.drawing": "evaluation.truth_groups",
    "measuring.fits": "evaluation.trial_fits",
    "measuring.picks": "evaluation.picks",
    "measuring.regions": "evaluation.regions",
    "measuring.reliability": "evaluation.reliability",
    "measuring.study": "evaluation.study",
    "measuring.tables": "evaluation.tables",
    "metrics": "evaluation.metrics",
    "mirror": "plumbing.legacy_lightning",
    "monitor": "evaluation.region_monitor",
    "plain": "plumbing.plain_modules",
    "quiet": "plumbing.quiet",
    "running": "plumbing.trainer_run",
}
"""Old path to new path, both within `scmc_trainers`."""


class Finder:
    """Hands an old path to the core's finder only then, since the core imports torch."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inner = fullname.partition(".")
        if package != "scmc_trainers" or inner not in MOVED:
            return None
        from scmc_torch._internal import OldPaths

        return OldPaths(package, MOVED).find_spec(fullname, path)
