import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from dolfinx import mesh as dmesh
from mpi4py import MPI

import hybridfe as hf
from hybridfe.fe.quadrature import quadrature_for
from hybridfe.fe.setting import Setting
from hybridfe.fe.space import Space
from hybridfe.fe.testspace import TestSpace
from hybridfe.gallery.benchmark import energy_error
from hybridfe.models.base import Frame

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
WORLD = MPI.COMM_WORLD


def square(cells=4, kind="triangle"):
    return dmesh.create_unit_square(WORLD, cells, cells, dmesh.CellType[kind])


def side(mesh, axis, value):
    return dmesh.locate_entities_boundary(
        mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[axis], value)
    )


def space_of(problem, degree=4, singular=()):
    """The test space W of a problem."""
    setting = Setting(problem, CPU)
    space = Space.lagrange(setting.cells, degree, setting.shape)
    points = np.array(singular, dtype=float).reshape(-1, setting.cells.dim)
    return TestSpace(
        setting, space, quadrature_for(setting, space, points, np.ones(len(points)), 1e-13)
    )


def network(space, seed=0, widths=(5, 4), **options):
    cells = space.setting.cells
    frame = Frame(cells.low, cells.high, space.space.components, 1, 1.0, CPU)
    return hf.Network(widths, **options).build(frame, seed)


def unfinished(problem, **options):
    """A solve that need not reach its tolerance."""
    with warnings.catch_warnings(action="ignore", category=hf.ConvergenceWarning):
        return hf.solve(problem, **options)


def assert_honest(solution, case):
    error = energy_error(case, solution)
    assert max(error, solution.estimate) < 1e-11 or 1 / 3 < error / solution.estimate < 3
    return solution.errors(case.exact).h1


def command(ranks, *arguments):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return [
        *([launcher, "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, arguments),
    ]


def environment():
    # This process's own MPI session must not leak into the children.
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))}
    return kept | {
        "PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # MPICH would spin with more ranks than cores
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "OMPI_MCA_btl": "self,sm",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }


def python(*arguments, ranks=1, cwd=None, code=0, **variables):
    """Run Python on some ranks; a hang fails by the timeout."""
    done = subprocess.run(
        command(ranks, *arguments),
        cwd=cwd,
        env=environment() | variables,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr * bool(code)
