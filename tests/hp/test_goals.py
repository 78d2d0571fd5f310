"""Goals: their values against closed forms and published ones, and their stated errors."""

import warnings
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from drawn_goals import errors_of, von_mises
from helpers import WORLD, box, drawn, periodic, prefer, side, square, unfinished
from scipy.integrate import quad
from ufl import dx, grad, inner

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace, poisson, polar
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.gallery.published import plane_stress
from hybridfe.hp.adaptation import tasks
from hybridfe.io.drawing.curves import along_line
from hybridfe.mesh import compat


def assert_met(solution, expected, slack=0.0):
    """Each goal is converged, and lies within three times its error of the expected value."""
    assert solution.converged
    for name, value in expected.items():
        goal = solution.goals[name]
        assert np.all(np.abs(goal.value - value) <= 3 * goal.error + slack * np.max(np.abs(value)))
        assert goal.relative <= solution.tol


def unit_load(mesh):
    u, v, _ = arguments(mesh)
    return hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(0)])


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "tol", "digits"),
    [
        ("LE1", 1e-6, 1e-10),
        ("SIAM10", 1e-8, 1e-13),
        ("central-crack", 1e-6, 1e-8),
        ("edge-crack", 1e-6, 5e-6),
        ("ISO10211-2", 1e-3, 0.1),
        ("ISO10211-4", 1e-2, 2e-3),
        ("LE10", 1e-2, 1e-3),
    ],
)
def test_a_published_value_is_met(name, tol, digits):
    case = hf.gallery.get(name)
    solution = hf.solve(case.problem, goals=case.goals, tol=tol)
    if name == "ISO10211-2":  # the standard allows 0.1 on each
        assert all(abs(solution.goals[k].value - v) < digits for k, v in case.references.items())
    else:
        assert_met(solution, case.references, digits)


