"""The true error of a response's gradients over the stated one, for each kind of input.

Every entry of every gradient counts by itself. The true values are closed forms, or the gradients
of a response with a much finer tolerance. Arguments choose among the problems.
"""

import argparse
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"

import hybridfe as hf
import numpy as np
import torch
import ufl
from common import ROOT, row, store
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from mpi4py import MPI
from torch.autograd.functional import jacobian
from ufl import dx, exp, grad

# A stated error must not be more than this many times too low.
LIMIT = 3
# The number of seeds, by the dimension that ends a problem's name. A solid takes far longer.
SEEDS = {"2": 5, "3": 3}


@dataclass(frozen=True)
class Varied:
    """An input of some `kind`, whose entries are drawn from between `low` and `high`."""

    kind: str
    given: Any
    low: float
    high: float


@dataclass(frozen=True)
class Setup:
    """A problem with its inputs, and the tolerances to try.

    Attributes:
        truth: The tolerance of the reference, or a closed form from the inputs to the goals.
    """

    problem: Any
    inputs: list[Varied]
    goals: Any
    motion: Any
    tols: tuple[float, ...]
    truth: float | Callable[..., tuple[torch.Tensor, ...]]

    def response(self, tol: float) -> hf.Response:
        given = [each.given for each in self.inputs]
        options = {"tol": tol, "motion": self.motion, "max_time": None}
        return hf.Response(self.problem, given, self.goals, **options)

    def drawn(self, seed: int) -> tuple[torch.Tensor, ...]:
        """Return random values of the inputs."""
        rng = np.random.default_rng(seed)
        return tuple(
            torch.tensor(rng.uniform(each.low, each.high, own.shape))
            for each, own in zip(self.inputs, self.response(1).initial, strict=True)
        )

    def reference(self, values: tuple[torch.Tensor, ...]) -> tuple[Any, np.ndarray]:
        """Return the true gradients by goal and by input, and the errors of the true goals."""
        if callable(self.truth):
            return jacobian(self.truth, values), np.zeros(1)
        response = self.response(self.truth)
        return jacobian(lambda *own: tuple(response(*own).values()), values), errors_of(response)


def errors_of(response: hf.Response) -> np.ndarray:
    return np.hstack([*response.errors.values()])


def constant(kind: str, mesh: dmesh.Mesh, low: float, high: float) -> Varied:
    return Varied(kind, fem.Constant(mesh, (low + high) / 2), low, high)


def function(kind: str, mesh: dmesh.Mesh, element: Any, low: float, high: float) -> Varied:
    given = fem.Function(fem.functionspace(mesh, element))
    given.x.array[:] = (low + high) / 2
    return Varied(kind, given, low, high)


def facets(mesh: dmesh.Mesh, where: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    return dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, where)


def plane(mesh: dmesh.Mesh, axis: int, level: float = 0.0) -> np.ndarray:
    return facets(mesh, lambda x: np.isclose(x[axis], level))


def l_mesh(dim: int) -> dmesh.Mesh:
    """Return the L-shape, or the prism over it."""
    if dim == 2:
        return meshes.l_shape(0.5).mesh
    box = dmesh.create_box(MPI.COMM_WORLD, [[-1, -1, 0], [1, 1, 1]], [2, 2, 1])
    x, y, _ = dmesh.compute_midpoints(box, 3, np.arange(24, dtype=np.int32)).T
    return dmesh.create_submesh(box, 3, np.flatnonzero((x < 0) | (y > 0)).astype(np.int32))[0]


def heat(dim: int, is_linear: bool) -> Setup:
    """Return conduction round a reentrant corner or edge, with every kind of input."""
    mesh = l_mesh(dim)
    u, v, x = arguments(mesh)
    inputs = [
        constant("Constant in a material", mesh, 0.2, 2),
        constant("Constant in a load", mesh, 0.5, 2),
        constant("Constant in a Dirichlet value", mesh, 0.1, 0.5),
        constant("Shape", mesh, -0.15, 0.15),
        function("Function", mesh, ("Lagrange", 1), 0.8, 1.25),
        function("Function", mesh, ("DG", 0), 0.5, 2),
        Varied("Field", hf.Field(mesh, hf.Network((3,))), -0.5, 0.5),
    ]
    along, load, level, shape, k, source, field = (each.given for each in inputs)
    k = k * exp(field.expression)
    if not is_linear:
        law = hf.Law(hf.Network((3,)), [(0, 1)])
        inputs.append(Varied("Law", law, -0.5, 0.5))
        u = fem.Function(v.ufl_function_space())
        k = k * exp(law(u)) * (1 + u**2)
    a = k * (laplace(u, v) + along * u.dx(0) * v.dx(0)) * dx
    L = (source + load * exp(x[0] * x[1])) * v * dx
    sides = facets(mesh, lambda x: np.ones(x.shape[1], dtype=bool))
    if dim == 3:
        sides = np.setdiff1d(sides, np.union1d(plane(mesh, 2, 0), plane(mesh, 2, 1)))
    bcs = [hf.Dirichlet(level * ufl.cos(x[0] + 2 * level * x[1]), sides)]
    problem = hf.Problem(a, L, bcs) if is_linear else hf.NonlinearProblem(a - L, u, bcs)
    goals = {
        "square": hf.Integral(lambda u: u**2),
        "point": hf.PointValue((-0.37, 0.29, 0.43)[:dim]),
    }
    motion = shape * ufl.as_vector([x[0] * (1 + x[1] / 2), x[0] + x[1], 0][:dim])
    if dim == 2:
        return Setup(problem, inputs, goals, motion, (1e-2, 1e-4, 1e-6), 1e-9)
    # A finer reference would take minutes for each seed.
    tols, truth = ((1e-1, 1e-2), 5e-6) if is_linear else ((1e-1,), 1e-3)
    return Setup(problem, inputs, goals, motion, tols, truth)


