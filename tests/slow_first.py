"""A plugin for `make test`: start the slowest files first, so that the workers end together.

pytest-xdist starts the files with the most tests. A file with a few long ones then comes last, and
runs while the other worker is idle.
"""

SLOWEST = (
    "test_notebooks.py",
    "test_deep.py",
    "test_coverage.py",
    "test_distributed.py",
    "test_benchmarks.py",
    "test_docs.py",
    "test_fitting.py",
    "test_search.py",
    "test_paper.py",
    "test_networks.py",
    "test_second_device.py",
    "test_cli.py",
    "test_pool_weights.py",
    "test_model_file.py",
    "test_ncf.py",
    "test_cli_serving.py",
    "test_own_loop.py",
    "test_plain.py",
    "test_training.py",
)
"""Roughly in order, by `pytest --durations`. A stale list costs only time."""


def pytest_configure(config):
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))
