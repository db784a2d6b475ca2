PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: setup extras demo test lint docs help-texts

setup: .venv/.dev

extras: .venv/.extras

demo: .venv/.base
	$(BIN)/python tools/eval.py channel=rician power_dbm=20

# One thread each, so that the test processes do not fight over the cores
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# It runs the tutorials, and fails on an error in one, on a broken link or on a page left out.
docs: .venv/.docs
	$(BIN)/python -m mkdocs build

help-texts: .venv/.base
	$(BIN)/python -m airfusion_perception.cli.make_help

.venv/.base: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

.venv/.dev: .venv/.base
	$(INSTALL) --editable '.[dev]'
	touch $@

.venv/.docs: .venv/.base
	$(INSTALL) --editable '.[docs]'
	touch $@

.venv/.extras: .venv/.dev
	$(INSTALL) --editable '.[open3d,opencood,spconv]'
	touch $@

include conf/compat/recipes.mk
