# Each target creates the virtual environment and installs what it needs there.
PYTHON ?= python3
VENV ?= .venv
# More arguments for the first install, such as PIP_ARGS="jax==0.10.2 jaxlib==0.10.2".
PIP_ARGS ?=
# Each worker takes a long run of neighbouring tests, which share their compiled programs.
WORKERS ?= -n 2 --dist worksteal
PYTEST_ARGS ?=
# `make benchmark BENCHMARK="league cutest --half tune"` runs any module of benchmarks/.
BENCHMARK ?= models
NEWEST_PYTHON ?= $(shell bash .ci/find-python 3.13)
NEWEST_VENV ?= .venv-newest

RUN := $(VENV)/bin/python -m

.PHONY: demo docs notebooks test test-long test-quick lint install benchmark

demo: $(VENV)/.installed-demo
	$(RUN) jaxtr.demo

# The manual as a site, in site/. Open site/index.html.
docs: $(VENV)/.installed-docs
	$(RUN) mkdocs build --strict

# Runs the notebooks, and saves their outputs in place.
notebooks: install
	PATH="$(abspath $(VENV))/bin:$$PATH" $(VENV)/bin/jupyter-execute --inplace notebooks/*.ipynb

test: install
	$(RUN) pytest $(WORKERS) -m "not long" $(PYTEST_ARGS)

# The papers' experiments, the slowest checks and the widest grids, listed in tests/subsets.py.
test-long: install
	$(RUN) pytest $(WORKERS) -m long $(PYTEST_ARGS)

# A few solves with XLA's optimisations, which `test` turns off, and the check for leaked tracers.
test-quick: install
	XLA_FLAGS= JAX_CHECK_TRACER_LEAKS=1 $(RUN) pytest $(WORKERS) -m quick $(PYTEST_ARGS)

lint: install
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(VENV)/bin/lint-imports
	$(RUN) mkdocs build --strict

# On the newest JAX, which pip gives only to a recent Python.
benchmark: | $(NEWEST_VENV)/bin/pip
	$(NEWEST_VENV)/bin/pip install --quiet --disable-pip-version-check --upgrade jax jaxlib --editable ".[benchmarks]"
	$(NEWEST_VENV)/bin/python -m benchmarks.$(BENCHMARK)

$(NEWEST_VENV)/bin/pip:
	$(or $(NEWEST_PYTHON),$(error Needs Python 3.13, or NEWEST_PYTHON=...)) -m venv $(NEWEST_VENV)

install: $(VENV)/.installed-test

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(addprefix $(VENV)/.installed-,demo docs test): $(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(RUN) pip install --quiet --disable-pip-version-check --editable ".[$*]" $(PIP_ARGS)
	touch $@
