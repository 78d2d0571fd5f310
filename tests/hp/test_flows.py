"""Problems with a pressure: flows, and incompressible solids."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    box,
    drawn,
    mixed_space,
    periodic,
    side,
    square,
    stokes,
    stokes_form,
    taylor_hood,
)
from ufl import div, dot, dx, grad, inner

import hybridfe as hf

NO_SLIP = hf.Dirichlet(0, field=0)


def pressure_error(solution, exact):
    """Return the relative L² error of a pressure less its mean."""
    p = solution.sub(1)
    volume = p.integrate(lambda p: 1)
    shift, mean = (p.integrate(f) / volume for f in (lambda p: p - exact, lambda p: exact))
    missed = p.integrate(lambda p: abs(p - exact - shift) ** 2)
    return (missed / p.integrate(lambda p: abs(exact - mean) ** 2)) ** 0.5


def manufactured(space, viscosity=1.0):
    x = ufl.SpatialCoordinate(space.mesh)
    stream = ufl.sin(3 * x[0]) * ufl.exp(x[1] + x[len(x) - 1])
    u = ufl.as_vector([stream.dx(1), -stream.dx(0), 0][: len(x)])
    p = viscosity * ufl.cos(np.pi * x[0]) * ufl.exp(x[1])
    load = dot(grad(p) - viscosity * div(grad(u)), ufl.TestFunctions(space)[0]) * dx
    return hf.Problem(stokes_form(space, viscosity), load, [hf.Dirichlet(u, field=0)]), u, p


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("mesh", "fields", "tol"),
    [
        (lambda: square(3), [(2, "vector"), 1], 1e-5),
        (lambda: square(2, "quadrilateral"), [(1, "vector"), 1], 1e-5),  # an unstable pair
        (lambda: square(1), [(2, "vector"), (0, "DG")], 1e-5),  # two ears
        (lambda: square(2, "quadrilateral"), [(2, "vector"), (1, "DPC")], 1e-5),
        (lambda: box(1, 1, 2), [(2, "vector"), 1], 1e-1),
    ],
)
def test_the_estimate_holds_for_each_field_of_any_pair(mesh, fields, tol):
    problem, u, p = manufactured(mixed_space(mesh(), *fields))
    solution = hf.solve(problem, tol=tol)
    errors = solution.sub(0).errors(u).h1, pressure_error(solution, p)
    assert solution.converged and solution.estimate / 3 < max(errors) < 3 * solution.estimate
    assert solution.sub(1).integrate() == pytest.approx(0, abs=1e-9)


def test_the_viscosity_changes_only_the_unit_of_the_pressure():
    thin, thick = (
        hf.solve(manufactured(taylor_hood(square(3)), nu)[0], tol=1e-4) for nu in (1e-5, 1e9)
    )
    assert thin.size == thick.size
    assert thin([[0.3, 0.4]]) * [1, 1, 1e14] == pytest.approx(thick([[0.3, 0.4]]), rel=1e-9)


def test_the_estimate_counts_the_singular_pressure_of_a_reentrant_corner():
    """Verfürth's solution, whose pressure goes as r^−0.46."""
    space = taylor_hood(hf.gallery.l_shape().mesh)
    x = ufl.SpatialCoordinate(space.mesh)
    lam = 0.544483736782464
    t = ufl.variable(ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 0.75 * np.pi)
    c, s, r = ufl.cos(t), ufl.sin(t), ufl.sqrt(dot(x, x))
    f = [
        sum(
            sign * (ufl.sin(m * t) * np.cos(1.5 * np.pi * lam) / m - ufl.cos(m * t))
            for sign, m in [(1, 1 + lam), (-1, 1 - lam)]
        )
    ]
    for _ in range(3):
        f.append(ufl.diff(f[-1], t))
    u = r**lam * ufl.as_vector([(1 + lam) * s * f[0] + c * f[1], s * f[1] - (1 + lam) * c * f[0]])
    p = -(r ** (lam - 1)) * ((1 + lam) ** 2 * f[1] + f[3]) / (1 - lam)
    problem = hf.Problem(stokes_form(space), None, [hf.Dirichlet(u, field=0)])
    solution = hf.solve(problem, tol=1e-3)
    assert solution.converged and 1 / 3 < pressure_error(solution, p) / solution.estimate < 3
    with pytest.warns(UserWarning, match="infinite at"):
        hf.solve(problem, goals={"p": hf.Peak(lambda w: abs(w[2]))}, tol=1e-1)


