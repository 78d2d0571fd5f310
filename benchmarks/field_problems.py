"""Published problems with several fields or complex numbers, with their goals and true values.

docs/benchmarks.md gives their sources.
"""

from typing import Any, NamedTuple

import hybridfe as hf
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from common import ROOT
from dolfinx import fem
from dolfinx import mesh as dmesh
from hybridfe.gallery.meshes import l_shape
from mpi4py import MPI
from ufl import div, dot, dx, grad, inner

# Schäfer and Turek's coefficients of the force, and their difference of two pressures.
DRAG, LIFT, DROP = 5.57953523384, 0.010618948146, 0.11752016697


class Study(NamedTuple):
    """A problem, what is asked of it, and the true value of each goal or of the solution."""

    problem: Any
    tol: float
    goals: dict | None
    truth: Any


def space(mesh, *fields):
    """Return the mixed space of some fields, each given by its degree and its shape."""
    elements = [element("P", mesh.basix_cell(), degree, shape=shape) for degree, shape in fields]
    return fem.functionspace(mesh, mixed_element(elements))


def facets(mesh, marker):
    return dmesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, marker)


def stokes(u, p, v, q, viscosity=1):
    return (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx


def cavity(viscosity=None):
    """Return the lid-driven cavity with its stream function, for Stokes or Navier–Stokes flow."""
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    W = space(mesh, (2, (2,)), (1, None), (2, None))
    w = ufl.TrialFunction(W) if viscosity is None else fem.Function(W)
    (u, p, psi), (v, q, phi) = ufl.split(w), ufl.TestFunctions(W)
    F = stokes(u, p, v, q, viscosity or 1) + dot(grad(psi) - ufl.perp(u), grad(phi)) * dx
    lid = facets(mesh, lambda x: np.isclose(x[1], 1))
    bcs = [hf.Dirichlet(0, field=0), hf.Dirichlet((1, 0), lid, field=0), hf.Dirichlet(0, field=2)]
    if viscosity is None:
        return hf.Problem(F, None, bcs)
    return hf.NonlinearProblem(F + dot(grad(u) * u, v) * dx, w, bcs)


def stokes_cavity():
    goals = {"psi": hf.PointValue((0.5, 0.5), lambda w: w[3])}
    return Study(cavity(), 1e-9, goals, {"psi": -0.058951155592215})


def corner_eddy():
    return Study(cavity(), 1e-4, {"eddy": hf.Peak(lambda w: w[3])}, {"eddy": 2.22757e-6})


def botella_peyret():
    return Study(cavity(1e-3), 1e-6, {"psi": hf.Peak(lambda w: -w[3])}, {"psi": 0.1189366})


def schaefer_turek(tol=1e-8):
    channel = hf.read_mesh(ROOT / "meshes/cylinder_channel.geo", exact=True)
    w = fem.Function(W := space(channel.mesh, (2, (2,)), (1, None)))
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    y = ufl.SpatialCoordinate(channel.mesh)[1]
    inflow = ufl.as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
    bcs = [
        hf.Dirichlet(0, channel.facets(["walls", "cylinder"]), field=0),
        hf.Dirichlet(inflow, channel.facets("inlet"), field=0),
    ]
    problem = hf.NonlinearProblem(stokes(u, p, v, q, 1e-3) + dot(grad(u) * u, v) * dx, w, bcs)
    goals = {
        "force": hf.Reaction(channel.facets("cylinder"), field=0),
        "front": hf.PointValue((0.15, 0.2), lambda w: w[2]),
        "back": hf.PointValue((0.25, 0.2), lambda w: w[2]),
    }
    return Study(problem, tol, goals, {"force": np.array([DRAG, LIFT]) / -500})


def stepped_duct():
    """A duct of 4 × 1 × 1, whose first half has a step of half its height. Its mean inflow is 2."""
    box = dmesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [4, 1, 1]], [8, 2, 2])
    kept = dmesh.locate_entities(box, 3, lambda x: (x[0] > 2 - 1e-9) | (x[2] > 0.5 - 1e-9))
    mesh = dmesh.create_submesh(box, 3, kept)[0]
    W = space(mesh, (2, (3,)), (1, None))
    x = ufl.SpatialCoordinate(mesh)
    inlet = facets(mesh, lambda x: np.isclose(x[0], 0))
    outlet = facets(mesh, lambda x: np.isclose(x[0], 4))
    walls = np.setdiff1d(facets(mesh, lambda x: x[0] > -1), outlet)
    inflow = ufl.as_vector([288 * x[1] * (1 - x[1]) * (x[2] - 0.5) * (1 - x[2]), 0, 0])
    bcs = [hf.Dirichlet(0, walls, field=0), hf.Dirichlet(inflow, inlet, field=0)]
    tags = dmesh.meshtags(mesh, 2, inlet, np.ones_like(inlet))
    ds = ufl.Measure("ds", mesh, subdomain_data=tags)
    a = stokes(*ufl.TrialFunctions(W), *ufl.TestFunctions(W))
    goals = {"drop": hf.Integral(lambda w: 2 * w[3] * ds(1))}
    # NGSolve gives this with degree 7 and four layers of grading, and 361.142 with degree 6.
    return Study(hf.Problem(a, None, bcs), 1e-3, goals, {"drop": 361.135})


