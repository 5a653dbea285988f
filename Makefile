# Every target makes .venv and installs the pinned versions that it needs.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
# In the files' own order, which ends with quick ones. xdist's order leaves slow ones to the end.
ON_TWO_CORES := --numprocesses 2 --dist loadfile --no-loadscope-reorder
# The tests of users' code, which offpolicy reads as bytecode and pickles. Both vary with Python.
USER_CODE_TESTS := tests/tracer tests/usercode tests/measures tests/cli/test_trust.py \
	tests/tasks/streams/test_simulated_streams.py tests/tasks/gymnasium/test_environment_copies.py \
	tests/simulation/test_uncompiled.py tests/simulation/test_parameters.py

.PHONY: run test test-slurm test-slurm-waits test-installed test-floors test-pythons
.PHONY: lint docs bench bench-growth

run: .venv/has-product
	$(BIN)/offpolicy run config/config.yaml

test: .venv/has-test
	$(BIN)/python -m pytest $(ON_TWO_CORES)

test-slurm: .venv/has-test
	cluster/test-cluster $(BIN)/python -m pytest -m 'slurm and not installed and not waits' tests

test-slurm-waits: .venv/has-test
	cluster/test-cluster $(BIN)/python -m pytest -m waits tests

test-installed: .venv/has-test
	tests/install-and-test $(BIN)/python

# The tests, with each dependency at the lowest version that pyproject.toml allows.
test-floors: FLOORS := .venv/floors
test-floors: .venv/has-product
	$(PYTHON) -m venv --clear $(FLOORS)
	sed -n '/^dependencies/,/^test/p' pyproject.toml | grep -o '[a-z0-9-]*>=[0-9.]*' \
		| sed 's/>=/==/' > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/pip install --quiet --constraint $(FLOORS)/constraints.txt --editable '.[test]'
	$(FLOORS)/bin/python -m pytest $(ON_TWO_CORES)
	cluster/test-cluster $(FLOORS)/bin/python -m pytest -m 'slurm and not installed and not waits' tests

# The oldest and the newest Python that we allow. For another: make test-python3.13
test-pythons: test-python3.11 test-python3.14

test-python3.%: .venv/python3.%/has-test
	$(<D)/bin/python -m pytest $(ON_TWO_CORES) $(USER_CODE_TESTS)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check --line-length 100 Snakefile
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# The docs' generated tables, and the real output and pictures of the guide and the gallery.
docs: .venv/has-test
	$(BIN)/python docs/scripts/generate.py
	$(BIN)/python docs/scripts/remake.py

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.engine
	$(BIN)/python -m benchmarks.twins
	$(BIN)/python -m benchmarks.runs
	$(BIN)/python -m benchmarks.history
	$(BIN)/python -m benchmarks.sparse
	$(BIN)/python -m benchmarks.matrices
	$(BIN)/python -m benchmarks.trajectory
	$(BIN)/python -m benchmarks.pipeline
	$(BIN)/python -m benchmarks.release

bench-growth: .venv/has-product
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.many_tasks

.venv/has-product: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"offpolicy needs Python 3.11 or later: name one with make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	$(BIN)/python -m compileall -q src
	touch $@

# A Python that is not on the PATH comes from conda-forge.
.PRECIOUS: .venv/python3.%/has-test
.venv/python3.%/has-test: pyproject.toml constraints.txt
	if python3.$* -c '' 2>/dev/null; then python3.$* -m venv --clear $(@D); \
	elif command -v micromamba >/dev/null; then rm -rf $(@D) && micromamba create --quiet --yes \
		--prefix $(abspath $(@D)) --override-channels --channel conda-forge python=3.$* pip; \
	else echo 'Put python3.$* or micromamba on the PATH.' >&2; exit 1; fi
	$(@D)/bin/python -m pip install --quiet --no-compile --constraint constraints.txt \
		--editable '.[gymnasium]' hypothesis pytest pytest-xdist
	touch $@

.venv/has-%: .venv/has-product
	$(INSTALL) '.[$*]'
	touch $@