@pytest.mark.ranks
def test_the_cavity_converges_though_its_energy_is_infinite():
    space = taylor_hood(square(4))
    lid = hf.Dirichlet((1, 0), side(space.mesh, 1, 1), field=0)
    solution = hf.solve(hf.Problem(stokes_form(space), None, [NO_SLIP, lid]), tol=1e-3)
    t, weights = np.polynomial.legendre.leggauss(100)
    stream = solution.sub(0)(np.c_[0.5 + 0 * t, (t + 1) / 4])[:, 0] @ weights / 4
    assert solution.converged and not solution.finite_energy
    assert stream == pytest.approx(-0.058951155592215, rel=1e-5)


@pytest.mark.ranks
def test_a_pressure_jumps_between_two_fluids():
    space = taylor_hood(square(2))  # the pin lies on the interface
    x = ufl.SpatialCoordinate(space.mesh)
    a = stokes_form(space, ufl.conditional(x[1] < 0.5, 1, 100))
    stretch = hf.Dirichlet(ufl.as_vector([x[0], -x[1]]), field=0)
    solution = hf.solve(hf.Problem(a, None, [stretch]))
    assert solution.sub(1)([[0.3, 0.499], [0.3, 0.501]]) == pytest.approx([99, -99], rel=1e-10)


def test_a_material_in_each_cell_leaves_the_pair_stable():
    space = taylor_hood(square(2))
    viscosity = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    viscosity.interpolate(lambda x: 2 + np.sin(70 * x[0] + 31 * x[1]))
    weight = -ufl.TestFunctions(space)[0][1] * dx
    solution = hf.solve(hf.Problem(stokes_form(space, viscosity), weight, [NO_SLIP]))
    assert solution([[0.3, 0.2], [0.7, 0.9]]).ravel() == pytest.approx(
        [0, 0, 0.3, 0, 0, -0.4], abs=1e-10
    )


@pytest.mark.parametrize("zero", ["velocity", "pressure"])
def test_a_field_that_is_zero_does_not_keep_the_solve_going(zero):
    space = taylor_hood(square(2))
    x = ufl.SpatialCoordinate(space.mesh)
    weight = -9810 * ufl.TestFunctions(space)[0][1] * dx if zero == "velocity" else None
    shear = hf.Dirichlet(ufl.as_vector([x[1] * int(zero == "pressure"), 0]), field=0)
    solution = hf.solve(hf.Problem(stokes_form(space, 1e-3), weight, [shear]))
    assert solution.converged and len(solution.history) == 1
    expected = [0, 0, 2943] if zero == "velocity" else [0.2, 0, 0]
    assert solution([[0.3, 0.2]])[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.ranks
def test_kovasznay_flow_from_a_zero_guess():
    w = fem.Function(taylor_hood(square(2)))
    x = ufl.SpatialCoordinate(w.function_space.mesh)
    lam = 20 - np.sqrt(400 + 4 * np.pi**2)
    wake = ufl.exp(lam * x[0])
    angle = 2 * np.pi * x[1]
    exact = ufl.as_vector([1 - wake * ufl.cos(angle), lam / (2 * np.pi) * wake * ufl.sin(angle)])
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = stokes((u, p), (v, q), 1 / 40) + dot(grad(u) * u, v) * dx
    solution = hf.solve(hf.NonlinearProblem(F, w, [hf.Dirichlet(exact, field=0)]), tol=1e-4)
    errors = solution.sub(0).errors(exact).h1, pressure_error(solution, -(wake**2) / 2)
    assert solution.converged and max(errors) < 3 * solution.estimate


def test_natural_convection_is_not_lost_beneath_the_weight_of_the_water():
    """De Vahl Davis's cavity at Ra = 1e4 and Pr = 0.71, whose Nusselt number is 2.2448158."""
    mesh = square(4)
    hot, cold = side(mesh, 0, 0), side(mesh, 0, 1)
    mesh.geometry.x[:] *= 0.1
    w = fem.Function(mixed_space(mesh, (2, "vector"), 1, 2))
    w.sub(2).interpolate(lambda x: np.full(x.shape[1], 300.0))
    (u, p, T), (v, q, S) = ufl.split(w), ufl.TestFunctions(w.function_space)
    diffusivity = 1e-6 / 0.71
    weight = 9810 - 1e4 * 1e-3 * diffusivity / 0.1**3 * (T - 300)
    F = stokes((u, p), (v, q), 1e-3) + (1e3 * dot(grad(u) * u, v) + weight * v[1]) * dx
    F += (diffusivity * dot(grad(T), grad(S)) + dot(u, grad(T)) * S) * dx
    bcs = [NO_SLIP, hf.Dirichlet(301, hot, field=2), hf.Dirichlet(300, cold, field=2)]
    goals = {"flow": hf.Reaction(hot, field=2)}
    found = hf.solve(hf.NonlinearProblem(F, w, bcs), goals=goals, tol=1e-3).goals["flow"]
    assert abs(found.value - 2.2448158 * diffusivity) < found.error


@pytest.mark.ranks
def test_dolfinx_conditions_on_subspaces_and_a_pinned_pressure():
    space = taylor_hood(square(2))
    velocities, pressures = (space.sub(n).collapse()[0] for n in range(2))
    profile, level = fem.Function(velocities), fem.Function(pressures)
    profile.interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[0]]))
    level.x.array[:] = 1e5
    facets = np.concatenate([side(space.mesh, axis, end) for axis in (0, 1) for end in (0, 1)])
    walls = fem.locate_dofs_topological((space.sub(0), velocities), 1, facets)
    corner = fem.locate_dofs_geometrical((space.sub(1), pressures), lambda x: x[0] + x[1] < 1e-9)
    bcs = [
        fem.dirichletbc(profile, walls, space.sub(0)),
        fem.dirichletbc(level, corner, space.sub(1)),
    ]
    u, p = ufl.TrialFunctions(space)
    goals = {"energy": hf.Integral(inner(u, u) * dx), "p": hf.PointValue((1, 0.3), p)}
    solution = hf.solve(hf.Problem(stokes_form(space), None, bcs), goals=goals)
    assert [each.value for each in solution.goals.values()] == pytest.approx(
        [1 / 30, 1e5 - 2], rel=1e-10
    )


