PYTHON ?= python3
CASE ?= case30
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS := ibm,braket,formats,dynamics,docs,dev
COMMA := ,
# The versions that the tests have passed on. `make latest` leaves them out.
PINS ?= --constraint constraints.txt

# A few quick files for each package.
QUICK := $(addprefix tests/, \
	algebra/test_polynomial.py encoding/test_indicators.py qaoa/test_ansatz.py \
	grid/test_groups.py grid/test_matlab.py grid/powsybl/test_packing.py \
	islanding/test_problem.py islanding/test_margins.py islanding/ac_check/test_by_hand.py \
	simulator/test_planner.py devices/test_ledger.py devices/test_factory.py \
	dynamics/test_grouping.py solver/test_assess.py studies/test_sensitivity.py \
	report/test_map.py report/test_folder.py cli/test_outages.py)

.PHONY: demo test latest quick lint docs constraints

demo: $(VENV)/.core
	$(BIN)/pace-pl solve $(CASE) --require-passing --seed 1

test: $(VENV)/.all
	$(BIN)/pytest -n 2 --dist loadfile

# The same tests on the newest versions that pyproject.toml allows, in a new environment.
latest:
	rm -rf .venv-latest
	$(MAKE) test VENV=.venv-latest PINS=

quick: $(VENV)/.all
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK)

docs: $(VENV)/.all
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Pin the newest versions for Python 3.11 to 3.13. Test on each before you commit the file.
constraints: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml $(addprefix --extra ,$(subst $(COMMA), ,$(EXTRAS))) \
		--universal --python-version 3.11 --upgrade --no-annotate --quiet \
		--custom-compile-command 'make constraints' --output-file constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pace-pl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable .
	touch $@

$(VENV)/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) --editable '.[$(EXTRAS)]'
	touch $@ $(VENV)/.core
