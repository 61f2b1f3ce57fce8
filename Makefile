# Every target sets up the environment that it needs. Only Python 3.11+ is assumed.
PYTHON ?= python3
VENV ?= .venv
OLDEST_VENV ?= .venv-oldest
BIN := $(VENV)/bin
PYTEST := -m pytest --numprocesses 2
# `OLDEST_TESTS=tests/test_cli.py` runs only a part of the suite on the oldest dependencies.
OLDEST_TESTS ?= tests
# The method that `make accuracy DATA=folder` scores.
METHOD ?= auto

.PHONY: demo test lint docs tutorial test-oldest check-wheel benchmark accuracy

demo: $(VENV)/.installed
	$(BIN)/dask-outliers demo

test: lint
	$(BIN)/python $(PYTEST)

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs-installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs site

tutorial: $(VENV)/.installed
	REWRITE_OUTPUT=1 $(BIN)/python -m pytest --quiet tests/test_docs.py -k 'examples_run and tutorial'

test-oldest: $(OLDEST_VENV)/.installed
	$(OLDEST_VENV)/bin/python $(PYTEST) $(OLDEST_TESTS)

check-wheel: $(VENV)/.installed
	ci/check-wheel $(BIN)/python

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/peers.py

accuracy: $(VENV)/.installed
	$(BIN)/python benchmarks/real_files.py $(DATA) --method $(METHOD)

$(OLDEST_VENV)/.installed: ci/oldest.txt
$(OLDEST_VENV)/.installed: CONSTRAINTS := --constraint ci/oldest.txt

$(VENV)/.installed $(OLDEST_VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one: make PYTHON=python3.12 ...")'
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(CONSTRAINTS) --editable '.[demo,test]'
	$(@D)/bin/python -m compileall -q dask_outliers dask_outliers_cli.py
	touch $@

$(VENV)/.docs-installed: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[docs]'
	touch $@
