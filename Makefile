PYTHON ?= python3
BIN := .venv/bin
QUICK_TESTS := tests/test_first_use.py tests/numerics tests/data/test_reading.py

.PHONY: demo test quick lint docs bench notebooks oldest newest

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@ .venv/installed

demo: .venv/installed
	$(BIN)/jaxcop sweep --example mixtures --out out/demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile

quick: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile $(QUICK_TESTS)

docs: .venv/installed-dev
	$(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m experiments.bench $(ARGS)
	$(BIN)/python -m tests.profile_engine

notebooks: .venv/installed-dev
	$(BIN)/python notebooks/run.py $(ARGS)

oldest newest:
	PYTHON=$(PYTHON) bash .ci/versions $@