def tube_parts(dim: int) -> tuple[dmesh.Mesh, Any, np.ndarray, Varied, Any]:
    """Return a tube's mesh, the measure of its bore, its rim, the bore's radius and its motion."""
    path = "tests/studies/tube.geo" if dim == 2 else "benchmarks/parts/tube.geo"
    mesh = hf.read_mesh(ROOT / path, exact=True).mesh
    bore = facets(mesh, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.1))
    rim = facets(mesh, lambda x: np.isclose(np.hypot(x[0], x[1]), 0.2))
    ds = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, dim - 1, bore, 1))
    radius = constant("Shape", mesh, 0.07, 0.13)
    outwards, r = radial(mesh)
    return mesh, ds(1), rim, radius, (radius.given - 0.1) * (0.2 - r) / 0.1 * outwards


def radial(mesh: dmesh.Mesh) -> tuple[Any, Any]:
    """Return the direction away from the z axis, and the distance from it."""
    x = ufl.SpatialCoordinate(mesh)
    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    return ufl.as_vector([x[0], x[1], 0][: len(x)]) / r, r


def pressed_tube(dim: int) -> Setup:
    """Return Lamé's steel tube in plane strain, with a pressure inside and a shrink fit outside."""
    mesh, bore, rim, radius, motion = tube_parts(dim)
    u, v, _ = arguments(mesh, shape=(dim,))
    inputs = [
        constant("Constant in a material", mesh, 6e10, 9e10),
        constant("Constant in a material", mesh, 8e10, 2e11),
        constant("Constant in a load", mesh, 1e7, 5e7),
        constant("Constant in a Dirichlet value", mesh, -2e-4, -1e-4),
        radius,
    ]
    mu, lam, pressure, fit, _ = (each.given for each in inputs)

    def stress(u: Any) -> Any:
        return 2 * mu * ufl.sym(grad(u)) + lam * ufl.div(u) * ufl.Identity(dim)

    def truth(mu: Any, lam: Any, pressure: Any, fit: Any, a: Any) -> tuple[torch.Tensor, ...]:
        # The displacement is A r + B / r.
        B = (pressure / 2 + (lam + mu) * fit / 0.2) / (mu / a**2 + (lam + mu) / 0.04)
        A = fit / 0.2 - B / 0.04
        return A * a + B / a, 2 * (lam + mu) * A + 2 * mu * B / a**2

    bcs = [hf.Dirichlet(0.0, plane(mesh, axis), axis) for axis in range(dim)]
    bcs += [hf.Dirichlet(0.0, plane(mesh, 2, 0.05), 2)] if dim == 3 else []
    bcs += [hf.Dirichlet(fit * radial(mesh)[0], rim)]
    load = -pressure * ufl.dot(ufl.FacetNormal(mesh), v) * bore
    problem = hf.Problem(ufl.inner(stress(u), grad(v)) * dx, load, bcs)
    point = (0.1, 0, 0.02)[:dim]
    goals = {
        "widening": hf.PointValue(point, lambda u: u[0]),
        "hoop": hf.PointValue(point, lambda u: stress(u)[1, 1]),
    }
    tols = (1e-2, 1e-4, 1e-6) if dim == 2 else (1e-1, 1e-3)
    return Setup(problem, inputs, goals, motion, tols, truth)


