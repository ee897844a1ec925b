PYTHON ?= python3
# The release that the project is tested with. Name another with  make TORCH=torch==2.14.1
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint bench results

demo: .venv/ready
	$(BIN)/qbench compare long-stays --policy cmu --policy idle-avoid --policy max-weight --policy fluid --policy ppo --steps 1000000

test: .venv/ready
	$(BIN)/pytest -q

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/ready
	$(BIN)/pip install -q -e ".[bench]"
	$(BIN)/python scripts/bench.py $(ONLY)

results: .venv/ready
	$(BIN)/python scripts/results.py

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e ".[rl,cluster,dev]"
	touch $@
