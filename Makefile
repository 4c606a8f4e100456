# Every target sets up what it needs in $(VENV). PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench clean

demo: $(VENV)/.installed
	$(BIN)/bayesmix cluster bayesmix/data/examples/wine.csv --exclude cultivar --seed 1 --report wine.html
	@echo "The report is in wine.html"

# The kernels compile first, so that the test processes do not each compile them all. SLOW=1 adds the longest tests.
test: $(VENV)/.installed-dev
	$(BIN)/python -m tests.precompile
	OMP_NUM_THREADS=2 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 $(if $(SLOW),,-m "not slow") $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# pomegranate brings PyTorch, which may take several GB. mclust needs R; on Debian or Ubuntu this installs it if it can.
# BENCH=name runs only those benchmarks.
bench: $(VENV)/.installed-bench
	@Rscript -e 'library(mclust); library(flexmix); library(MASS)' >/dev/null 2>&1 || (apt-get update -qq && apt-get install -qq -y r-cran-mclust r-cran-flexmix r-cran-mass) \
		|| echo "mclust, flexmix or MASS is not installed, so those comparisons will be skipped"
	$(BIN)/python -m benchmarks $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e '.[$*]'
	touch $@

clean:
	rm -rf .venv* build dist wine.html
	find . -name __pycache__ -prune -exec rm -rf {} +
