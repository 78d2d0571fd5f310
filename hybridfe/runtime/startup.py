"""Loading OpenMP, MPI and DOLFINx in the order that they need, with advice if they are missing."""

import os
import sys
import time
from pathlib import Path
from typing import Any

ADVICE = (
    "`make setup` in the hybridfe checkout installs one. Or use conda-forge's fenics-dolfinx (see "
    "environment.yml), Debian 13's python3-dolfinx-real, or `pip install '.[fenics]'` on Linux "
    "x86-64."
)

# How often GNU OpenMP's idle threads spin before they sleep. With its default of 300,000, a solve
# takes up to 40 times as long while another program has one of the cores. With no spinning, it
# takes half as long again.
SPINS = 1000
# How long the idle threads of LLVM's OpenMP spin, in place of its default of 200 ms. conda's MKL
# uses that OpenMP. So does conda's OpenBLAS, but it wakes the threads so often that the default is
# better left alone.
SPIN_MILLISECONDS = 1
# Seconds in which the other ranks may report the same error, before the job is ended.
LAST_WORDS = 1.0


def limit_spinning() -> None:
    """Shorten the spinning of OpenMP's idle threads, unless the user has configured it.

    OpenMP reads these settings once, when torch is imported.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(SPINS))
        if any(Path(sys.prefix).glob("lib/libmkl_core.*")):
            os.environ.setdefault("KMP_BLOCKTIME", str(SPIN_MILLISECONDS))


def started_as_command() -> bool:
    """Tell whether this process is the `hybridfe` command, whose --help must not load DOLFINx."""
    program = Path(sys.argv[0]).name if sys.argv else ""
    return program == "hybridfe" or (program == "-m" and "hybridfe" in sys.orig_argv)


def load_dolfinx() -> None:
    """Import MPI and DOLFINx. Raise an `ImportError` with advice if no suitable build is there."""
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
