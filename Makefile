PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin

.PHONY: install run test test-slow lint bench studies

install: .venv/installed

run: install
	$(BIN)/credence serve --port $(PORT)

test: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow" $(ARGS)

test-slow: .venv/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow $(ARGS)

lint: .venv/installed-lint .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY=regression runs the benchmarks with that word in their name.
bench: .venv/installed-test .venv-peers/installed
	$(BIN)/python -m benchmarks $(ONLY)

studies: install
	$(BIN)/python -m benchmarks.studies

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Credence needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed

# The peers pin their own NumPy and pandas, so they get an environment of their own.
.venv-peers/installed:
	$(PYTHON) -m venv .venv-peers
	-.venv-peers/bin/python -m pip install --quiet --disable-pip-version-check glum chainladder lightgbm superglm && touch $@
