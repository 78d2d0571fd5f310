"""Problems on which a coarse space, an unfinished solve or a user's slip once misled the solver."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, prefer, python, side, square, unfinished, unit_load
from ufl import dx, grad, inner, pi, sin

import hybridfe as hf
from hybridfe.fe.factorization import factorize
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.linalg.eigen import lanczos
from hybridfe.runtime.parallel import Halo


@pytest.mark.ranks
def test_a_positive_constant_comes_back_from_zero():
    u, v, x = arguments(mesh := square(4))
    rate = fem.Constant(mesh, 3.0)
    points = np.random.default_rng(0).random((5, 2))
    data = hf.Observations(points, np.sin(np.pi * points).prod(axis=1))
    a = (laplace(u, v) + rate * u * v) * dx
    L = (2 * pi**2 + 1) * sin(pi * x[0]) * sin(pi * x[1]) * v * dx
    problem = hf.Problem(a, L, [hf.Dirichlet(0)], observations=data, unknowns=[rate])
    assert hf.solve(problem, tol=1e-4).constants == pytest.approx([1], abs=1e-2)


@pytest.mark.ranks
def test_an_unknown_dirichlet_value():
    u, v, x = arguments(mesh := square(2))
    height = fem.Constant(mesh, 1.0)
    points = np.random.default_rng(0).random((4, 2))
    data = hf.Observations(points, 3 * np.exp(points[:, 0]))
    bcs = [hf.Dirichlet(height * ufl.exp(x[0]))]
    problem = hf.Problem(
        (laplace(u, v) + u * v) * dx, None, bcs, observations=data, unknowns=[height]
    )
    assert hf.solve(problem, tol=1e-6).constants == pytest.approx([3], rel=1e-6)


def test_newtons_method_keeps_a_good_guess_and_starts_from_zero():
    _, v, _ = arguments(mesh := square(4))
    u = fem.Function(v.ufl_function_space())
    far = ufl.ds(1, domain=mesh, subdomain_data=dmesh.meshtags(mesh, 1, side(mesh, 0, 1), 1))
    F = laplace(u, v) * dx + 3 * u**2 * v * far
    found = hf.solve(hf.NonlinearProblem(F, u, [hf.Dirichlet(1, side(mesh, 0, 0))]), tol=1e-7)
    assert found([1, 0.5]) == pytest.approx(2 / (1 + 13**0.5))
    u.interpolate(lambda x: 0.14 * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    F = (laplace(u, v) - 22 * u * (1 - u) * v) * dx
    found = hf.solve(hf.NonlinearProblem(F, u, [hf.Dirichlet(0)]), tol=1e-3)
    assert found([0.5, 0.5]) == pytest.approx(0.14, abs=5e-3)


def test_a_narrow_spot_in_dirichlet_data_is_read():
    u, v, x = arguments(square(1))
    spot = ufl.exp(-((x[0] - 0.413) ** 2 + (x[1] - 1) ** 2) / 0.02**2)
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(x[1] + spot)]), tol=1e-2)
    assert solution([0.413, 1]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("centre", [(0.413, 0.27), (0.8, 0.58)])
def test_a_narrow_spot_on_the_face_of_a_solid_is_read(centre):
    u, v, x = arguments(box(1, 1, 1))
    point = ufl.as_vector([*centre, 1])
    spot = ufl.exp(-inner(x - point, x - point) / 0.02**2)
    problem = hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(x[2] + spot)])
    # The spot's own energy norm is about 0.2, and that of z is 1.
    assert unfinished(problem, tol=1e-2, max_time=0).estimate > 0.03


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("load", "added", "stated", "converges"),
    [(1, 0, 0, False), (0, 0, 0, True), (0, 1e-2, 1e-2, True), (0, 1e-2, 1e-3, False)],
)
def test_constants_that_miss_their_data_have_not_converged(load, added, stated, converges):
    u, v, x = arguments(mesh := square(2))
    k = fem.Constant(mesh, 1.0)
    random = np.random.default_rng(0)
    points = random.random((20, 2))
    values = points[:, 0] * (1 - points[:, 0]) + random.normal(0, added, 20)
    data = hf.Observations(points, values, noise=stated)
    bcs = [hf.Dirichlet(0, side(mesh, 0, end)) for end in (0, 1)]
    forms = k * laplace(u, v) * dx, (4 + 4 * load * x[1]) * v * dx
    fit = unfinished(hf.Problem(*forms, bcs, observations=data, unknowns=[k]), tol=1e-4)
    assert fit.estimate < 1e-4 and fit.converged == converges
    assert converges or "has not matched the observations" in str(fit)


@pytest.mark.parametrize(("readings", "converges"), [([291.0], False), ([295.0, 295.001], True)])
def test_sensors_that_read_alike_are_judged_by_the_solution(readings, converges):
    u, v, _ = arguments(mesh := dmesh.create_unit_interval(WORLD, 4))
    k = fem.Constant(mesh, 1.0)
    data = hf.Observations([[0.25], [0.75]][: len(readings)], readings)
    forms = k * laplace(u, v) * dx, 100 * v * dx
    problem = hf.Problem(*forms, [hf.Dirichlet(293.0)], observations=data, unknowns=[k])
    assert unfinished(problem, tol=1e-6).converged == converges


def test_a_second_interrupt_inside_slepc_returns_the_modes(monkeypatch):
    u, v, _ = arguments(square(6))
    problem = hf.EigenProblem(laplace(u, v) * dx, u * v * dx, [hf.Dirichlet(0)], count=2)
    mapped = lanczos._Run._mapped
    calls = itertools.count()

    def interrupted(*given):
        if next(calls) == 20:  # the earlier calls are outside SLEPc
            raise KeyboardInterrupt
        return mapped(*given)

    modes = unfinished(
        problem, callback=lambda _: monkeypatch.setattr(lanczos._Run, "_mapped", interrupted)
    )
    assert modes.reason == "interrupted"
    assert modes.values == pytest.approx(np.pi**2 * np.array([2, 5]), rel=0.2)


@pytest.mark.ranks
def test_all_negative_pivots_are_counted():
    """On several ranks, MUMPS would leave out those of the last and largest front."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(32, 32))
    shift = 3.01
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()
    matrix = (matrix - shift * scipy.sparse.eye_array(32**3)).tocsr()
    values = np.linalg.eigvalsh(line.toarray())
    below = int((values + values[:, None] + values[:, None, None] < shift).sum())
    # Rank 0 holds the whole matrix, and MUMPS shares out the work.
    owned = matrix.shape[0] * (WORLD.rank == 0)
    halo = Halo(WORLD, owned, np.zeros(0, dtype=np.int64))
    factors = factorize(halo, matrix[:owned, :owned], {}, {"pc_type": "cholesky"})
    assert factors.negative_pivots() == below