@pytest.mark.ranks
@pytest.mark.parametrize("iterated", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_each_kind_of_goal_meets_its_closed_form(monkeypatch, dim, iterated):
    """The solution is exp(x) − 3 x² / 2, in a flow along x."""
    prefer(monkeypatch, 0 if iterated else 1e9)
    mesh = [dmesh.create_unit_interval(WORLD, 6), square(3), box(2, 1, 1)][dim - 1]
    u, v, x = arguments(mesh)
    exact = ufl.exp(x[0]) - 1.5 * x[0] ** 2
    a = (laplace(u, v) + 2 * u.dx(0) * v) * dx
    load = (2 * exact.dx(0) - exact.dx(0).dx(0)) * v * dx
    ends = np.append(side(mesh, 0, 0), side(mesh, 0, 1))
    point = [0.3, 0.6, 0.2][:dim]
    goals = {
        "mean": hf.Integral(),
        "slope squared": hf.Integral(inner(grad(u), grad(u)) * dx),
        "flux": hf.Integral(lambda u: u.dx(0) * x[0] * ufl.FacetNormal(mesh)[0] * ufl.ds),
        "value": hf.PointValue(point),
        "gradient": hf.PointValue(point, grad),
        "peak": hf.Peak(),
        "steepest": hf.Peak(lambda u: u.dx(0), ends),
        "reaction": hf.Reaction(side(mesh, 0, 0)),
    }
    tol = 1e-8 if dim < 3 else 1e-4
    solution = hf.solve(hf.Problem(a, load, [hf.Dirichlet(exact, ends)]), goals=goals, tol=tol)
    top = 0.6190612867359450  # exp(x) = 3 x
    expected = {
        "mean": np.e - 1.5,
        "slope squared": (np.e**2 - 1) / 2 - 3,
        "flux": np.e - 3,
        "value": np.exp(0.3) - 0.135,
        "gradient": np.eye(dim)[0] * (np.exp(0.3) - 0.9),
        "peak": np.exp(top) - 1.5 * top**2,
        "steepest": 1,
        "reaction": -1,
    }
    assert_met(solution, expected, 0.02 * tol)
    assert abs(solution.goals["peak"].point[0] - top) < 3 * tol**0.5
    assert abs(solution([point])[0] - expected["value"]) < 3 * tol


@pytest.mark.parametrize(
    "family", ["smooth", "heated", "materials", "bent", "cracked", "nonlinear"]
)
def test_drawn_goals_lie_within_their_stated_errors(family):
    found = [each for seed in (100, 101) for each in errors_of(family, seed)]
    ratios = np.array([true / stated for _, true, stated in found])
    assert ratios.max() < 3 and np.median(ratios) < 1 and ratios.max() > 1e-3


@pytest.mark.ranks
def test_a_nonlinear_goal_by_kirchhoffs_transform():
    """u + u² / 2 solves the unit load's problem, whose compliance and peak are known."""
    _, v, _ = arguments(square(3))
    u = fem.Function(v.ufl_function_space())
    problem = hf.NonlinearProblem(((1 + u) * laplace(u, v) - 20 * v) * dx, u, [hf.Dirichlet(0)])
    goals = {"mean": hf.Integral((u + u**2 / 2) * dx), "top": hf.Peak(), "out": hf.Reaction()}
    expected = {"mean": 20 * 0.0351442537388, "top": (1 + 40 * 0.0736713532815) ** 0.5 - 1}
    assert_met(hf.solve(problem, goals=goals, tol=1e-7), expected | {"out": -20}, 1e-11)


def test_a_goal_that_is_zero_by_symmetry_converges():
    mesh = meshes.polygons({"square": [[(-1, -1), (1, -1), (1, 1), (-1, 1)]]}, 0.7).mesh
    x = ufl.SpatialCoordinate(mesh)
    goals = {
        "moment": hf.Integral(lambda u: x[0] * u),
        "slope": hf.PointValue((0, 0.3), lambda u: u.dx(0)),
        "held": hf.PointValue((1, 0.3)),
    }
    solution = hf.solve(unit_load(mesh), goals=goals, tol=1e-4)
    assert_met(solution, dict.fromkeys(["moment", "slope"], 0))
    assert max(abs(goal.value) for goal in solution.goals.values()) < 1e-5
    assert solution.size < 10_000


def test_a_load_that_jumps_inside_cells():
    """By reciprocity, the mean of u is the unit load's solution integrated over the strip."""
    u, v, x = arguments(square(3))
    load = ufl.conditional(x[0] < 0.4, 1, 0) * v * dx
    problem = hf.Problem(laplace(u, v) * dx, load, [hf.Dirichlet(0)])
    odd = np.pi * np.arange(1, 4000, 2)
    j, k = np.meshgrid(odd, odd)
    exact = (32 * (1 - np.cos(0.4 * j)) / (j**2 * k**2 * (j**2 + k**2))).sum()
    for tol in 1e-2, 1e-3, 1e-4:
        assert_met(hf.solve(problem, goals={"mean": hf.Integral()}, tol=tol), {"mean": exact})


def test_a_small_goal_is_not_taken_for_zero():
    case = hf.gallery.get("SIAM10")
    assert_met(solution := hf.solve(case.problem, goals=case.goals, tol=1e-2), case.references)
    assert solution.goals["centre"].error < 4e-9


def steepness(u):
    return ufl.sqrt(inner(grad(u), grad(u)))


@pytest.mark.ranks
def test_a_peak_in_a_sharp_corner_is_infinite_and_holds_nothing_up():
    case = hf.gallery.get("L")
    goals = {"peak": hf.Peak(steepness), "at": hf.PointValue((0, 0), grad), "mean": hf.Integral()}
    for tol in 1e-2, 1e-8:
        with pytest.warns(UserWarning, match=r"is infinite at \(0, 0\).*0.667.*radius"):
            solution = hf.solve(case.problem, goals=goals, tol=tol)
        peak = solution.goals["peak"]
        assert peak.value == np.inf and abs(peak.exponent - 2 / 3) < 1e-3 and not peak.point.any()
        assert np.isinf(solution.goals["at"].value).all() and "infinite at" in str(solution)
        assert_met(solution, {"mean": case.compliance}, 1e-9)


def test_a_singularity_that_no_load_excites_leaves_the_peak_finite():
    case = poisson(hf.gallery.l_shape().mesh, lambda x: ufl.sin(x[0]) * ufl.exp(x[1]))
    solution = hf.solve(case.problem, goals={"peak": hf.Peak(steepness)}, tol=1e-5)
    assert_met(solution, {"peak": np.e}, 1e-9)


def test_a_peak_at_a_clamped_edge_is_infinite():
    mesh = box(2, 2, 2)
    u, v, _ = arguments(mesh, shape=(3,))

    def stress(u):
        return isotropic_stress(u, 210e9, 0.3)

    clamp = side(mesh, 0, 0)
    problem = hf.Problem(inner(stress(u), grad(v)) * dx, -8e4 * v[2] * dx, [hf.Dirichlet(0, clamp)])
    goals = {
        "peak": hf.Peak(lambda u: von_mises(stress(u))),
        "weight": hf.Reaction(clamp, component=2),
        "force": hf.Reaction(clamp),
    }
    with pytest.warns(UserWarning, match="infinite"):
        solution = hf.solve(problem, goals=goals, tol=1e-2)
    peak = solution.goals["peak"]
    assert peak.value == np.inf and abs(peak.exponent - 0.711) < 0.01 and peak.point[0] == 0
    assert_met(solution, {"weight": 8e4, "force": [0, 0, 8e4]}, 1e-6)


@pytest.mark.ranks
def test_goals_at_a_point_load_and_at_clashing_values_in_the_plane():
    mesh = square(4)
    u, v, _ = arguments(mesh)
    lid = side(mesh, 1, 1)
    bcs = [hf.Dirichlet(0), hf.Dirichlet(1, lid)]
    infinite = {"flow": hf.Reaction(lid), "energy": hf.Integral(lambda u: laplace(u, u))}
    with pytest.warns(UserWarning, match="jump"):
        goals = infinite | {"centre": hf.PointValue((0.5, 0.5))}
        solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, bcs), goals=goals, tol=1e-8)
    assert_met(solution, {"centre": 0.25}, 1e-12)
    assert all(solution.goals[name].value == np.inf for name in infinite)

    loads = [hf.PointLoad((0.5, 0.5), 1)]
    problem = hf.Problem(laplace(u, v) * dx, None, bcs[:1], point_loads=loads)
    with pytest.warns(UserWarning, match="point load"):
        solution = hf.solve(problem, goals={"top": hf.Peak(), "mean": hf.Integral()}, tol=1e-8)
    assert solution.goals["top"].value == np.inf
    assert_met(solution, {"mean": 0.0736713532815}, 1e-11)  # by reciprocity


