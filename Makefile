# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KERNELS = setup.py pyproject.toml $(wildcard src_cython/*.* src_cython/*/*)

.PHONY: demo test lint docs bench sanitize test-oldest test-install test-arm test-windows test-benchmarks test-browser

demo: $(VENV)/with-demo
	MPLBACKEND=agg $(BIN)/python -W 'ignore:FigureCanvasAgg' examples/plot_1_households.py

test: $(VENV)/with-test
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# This needs chromium and chromedriver, which Debian's chromium-driver brings.
test-browser: $(VENV)/with-browser
	$(BIN)/python -m pytest tests/plotting/in_browser.py

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(wildcard src_cython/*.p[yx][xd] src_cython/*/*.pxi)
	$(BIN)/mypy

# Warnings are errors, and every example is run.
docs: $(VENV)/with-docs
	$(BIN)/sphinx-build -q -W --keep-going -b html docs docs/_build/html
	$(BIN)/sphinx-build -q -W --keep-going -b doctest docs docs/_build/doctest

bench: $(VENV)/with-bench

test-benchmarks: $(VENV)/with-bench
	$(BIN)/python -B benchmarks/smoke.py

sanitize:
	PYTHON=$(PYTHON) bash .ci/sanitize

test-oldest:
	PYTHON=$(PYTHON) bash .ci/oldest

test-arm:
	PYTHON=$(PYTHON) bash .ci/arm

test-windows:
	bash .ci/windows

test-install:
	PYTHON=$(PYTHON) bash .ci/install

$(VENV)/built: $(KERNELS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Installs an extra's packages without building the kernels again.
$(VENV)/with-%: $(VENV)/built
	$(BIN)/python .ci/requirements.py $* > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
