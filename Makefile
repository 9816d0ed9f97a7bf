PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow lint types bench campaign docs test-install test-kernel

run: $(VENV)/.installed
	$(BIN)/packhal run demo $(ARGS)

# Many containers turn the bytecode cache off. Each process of the tests would then compile packhal.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n auto --dist worksteal

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.installed-dev types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: $(VENV)/.installed-dev
	$(BIN)/mypy -p packhal -p benchmarks -p campaign -p scripts
	MYPYPATH=examples/plugin $(BIN)/mypy -p packhal_tmp117

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

campaign: $(VENV)/.installed-dev
	$(BIN)/python -m campaign $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/python -m scripts.reference
	$(BIN)/python -m scripts.pictures
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site

test-install: $(VENV)/.installed-dev
	tests/install.sh $(abspath $(BIN)/python)

test-kernel: $(VENV)/.installed-dev
	tests/kernel/run.sh $(abspath $(BIN)/python) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed
