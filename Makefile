# Each target creates the virtual environment and installs what it needs there.
PYTHON ?= python3
VENV ?= .venv
# Further requirements for the first install, such as PINS="jax==0.10.2 jaxlib==0.10.2".
PINS ?=
PYTEST_ARGS ?= -n 2

RUN := $(VENV)/bin/python -m

.PHONY: demo test lint install

demo: $(VENV)/.installed-demo
	$(RUN) jaxtr.demo

test: install
	$(RUN) pytest $(PYTEST_ARGS)

lint: install
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

install: $(VENV)/.installed-test

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-demo $(VENV)/.installed-test: $(VENV)/.installed-%: pyproject.toml | $(VENV)/bin/pip
	$(RUN) pip install --quiet --disable-pip-version-check --editable ".[$*]" $(PINS)
	touch $@
