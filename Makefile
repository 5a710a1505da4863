PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# The GPU targets install nothing. They take the project's environment if it is there and no PYTHON is named.
GPU_PYTHON := $(if $(filter file,$(origin PYTHON)),$(or $(wildcard $(BIN)/python),$(PYTHON)),$(PYTHON))
WHEELS ?= wheels
WITH_WHEELS := $(GPU_PYTHON) scripts/with_wheels.py $(WHEELS)
# Other test files import what the wheels leave out.
GPU_TESTS = $(shell grep -rlE --include='test_*.py' 'mark\.gpu|on_device|DEVICES' tests)

.PHONY: demo test lint docs gpu-check gpu-test

demo: $(VENV)/.installed
	$(BIN)/python train.py

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --quiet -ra --numprocesses 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed
	$(BIN)/python scripts/keys_page.py
	$(BIN)/python scripts/python_page.py

gpu-check:
	@$(WITH_WHEELS) -m gpu_check $(ARGS)

gpu-test:
	@$(WITH_WHEELS) -m pytest --quiet -ra -m gpu $(GPU_TESTS) $(ARGS)

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "craft needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	@touch $@
