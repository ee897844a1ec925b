PYTHON ?= python3
# The release that the project is tested with. Name another with  make TORCH=torch==2.14.1
TORCH ?= torch==2.13.0
# The lowest torch is a CUDA build of 5 GB on Linux. Try it with  make lowest LOWEST_TORCH=
LOWEST_TORCH ?= $(TORCH)
# More options for pytest, as in  make test PYTEST="--cov -n 4"
PYTEST ?=
# The tests to run. CI runs them all, with  make test MARKS=
MARKS ?= not slow
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo test lowest lint bench results pretrained other-libraries

demo: .venv/ready
	$(BIN)/qbench compare daily-wave --policy cmu --policy idle-avoid --policy max-weight --policy fluid --policy tuned --policy ppo --steps 400000

test: .venv/ready
	$(BIN)/python tests/support/compile_kernels.py
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "$(MARKS)" $(PYTEST)

# Another release of Numba would overwrite the usual cache's kernels.
lowest: export NUMBA_CACHE_DIR := $(abspath $(LOWEST))/kernels
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest.py $(LOWEST_TORCH) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install -q --no-compile -c $(LOWEST)/pins.txt -e ".[rl,cluster]" pytest
	$(LOWEST)/bin/pytest -q tests/test_tour.py tests/qbench/test_log_*.py tests/qbench/test_export.py tests/qenv/test_fonts.py

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/ready
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python scripts/speed.py $(ONLY)

results: .venv/ready
	$(BIN)/python scripts/results.py $(ONLY)

pretrained: .venv/ready
	$(BIN)/python -m agents.pretraining runs/pretraining
	cp runs/pretraining/weights.npz baselines/pretrained/weights.npz

other-libraries: .venv/ready
	$(BIN)/pip install -q --no-deps --no-compile -r tests/other-libraries.txt

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[rl,cluster,dev]"
	touch $@
