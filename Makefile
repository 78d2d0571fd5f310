# The environment lives in .venv, or in the folder that HYBRIDFE_VENV names.
VENV := $(abspath $(or $(HYBRIDFE_VENV),.venv))
RANKS ?= 2
export HYBRIDFE_VENV := $(VENV)
# scripts/setup writes this launcher: it runs a command in the environment, wherever that is.
RUN := "$(VENV)/run"

.PHONY: demo test test-ranks test-quick lint docs setup

demo: setup
	$(RUN) mpirun -n $(RANKS) python demos/reentrant_corner.py

# The tests that start mpirun need the cores to themselves. The others share them.
ON_RANKS := tests/test_demos.py tests/test_parallel.py tests/test_tutorials.py

test: setup
	OMP_NUM_THREADS=1 $(RUN) python -m pytest -q -n 2 $(ON_RANKS:%=--ignore %)
	$(RUN) python -m pytest -q -m "not repeated" $(ON_RANKS)

# The demos, and the tests that are marked `ranks`, once more on two ranks.
test-ranks: setup
	$(RUN) python -m pytest -q -m repeated $(ON_RANKS)

# The mathematics of both methods, the layout and the formats, on one rank and in about a minute.
QUICK := test_layout.py test_solution.py forms/test_forms.py fe singular models/test_powers.py \
	hp/test_spaces.py hp/test_solvers.py hp/test_adaptation.py hp/test_estimate.py hp/test_chains.py \
	neural/projection neural/measurements/test_compensator.py io/test_solutions.py mesh/test_cells.py

test-quick: setup
	OMP_NUM_THREADS=1 $(RUN) python -m pytest -q -n 2 $(QUICK:%=tests/%)

lint: setup
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

# The manual, in site/. A broken link or a docstring that does not match its function is an error.
docs: setup
	$(RUN) python -m mkdocs build --strict

setup:
	@bash scripts/setup
