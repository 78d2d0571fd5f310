"""Run by test_parallel.py: prints, as JSON, what must not depend on the number of ranks."""

import json
import sys
from pathlib import Path

import hybridfe as hf  # isort: skip
import numpy as np
import pyvista
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import (
    CPU,
    POINTS,
    ROOT,
    WORLD,
    network,
    space_of,
    square,
    stokes_form,
    taylor_hood,
    unfinished,
)

from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery import everyday
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.gallery.meshes import polygons
from hybridfe.hp.linalg.balance import Balance
from hybridfe.mesh.compat import partitioner
from hybridfe.neural.training.geometry.singularities import find_singularities
from hybridfe.runtime.parallel import summed

folder, results = Path(sys.argv[1]), {}
points = np.array([[-0.5, 0.5], [0.01, 0.02], [0.0, 0.0], [-1.0, -0.3]])

for name, tests, hybrid in (
    ("LS", hf.DualNorm(), True),
    ("crossing", hf.DualNorm(), False),
    ("nonlinear", hf.DualNorm(), True),
    ("elasticity", hf.DualNorm(), True),
    ("RC", hf.RandomHats(20), True),
    ("JF", hf.H10Sections(9), True),
    ("corner", hf.EigenGreen(30, 6), True),
    ("MS", hf.GreenSections(9), True),
    ("mixed", hf.Collocation(30), False),
    ("smooth-cubic", hf.Energy(), False),
):
    space = space_of(hf.gallery.get(name).problem, 3, [[0, 0]] * (name == "RC"))
    model, parameters = network(space)
    objective = tests.objective(space, model, hybrid)
    at = objective.linearize(parameters)
    stepped = [
        o.step(objective, parameters, {}, np.random.default_rng(0))[1]
        for o in [hf.LevenbergMarquardt(), hf.DSGNAR()][: 1 + (name in ("JF", "mixed"))]
    ]
    results[f"loss of {name}"] = [at.loss, float(summed(WORLD, at.jacobian.square().sum()))]
    results[f"step of {name}"] = stepped
    if name == "LS":
        results["share of rows"] = max(WORLD.allgather(len(at.residual))) / WORLD.allreduce(
            len(at.residual)
        )

if (saved := folder / "saved.hfe").exists():
    solution = hf.load(saved)
else:
    solution = hf.solve(hf.gallery.get("RC").problem)
    solution.save(saved)
results["saved"] = [*solution(points), *solution.gradient(points[:2]).ravel()]

for name, hybrid in (("crossing", True), ("junction", False)):
    case = hf.gallery.get(name)
    solved = hf.solve(case.problem, tol=1e-8, hybrid=hybrid)
    results[f"error of {name}"] = solved.errors(case.exact).h1

u, v, x = arguments(dmesh.create_unit_square(WORLD, 3, 3, dmesh.CellType.quadrilateral))
lid, load = hf.Dirichlet(lambda x: np.isclose(x[1], 1)), hf.PointLoad((0.4, 0.3), 1)
k = fem.Constant(u.ufl_function_space().mesh, 1.0)
a, seen = (
    laplace(u, v) * ufl.dx,
    hf.Observations([[0.5, 0.5], [0.2, 0.7]], [0.02, 0.01], noise=0.01),
)
for name, problem in {
    "lifts": hf.Problem(a, None, [lid], point_loads=[load]),
    "neumann": hf.Problem(a, -v * ufl.dx, point_loads=[load]),
    "penalty": hf.Problem(a + 1e9 * u * v * ufl.ds, v * ufl.dx),
    "inverse": hf.Problem(k * a, v * ufl.dx, [hf.Dirichlet(0)], observations=seen, unknowns=[k]),
    "nonlinear": hf.gallery.get("nonlinear").problem,
}.items():
    local = hf.solve(problem, tol=1e-5, max_time=None, checkpoint=folder / f"{name}{WORLD.size}")
    values = local([[0.5, 0.5], [0.1, 0.9]])
    results[f"local {name}"] = [*values, local.integrate(), *local.constants]

# In 3D the leaves at the clamp cost far more than the others, and move between ranks.
moved, spread = [], Balance.spread


def watched(balance, batches):
    moved.append(balance._moves)
    return spread(balance, batches)


Balance.spread = watched
beam = hf.solve(everyday.beam((5, 1, 1)).problem, tol=0.03, max_time=None)
results["moved"] = any(moved)
results["solid beam"] = [beam([[1, 0.1, 0.1]])[0, 2], beam.estimate, beam.size]
mesh = beam._function.local.space.mesh
results["share of leaves"] = max(WORLD.allgather(len(mesh))) / mesh.total
beam.save(folder / "beam.hfe")
beam.write(folder / "beam.pvtu", refine=1)
near_clamp = [[0.01, 0.02, 0.01]]
results["error of a saved solid"] = np.abs(
    hf.load(folder / "beam.hfe")(near_clamp) - beam(near_clamp)
).max()
results["layout of pieces"] = [pyvista.read(folder / "beam.pvtu").n_cells, mesh.total]

