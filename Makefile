PYTHON ?= python3
BIN := .venv/bin
PINNED := install --quiet --constraint constraints.txt
INSTALL_INPUTS := pyproject.toml constraints.txt scripts/link_package.py

# One more than the cores, since tests with a broker spend much of their time waiting.
WORKERS ?= $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)
PYTEST := $(BIN)/pytest --numprocesses $(WORKERS) --maxprocesses 8
QUICK := tests/common/formulas tests/common/intake tests/common/studies \
	tests/coordinator/fitting/test_hard_models.py tests/releases/test_release_fixture.py

.PHONY: demo demo-lowest test test-long suite programs quick lint check-r simulate test-rabbitmq4 test-wine test-offline test-pins sbom bench fuzz

demo: .venv/.product
	$(BIN)/fedlogit demo

# The oldest version that pyproject.toml allows of each dependency, in an environment of its own.
demo-lowest: .venv/.test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --python .venv/lowest --resolution lowest-direct \
		--editable '.[stats,notify,postgres]'
	.venv/lowest/bin/fedlogit demo

test:
	$(MAKE) --no-print-directory --jobs 2 suite lint

suite: programs .venv/.test
	$(PYTEST) --dist loadfile --no-loadscope-reorder --short

test-long: programs .venv/.test
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m long

programs:
	scripts/ensure-system-packages.sh

quick: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest -q -x -m "not broker" $(or $(ONLY),$(QUICK))

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python scripts/check_source.py

# `make test` runs the R package's tests. This also checks its help pages, code and vignette.
# It is given an empty repository, or it would fetch CRAN's index to look for cycles.
check-r: programs .venv/.test
	mkdir -p build/r/src/contrib && touch build/r/src/contrib/PACKAGES
	echo 'options(repos = c(CRAN = "file://$(CURDIR)/build/r"))' > build/r/profile.R
	cd build/r && export PATH="$(CURDIR)/$(BIN):$$PATH" R_PROFILE_USER="$$PWD/profile.R" && \
		rm -f fedlogit_*.tar.gz && \
		R CMD build ../../clients/r && R CMD check --no-manual fedlogit_*.tar.gz

simulate: test-long
	FEDLOGIT_PAIRS=all $(BIN)/pytest -n auto -q tests/coordinator/test_option_pairs.py
	FEDLOGIT_EFFECT_SETS=500 $(BIN)/pytest -n auto -rP -q tests/coordinator/effects/test_coverage.py
	FEDLOGIT_SCHEDULES=1000 FEDLOGIT_UPDATES=10000 FEDLOGIT_DEALS=200 FEDLOGIT_IMPUTED_SETS=100 \
		$(BIN)/pytest -n auto --dist worksteal -rP -q \
		tests/coordinator/explorer/test_explorer_online.py::test_many_updates_leave_no_drift_and_no_litter \
		tests/coordinator/explorer/test_forgetting.py::test_a_random_schedule_with_both_options \
		tests/coordinator/fitting/test_false_alarms.py \
		tests/coordinator/imputation/test_early_stop.py \
		tests/common/runtime/test_faults.py

# The newest RabbitMQ that conda-forge has. The tests start their nodes from its scripts.
test-rabbitmq4: .venv/.test
	micromamba create --quiet --yes --prefix $(CURDIR)/.venv/rabbitmq --channel conda-forge rabbitmq-server
	FEDLOGIT_RABBITMQ=$(CURDIR)/.venv/rabbitmq $(PYTEST) --dist loadfile -m broker

test-wine: .venv/.test
	scripts/test-on-wine.sh

test-offline: .venv/.test
	scripts/test-offline.sh

# Whether the pins have wheels for other systems. Nothing is installed or run.
test-pins: .venv/.test
	for system in x86_64-apple-darwin aarch64-apple-darwin x86_64-pc-windows-msvc \
		aarch64-pc-windows-msvc x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu; do \
		for python in 3.12 3.15; do \
			[ $$system/$$python != aarch64-pc-windows-msvc/3.15 ] || continue; \
			$(BIN)/uv pip compile --quiet pyproject.toml --constraint constraints.txt --only-binary :all: \
				--python-platform $$system --python-version $$python >/dev/null || exit; \
		done; \
	done

# What a site installs, with every extra, listed from an environment that holds nothing else.
sbom: .venv/.sbom
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/listed
	$(BIN)/uv pip $(PINNED) --python .venv/listed '.[stats,notify,postgres]'
	mkdir -p dist
	$(BIN)/cyclonedx-py environment .venv/listed --pyproject pyproject.toml --output-reproducible \
		--output-file dist/sbom.cdx.json

bench: .venv/.test .venv/.bench
	$(BIN)/python benchmarks/run.py $(ONLY)

fuzz: .venv/.fuzz
	for target in formula text envelope; do $(BIN)/python scripts/fuzz.py $$target || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: $(INSTALL_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip $(PINNED) --editable .
	$(BIN)/python scripts/link_package.py
	touch $@

# uv takes a fifth of pip's time, but does not read pip's settings for a mirror.
.venv/.test .venv/.bench .venv/.fuzz .venv/.sbom: .venv/.%: $(INSTALL_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip $(PINNED) uv
	$(BIN)/uv pip $(PINNED) --python $(BIN)/python --editable '.[$*]' || \
		$(BIN)/python -m pip $(PINNED) --no-compile --editable '.[$*]'
	$(BIN)/python scripts/link_package.py
	touch $@
