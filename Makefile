PYTHON ?= python3
BIN := .venv/bin
# A strict editable install links file by file, so a folder that gains a file needs a new one.
SOURCES := pyproject.toml $(shell find models solvers experiments -type d -not -name __pycache__)
INSTALL := $(BIN)/python -m pip install --quiet --config-settings editable_mode=strict --editable

.PHONY: run test lint benchmark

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
