PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest
PARALLEL := -n auto --maxprocesses 4 --dist worksteal
PYTEST := $(BIN)/pytest $(PARALLEL)
# Together these use every dependency.
OLDEST_TESTS ?= tests/study tests/tables tests/report/test_report.py tests/test_released.py \
	tests/process/test_idaes.py tests/process/test_idioms.py tests/estimation/test_fit.py::test_weights \
	tests/estimation/solve/test_workers.py::test_a_local_cluster_listens_on_loopback_only \
	polyopt/estimation polyopt/analysis/uncertainty/sobol.py

.PHONY: demo test test-slow test-all test-oldest lint docs bench

demo: $(VENV)/.installed
	$(BIN)/polyopt demo

test: $(VENV)/.developing
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.developing
	$(PYTEST) -m slow

test-all: test test-slow

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest $(PARALLEL) -m "not slow" $(OLDEST_TESTS)

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.developing
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual

bench: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

$(OLDEST)/.installed: pyproject.toml tests/oldest.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) tests/oldest.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/floors.txt --editable ".[test]"
	touch $@
