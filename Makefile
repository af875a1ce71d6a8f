PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-long lint wheel-check benchmark

demo: .venv/installed
	$(BIN)/jaxsir fit abakaliki --report abakaliki.html

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4

test-long: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/installed-dev
	$(BIN)/python .ci/wheel_check.py

benchmark: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	$(BIN)/python experiments/benchmark_simulation.py
	$(BIN)/python experiments/benchmark_models.py
	$(BIN)/python experiments/benchmark_sampling.py
	$(BIN)/python experiments/benchmark_command.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
