PYTHON ?= python3
BIN := .venv/bin
# One thread for each worker, so that the workers do not fight over the cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: train quick test lint

train: .venv/installed
	$(BIN)/python -m aoitorch.train +scheme=noma

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Within a minute: the style, the physics, the exact evaluation and the released runs.
quick: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/lint-imports
	$(PYTEST) -x tests/model tests/evaluation tests/envs tests/released

test: lint
	$(PYTEST)

# pip would compile on one core, the libraries' own tests too, which takes twice as long.
# Some libraries ship files for a newer Python, which do not compile and are never imported.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	$(BIN)/python -m compileall -qq -j0 -x '/tests?/' .venv/lib || true
	touch $@
