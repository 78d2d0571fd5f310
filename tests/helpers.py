import os
import resource
import shutil
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import basix.ufl
import numpy as np
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.errors import energy_error
from hybridfe.hp.adaptation import cost
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.hierarchical import EnergyEstimator
from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.compat import partitioner
from hybridfe.mesh.rules import cell_rule, facet_rule
from hybridfe.models.base import Scales
from hybridfe.neural.projection.quadrature import quadrature_for
from hybridfe.neural.projection.testspace import build_test_space
from hybridfe.singular.survey import survey_of

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
WORLD = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).random((7, 2))


def square(cells=4, kind="triangle"):
    return dmesh.create_unit_square(
        WORLD, cells, cells, dmesh.CellType[kind], partitioner=partitioner()
    )


def side(mesh, axis, value):
    return dmesh.locate_entities_boundary(
        mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[axis], value)
    )


def periodic(mesh, axes):
    return [hf.Periodic(side(mesh, axis, 0), side(mesh, axis, 1)) for axis in axes]


def written(path, content):
    """The path, once rank 0 has written text or bytes there."""
    if WORLD.rank == 0:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    WORLD.barrier()
    return path


def drawn(folder, script, **options):
    """The domain of a .geo script."""
    return hf.read_mesh(written(folder / "drawn.geo", script + "\n"), **options)


def size_of(domain, group=None, facets=False):
    """The volume of a group of cells, or the area of one of facets, with no form to compile."""
    cells = cells_of(domain.mesh, CPU)
    if facets:
        where = cells.sides(domain.facets(group)) * (0.5 + 0.5 * cells.exterior)
        batches = cells.batches_on(where, lambda facet: facet_rule(cells.type, facet, 4))
    else:
        where = np.ones(cells.count) if group is None else np.isin(cells.all, domain.cells(group))
        batches = cells.batches_on(where, lambda _: cell_rule(cells.type, 4))
    return WORLD.allreduce(sum(b.pick(where) @ b.weights.sum(dim=1).numpy() for b in batches))


def box(*divisions, kind="tetrahedron"):
    return dmesh.create_unit_cube(
        WORLD, *divisions, dmesh.CellType[kind], partitioner=partitioner()
    )


def solid(build, size, order=1):
    def sized(gmsh):
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)

    return meshes.generate(sized, order=order).mesh


def l_prism():
    """Its reentrant edge is the z axis."""

    def build(occ):
        occ.cut([(3, occ.addBox(-1, -1, 0, 2, 2, 1))], [(3, occ.addBox(0, -1, 0, 1, 1, 1))])

    return solid(build, 1.5)


def unit_load(cells=3, **options):
    u, v, _ = arguments(square(cells))
    return hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)], **options)


def exact(x):
    """The function that the fixture `solution` approximates."""
    return np.exp(x[0]) * x[1] ** 2


def surveyed(mesh, k=1, facets=None):
    u, v, x = arguments(mesh)
    k = k(x) if callable(k) else k
    a = ufl.dot(k * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return survey_of(compile_problem(hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0, facets)]), CPU))


def static(problem, tol=1e-9):
    """Return the static analysis of a problem."""
    compiled = compile_problem(problem, CPU)
    return Static(hp_problem(compiled, survey_of(compiled)), EnergyEstimator(), tol)


def discretized(problem, degree=1):
    analysis = static(problem)
    return Discretization(analysis.problem, analysis.first_space(degree))


def space_of(problem, degree=4, singular=()):
    """The test space W of a problem."""
    compiled = compile_problem(problem, CPU)
    space = compiled.space.of_degree(degree)
    points = np.array(singular, dtype=float).reshape(-1, compiled.cells.dim)
    rule = quadrature_for(compiled, space, points, np.ones(len(points)), 1e-13)
    return build_test_space(compiled, space, rule)


def network(space, seed=0, widths=(5, 4), **options):
    cells = space.compiled.cells
    scales = Scales(cells.low, cells.high, space.space.components, 1, 1.0, CPU)
    return hf.Network(widths, **options).build(scales, seed)


def unfinished(problem, **options):
    """A solve that need not reach its tolerance."""
    with warnings.catch_warnings(action="ignore", category=hf.ConvergenceWarning):
        return hf.solve(problem, **options)


def prefer(monkeypatch, bonus):
    """The direct solver where it is at most `bonus` times slower."""
    monkeypatch.setattr(cost, "DIRECT_BONUS", bonus)


def assert_honest(solution, case):
    error = energy_error(case, solution)
    assert max(error, solution.estimate) < 1e-11 or 1 / 3 < error / solution.estimate < 3
    return solution.errors(case.exact).h1


@contextmanager
def capped_memory():
    """At 1 GB more than is in use."""
    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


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
        # MPICH would spin with more ranks than cores. To sleep at once would slow each message.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "300",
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


def mixed_space(mesh, *fields):
    """Each field is a degree, or a tuple of a degree and "vector", "DG" or "DPC"."""
    dim = mesh.geometry.dim
    elements = [
        basix.ufl.element(
            next((kind for kind in kinds if kind != "vector"), "P"),
            mesh.basix_cell(),
            degree,
            shape=(dim,) if "vector" in kinds else None,
        )
        for degree, *kinds in (np.atleast_1d(np.array(each, dtype=object)) for each in fields)
    ]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def taylor_hood(mesh):
    return mixed_space(mesh, (2, "vector"), 1)


def stokes(trial, test, viscosity=1):
    (u, p), (v, q) = trial, test
    viscous = 2 * viscosity * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return (viscous - ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)) * ufl.dx


def stokes_form(space, viscosity=1):
    return stokes(ufl.TrialFunctions(space), ufl.TestFunctions(space), viscosity)
