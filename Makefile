# Every target builds the environment that it needs: .venv, or .venv-oldest.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python -m $(PIP_INSTALL) -c constraints.txt
PYTEST := pytest -q -n 2 --dist loadfile -p tests.slow_first

# One thread for each test process, since torch's thread pools fight over shared cores.
# And glibc keeps freed memory, or every tensor of a few megabytes would fault its pages in anew.
TEST_ENV := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=1073741824

# Without cached bytecode, every process that a test starts compiles the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs bench paper

demo: .venv/.base
	$(BIN)/scmc demo

test: .venv/.dev
	$(TEST_ENV) $(BIN)/python -m $(PYTEST) $(ARGS)

# In an environment of its own. KEEP=torch leaves torch at the version in constraints.txt.
test-oldest:
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m scripts.oldest_pins $(KEEP) > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m $(PIP_INSTALL) -c .venv-oldest/pins.txt -e '.[dev]'
	$(TEST_ENV) .venv-oldest/bin/python -m $(PYTEST) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict --quiet

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/.base
	$(BIN)/python -m examples.paper $(ARGS)

.venv/.base: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e .
	touch $@

.venv/.dev: .venv/.base
	$(INSTALL) -e '.[dev]'
	touch $@
