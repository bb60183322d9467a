PYTHON ?= python3
BIN := .venv/bin
# A strict editable install links file by file, so a folder that gains a file needs a new one.
SOURCES := pyproject.toml $(shell find models solvers experiments -type d -not -name __pycache__)
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable

.PHONY: run test lint lowest benchmark

run: .venv/installed
	@$(BIN)/hovtcs crosscheck $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p hovtcs.models -p hovtcs.solvers -p hovtcs.experiments
	$(BIN)/mypy benchmarks
	$(BIN)/lint-imports --no-cache

lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/constraints.txt .
	.venv-lowest/bin/hovtcs crosscheck > .venv-lowest/main.txt
	grep "certified global" .venv-lowest/main.txt
	.venv-lowest/bin/hovtcs solve --set commuters=12000 lanes=4 --plot .venv-lowest/out
	.venv-lowest/bin/hovtcs compare --set lanes=2 --out .venv-lowest/out

benchmark: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/python
	@echo "Installing hovtcs into .venv" >&2
	@$(INSTALL) . >&2
	@touch $@

.venv/installed-dev: $(SOURCES) | $(BIN)/python
	$(INSTALL) ".[dev]"
	@touch $@ .venv/installed
