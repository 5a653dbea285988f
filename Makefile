# Every target makes .venv and installs the pinned versions that it needs.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slurm test-installed lint bench

run: .venv/has-product
	$(BIN)/offpolicy run config/config.yaml

test: .venv/has-test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-slurm: .venv/has-test
	cluster/test-cluster $(BIN)/python -m pytest -m slurm tests

test-installed: .venv/has-test
	$(BIN)/python -m pytest -m 'installed and not slurm' tests

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check --line-length 100 Snakefile
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.engine

.venv/has-product: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"offpolicy needs Python 3.11 or later: name one with make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	$(BIN)/python -m compileall -q src
	touch $@

.venv/has-%: .venv/has-product
	$(INSTALL) '.[$*]'
	touch $@
