# The environment lives in .venv, or in the folder that HYBRIDFE_VENV names.
VENV := $(abspath $(or $(HYBRIDFE_VENV),.venv))
RANKS ?= 2
export HYBRIDFE_VENV := $(VENV)
# scripts/setup writes this launcher: it runs a command in the environment, wherever that is.
RUN := "$(VENV)/run"

.PHONY: demo test lint setup

demo: setup
	$(RUN) mpirun -n $(RANKS) python demos/reentrant_corner.py

test: setup
	$(RUN) python -m pytest -q

lint: setup
	$(RUN) python -m ruff check .
	$(RUN) python -m ruff format --check .
	$(RUN) python -m mypy

setup:
	@bash scripts/setup