@pytest.mark.ranks
def test_load_cases_and_reactions_in_a_periodic_mixed_function_space():
    mesh = square(3)
    parts = [fem.functionspace(mesh, ("P", 1, shape)) for shape in [(2,), ()]]
    space = ufl.MixedFunctionSpace(*parts)
    v = ufl.TestFunctions(space)[0]
    bottom = side(mesh, 1, 0)
    walls = fem.locate_dofs_topological(parts[0], 1, np.append(bottom, side(mesh, 1, 1)))
    bcs = [fem.dirichletbc(np.zeros(2), walls, parts[0]), *periodic(mesh, [0])]
    driven, heavy = hf.solve(hf.Problem(stokes_form(space), [8 * v[0] * dx, -v[1] * dx], bcs))
    assert (driven + 2 * heavy)([[0.2, 0.25]])[0] == pytest.approx([0.75, 0, 0.5], abs=1e-10)
    assert driven.sub(0).reaction(bottom) == pytest.approx([-4, 0], abs=1e-10)
    w = [fem.Function(each) for each in parts]
    F = stokes(w, ufl.TestFunctions(space)) + (dot(grad(w[0]) * w[0], v) - 8 * v[0]) * dx
    flow = hf.solve(hf.NonlinearProblem(F, w, bcs), goals={"flow": hf.Integral(w[0][0] * dx)})
    assert flow.goals["flow"].value == pytest.approx(2 / 3, rel=1e-10)


def test_an_incompressible_tube_has_lames_stress_on_its_bore(folder):
    script = """SetFactory("OpenCASCADE");
    Disk(1) = {0, 0, 0, 0.02}; Disk(2) = {0, 0, 0, 0.01}; Rectangle(3) = {0, 0, 0, 1, 1};
    BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
    BooleanIntersection{Surface{4}; Delete;}{Surface{3}; Delete;}"""
    tube = drawn(folder, script, exact=True)
    space = mixed_space(tube.mesh, (2, "vector"), (1, "DG"))
    bore = tube.ds(tube.pick((0.007, 0.007)))
    load = -1e5 * dot(ufl.FacetNormal(tube.mesh), ufl.TestFunctions(space)[0]) * bore
    bcs = [hf.Dirichlet(0, side(tube.mesh, axis, 0), axis, field=0) for axis in (0, 1)]
    hoop = hf.PointValue((0.01, 0), lambda w: 2e6 * w[1].dx(1) - w[2])
    solution = hf.solve(hf.Problem(stokes_form(space, 1e6), load, bcs), goals={"s": hoop}, tol=1e-4)
    found = solution.goals["s"]
    assert abs(found.value - 5e5 / 3) < found.error < 17


