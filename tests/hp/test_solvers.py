"""The iterative solver against the direct one, and the limits on memory."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import ufl
from dolfinx import mesh as dmesh
from helpers import CPU, WORLD, discretized, prefer, square, static, unfinished

import hybridfe as hf
from hybridfe.forms.pointwise import applied
from hybridfe.gallery import everyday
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.errors import energy_error
from hybridfe.hp.adaptation.tasks import Budget, choose_task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.linalg import iterative
from hybridfe.hp.linalg.products import LeafMatrices
from hybridfe.hp.linalg.smoother import block_diagonal
from hybridfe.hp.linalg.system import Batch
from hybridfe.hp.spaces.basis import PROBE, basis_for
from hybridfe.hp.spaces.element import element_for
from hybridfe.mesh.geometry import Metric
from hybridfe.models.powers import powers_for


def first_task(problem):
    analysis = static(problem)
    budget = Budget(analysis.problem, analysis.pricing, np.inf, np.inf)
    space = analysis.first_space(problem.space.ufl_element().degree)
    return analysis, budget, budget.first_task(space, 1e-9)


def solve_with(analysis, task, low):
    return analysis.solve(replace(task, cost=replace(task.cost, low=low)), None, Watch(bool))


def advection():
    u, v, x = arguments(square(4))
    a = ((1 + x[0]) * laplace(u, v) + 5 * u.dx(0) * v) * ufl.dx
    return hf.Problem(a, v * ufl.dx, [hf.Dirichlet(300 + x[1] ** 2)])


def helmholtz():
    u, v, _ = arguments(square(4))
    load = hf.PointLoad((0.3, 0.4), 1)
    return hf.Problem(
        (laplace(u, v) - 30 * u * v) * ufl.dx, None, [hf.Dirichlet(0)], point_loads=[load]
    )


@pytest.mark.parametrize(
    "make",
    [advection, helmholtz, lambda: everyday.cook().problem, lambda: everyday.fins(2).problem],
)
def test_both_solvers_agree_on_one_space(make):
    analysis, budget, task = first_task(make())
    task = choose_task(solve_with(analysis, task, task.cost.low), 1e-9, budget)
    task = budget.task(task.space, goal=1e-7)
    direct, iterated = (solve_with(analysis, task, low) for low in (None, 1))
    assert iterated.iterations > 10 and not direct.iterations
    assert iterated.estimate.total == pytest.approx(direct.estimate.total, rel=0.2)
    for near, exact in zip(iterated.function.pieces, direct.function.pieces, strict=True):
        np.testing.assert_allclose(near.coefficients, exact.coefficients, rtol=1e-6, atol=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize("tuning", [None, iterative.Tuning(1, True, 0.0)])
def test_an_operator_solves_for_many_loads_and_for_their_adjoints(tuning):
    discrete = discretized(advection(), 3)
    form = discrete.problem.form
    operator = discrete.operator(discrete.equations(form), SolverSettings(tuning, reusable=True))
    random = np.random.default_rng(WORLD.rank)
    shapes = [(len(block.leaves), block.basis.size, 1, 3) for block in discrete.blocks]
    f, g = ([torch.tensor(random.normal(size=shape)) for shape in shapes] for _ in range(2))

    def products(loads, functions):
        pairs = zip(loads, functions, strict=True)
        return WORLD.allreduce(sum(a.flatten(0, 2).T @ b.flatten(0, 2) for a, b in pairs).numpy())

    u = operator.solve(f)
    z = operator.solve(g, adjoint=True)
    np.testing.assert_allclose(products(g, u), products(f, z).T, rtol=1e-6)
    assert not np.allclose(products(g, u), products(f, operator.solve(g)).T, rtol=1e-3)
    # With the solutions as test functions, a(u, z) = f(z).
    images = [
        torch.stack([b.tested(applied(e.tangent, b.jets(w))) for w in own.unbind(3)], dim=3)
        for b, e, own in zip(discrete.blocks, operator.equations, u, strict=True)
    ]
    np.testing.assert_allclose(products(images, z), products(f, z), rtol=1e-6)


def test_iterations_do_not_grow_with_the_mesh():
    counts = []
    for size in (8, 40):
        u, v, _ = arguments(square(size), 3)
        problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        analysis, _, task = first_task(problem)
        counts.append(solve_with(analysis, task, low=1).iterations)
    assert 20 < counts[1] <= counts[0] + 5


def test_a_fine_mesh_keeps_low_degrees():
    case = everyday.l_shape(0.04)
    solution = hf.solve(case.problem, tol=1e-4, max_time=None)
    assert np.median(solution._function.local.space.degrees) <= 3
    assert 0.5 < energy_error(case, solution) / solution.estimate < 2


def test_a_failed_iteration_gives_way_to_factors(monkeypatch):
    prefer(monkeypatch, 0)
    monkeypatch.setattr(iterative, "PATIENCE", (1, 1))
    case = everyday.l_shape()
    assert energy_error(case, hf.solve(case.problem, tol=1e-4)) < 1e-4
    u, v, _ = arguments(dmesh.create_unit_cube(WORLD, 2, 2, 2))
    problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
    with pytest.warns(hf.ConvergenceWarning, match="iterative solver did not converge"):
        assert hf.solve(problem, tol=0.9).reason == "stalled"


def test_a_solid_stops_for_memory_with_its_best_solution():
    solution = unfinished(everyday.fichera_corner().problem, tol=1e-6, max_memory=1.2e8)
    assert solution.reason == "memory" and solution.estimate < 0.1


def test_a_rank_may_have_no_blocks_of_some_size():
    matrix = block_diagonal([np.zeros((0, 3, 3)), np.full((2, 1, 1), 5.0)])
    np.testing.assert_array_equal(matrix.toarray(), 5 * np.eye(2))


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize(
    "basis", [basis_for(3, 3), basis_for(3, 9), basis_for(2, 5, powers_for(2, 1, 5))]
)
def test_an_operator_applies_the_matrices_of_its_batch(basis, components):
    element, streams = element_for(basis, basis.degree + 1, CPU), 1 + basis.dim
    shapes = (2, basis.dim, basis.dim, 1), (2, 1), (2, streams, streams, components, components, 1)
    slopes, measure, tangent, u = (
        torch.tensor(np.random.default_rng(0).random(shape))
        for shape in (*shapes, (2, basis.size, components))
    )
    pairs = list(np.ndindex(streams, streams))
    batch = Batch(element, None, Metric(slopes, measure), tangent, pairs, None)
    expected = element.matrices(batch.mean_tangent, pairs) @ u.reshape(2, -1, 1)
    torch.testing.assert_close(LeafMatrices(batch, PROBE, True)(u), expected.view_as(u))
