"""The hp solver in 3D: its accuracy, and its files."""

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from helpers import box, l_prism, side, solid, unfinished

import hybridfe as hf
from hybridfe.gallery import everyday
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.errors import energy_error
from hybridfe.hp.discrete import newton
from hybridfe.mesh import compat


def assert_estimate_holds(case, solution):
    assert solution.converged
    assert 0.3 < energy_error(case, solution) / solution.estimate < 2


@pytest.mark.parametrize("degree", [1, 2])
def test_the_first_step_is_the_solution_of_dolfinx(degree):
    mesh = box(2, 2, 3)
    u, v, (x, y, z) = arguments(mesh, degree)
    a = ((2 + x * z) * laplace(u, v) + u.dx(1) * v) * ufl.dx + 3 * u * v * ufl.ds
    load = x * v * ufl.dx + y * v * ufl.ds
    space = u.ufl_function_space()
    bcs = [fem.dirichletbc(0.5, fem.locate_dofs_topological(space, 2, side(mesh, 0, 0)), space)]
    theirs = compat.linear_problem(a, load, bcs, {"pc_type": "lu"}).solve()
    first = []
    unfinished(hf.Problem(a, load, bcs), tol=1e-12, max_time=0, callback=first.append)
    assert first[0].parameters == 0
    np.testing.assert_allclose(first[0].compensator.x.array, theirs.x.array, atol=1e-11)


@pytest.fixture(scope="module")
def cube():
    case = everyday.unit_cube()
    return case, hf.solve(case.problem, tol=5e-4, max_time=None)


def test_a_plain_cube_reaches_its_compliance(cube):
    assert_estimate_holds(*cube)
    assert "marked vertices: 8" in str(cube[1])
    assert np.abs(cube[1]([[0, 0, 0], [0.3, 0, 0], [0.4, 0.2, 1]])).max() < 1e-14


def test_ficheras_corner_reaches_its_compliance():
    case = everyday.fichera_corner()
    assert_estimate_holds(case, hf.solve(case.problem, tol=2e-2, max_time=None))


def test_singular_dirichlet_data_on_a_reentrant_edge():
    def exact(x):
        angle = ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * ufl.pi / 4
        return (x[0] ** 2 + x[1] ** 2) ** (1 / 3) * ufl.cos(2 * angle / 3 - 1) * (1 + x[2])

    mesh = l_prism()
    u, v, x = arguments(mesh)
    case = hf.gallery.Case(
        hf.Problem(laplace(u, v) * ufl.dx, None, [hf.Dirichlet(exact(x))]), exact(x)
    )
    solution = hf.solve(case.problem, tol=2e-3, max_time=None)
    assert_estimate_holds(case, solution)
    assert np.isfinite(solution.gradient([[0, 0, 0.3], [0, 0, 0]])).all()


def test_a_faceted_surface_gets_no_marks_for_a_few_digits():
    mesh = solid(lambda occ: occ.addSphere(0, 0, 0, 1), 0.5, order=2)
    u, v, _ = arguments(mesh)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)]), tol=2e-2)
    assert "marked edges: 0" in str(solution)
    assert solution([[0, 0, 0]]) == pytest.approx(1 / 6, rel=2e-3)


def test_warped_hexahedra_with_rollers():
    mesh = box(2, 2, 1, kind="hexahedron")
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x.prod(axis=1)
    u, v, x = arguments(mesh, shape=(3,))
    exact = ufl.as_vector([x[0] * ufl.cos(x[1]), x[1] ** 3, ufl.sin(x[2]) * ufl.cos(x[0])])
    stress = everyday.isotropic_stress(exact, 1, 0.3)
    a = ufl.inner(everyday.isotropic_stress(u, 1, 0.3), ufl.grad(v)) * ufl.dx
    load = (
        ufl.dot(stress * ufl.FacetNormal(mesh), v) * ufl.ds - ufl.dot(ufl.div(stress), v) * ufl.dx
    )
    rollers = [hf.Dirichlet(0, side(mesh, axis, 0), component=axis) for axis in range(3)]
    assert hf.solve(hf.Problem(a, load, rollers), tol=1e-3).errors(exact).h1 < 1e-3


def test_a_neo_hookean_beam_bends_alike_on_a_coarse_mesh():
    case = everyday.rubber_beam((5, 1, 1))
    solution = hf.solve(case.problem, tol=1e-2, max_time=None)
    assert solution._function.local.space.bounded
    assert solution._function.local.space.corners.sum() >= 4
    assert solution([[1, 0.1, 0.1]])[0, 2] == pytest.approx(-0.1983, abs=1e-4)


def test_a_steep_nonlinearity_falls_back_on_exact_tangents(monkeypatch):
    monkeypatch.setattr(newton, "FEW_POINTS", 0)
    mesh = box(1, 1, 2)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(mesh)
    exact = x[0] + x[1] * x[2]
    load = -ufl.div(ufl.exp(2 * exact) * ufl.grad(exact))
    residual = (ufl.exp(2 * u) * laplace(u, v) - load * v) * ufl.dx
    solution = hf.solve(hf.NonlinearProblem(residual, u, [hf.Dirichlet(exact)]), tol=1e-3)
    assert solution.errors(exact).h1 < 1e-3


def test_pure_neumann_data():
    mesh = box(1, 1, 1)
    u, v, x = arguments(mesh)
    solution = hf.solve(hf.Problem(laplace(u, v) * ufl.dx, (x[0] - 0.5) * v * ufl.dx), tol=1e-8)
    assert solution([[1, 0.3, 0.2]]) == pytest.approx(1 / 24, rel=1e-7)


def test_a_saved_solid_opens_whole(cube, tmp_path):
    points = np.random.default_rng(0).random((50, 3)) ** 4
    cube[1].save(tmp_path / "cube.hfe")
    loaded = hf.load(tmp_path / "cube.hfe")
    np.testing.assert_allclose(loaded(points), cube[1](points), atol=1e-15)
    assert str(loaded) == str(cube[1])


def test_pieces_hold_derived_fields_under_any_name(cube, tmp_path):
    name = 'flux <"&"> é'
    cube[1].write(tmp_path / "a & b.pvtu", refine=2, fields={name: lambda u: -3 * ufl.grad(u)})
    grid = pyvista.read(tmp_path / "a & b.pvtu")
    np.testing.assert_allclose(grid[name], -3 * grid["gradient"])
    on_edges = (np.abs(np.abs(grid.points - 0.5) - 0.5) < 1e-12).sum(axis=1) > 1
    assert grid["marked"].any() and on_edges[grid["marked"] > 0].all()
    for fields in {"u": lambda u: u}, {"f": 1.0}, {"f": lambda u: ufl.div(ufl.grad(u))}:
        with pytest.raises(hf.InputError, match="field"):
            cube[1].write(tmp_path / "cube.vtu", fields=fields)


def test_the_first_step_on_hexahedra_is_no_stiffer_than_they_are():
    problem = everyday.beam((10, 2, 2)).problem
    ours, theirs = unfinished(problem, max_time=0), unfinished(problem, max_steps=0)
    gain = ours.integrate(lambda u: u[2]) / theirs.integrate(lambda u: u[2])
    assert len(ours.history) == 1 and 1 < gain < 1.2
