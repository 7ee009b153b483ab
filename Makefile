PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint simulate bench fuzz

demo: .venv/.product
	$(BIN)/fedlogit demo

test: lint
	scripts/ensure-system-packages.sh
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python scripts/check_source.py

simulate: .venv/.test
	FEDLOGIT_SCHEDULES=1000 FEDLOGIT_UPDATES=10000 $(BIN)/pytest --numprocesses auto -rP -q \
		tests/coordinator/explorer/test_explorer_online.py::test_many_updates_leave_no_drift_and_no_litter \
		tests/common/runtime/test_faults.py

bench: .venv/.test .venv/.bench
	$(BIN)/python benchmarks/run.py $(ONLY)

fuzz: .venv/.fuzz
	for target in formula text envelope; do $(BIN)/python scripts/fuzz.py $$target || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.test .venv/.bench .venv/.fuzz: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
