# Each target sets up what it needs in $(VENV). To choose the interpreter: make PYTHON=/path/to/python3.11 TARGET
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint scipion

demo: $(VENV)/installed
	$(BIN)/symstat demo --out symstat-demo --overwrite

test: lint
	$(BIN)/pytest -n 2 --dist loadgroup

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

scipion: $(VENV)/installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m symstat_plugin.demo

$(BIN)/pip:
	python="$$(sh scripts/find-python.sh $(PYTHON))" && "$$python" -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@ $(VENV)/installed
