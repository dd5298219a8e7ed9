PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test test-all test-lowest lint docs install models results

demo: $(INSTALLED)
	$(BIN)/jaxmc evaluate --methods paper,paper-20,constant,schedule,unrolled \
		--pilots 800 --snr-db 0,10,20,30 --realizations 20 --out out/demo

# Compilation takes most of the tests' time, and these flags cut it to a third. An XLA that does not
# know the second one would abort, so it is tried first.
PLAIN_FUSION := --xla_cpu_use_fusion_emitters=false
COMPILE_QUICKLY = XLA_FLAGS="--xla_backend_optimization_level=0 $$(XLA_FLAGS=$(PLAIN_FUSION) \
	$(BIN)/python -c 'import jax; jax.devices(); print("$(PLAIN_FUSION)")' 2>/dev/null)"
# Tests start many processes, each of which would take seconds longer without cached bytecode.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

test: .venv/.installed-dev
	$(COMPILE_QUICKLY) $(PYTEST) -m "not slow"

test-all: .venv/.installed-dev
	$(COMPILE_QUICKLY) $(PYTEST) -m "not optimised"
	$(PYTEST) -m optimised

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site, in out/site. A broken link or a page outside the navigation is an error.
docs: .venv/.installed-docs
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: $(INSTALLED)

# Every table and figure in results/, each stamped with its commit. An interrupted run resumes.
# JOBS names some of them, and OPTIONS=--help shows the rest.
results: $(INSTALLED)
	$(BIN)/python -m benchmarks.make_results $(JOBS) $(OPTIONS)

# Every shipped weight, from scratch, in about six hours on two cores. An interrupted run resumes.
MODELS := out/models
SHIPPED := unrolled schedule constant paper-tuned adaptive fast scattered wideband gaussian gate

models: $(SHIPPED:%=$(MODELS)/%.npz)

$(MODELS)/%.npz: training/%.toml | $(INSTALLED)
	$(BIN)/jaxmc train $< --out $@

$(MODELS)/wideband-1.npz: $(MODELS)/adaptive.npz
$(MODELS)/gaussian-2.npz: $(MODELS)/gaussian-1.npz

$(MODELS)/gaussian-3.npz: $(MODELS)/gaussian-2.npz
$(MODELS)/gaussian-4.npz: $(MODELS)/gaussian-3.npz

$(MODELS)/gaussian.npz: training/average.py $(foreach n,2 3 4,$(MODELS)/gaussian-$(n).npz)
	$(BIN)/python $< $@ $(filter %.npz,$^)

TWO_STAGES := unrolled schedule fast scattered wideband

$(TWO_STAGES:%=$(MODELS)/%.npz): $(MODELS)/%.npz: training/%-2.toml $(MODELS)/%-1.npz
	$(BIN)/jaxmc train $< --out $@

$(MODELS)/gate.npz: training/train_gate.py $(addprefix $(MODELS)/,scattered.npz wideband.npz gaussian.npz)
	$(BIN)/python $< $@ --networks $(MODELS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(INSTALLED): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev .venv/.installed-docs: .venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@ $(INSTALLED)