@pytest.mark.ranks
def test_goals_beside_infinite_energy_in_a_solid():
    mesh = box(2, 2, 2)
    u, v, _ = arguments(mesh)
    a = laplace(u, v) * dx
    loaded = hf.Problem(a, None, [hf.Dirichlet(0)], point_loads=[hf.PointLoad((0.5,) * 3, 1)])
    assert_met(
        hf.solve(loaded, goals={"mean": hf.Integral()}, tol=1e-4), {"mean": 0.05621283}, 1e-7
    )
    lid = hf.Problem(a, None, [hf.Dirichlet(0), hf.Dirichlet(1, side(mesh, 2, 1))])
    goals = {"centre": hf.PointValue((0.5,) * 3), "mean": hf.Integral()}
    assert_met(hf.solve(lid, goals=goals, tol=1e-2), dict.fromkeys(goals, 1 / 6))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_line_support_holds_its_whole_line(degree):
    mesh = box(3, 2, 2)
    u, v, _ = arguments(mesh, degree)
    space = u.ufl_function_space()
    line = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[1], x[2]) < 1e-9)
    bcs = [hf.Dirichlet(1, side(mesh, 2, 1)), fem.dirichletbc(0.5, line, space)]
    problem = hf.Problem(laplace(u, v) * dx, None, bcs)
    solution = unfinished(problem, goals={"mean": hf.Integral()}, tol=1e-6, max_steps=1)
    np.testing.assert_allclose(solution([[0.1, 0, 0], [0.45, 0, 0]]), 0.5, atol=1e-12)


