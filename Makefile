PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
DEVICE ?= cuda

.PHONY: demo test test-device bench bench-quick paper

demo: $(VENV)/installed-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadgroup

test-device: $(VENV)/installed-test
	$(BIN)/pytest -q --device $(DEVICE) tests/subspace tests/metric tests/iteration/test_stopping.py
	$(BIN)/pytest -q tests/adapter/test_devices.py -k cuda
	$(BIN)/python -m benchmarks.device $(DEVICE)

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks --quick

paper: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.paper

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