def heated_tube(dim: int) -> Setup:
    """Return a tube with a heat flux into its bore, and the conductivity k (1 + β T)."""
    mesh, bore, rim, radius, motion = tube_parts(dim)
    _, v, _ = arguments(mesh)
    T = fem.Function(v.ufl_function_space())
    T.x.array[:] = 300
    inputs = [
        constant("Constant in a material", mesh, 10, 40),
        constant("Constant in a material", mesh, 5e-4, 3e-3),
        constant("Constant in a load", mesh, 5e4, 3e5),
        constant("Constant in a Dirichlet value", mesh, 280, 400),
        radius,
    ]
    k, beta, flux, outside, _ = (each.given for each in inputs)

    def truth(k: Any, beta: Any, flux: Any, outside: Any, a: Any) -> tuple[torch.Tensor, ...]:
        # Kirchhoff's transform T + β T² / 2 is harmonic.
        inside = outside + beta * outside**2 / 2 + flux * a / k * torch.log(0.2 / a)
        return ((torch.sqrt(1 + 2 * beta * inside) - 1) / beta,)

    F = k * (1 + beta * T) * laplace(T, v) * dx - flux * v * bore
    problem = hf.NonlinearProblem(F, T, [hf.Dirichlet(outside, rim)])
    goals = {"hottest": hf.PointValue((0.1, 0, 0.02)[:dim])}
    tols = (1e-2, 1e-4, 1e-6) if dim == 2 else (1e-1, 1e-3, 1e-5)
    return Setup(problem, inputs, goals, motion, tols, truth)


def membrane() -> Setup:
    """Return the lowest two eigenvalues of the L-shape, with an uneven density."""
    u, v, x = arguments(mesh := l_mesh(2))
    inputs = [
        constant("Eigenvalue, by a Constant", mesh, 0.2, 1),
        constant("Eigenvalue, by the shape", mesh, -0.15, 0.15),
        function("Eigenvalue, by a Function", mesh, ("DG", 0), 0.8, 1.25),
    ]
    along, shape, density = (each.given for each in inputs)
    a = (laplace(u, v) + along * u.dx(0) * v.dx(0)) * dx
    problem = hf.EigenProblem(a, density * u * v * dx, [hf.Dirichlet(0)], count=2)
    motion = shape * ufl.as_vector([x[0] * (1 + x[1] / 2), x[0] + x[1]])
    return Setup(problem, inputs, None, motion, (1e-2, 1e-4, 1e-6), 1e-9)


def cavity() -> Setup:
    """Return the lowest eigenvalue of a box, whose length changes by an uneven motion."""
    u, v, x = arguments(mesh := dmesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1))
    inputs = [
        constant("Eigenvalue, by a Constant", mesh, 0.5, 2),
        constant("Eigenvalue, by the shape", mesh, -0.2, 0.4),
    ]
    along, shape = (each.given for each in inputs)

    def truth(along: Any, shape: Any) -> tuple[torch.Tensor, ...]:
        return (np.pi**2 * (2 + (1 + along) / (1 + shape) ** 2),)

    a = (laplace(u, v) + along * u.dx(0) * v.dx(0)) * dx
    problem = hf.EigenProblem(a, u * v * dx, [hf.Dirichlet(0)], count=1)
    motion = ufl.as_vector([shape * x[0] * (1.5 - x[0] / 2), 0, 0])
    return Setup(problem, inputs, None, motion, (1e-1, 1e-3), truth)


PROBLEMS = {
    f"{name}{dim}": partial(make, dim)
    for dim in (2, 3)
    for name, make in {
        "linear": partial(heat, is_linear=True),
        "nonlinear": partial(heat, is_linear=False),
        "pressed": pressed_tube,
        "heated": heated_tube,
    }.items()
} | {"membrane2": membrane, "cavity3": cavity}


def measured(setup: Setup, seeds: range) -> tuple[dict[str, list[float]], float]:
    """Return by kind the ratio of each entry, and the largest error of a true goal over ours."""
    found = defaultdict(list)
    doubt = 0.0
    for seed in seeds:
        values = setup.drawn(seed)
        reference, errors = setup.reference(values)
        for tol in setup.tols:
            response = setup.response(tol)
            for ours, theirs in zip(response.gradients(*values).values(), reference, strict=True):
                for each, own, right in zip(setup.inputs, ours, theirs, strict=True):
                    found[each.kind] += ((own.value - right).abs() / own.error).flatten().tolist()
            doubt = max(doubt, (errors / errors_of(response)).max())
    return found, doubt


def report(name: str, found: dict[str, list[float]], doubt: str = "") -> None:
    """Print a row for each kind of input."""
    for kind, ratios in found.items():
        figures = f"{np.median(ratios):.2g}", f"{np.max(ratios):.2g}"
        row(name, kind, len(ratios), *figures, np.greater(ratios, LIMIT).sum(), doubt)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int)
    chosen = parser.parse_args()
    if MPI.COMM_WORLD.size > 1:
        parser.error("the values of functions are drawn on one rank")
    row("Problem", "Input", "Entries", "Median", "Worst", f"Above {LIMIT}", "Reference's error")
    everything = defaultdict(list)
    for name in chosen.problems:
        found, doubt = measured(PROBLEMS[name](), range(chosen.seeds or SEEDS[name[-1]]))
        store(f"gradient_errors_{name}", found)
        report(name, found, f"{doubt:.1g}")
        for kind, ratios in found.items():
            everything[f"{kind}, in {name[-1]}D"] += ratios
    report("All", everything)
