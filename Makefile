# Every target builds the environment that it needs: .venv, or .venv-oldest.
PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python -m $(PIP_INSTALL) -c constraints.txt
# One process and no settings, as users run it: one thread or another allocator can hide a crash.
PYTEST := pytest -q

# Without cached bytecode, every process that a test starts compiles the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs bench paper

demo: .venv/.base
	$(BIN)/scmc demo

test: .venv/.dev
	$(BIN)/python -m $(PYTEST) $(ARGS)

# In an environment of its own. KEEP=torch leaves torch at the version in constraints.txt.
test-oldest:
	test -x .venv-oldest/bin/python || $(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m scripts.oldest_pins $(KEEP) > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m $(PIP_INSTALL) -c .venv-oldest/pins.txt -e '.[dev]'
	.venv-oldest/bin/python -m $(PYTEST) $(ARGS)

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