def test_the_iterative_solver_is_honest_near_a_resonance(monkeypatch):
    prefer(monkeypatch, 0)
    u, v, _ = arguments(square(12), 2)
    square_of_k = 18 * np.pi**2 * (1 - 1e-3)
    a = (laplace(u, v) - square_of_k * u * v) * dx
    solution = hf.solve(hf.Problem(a, v * dx, [hf.Dirichlet(0)]), tol=1e-2)
    i, j = np.meshgrid(*[np.arange(1.0, 801, 2)] * 2)
    values = np.pi**2 * (i**2 + j**2)
    energy = (values * (8 / (np.pi**2 * i * j) / (values - square_of_k)) ** 2).sum()
    found = solution.integrate(lambda u: inner(grad(u), grad(u)))
    assert abs(np.sqrt(found / energy) - 1) < 3 * solution.estimate


@pytest.mark.ranks
def test_loads_that_cancel_and_a_zero_traction(monkeypatch):
    u, v, _ = arguments(mesh := square(4), shape=(2,))
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    heated = hf.solve(hf.Problem(a, 1e-3 * ufl.div(v) * dx, [hf.Dirichlet(0)]), tol=1e-6)
    assert heated.converged and np.abs(heated([0.3, 0.3])).max() < 1e-15
    prefer(monkeypatch, 0)
    L = -v[1] * dx + ufl.dot(fem.Constant(mesh, (0.0, 0.0)), v) * ufl.ds
    assert hf.solve(hf.Problem(a, L, [hf.Dirichlet(0, side(mesh, 1, 0))]), tol=1e-4).converged


@pytest.mark.ranks
def test_eigenvalues_with_delayed_pivots_or_with_the_users_options():
    u, v, x = arguments(square(8))
    forms = laplace(u, v) * dx, u * v * dx
    near = hf.solve(hf.EigenProblem(*forms, [hf.Dirichlet(0)], near=512.0), tol=1e-2)
    assert near.values == pytest.approx([52 * np.pi**2], rel=1e-3)
    well = ufl.conditional(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 1 / 8, 400, 0)
    forms = forms[0] - well * u * v * dx, forms[1], [hf.Dirichlet(0)]
    problems = (hf.EigenProblem(*forms, petsc_options=own) for own in (None, {"pc_type": "lu"}))
    plain, given = (hf.solve(problem, tol=1e-2).values for problem in problems)
    assert plain < 0 and given == pytest.approx(plain)


