PYTHON ?= python3
CASE ?= case30
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.core
	$(BIN)/pace-pl solve $(CASE) --require-passing --seed 1

test: .venv/.all
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pace-pl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.all: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[ibm,braket,formats,dynamics,dev]'
	touch $@ .venv/.core
