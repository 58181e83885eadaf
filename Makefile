PYTHON ?= python3
CASE ?= case30
BIN := .venv/bin

# A few quick files for each package.
QUICK := $(addprefix tests/, \
	algebra/test_polynomial.py encoding/test_indicators.py qaoa/test_ansatz.py \
	grid/test_groups.py grid/test_matlab.py grid/powsybl/test_packing.py \
	islanding/test_problem.py islanding/test_margins.py islanding/ac_check/test_by_hand.py \
	simulator/test_planner.py devices/test_ledger.py devices/test_factory.py \
	dynamics/test_grouping.py solver/test_assess.py studies/test_sensitivity.py \
	report/test_map.py report/test_folder.py cli/test_outages.py)

.PHONY: demo test quick lint docs

demo: .venv/.core
	$(BIN)/pace-pl solve $(CASE) --require-passing --seed 1

test: .venv/.all
	$(BIN)/pytest -n 2 --dist loadfile

quick: .venv/.all
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK)

docs: .venv/.all
	$(BIN)/mkdocs build --strict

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
	$(BIN)/python -m pip install --quiet --editable '.[ibm,braket,formats,dynamics,docs,dev]'
	touch $@ .venv/.core
