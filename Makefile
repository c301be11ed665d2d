# Each target does its own set-up in $(VENV). All that it needs is Python 3.11 or later.

VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := pip install --quiet --disable-pip-version-check --editable
PYTHON ?= $(shell for python in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)

# The oldest JAX that pyproject.toml accepts. The newest needs a later Python than that does.
OLDEST_JAX := $(shell sed -n 's/.*"jax>=\([0-9.]*\)".*/\1/p' pyproject.toml)
OLDEST_LLVMLITE := $(shell sed -n 's/.*"llvmlite>=\([0-9.]*\).*/\1/p' pyproject.toml)
NEW_PYTHON ?= $(or $(shell for python in python3.14 python3.13 python3.12 python3; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null \
	&& echo $$python && break; done),$(VENV)/python/bin/python)
DEFAULTS_TESTS := tests/solvers/test_default_solver.py tests/kernels \
	-k "kernels or transformer or hs43 or infeasible"

.PHONY: demo test test-all test-defaults lint docs
# Two runs of pip must not write to one environment together.
.NOTPARALLEL:

demo: $(VENV)/.installed
	$(BIN)/python -m jaxminimax._demo

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 -m "not slow"

test-all: $(VENV)/.installed-test $(VENV)/newest/.installed
	$(BIN)/python -m pytest -n 2
	$(VENV)/newest/bin/python -m pytest -n 2 tests/ecosystem

# A short run with XLA's own flags, as users compile, on the oldest JAX and on the newest. Then the
# quicker tests with other libraries on the newest.
test-defaults: $(VENV)/oldest/.installed $(VENV)/newest/.installed
	XLA_FLAGS= $(VENV)/oldest/bin/python -m pytest -n 2 --dist=load $(DEFAULTS_TESTS)
	XLA_FLAGS= $(VENV)/newest/bin/python -m pytest -n 2 --dist=load $(DEFAULTS_TESTS)
	$(VENV)/newest/bin/python -m pytest -n 2 -m "not slow" tests/ecosystem \
		-k "not test_simulators and not test_other_entry_points and not test_black_box"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(or $(PYTHON),$(error Found no Python 3.11 or later. Name one with PYTHON=...)) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m $(INSTALL) .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m $(INSTALL) '.[$*]'
	touch $@

$(VENV)/oldest/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m venv $(@D)
	$(@D)/bin/python -m $(INSTALL) . pytest pytest-xdist jax==$(OLDEST_JAX) jaxlib==$(OLDEST_JAX) \
		'llvmlite==$(OLDEST_LLVMLITE).*'
	touch $@

$(VENV)/newest/.installed: pyproject.toml | $(filter $(VENV)/%,$(NEW_PYTHON))
	$(NEW_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m $(INSTALL) . pytest pytest-xdist scipy flax equinox diffrax chex tqdm --upgrade jax jaxlib
	touch $@

$(VENV)/python/bin/python:
	@command -v micromamba >/dev/null || { echo "Found no Python 3.12 or later, and no \
	micromamba to fetch one. Name one with NEW_PYTHON=..." >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(abspath $(VENV))/python --channel conda-forge python=3.13