def test_a_deflection_on_a_loaded_point_support_is_infinite():
    mesh = square(4)
    u, v, _ = arguments(mesh)
    space = u.ufl_function_space()
    pin = fem.locate_dofs_geometrical(space, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    problem = hf.Problem(laplace(u, v) * dx, v * dx, [fem.dirichletbc(0.0, pin, space)])
    goals = {"level": hf.PointValue((1, 1)), "side": hf.PointValue((0.5, 0), lambda u: u.dx(0))}
    with pytest.warns(UserWarning, match="'level' is infinite at .0, 0.: only points or lines"):
        solution = hf.solve(problem, goals=goals, tol=1e-4)
    assert solution.goals["level"].value == np.inf and solution.converged
    # A unit sink in one corner of an insulated square is a lattice of sinks.
    images = 2.0 * np.arange(-30, 31)
    expected = (np.pi / 2 / np.tan(np.pi / 2 * (0.5 + 1j * images))).real.sum() * 2 / np.pi
    assert_met(solution, {"side": expected}, 1e-9)


@pytest.mark.ranks
def test_a_beam_on_two_pins():
    """A couple turns it without bound, though the pins' forces add up to zero."""
    mesh = dmesh.create_rectangle(WORLD, [[0, 0], [4, 1]], [8, 2])
    u, v, x = arguments(mesh, shape=(2,))
    space = u.ufl_function_space()
    ends = fem.locate_dofs_geometrical(space, lambda x: np.hypot(abs(x[0] - 2) - 2, x[1]) < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(2), ends, space)]
    problem = hf.Problem(inner(plane_stress(u), grad(v)) * dx, (x[0] - 2) * v[1] * dx, bcs)
    goals = {
        "peak": hf.Peak(lambda u: von_mises(plane_stress(u))),
        "lift": hf.PointValue((3, 1), lambda u: u[1]),
        "shear": hf.PointValue((2, 0.5), lambda u: plane_stress(u)[0, 1]),
    }
    with pytest.warns(UserWarning, match="infinite"):
        solution = hf.solve(problem, goals=goals, tol=1e-2)
    assert solution.goals["peak"].value == solution.goals["lift"].value == np.inf
    assert_met(solution, {"shear": 1.5 * (2 - 4 / 3)}, 2e-2)  # by beam theory


@pytest.mark.parametrize("shear", [0, 1])
def test_the_rim_of_a_load_on_a_solid_is_infinite_only_for_a_shear(shear):
    mesh = box(2, 1, 1)
    u, v, _ = arguments(mesh, shape=(3,))
    bcs = [hf.Dirichlet(0, side(mesh, axis, 0), component=axis) for axis in range(3)]
    tags = dmesh.locate_entities_boundary(mesh, 2, lambda x: (x[2] == 1) & (x[0] <= 0.5))
    loaded = ufl.ds(domain=mesh, subdomain_data=dmesh.meshtags(mesh, 2, tags, 1))(1)
    a = inner(isotropic_stress(u, 1, 0.3), grad(v)) * dx
    problem = hf.Problem(a, (shear * v[0] - v[2]) * loaded, bcs)
    goals = {"rim": hf.PointValue((0.5, 0.4, 1), lambda u: von_mises(isotropic_stress(u, 1, 0.3)))}
    with warnings.catch_warnings(action="ignore"):
        solution = hf.solve(problem, goals=goals, tol=0.1, max_steps=0)
    assert np.isinf(solution.goals["rim"].value) == shear


