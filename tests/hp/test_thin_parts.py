"""Thin walls and rubber: what they get, against closed forms, and by which solver."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, discretized, drawn, prefer, side, static, unfinished

import hybridfe as hf
from hybridfe.fe.factorization import DIRECT
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.hp.adaptation import ridges
from hybridfe.hp.adaptation.hardness import hardness_of, locks
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.linalg.iterative import IterativeSolver
from hybridfe.mesh import compat
from hybridfe.runtime.limits import Clock

YOUNG, POISSON, DENSITY = 210e9, 0.3, 7850.0


def elastic(mesh, young=YOUNG, poisson=POISSON):
    u, v, _ = arguments(mesh, shape=(3,))
    return u, v, ufl.inner(isotropic_stress(u, young, poisson), ufl.grad(v)) * ufl.dx


def quarter_plate(thickness):
    """A quarter of a simply supported steel plate of 1 m x 1 m, with its symmetry planes."""
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [0.5, 0.5, thickness]], [3, 3, 1])
    u, v, a = elastic(mesh)
    bcs = [hf.Dirichlet(0.0, side(mesh, axis, 0.5), component=axis) for axis in (0, 1)]
    bcs += [hf.Dirichlet(0.0, side(mesh, k, 0), component=c) for k in (0, 1) for c in (1 - k, 2)]
    return u, v, a, bcs, YOUNG * thickness**3 / 12 / (1 - POISSON**2)


@pytest.mark.ranks
def test_a_thin_plate_sags_as_navier_says():
    _, v, a, bcs, rigidity = quarter_plate(0.002)
    problem = hf.Problem(a, 10 / 0.002 * v[2] * ufl.dx, bcs)
    solution = hf.solve(
        problem, goals={"sag": hf.PointValue((0.5, 0.5, 0.001), lambda u: u[2])}, tol=2e-3
    )
    sag = solution.goals["sag"]
    assert abs(sag.value - 0.00406235 * 10 / rigidity) < sag.error + 1e-4 * sag.value


@pytest.mark.ranks
@pytest.mark.parametrize("bonus", [0, np.inf])
def test_a_thin_plate_rings_as_kirchhoff_says(bonus, monkeypatch):
    prefer(monkeypatch, bonus)
    thickness = 0.002 if bonus else 0.02  # iterations are for fair cells
    u, v, a, bcs, rigidity = quarter_plate(thickness)
    problem = hf.EigenProblem(a, DENSITY * ufl.inner(u, v) * ufl.dx, bcs, count=3)
    modes = hf.solve(problem, goals="values", tol=5e-3)
    squares = np.pi**2 * np.array([2, 10, 10])
    thin = squares**2 * rigidity / (DENSITY * thickness)
    # The first correction for the thickness, from the Rayleigh–Lamb equation.
    right = thin / (1 + squares * thickness**2 * (17 - 7 * POISSON) / 60 / (1 - POISSON))
    assert (np.abs(modes.values - right) < modes.estimates + 1e-4 * right).all()
    assert modes[0].integrate(lambda u: DENSITY * ufl.inner(u, u) * ufl.dx) == pytest.approx(1)


def test_thin_walls_and_rubber_skip_linear_cells_and_a_fine_steel_block_does_not():
    def problem_on(mesh, **material):
        _, v, a = elastic(mesh, **material)
        return static(hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))])).problem

    steel, rubber = (problem_on(box(7, 7, 7), poisson=poisson) for poisson in (0.3, 0.4999))
    assert locks(rubber) and locks(problem_on(box(7, 7, 1))) and not locks(steel)
    assert steel.material == (True, pytest.approx(3.5))
    assert rubber.material == (True, pytest.approx(5001))
    assert hardness_of(rubber, rubber.survey.geometry.mesh).with_low(4) > 20


def test_without_time_a_thin_wall_keeps_the_users_space():
    _, v, a, bcs, _ = quarter_plate(0.01)
    assert unfinished(hf.Problem(a, v[2] * ufl.dx, bcs), max_time=0).parameters == 0


@pytest.mark.parametrize("marked", [False, True])
def test_the_grams_of_curved_leaves_give_the_matrices_of_plain_quadrature(marked, tmp_path):
    script = 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};'
    part = drawn(tmp_path, script, exact=True)
    u, v, a = elastic(part.mesh, 1.0)
    a += (ufl.inner(u, v) + u[0].dx(1) * v[2]) * ufl.dx
    problem = hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, part.facets(part.pick((0, 0, 0))))])
    discrete = discretized(problem, 2)
    if marked:
        survey, mesh = discrete.problem.survey, discrete.space.mesh
        singular = ridges.Singular(4 * (survey.ridges < 1), 0 * discrete.space.marks)
        space = ridges.space_for(survey, mesh, discrete.space.degrees, singular)
        discrete = Discretization(discrete.problem, space)
    pairs = zip(discrete.equations(discrete.problem.form), discrete.blocks, strict=True)
    batches = [each.on(block, False) for each, block in pairs if block.varies]
    assert marked == any(batch.element.basis.radial for batch in batches)
    for batch in batches:
        plain = batch.element.matrices(batch.metric.local_tangent(batch.tangent)[:2], batch.pairs)
        torch.testing.assert_close(
            batch.matrices(batch.element, slice(2)), plain, rtol=1e-9, atol=1e-11
        )


@pytest.mark.ranks
def test_a_goal_that_is_the_work_of_the_load_takes_no_iterations_of_its_own(monkeypatch):
    prefer(monkeypatch, 0)
    runs = []
    iterate = IterativeSolver.iterate
    monkeypatch.setattr(IterativeSolver, "iterate", lambda *own: runs.append(1) or iterate(*own))
    u, v, x = arguments(box(3, 3, 3), 2)
    problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0.0)])
    found = []
    for weight in 1, 1 + 1e-4 * x[0]:
        goals = {"heat": hf.Integral(lambda u, weight=weight: 7 * weight * u * ufl.dx)}
        found.append(unfinished(problem, goals=goals, max_time=0).goals["heat"])
    assert len(runs) == 2 + 4
    assert found[0].value == pytest.approx(found[1].value, rel=1e-3)
    assert found[0].error == pytest.approx(found[1].error, rel=0.05)


@pytest.mark.parametrize("cases", [False, True])
def test_with_little_time_a_wall_gets_plain_p2(cases, monkeypatch):
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.05]], [8, 8, 1])
    u, v, a = elastic(mesh)
    held = side(mesh, 0, 0)
    monkeypatch.setattr(Clock, "elapsed", lambda _: 10.0)
    load = [v[0] * ufl.dx, v[2] * ufl.dx] if cases else v[2] * ufl.dx
    solution = unfinished(hf.Problem(a, load, [hf.Dirichlet(0.0, held)]), max_time=0.2)
    solution = solution[1] if cases else solution
    assert solution.estimate == 1 and solution.reason == "time"
    u, v, _ = arguments(mesh, 2, shape=(3,))
    space = u.ufl_function_space()
    a = ufl.inner(isotropic_stress(u, YOUNG, POISSON), ufl.grad(v)) * ufl.dx
    bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(space, 2, held), space)
    plain = compat.linear_problem(a, v[2] * ufl.dx, [bc], DIRECT).solve()
    compliance = fem.assemble_scalar(fem.form(plain[2] * ufl.dx))
    assert solution.integrate(lambda u: u[2] * ufl.dx) == pytest.approx(compliance, rel=1e-6)


@pytest.mark.parametrize("free", [False, True])
def test_the_rich_values_of_a_box_lie_within_their_stated_errors(free):
    u, v, _ = arguments(box(2, 2, 2))
    bcs = [] if free else [hf.Dirichlet(0.0)]
    problem = hf.EigenProblem(laplace(u, v) * ufl.dx, u * v * ufl.dx, bcs, count=4)
    modes = hf.solve(problem, goals="values", tol=1e-3)
    errors = np.abs(modes.values - np.pi**2 * np.array([0, 1, 1, 1] if free else [3, 6, 6, 6]))
    assert (errors <= modes.estimates + 1e-10).all()
    assert errors.max() > 1e-3 * modes.estimates.max()


def test_the_deflection_of_a_hyperelastic_strip_of_hexahedra_is_the_elasticas():
    cell = dmesh.CellType.hexahedron
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [20, 1, 1]], [20, 2, 2], cell)
    _, v, x = arguments(mesh, shape=(3,))
    u = fem.Function(v.ufl_function_space())
    F = ufl.Identity(3) + ufl.grad(u)
    stress = 5e3 * (F - ufl.inv(F).T)
    load = ufl.conditional(x[0] > 20 - 1e-9, 1.5, 0) * v[2] * ufl.ds
    residual = ufl.inner(stress, ufl.grad(v)) * ufl.dx - load
    problem = hf.NonlinearProblem(residual, u, [hf.Dirichlet(0.0, side(mesh, 0, 0))])
    goals = {"tip": hf.PointValue((20, 0.5, 0.5), lambda u: u[2])}
    tip = hf.solve(problem, goals=goals, tol=1e-2).goals["tip"]
    # The elastica for P L² / (E I) = 0.72. Shear adds 0.15%.
    assert tip.value == pytest.approx(4.5434, rel=3e-3)


@pytest.mark.ranks
def test_a_rod_that_can_slide_has_a_rigid_mode_and_then_its_axial_one():
    """Rollers on its sides leave it plane waves, whose speed is √((λ + 2μ) / ρ)."""
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [1, 0.2, 0.2]], [4, 1, 1])
    u, v, a = elastic(mesh)
    bcs = [hf.Dirichlet(0.0, side(mesh, k, at), component=k) for k in (1, 2) for at in (0, 0.2)]
    problem = hf.EigenProblem(a, DENSITY * ufl.inner(u, v) * ufl.dx, bcs, count=2)
    modes = hf.solve(problem, goals="values", tol=1e-3)
    right = np.pi**2 * YOUNG * (1 - POISSON) / (1 + POISSON) / (1 - 2 * POISSON) / DENSITY
    assert (np.abs(modes.values - [0, right]) <= modes.estimates + 1e-9 * right).all()
    assert modes.converged


@pytest.mark.ranks
def test_a_foil_states_the_digits_that_rounding_takes_from_it():
    thickness = 3e-4
    u, v, a, bcs, rigidity = quarter_plate(thickness)
    options = {"tol": 1e-7, "max_steps": 3}
    mass = DENSITY * ufl.inner(u, v) * ufl.dx
    modes = unfinished(hf.EigenProblem(a, mass, bcs, count=1), goals="values", **options)
    right = 4 * np.pi**4 * rigidity / (DENSITY * thickness)
    assert abs(modes.values[0] - right) < modes.estimates[0] < 0.03 * right
    x = ufl.SpatialCoordinate(u.ufl_function_space().mesh)
    load = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) / thickness * v[2] * ufl.dx
    goals = {"sag": hf.PointValue((0.5, 0.5, thickness / 2), lambda u: u[2])}
    solution = unfinished(hf.Problem(a, load, bcs), goals=goals, **options)
    sag = solution.goals["sag"]
    assert abs(sag.value - 1 / (4 * np.pi**4 * rigidity)) < sag.error < 0.03 * sag.value
    assert modes.reason == solution.reason == "rounding"
