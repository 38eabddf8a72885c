# Every target sets up what it needs in .venv.
#
#   make demo
#   make fit MODEL=model.stan DATA=data.json ARGS="--seed 1"
#   make compare MODEL=model.stan DATA=data.json
#   make bench ARGS="peers --seeds 1"    (without ARGS, every benchmark)
#   make quick | test | lint | conformance

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# Paths reach the shell as variables and unexpanded, so spaces, quotes and dollar signs survive.
unexport MODEL DATA
export OTSTAN_MODEL := $(value MODEL)
export OTSTAN_DATA := $(value DATA)

.PHONY: demo fit compare quick test conformance lint bench

demo: $(VENV)/.base
	$(BIN)/otstan fit stan_models/logistic_regression.stan --data examples/data/demo.json --seed 1

fit compare: $(VENV)/.base
	@test -n "$$OTSTAN_MODEL" || { echo "Usage: make $@ MODEL=model.stan [DATA=data.json] [ARGS=...]" >&2; exit 2; }
	@$(BIN)/otstan $@ "$$OTSTAN_MODEL" $${OTSTAN_DATA:+--data "$$OTSTAN_DATA"} $(ARGS)

# A file's tests share costly fixtures, so each goes to one worker. ARGS="-n 0" runs serially.
quick: CHOSEN := -m "not slow"
quick test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(CHOSEN) $(ARGS)

conformance: $(VENV)/.base
	$(BIN)/python -m conformance $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(VENV)/.base: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "otstan needs Python 3.11 or later. Name one with PYTHON=.")'
	@echo "Installing otstan in $(VENV); the first time takes a few minutes." >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@$(INSTALL) -e . >&2
	@touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	@echo "Installing the $* extra." >&2
	@$(INSTALL) -e ".[$*]" >&2
	@touch $@