def test_a_point_between_two_singular_vertices_is_finite():
    mesh = box(1, 1, 1)
    u, v, _ = arguments(mesh, shape=(3,))
    a = inner(isotropic_stress(u, 1, 0.3), grad(v)) * dx
    problem = hf.Problem(a, v[2] * dx, [hf.Dirichlet(0, side(mesh, 2, 0))])
    goals = {"centre": hf.PointValue((0.5, 0.5, 0), lambda u: isotropic_stress(u, 1, 0.3)[2, 2])}
    assert 0.7 < unfinished(problem, goals=goals, tol=1e-3, max_steps=1).goals["centre"].value < 1


@pytest.mark.parametrize(("power", "measure"), [(4, dx), (2, ufl.ds)])
def test_a_high_power_of_a_singular_gradient(power, measure):
    """For u = r^⅔ sin ⅔θ, the slope is ⅔ r^−⅓ in each direction."""

    def power_of_r(x):
        r, theta = polar(x, 1.75 * np.pi)
        return r ** (2 / 3) * ufl.sin(2 * theta / 3)

    case = poisson(hf.gallery.l_shape().mesh, power_of_r)
    goals = {"loss": hf.Integral(lambda u: inner(grad(u), grad(u)) ** (power // 2) * measure)}
    if measure is dx:
        along = quad(lambda t: np.cos(t) ** (-2 / 3), 0, np.pi / 4)[0]
        exact = (2 / 3) ** 4 * 6 * 1.5 * along
    else:
        exact = (2 / 3) ** 2 * (2 * 3 + 6 * quad(lambda t: (1 + t * t) ** (-1 / 3), 0, 1)[0])
    assert_met(hf.solve(case.problem, goals=goals, tol=1e-2), {"loss": exact})


def test_loads_on_a_cracks_faces():
    """A pressure on the faces equals a tension at the ends. A pull along the crack is nothing."""
    outline = [(0, 0), (0.5, 0), (1, 0), (1, 1), (0, 1)]
    lines = {
        "face": outline[:2],
        "ligament": outline[1:3],
        "side": outline[2:4],
        "end": outline[3:],
    }
    factors = []
    for size in 0.6, 0.15:
        domain = meshes.polygons({"plate": [outline]}, size, lines)
        u, v, _ = arguments(domain.mesh, shape=(2,))
        a = inner(plane_stress(u), grad(v)) * dx
        bcs = [
            hf.Dirichlet(0, domain.facets("ligament"), 1),
            hf.Dirichlet(0, side(domain.mesh, 0, 0), 0),
        ]
        goals = {"K": hf.Intensity((0.5, 0))}
        wedged = hf.Problem(a, None, bcs, point_loads=[hf.PointLoad((0.3, 0), (0, 1))])
        factors.append(hf.solve(wedged, goals=goals, tol=1e-5).goals["K"].value[0])
    assert np.isclose(*factors, rtol=2e-5)
    loads = [v[1] * domain.ds("end"), v[1] * domain.ds("face"), v[0] * domain.ds("side")]
    cases = hf.solve(hf.Problem(a, loads, bcs), goals=goals, tol=1e-7)
    expected = hf.gallery.get("central-crack").references["K"]
    for case, share in zip(cases, [1, 1, 0], strict=True):
        assert_met(case, {"K": share * expected}, 1e-8)


def test_a_peak_in_one_material():
    domain = hf.gallery.split_square()
    u, v, _ = arguments(domain.mesh)
    a = laplace(u, v) * domain.dx("left") + 3 * laplace(u, v) * domain.dx("right")
    bcs = [hf.Dirichlet(value, side(domain.mesh, 0, value)) for value in (0, 1)]
    goals = {name: hf.Peak(steepness, cells=domain.cells(name)) for name in ("left", "right")}
    assert_met(
        hf.solve(hf.Problem(a, None, bcs), goals=goals, tol=1e-6),
        {"left": 1.5, "right": 0.5},
        1e-11,
    )


def slit_square(angle):
    """Return the square (−1, 1)², cut from its centre to its left side, and turned."""
    x = np.array([[0, 0], [-1, 0], [-1, -1], [1, -1], [1, 0], [1, 1], [-1, 1], [-1, 0]], float)
    x = x @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    cells = np.array([[0, n, n + 1] for n in range(1, 7)])
    own = slice(None if WORLD.rank == 0 else 0)
    return compat.create_mesh(WORLD, cells[own], x[own], square(1).basix_cell())


@pytest.mark.ranks
@pytest.mark.parametrize("orthotropic", [False, True])
def test_the_factors_of_an_inclined_crack(orthotropic):
    """Lekhnitskii's field of a crack is held on the outer sides, with a thermal strain on top."""
    angle = 0.4
    mesh = slit_square(angle)
    u, v, _ = arguments(mesh, shape=(2,))
    rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    turn = ufl.as_matrix(rotation.tolist())
    # The compliance, in the crack's axes, has the roots i β of its characteristic equation.
    betas = np.array([2.5, 0.6] if orthotropic else [1 + 1e-4, 1 - 1e-4])
    s11, s12, s22 = 1.0, -0.3, float(betas.prod() ** 2)
    stiffness = np.linalg.inv([[s11, s12, 0], [s12, s22, 0], [0, 0, betas @ betas - 2 * s12]])

    def strain(w):
        e = turn * ufl.sym(grad(w)) * turn.T
        return ufl.as_vector([e[0, 0], e[1, 1], 2 * e[0, 1]])

    def field(sign, points):
        along, across = rotation @ points[:2]
        mu = 1j * betas
        roots = np.sqrt(along + mu[:, None] * sign * (np.abs(across) + 1e-300))
        weights = np.array([-mu[1] * 2.0 - 0.5, mu[0] * 2.0 + 0.5]) / (mu[0] - mu[1])
        local = np.array([s11 * mu**2 + s12, s12 * mu + s22 / mu]) * weights @ roots
        return rotation.T @ (np.sqrt(2 / np.pi) * local.real) + 0.7 * points[:2]

    # The two ends of the cut lie on each other, so each half of the outline has its own data.
    halves = [
        dmesh.locate_entities_boundary(
            mesh,
            1,
            lambda x, s=sign: (np.hypot(x[0], x[1]) > 0.5) & (s * rotation[1] @ x[:2] > -1e-9),
        )
        for sign in (1, -1)
    ]
    law = ufl.as_matrix(stiffness.tolist())
    a = ufl.dot(law * strain(u), strain(v)) * dx
    thermal = ufl.dot(law * ufl.as_vector([0.7, 0.7, 0]), strain(v)) * dx

    bcs = [hf.Dirichlet(partial(field, s), own) for s, own in zip((1, -1), halves, strict=True)]
    problem = hf.Problem(a, thermal, bcs)
    solution = hf.solve(problem, goals={"K": hf.Intensity((0, 0))}, tol=1e-7)
    assert_met(solution, {"K": [2.0, 0.5]}, 1e-8)


def test_the_factor_of_a_scalar_crack():
    """Motz's problem has u = 401.1624537452 √r cos(θ / 2) + … on the side that is not held."""
    mesh = dmesh.create_rectangle(WORLD, [[-1, 0], [1, 1]], [4, 2])
    u, v, _ = arguments(mesh)
    held = dmesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] < 1e-9) & (x[0] < 1e-9))
    bcs = [hf.Dirichlet(0, held), hf.Dirichlet(500, side(mesh, 0, 1))]
    goals = {"K": hf.Intensity((0, 0))}
    problem = hf.Problem(laplace(u, v) * dx, None, bcs)
    true = -401.1624537452 * np.sqrt(np.pi / 2)
    assert_met(hf.solve(problem, goals=goals, tol=1e-9), {"K": true})
    # The last digits are lost to rounding, and the error owns up to that.
    with pytest.warns(hf.ConvergenceWarning, match="Rounding"):
        finest = hf.solve(problem, goals=goals, tol=1e-12).goals["K"]
    assert abs(finest.value - true) < finest.error < 1e-10 * abs(true)