def test_a_constant_pressure_is_measured_by_the_stress():
    space = taylor_hood(square(2))
    x = ufl.SpatialCoordinate(space.mesh) + ufl.as_vector([1, 1])
    vortex = ufl.perp(x) / dot(x, x)
    solution = hf.solve(
        hf.Problem(stokes_form(space), None, [hf.Dirichlet(vortex, field=0)]), tol=1e-4
    )
    assert solution.converged and solution.size < 1500
    assert solution.sub(1).integrate(lambda p: p**2) ** 0.5 < 1e-4


def test_a_thin_pipe_has_poiseuilles_flow_with_a_small_stated_error():
    mesh = square(2)
    axis, wall, inlet = side(mesh, 0, 0), side(mesh, 0, 1), side(mesh, 1, 0)
    mesh.geometry.x[:] *= 1e-5
    space = taylor_hood(mesh)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    r, z = ufl.SpatialCoordinate(mesh)
    a = 1e-3 * (inner(grad(u), grad(v)) * r + u[0] * v[0] / r) * dx
    a -= (p * div(r * v) + q * div(r * u)) * dx
    load = 100 * ufl.conditional(z < 1e-12, 1, 0) * v[1] * r * ufl.ds
    bcs = [hf.Dirichlet(0, wall, field=0), hf.Dirichlet(0, np.append(axis, inlet), 0)]
    goals = {"flow": hf.Integral(lambda w: 2e5 * np.pi * r * w[1] * dx)}
    found = hf.solve(hf.Problem(a, load, bcs), goals=goals, tol=1e-8).goals["flow"]
    assert abs(found.value - np.pi * 1e-10 / 8) < 1e-8 * found.value > found.error


def test_a_rubber_sheet_stretches_to_twice_its_length():
    w = fem.Function(taylor_hood(square(2)))
    mesh = w.function_space.mesh
    u, p = ufl.split(w)
    F = ufl.Identity(2) + grad(u)
    energy = (0.5e6 * inner(F, F) - p * (ufl.det(F) - 1)) * dx
    grip = side(mesh, 0, 1)
    bcs = [hf.Dirichlet(0, side(mesh, axis, 0), axis) for axis in (0, 1)] + [
        hf.Dirichlet(1, grip, 0)
    ]
    residual = ufl.derivative(energy, w, ufl.TestFunction(w.function_space))
    solution = hf.solve(hf.NonlinearProblem(residual, w, bcs))
    assert solution([[1, 1]])[0] == pytest.approx([1, -0.5, 2.5e5], rel=1e-9)
    assert solution.reaction(grip)[0] == pytest.approx(1e6 * (2 - 1 / 8), rel=1e-9)


def refused(kind):
    space = taylor_hood(square(2))
    mesh = space.mesh
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = stokes_form(space)
    outflow = hf.Dirichlet(ufl.SpatialCoordinate(mesh), field=0)
    stabilization = ufl.CellDiameter(mesh) ** 2 * dot(grad(p), grad(q)) * dx
    return {
        "must flow out": lambda: hf.Problem(a, None, [outflow]),
        "name the velocity": lambda: hf.Problem(a, None, [hf.Dirichlet(0)]),
        "no effect": lambda: hf.Problem(
            a,
            None,
            [
                hf.Dirichlet(1, side(mesh, 0, 0), field=1),
                hf.Dirichlet(0, side(mesh, 1, 0), field=0),
            ],
        ),
        "stabilization": lambda: hf.Problem(a - stabilization, None, [NO_SLIP]),
        "Darcy": lambda: hf.Problem((dot(u, v) - p * div(v) - q * div(u)) * dx, None),
        "no field 2": lambda: hf.Problem(a, None, [hf.Dirichlet(0, field=2)]),
        "field 0 has 2": lambda: hf.Problem(a, None, [hf.Dirichlet(0, None, 2, field=0)]),
        "singular": lambda: hf.Problem(a, v[0] * dx),
        "no mixed spaces": lambda: hf.EigenProblem(a, dot(u, v) * dx, [NO_SLIP]),
    }[kind]()


@pytest.mark.ranks
@pytest.mark.parametrize(
    "kind",
    [
        "must flow out",
        "name the velocity",
        "no effect",
        "stabilization",
        "Darcy",
        "no field 2",
        "field 0 has 2",
        "singular",
        "no mixed spaces",
    ],
)
def test_what_would_be_wrong_is_refused(kind):
    with pytest.raises(hf.InputError, match=kind):
        hf.solve(refused(kind))


def test_the_papers_hybrid_refuses_a_pressure():
    with pytest.raises(hf.InputError, match="not coercive"):
        hf.solve(manufactured(taylor_hood(square(2)))[0], model=hf.Network())