def helmholtz(k, tol):
    """The wave J_{2/3}(k r) sin(2θ/3) on the L-shape, with its own impedance data far off."""
    mesh = l_shape().mesh
    V = fem.functionspace(mesh, ("P", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * np.pi / 4
    exact = ufl.bessel_J(2 / 3, k * ufl.sqrt(dot(x, x))) * ufl.sin(2 * angle / 3)
    inner_sides = facets(mesh, lambda x: (np.abs(x[0] * x[1]) < 1e-9) & (x[0] >= x[1] - 1e-9))
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ufl.ds
    data = dot(grad(exact), ufl.FacetNormal(mesh)) - 1j * k * exact
    problem = hf.Problem(a, inner(data, v) * ufl.ds, [hf.Dirichlet(0, inner_sides)])
    return Study(problem, tol, None, exact)


def team_30a(speed=200):
    """The induction motor. Far off, its field is a dipole's, for which the Robin term is exact."""
    motor = hf.read_mesh(ROOT / "benchmarks/parts/motor.geo", exact=True)
    mesh = motor.mesh
    V = fem.functionspace(mesh, ("P", 1))
    A, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)

    def ring(*points):
        return motor.dx(motor.pick(*points, cells=True))

    steel, aluminium, gap, stator = (ring((0, r)) for r in (0.01, 0.025, 0.031, 0.055))
    vacuum = 4e-7 * np.pi

    def electric(A):
        return -(120j * np.pi * A + speed * dot(ufl.perp(x), grad(A)))

    stiffness = inner(grad(A), grad(v)) / vacuum
    a = (
        stiffness * dx
        - 29 / 30 * stiffness * (steel + stator)
        + inner(A, v) / (0.2 * vacuum) * ufl.ds
    )
    a -= 1.6e6 * inner(electric(A), v) * steel + 3.72e7 * inner(electric(A), v) * aluminium
    windings = [ring(0.04 * np.array([np.cos(t), np.sin(t)])) for t in np.pi / 3 * np.arange(6)]
    currents = 3.1e6 * (-1) ** np.arange(6) * np.exp(2j * np.pi / 3 * np.arange(6))
    L = sum(complex(J) * ufl.conj(v) * own for J, own in zip(currents, windings, strict=True))

    def torque(A):  # Arkkio's mean of Maxwell's stress over the air gap
        stress = -ufl.real(inner(dot(ufl.perp(x), grad(A)), dot(x, grad(A)))) / vacuum
        return stress / (0.002 * ufl.sqrt(dot(x, x))) * gap

    goals = {
        "torque": hf.Integral(torque),
        "loss": hf.Integral(lambda A: 1.6e6 * abs(electric(A)) ** 2 * steel),
    }
    return Study(hf.Problem(a, L), 1e-4, goals, {"torque": 6.504987, "loss": 16.98615})


def joule_bar(metre=1.0, volt=1.0):
    """An L-shaped bar of copper between two contacts. One metre and one volt have these values.

    Kohlrausch's relation gives the highest temperature for any shape: T² = T₀² + V² / (4 L).
    """
    mesh = l_shape().mesh
    mesh.geometry.x[:] *= 0.01 * metre
    w = fem.Function(W := space(mesh, (1, None), (1, None)))
    w.sub(1).interpolate(lambda x: np.full(x.shape[1], 300.0))
    (phi, T), (psi, S) = ufl.split(w), ufl.TestFunctions(W)
    lorenz = 2.44e-8 * volt**2
    sigma = 5.8e7 / (metre * volt**2) / (1 + 0.0039 * (T - 300))
    F = sigma * dot(grad(phi), grad(psi)) * dx
    F += sigma * (lorenz * T * dot(grad(T), grad(S)) - dot(grad(phi), grad(phi)) * S) * dx
    first = facets(mesh, lambda x: np.isclose(x[0] / metre, 0.01))
    second = facets(mesh, lambda x: np.isclose(x[1] / metre, -0.01))
    bcs = [hf.Dirichlet((0, 300), first), hf.Dirichlet((0.1 * volt, 300), second)]
    truth = {"hottest": np.sqrt(300**2 + 0.1**2 / (4 * 2.44e-8))}
    return Study(hf.NonlinearProblem(F, w, bcs), 1e-8, {"hottest": hf.Peak(lambda w: w[1])}, truth)


STUDIES = {
    "stokes-cavity": stokes_cavity,
    "corner-eddy": corner_eddy,
    "botella-peyret": botella_peyret,
    "stepped-duct": stepped_duct,
    "helmholtz-20": lambda: helmholtz(20, 1e-8),
    "helmholtz-100": lambda: helmholtz(100, 1e-4),
    "team-30a": team_30a,
    "joule-si": joule_bar,
    "joule-mm-kv": lambda: joule_bar(1e3, 1e-3),
}
