"""Loading OpenMP, MPI and DOLFINx in the order that they need, with advice if they are missing."""

import os
import sys
import time
from pathlib import Path
from typing import Any

ADVICE = (
    "On Linux x86-64, `pip install '.[fenics]'` in the hybridfe checkout, or `make setup`, brings "
    "one. Elsewhere use conda-forge's fenics-dolfinx (see environment.yml) or Debian 13's "
    "python3-dolfinx-real."
)

# GNU OpenMP's idle threads spin this often before they sleep. With its own 300,000, a solve takes
# up to 40 times as long while another program has one of the cores; with none, half as long again.
SPINS = 1000
# Seconds in which the other ranks may report the same error, before the job is ended.
LAST_WORDS = 1.0


def limit_spinning() -> None:
    """Unless the user has chosen. OpenMP reads this once, when torch is imported."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(SPINS))


def started_as_command() -> bool:
    """Whether this process is the `hybridfe` command, whose --help must not wait for DOLFINx."""
    program = Path(sys.argv[0]).name if sys.argv else ""
    return program == "hybridfe" or (program == "-m" and "hybridfe" in sys.orig_argv)


def load_dolfinx() -> None:
    try:
        from mpi4py import MPI  # noqa: F401, I001  (first: it finds libmpi for the DOLFINx wheel)
        import dolfinx
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"hybridfe needs DOLFINx 0.9 or newer ({error}). {ADVICE}") from error
    import numpy as np

    if np.dtype(dolfinx.default_scalar_type) != np.float64:
        raise ImportError(
            f"hybridfe needs a real, double-precision DOLFINx, but this build is complex or single "
            f"({np.dtype(dolfinx.default_scalar_type)}). {ADVICE}"
        )
    if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 9):
        raise ImportError(
            f"hybridfe needs DOLFINx 0.9 or newer, not {dolfinx.__version__}. {ADVICE}"
        )


def end_all_ranks_on_error() -> None:
    """Let an exception that nothing catches end the whole job, whose other ranks would wait."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def abort(*details: Any) -> None:
        try:
            report(*details)
            for stream in sys.stdout, sys.stderr:
                stream.flush()
            time.sleep(LAST_WORDS)
        finally:
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = abort
