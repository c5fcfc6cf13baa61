PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Strict mode links each file, which is what lets mypy and editors see the package.
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt --config-settings editable_mode=strict
# The stamps are named for the list of files, so adding or removing one installs again.
FILES := $(shell find $(dir $(wildcard */__init__.py)) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
RUNTIME := $(VENV)/installed-$(FILES)
DEVELOP := $(RUNTIME)-dev
PEERS := $(RUNTIME)-bench
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
BENCHMARKS := $(patsubst benchmarks/bench_%.py,%,$(sort $(wildcard benchmarks/bench_*.py)))
# Not ?=, since WSL has a NAME in its environment.
NAME = $(BENCHMARKS)

.PHONY: demo test test-long quick lint api bench check-speed calibration results keywords clean

demo: $(RUNTIME)
	$(BIN)/kalmanbt compare --offline --methods rolling-ls,kalman,kalman-momentum,kalman-auto

test: $(DEVELOP)
	$(PYTEST) -m "not long" $(ARGS)

test-long: $(DEVELOP)
	$(PYTEST) -m long $(ARGS)

quick: $(DEVELOP)
	$(PYTEST) --quick $(ARGS)

lint: $(DEVELOP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p kalmanbt

api: $(DEVELOP)
	$(BIN)/python scripts/write_reference.py build/api

bench: $(PEERS)
	$(if $(filter-out $(BENCHMARKS),$(NAME)),$(error NAME is one or more of: $(BENCHMARKS)))
	@failed=0; for name in $(NAME); do \
		echo "== $$name"; $(BIN)/python -u benchmarks/bench_$$name.py || failed=1; \
	done; exit $$failed

check-speed: $(DEVELOP)
	$(BIN)/python -u benchmarks/check_speed.py $(REVISION)

calibration: $(DEVELOP)
	$(BIN)/python -u benchmarks/calibrate.py

results: $(RUNTIME)
	$(BIN)/python scripts/write_results.py

keywords: $(DEVELOP)
	$(BIN)/python scripts/write_keywords.py
	$(BIN)/ruff format --quiet research/inputs/_keywords.py

clean:
	rm -rf $(VENV) build *.egg-info core/__pycache__

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "kalmanbt needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@rm -f $(VENV)/installed-*; touch $@

$(DEVELOP): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@rm -f $(VENV)/installed-*; touch $(RUNTIME) $@

$(PEERS): $(DEVELOP)
	$(INSTALL) -e '.[bench]'
	@touch $@
