PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-jax test-all lint validation-tools clean

demo: $(VENV)/.package
	$(BIN)/geqoe realism leo --samples 10000 --plot realism.png

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-jax: $(VENV)/.test
	$(PYTEST) -m "not slow" -k "not in_both_modes and not another_solver" tests/backend tests/numerics \
		tests/propagation/test_gradients.py tests/propagation/test_devices.py tests/cli/test_cache.py

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

validation-tools: $(VENV)/.package
	$(BIN)/python -m pip install --only-binary heyoka -e ".[validation]"

clean:
	rm -rf $(VENV) build dist realism.png

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
