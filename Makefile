PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo docs test lint peers

demo: .venv/base
	$(BIN)/metagen demo

test: lint
	$(BIN)/pytest

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/docs
	$(BIN)/mkdocs build --quiet

# What the benchmarks compare against. CTGAN needs an older pandas, so only torch is pinned.
peers:
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet $$(grep '^torch==' constraints.txt) -e '.[peers,fno]'

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/docs: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) '.[docs]'
	touch $@ .venv/base

.venv/dev: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/base