def test_goals_of_a_solution_whose_level_is_free():
    mesh = square(3)
    u, v, x = arguments(mesh)
    load = 4 * np.pi**2 * ufl.sin(2 * np.pi * x[0]) * v * dx
    problem = hf.Problem(laplace(u, v) * dx, load, periodic(mesh, [0]))
    goals = {"value": hf.PointValue((0.1, 0.2)), "top": hf.Peak()}
    assert_met(
        hf.solve(problem, goals=goals, tol=1e-7), {"value": np.sin(0.2 * np.pi), "top": 1}, 1e-9
    )


def test_a_stress_on_the_axis_of_a_sphere(folder):
    """The hoop strain u / r has no value on the axis, where curved cells leave r = 1e-17."""
    script = (
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 1};'
        "Rectangle(3) = {0, 0, 0, 2, 2}; BooleanIntersection(4) = {Surface{1}; Delete;}"
        "{Surface{3}; Delete;}; BooleanDifference{Surface{4}; Delete;}{Surface{2}; Delete;}"
    )
    part = drawn(folder, script, exact=True)
    u, v, x = arguments(part.mesh, shape=(2,))

    def strain(w):
        e = ufl.sym(grad(w))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, w[0] / x[0]]])

    def stress(w):
        return strain(w) + 0.75 * ufl.tr(strain(w)) * ufl.Identity(3)

    def hoop(w):
        return stress(w)[2, 2]

    load = -ufl.dot(ufl.FacetNormal(part.mesh), v) * x[0] * part.ds(part.pick((0.7, 0.7)))
    bcs = [hf.Dirichlet(0, side(part.mesh, axis, 0), axis) for axis in range(2)]
    problem = hf.Problem(inner(stress(u), strain(v)) * x[0] * dx, load, bcs)
    goals = {"pole": hf.PointValue((0, 1), hoop), "peak": hf.Peak(hoop)}
    solution = hf.solve(problem, goals=goals, tol=1e-5)
    unit = 1 / (1.5**3 - 1)
    assert_met(solution, dict.fromkeys(goals, unit * (1 + 1.5**3 / 2)), 1e-6)

    def guarded(w):
        return ufl.conditional(x[0] > 1e-9, w[0] / x[0], w[0].dx(0))

    distances, values = along_line(solution._result, (0, 1), (0, 1.5), hoop)
    np.testing.assert_allclose(
        values[:, 0], unit * (1 + (1.5 / (1 + distances)) ** 3 / 2), rtol=1e-3
    )
    strains = along_line(solution._result, (0, 1), (0, 1.5), guarded)[1]
    slopes = solution.gradient(np.outer(1 + distances, [0, 1]))[:, 0, 0]
    np.testing.assert_allclose(strains[:, 0], slopes, rtol=1e-3)


