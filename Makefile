PYTHON ?= python3
BIN = .venv/bin
# Small matrices and two test processes: more BLAS threads only get in the way.
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test floors lint docs

demo: .venv-demo/installed
	.venv-demo/bin/python docs/examples/pde.py

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist worksteal

# The tests that lean hardest on our dependencies, on the lowest versions that we allow.
# NumPy 1 cannot open the stored pickles, which NumPy 2 wrote.
floors: .venv-floors/installed
	.venv-floors/bin/pytest -q -n 2 --dist worksteal tests/problem tests/local/test_edges.py tests/local/test_subproblem.py \
		$(addprefix tests/solve/test_,constraints.py least_squares.py open_bounds.py scipy_method.py) \
		-k "not test_released_constraints"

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

.venv-floors/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	grep -oE '"[a-z-]+>=[0-9.]+",$$' pyproject.toml | tr -d '",' | sed 's/>=/==/' > $(@D)/floors.txt
	grep -q '^scipy==' $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet --editable ".[test]" --constraint $(@D)/floors.txt
	touch $@
