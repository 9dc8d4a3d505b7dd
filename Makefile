# Each target sets up what it needs in $(VENV). To choose the interpreter: make PYTHON=/path/to/python3.11 TARGET
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := models imaging symmetry classes refinement io/test_angles.py io/test_star_reading.py report/test_verdict.py \
	test_layout.py test_released.py

.PHONY: demo test quick lint scipion

demo: $(VENV)/installed
	$(BIN)/symstat demo --out symstat-demo --overwrite

test: lint
	$(BIN)/pytest -n 2 --dist loadgroup

quick: lint
	$(BIN)/pytest -n 2 $(addprefix tests/,$(QUICK))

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
