PYTHON ?= python3
BIN := .venv/bin
QUICK_TESTS := tests/test_first_use.py tests/numerics tests/data/test_reading.py
JAXLIB = $(shell $(BIN)/python -c "import jaxlib; print(jaxlib.__version__)")
# A folder that only `make gpu` looks in, so that JAX finds no plugin in the tests.
CUDA = $(CURDIR)/.venv/cuda-$(JAXLIB)

.PHONY: demo test quick lint docs bench gpu notebooks oldest newest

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

gpu: .venv/installed
ifeq ($(shell uname),Linux)
	test -f "$(CUDA)/installed" || $(BIN)/python -m pip install --quiet --no-deps --upgrade --target "$(CUDA)" \
		jax-cuda13-pjrt==$(JAXLIB) jax-cuda13-plugin==$(JAXLIB) "nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*"
	touch "$(CUDA)/installed"
	PYTHONPATH="$(CUDA)" CUDA_ROOT="$(CUDA)/nvidia/cu13" PATH="$(CUDA)/nvidia/cu13/bin:$$PATH" \
		$(BIN)/python -u -m experiments.gpu $(ARGS)
else
	@echo "Skipped: JAX's CUDA plugin exists only for Linux."
endif

notebooks: .venv/installed-dev
	$(BIN)/python notebooks/run.py $(ARGS)

oldest newest:
	PYTHON=$(PYTHON) bash .ci/versions $@