@pytest.mark.ranks
def test_a_line_support_is_named_and_carries_its_load():
    u, v, _ = arguments(mesh := box(2, 2, 2))
    space = u.ufl_function_space()
    line = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] + x[1], 0))
    problem = hf.Problem(laplace(u, v) * dx, v * dx, [fem.dirichletbc(0.0, line, space)])
    with pytest.warns(hf.ConvergenceWarning, match="only a point or a line"):
        solution = hf.solve(problem, tol=1e-3, max_steps=1)
    assert solution.mesh is mesh and solution.reaction() == pytest.approx(-1, rel=1e-2)


@pytest.mark.ranks
def test_an_infinite_reaction_is_refused():
    u, v, _ = arguments(mesh := square(4))
    bcs = [hf.Dirichlet(0), hf.Dirichlet(1, side(mesh, 1, 1))]
    solution = hf.solve(hf.Problem(laplace(u, v) * dx, None, bcs), tol=1e-5)
    assert solution.reaction(side(mesh, 1, 0)) == pytest.approx(-np.log(2) / np.pi, rel=1e-4)
    with pytest.raises(hf.InputError, match="is infinite"):
        solution.reaction(side(mesh, 1, 1))


def test_forms_must_be_linear_and_a_maximum_drops_nan():
    u, v, x = arguments(square(4))
    a = laplace(u, v) * dx
    for forms in (
        (a + (u - 2) * v * ufl.ds, None),
        ((1 + u) * laplace(u, v) * dx, None),
        (a, v * v * dx),
    ):
        with pytest.raises(hf.InputError, match="not linear"):
            hf.Problem(*forms)
    root = ufl.sqrt(0.5 - x[0])
    loads = ufl.conditional(x[0] < 0.5, root, 0), ufl.max_value(root, 0)
    first, second = (
        hf.solve(hf.Problem(a, f * v * dx, [hf.Dirichlet(0)]), tol=1e-2) for f in loads
    )
    assert second.integrate() == pytest.approx(first.integrate(), rel=1e-3)


@pytest.mark.ranks
def test_a_solution_stays_when_its_mesh_is_moved(folder):
    solution = hf.solve(unit_load(), tol=1e-4)
    before = solution([0.26, 0.4])
    solution.mesh.geometry.x[:, 0] += 5
    solution.save(folder / "u.hfe")
    assert solution([0.26, 0.4]) == before == pytest.approx(hf.load(folder / "u.hfe")([0.26, 0.4]))
    assert solution.mesh.geometry.x[:, 0].min() >= 5


def test_absurd_sizes_are_refused(tmp_path):
    u, v, _ = arguments(mesh := square(2))
    forms = laplace(u, v) * dx, u * v * dx
    for word, work in {
        "Network": lambda: hf.Field(mesh, hf.Network((10**7,) * 3)),
        "tests": lambda: hf.solve(unit_load(), tests=hf.RandomHats(10**11)),
        "modes": lambda: hf.solve(hf.EigenProblem(*forms, count=10**7)),
        "refine": lambda: unfinished(unit_load(), tol=1).write(tmp_path / "u.vtu", refine=10**6),
    }.items():
        with pytest.raises(hf.InputError, match=f"{word}.*memory"):
            work()


def test_an_error_on_one_rank_ends_the_job():
    assert WORLD.size == 1
    script = "import hybridfe; from mpi4py.MPI import COMM_WORLD as W; 1 / W.rank; W.barrier()"
    assert "ZeroDivisionError" in python("-c", script, ranks=2, code=1)


def test_a_fit_whose_jacobian_exceeds_the_memory_is_refused():
    u, v, _ = arguments(mesh := square(2))
    field = hf.Field(mesh, hf.Network((64, 64)))
    data = hf.Observations(np.random.default_rng(0).random((3000, 2)), np.zeros(3000))
    a = ufl.exp(field.expression) * laplace(u, v) * dx
    problem = hf.Problem(a, v * dx, [hf.Dirichlet(0)], observations=data, unknowns=[field])
    with pytest.raises(hf.InputError, match="3000 observations.*memory"):
        hf.solve(problem, max_memory=3e8)


def test_the_hydrogen_levels_in_a_wide_box():
    u, v, (r,) = arguments(dmesh.create_interval(WORLD, 20, [0.0, 2000.0]))
    a = (laplace(u, v) / 2 - u * v / r) * dx
    modes = hf.solve(hf.EigenProblem(a, u * v * dx, [hf.Dirichlet(0)], count=2), tol=1e-4)
    assert modes.converged and modes.values == pytest.approx([-1 / 2, -1 / 8], rel=1e-6)