@pytest.mark.ranks
def test_goals_are_shown_saved_and_resumed(folder, capsys):
    problem = hf.gallery.get("L").problem
    odd = 'npy $x$ _"ü"'
    goals = {
        odd: hf.Integral(),
        "npy": hf.PointValue((-0.5, 0.5), grad),
        "peak": hf.Peak(steepness),
    }
    options = {"goals": goals, "tol": 1e-7, "checkpoint": folder / "state"}
    with (
        pytest.warns(UserWarning, match="infinite"),
        pytest.warns(hf.ConvergenceWarning, match="of .*npy"),
    ):
        first = hf.solve(problem, max_steps=1, progress=True, **options)
    assert WORLD.rank or f"{odd} 0.21" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="infinite"):
        solution = hf.solve(problem, **options)
    assert solution.converged and solution.history[:2] == first.history
    assert f"{odd}  0.2140758" in str(solution)
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(problem, **options | {"goals": {"other": hf.Integral()}})

    solution.save(folder / "goals.hfe")
    loaded = hf.load(folder / "goals.hfe")
    assert str(loaded) == str(solution) and loaded.history == solution.history
    for name, goal in solution.goals.items():
        np.testing.assert_equal(vars(loaded.goals[name]), vars(goal))
    loaded.plot_convergence(folder / "convergence.png")
    assert (folder / "convergence.png").stat().st_size > 10_000
    squares = WORLD.allreduce(np.square(solution._result.indicators).sum())
    assert np.isclose(squares, solution.estimate**2, rtol=1e-9, atol=0)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ([hf.Peak()], "must be a dict"),
        ({1: hf.Peak()}, "must be a string"),
        ({"a": lambda u: u}, "'a' must be an hf.Integral"),
        ({"a": hf.PointValue((2, 2))}, "'a': the point .* is outside"),
        ({"a": hf.PointValue([(0.1, 0.1), (0.2, 0.2)])}, "one point"),
        ({"a": hf.Peak(grad)}, "needs a scalar"),
        ({"a": hf.Peak(np.array([1, 2]))}, "expected a function of u"),
        ({"a": hf.Peak(lambda u: u * dx)}, "without a measure"),
        ({"a": hf.Integral(lambda u: None)}, "must return a UFL"),
        ({"a": hf.Peak(cells=[])}, "no cells"),
        ({"a": hf.Peak(None, [])}, "no facets"),
        ({"a": hf.Integral(grad)}, "needs a scalar"),
        ({"a": hf.Integral(lambda u: u.dx(0).dx(0))}, "second derivative"),
        ({"a": hf.PointValue((0.5, 0.5), lambda u: ufl.sqrt(-u))}, "'a': its expression is NaN"),
        ({"a": hf.Peak(lambda u: ufl.sqrt(-1 - u))}, "'a': its expression is NaN"),
        ({"a": hf.Reaction(component=1)}, "component 1"),
        ({"a": hf.Intensity((0.3, 0.3))}, "must be a vertex"),
        ({"a": hf.Intensity((0.5, 0.5))}, "no crack tip.*360"),
        ({"a": hf.Intensity((0, 0))}, "no crack tip.*90"),
    ],
)
def test_a_bad_goal_is_refused(goals, message):
    with pytest.raises(hf.InputError, match=message):
        hf.solve(unit_load(square(2)), goals=goals, tol=1e-2)


