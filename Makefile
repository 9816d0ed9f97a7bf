PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LAYERS := hal drivers bms fakes tools

.PHONY: run test lint types bench campaign docs test-install test-kernel

run: $(VENV)/.installed
	$(BIN)/packhal run demo $(ARGS)

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n auto $(ARGS)

lint: $(VENV)/.installed-dev types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# mypy does not follow setuptools' package-dir, so the layers are linked under their installed names.
types: $(VENV)/.installed-dev
	mkdir -p build/typing/packhal
	for layer in $(LAYERS); do ln -sfn ../../../$$layer build/typing/packhal/$$layer; done
	$(BIN)/mypy $(LAYERS:%=-p packhal.%) -p benchmarks -p campaign -m scripts.api_page

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

campaign: $(VENV)/.installed-dev
	$(BIN)/python -m campaign $(ARGS)

docs: $(VENV)/.installed
	$(BIN)/python scripts/api_page.py

test-install: $(VENV)/.installed
	tests/install.sh $(abspath $(BIN)/python)

test-kernel: $(VENV)/.installed-dev
	tests/kernel/run.sh $(abspath $(BIN)/python) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ $(VENV)/.installed
