# The environment lives in .venv, or in the folder that HYBRIDFE_VENV names.
VENV := $(abspath $(or $(HYBRIDFE_VENV),.venv))
RANKS ?= 2
export HYBRIDFE_VENV := $(VENV)
# scripts/setup writes this launcher: it runs a command in the environment, wherever that is.
RUN := "$(VENV)/run"

.PHONY: demo test lint setup

demo: setup
	$(RUN) mpirun -n $(RANKS) python demos/reentrant_corner.py

# The tests that start mpirun need the cores to themselves. The others share them.
ON_RANKS := tests/test_demos.py tests/test_parallel.py

test: setup
	OMP_NUM_THREADS=1 $(RUN) python -m pytest -q -n 2 $(ON_RANKS:%=--ignore %)
	$(RUN) python -m pytest -q $(ON_RANKS)

lint: setup
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

setup:
	@bash scripts/setup
