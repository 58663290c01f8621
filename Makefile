PYTHON ?= python3
BIN := .venv/bin
# Most modules are never imported, so each gets its bytecode at its first import and not from pip.
# Many containers forbid that, and every command would then start ten seconds later.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable

.PHONY: setup demo test test-slow lint

# What a plain `pip install` gives, which is all that the demo needs.
.venv/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.installed: .venv/.product
	$(INSTALL) '.[cbc,opendss,scada,dev]'
	@echo 'Compiling the kernels, once'
	$(BIN)/python -m simulator.precompile
	touch $@

setup: .venv/.installed

demo: .venv/.product
	$(BIN)/feederflex demo

test: setup
	$(BIN)/pytest --numprocesses auto --dist worksteal -m 'not slow'

test-slow: setup
	$(BIN)/pytest --numprocesses auto --dist worksteal -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
