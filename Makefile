# Each target first installs what it needs, into .venv.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e

export OPENBLAS_NUM_THREADS := 1

.PHONY: demo monitor test before-tests tools compiled lint bench constraints

demo: .venv/installed
	$(BIN)/bia run sim-ideal

monitor: .venv/installed-live
	$(BIN)/bia monitor sim-room

test: before-tests
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -rfEs --no-fold-skipped

# These three do not depend on each other, and .ci/run makes them at the same time.
before-tests: lint tools compiled

tools:
	@tests/install_tools.sh

# The tests' many processes would otherwise each compile the bytecode, where Python keeps none,
# and wait for each other's compilation of the loops.
compiled: .venv/installed-test
	@$(BIN)/python -m compileall -q scheme radio antenna_ctrl simulator testbed
	$(BIN)/python -m tests.warm_up

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.dry_runs
	$(BIN)/python -m benchmarks.calculation cost
	$(BIN)/python -m benchmarks.live

# Pins the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet -e '.[test,bench]'
	(echo '# The versions that `make` installs. Renew them with `make constraints`.'; \
	 build/newest/bin/python -m pip freeze --exclude-editable) > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	 { echo "This needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@
