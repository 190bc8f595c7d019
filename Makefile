PYTHON ?= python3
BIN = .venv/bin
# Small matrices and two test processes: more BLAS threads only get in the way.
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint docs

demo: .venv-demo/installed
	.venv-demo/bin/python docs/examples/pde.py

test: .venv/installed
	$(BIN)/pytest -q -n 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/mkdocs build --strict

.venv/installed: EXTRAS = dev
.venv-demo/installed: EXTRAS = pde,plots
.venv/installed .venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