fork = [(0, 0), (3, 0), (3, 2), (1.55, 2), (1.55, 0.7), (1.45, 0.7), (1.45, 2), (0, 2)]
compiled = compile_problem(
    poisson(polygons({"fork": [fork]}, 0.7).mesh, lambda x: x[0]).problem, CPU
)
results["layout of a fork"] = [
    (regions := find_singularities(compiled).regions).total,
    WORLD.allreduce(int(regions.numbers.sum())),
]

u, v, x = arguments(dmesh.create_unit_square(WORLD, 4, 4))
rough = hf.Dirichlet(lambda x: np.isclose(x[1], 1))
corners = find_singularities(
    compile_problem(hf.Problem(laplace(u, v) * ufl.dx, None, [rough]), CPU)
).corners
results["layout of rough data"] = [[*c.x, c.clash] for c in corners]

case = hf.gallery.get("mixed")
case.problem.petsc_options = {"ksp_type": "cg", "pc_type": "jacobi"}
results["iterative"] = hf.solve(case.problem, tol=1e-4).errors(case.exact).h1

# A flow of two fluids that slips at its wall, and a wave with complex data.
space = taylor_hood(square(2))
x, n = ufl.SpatialCoordinate(space.mesh), ufl.FacetNormal(space.mesh)
(u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
viscosity = ufl.conditional(x[1] < 0.5, 1, 3)
un, vn = ufl.dot(u, n), ufl.dot(v, n)
a = stokes_form(space, viscosity) + 30 / ufl.CellDiameter(space.mesh) * un * vn * ufl.ds
a += (p - 2 * viscosity * ufl.dot(ufl.grad(u) * n, n)) * vn * ufl.ds + q * un * ufl.ds
flow = hf.solve(hf.Problem(a, ufl.cos(np.pi * x[0]) * v[1] * ufl.dx), tol=1e-5)
results["local flow"] = [*flow(POINTS).ravel(), flow.size]
u, v, x = arguments(square(1))
a = (laplace(u, v) - 100 * u * v) * ufl.dx - 10j * u * v * ufl.ds
wave = hf.solve(hf.Problem(a, 1j * x[0] * v * ufl.dx), goals={"mean": hf.Integral()}, tol=1e-8)
results["local wave"] = [*wave(POINTS).real, *wave(POINTS).imag, wave.size]

# More ranks than cells.
for mesh in (
    dmesh.create_unit_interval(WORLD, 1, partitioner=partitioner()),
    dmesh.create_unit_square(WORLD, 1, 1, partitioner=partitioner()),
    dmesh.create_unit_cube(WORLD, 1, 1, 1, dmesh.CellType.hexahedron, partitioner=partitioner()),
):
    case = poisson(mesh, lambda x: ufl.exp(x[0]))
    solution = hf.solve(case.problem, tol=1e-8)
    solution.write(folder / "few.vtu")
    solution.save(folder / "few.hfe")
    results[f"error of {mesh.topology.dim} cells"] = max(
        solution.errors(case.exact).h1, abs(hf.load(folder / "few.hfe").integrate() - np.e + 1)
    )

for name in "LS", "RC", "elasticity":  # DOLFINx assembles interior facets, beside graded cells
    problem = hf.gallery.get(name).problem
    tests = hf.DualNorm(degree=problem.space.ufl_element().degree + 1)
    galerkin = unfinished(problem, model=hf.Network((2,)), tests=tests, max_steps=0, tol=1e-6)
    results[f"step before the first, {name}"] = [galerkin.integrate(lambda u: u**2 * ufl.dx)]

torch.manual_seed(WORLD.rank)  # rank 0's weights must hold everywhere
module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
results["step of a module"] = [
    unfinished(hf.gallery.get("mixed").problem, model=module, max_steps=2).estimate
]

u, v, x = arguments(dmesh.create_unit_square(WORLD, 6, 6))
a, corner = laplace(u, v) * ufl.dx, ufl.sqrt(1.8 - x[0] - x[1])


def broken(x):
    if (x[0] + x[1] > 1.99).any():
        raise hf.InputError("on one rank only")
    return x[0]


refused, loose = [], {"ksp_type": "preonly", "pc_type": "jacobi"}
for attempt in (
    lambda: hf.read_mesh(folder / "missing.msh"),
    lambda: hf.read_mesh(ROOT / "meshes/plate.msh").ds("left"),
    lambda: hf.solve(hf.Problem(a, corner * v * ufl.dx, [hf.Dirichlet(0)])),
    lambda: hf.solve(hf.Problem(a, None, [hf.Dirichlet(broken)])),
    lambda: hf.solve(hf.Problem(a, v * ufl.dx)),
    lambda: hf.solve(hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0)], petsc_options=loose)),
    lambda: solution([[3.0, 0.0]]),
    lambda: solution.save(saved / "below.hfe"),
    lambda: hf.load(folder / "few.vtu"),
):
    try:
        attempt()
        refused.append(False)
    except hf.InputError:
        refused.append(True)
results["refused"] = WORLD.allgather(refused)

if WORLD.rank == 0:
    print(json.dumps(results))