def test_a_spike_at_a_negative_weight_of_the_rule_adds_to_the_error():
    """In P2, a tetrahedron's rule has a negative weight at its centroid."""
    mesh = box(3, 3, 3)
    u, v, x = arguments(mesh, 2)
    (centre,) = dmesh.compute_midpoints(mesh, 3, np.array([80], dtype=np.int32))
    spike = ufl.exp(-1e4 * sum((x[i] - centre[i]) ** 2 for i in range(3)))
    problem = hf.Problem(laplace(u, v) * dx, (1 + 1e3 * spike) * v * dx, [hf.Dirichlet(0)])
    heat = unfinished(problem, goals={"heat": hf.Integral()}, max_time=0).goals["heat"]
    # The spike adds its integral times the solution for a unit load, which is below 0.06.
    assert abs(heat.value - 0.0201685) < 3 * heat.error + 0.06 * 1e3 * (np.pi / 1e4) ** 1.5


def test_a_resumed_solve_plans_for_its_goals(tmp_path, monkeypatch):
    problem = hf.gallery.get("L").problem
    options = {"goals": {"value": hf.PointValue((-0.5, 0.5))}, "checkpoint": tmp_path / "state"}
    unfinished(problem, tol=1e-3, max_time=0, **options)
    plans = []
    plan_for = tasks.plan_for
    monkeypatch.setattr(tasks, "plan_for", lambda *own: plans.append(plan_for(*own)) or plans[-1])
    hf.solve(problem, tol=1e-3, **options)
    assert plans and all(plan.of_rich for plan in plans)


def test_an_integrand_that_has_no_value_right_at_a_singularity_still_has_its_integral():
    """So it is with the stress of rubber, whose law fails where the strain has no bound."""
    problem = hf.gallery.get("L").problem

    def energy(u):
        square = ufl.inner(ufl.grad(u), ufl.grad(u))
        return (square + 1e-30 * ufl.ln(1e4 - square)) * ufl.dx

    found = hf.solve(problem, goals={"energy": hf.Integral(energy)}, tol=1e-7).goals["energy"]
    assert abs(found.value - hf.gallery.get("L").compliance) < found.error < 1e-7
