PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test test-all test-lowest lint install

demo: $(INSTALLED)
	$(BIN)/jaxmc evaluate --methods paper,paper-20,constant,unrolled \
		--pilots 800 --snr-db 0,10,20,30 --realizations 20 --out out/demo

# Compilation takes most of the quick tests' time, so they skip LLVM's optimiser.
test: .venv/.installed-dev
	XLA_FLAGS=--xla_backend_optimization_level=0 $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-all: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(INSTALLED)
