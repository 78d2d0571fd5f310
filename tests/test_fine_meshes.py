"""The iterative solver against the direct one, and the limits on memory."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import CPU, WORLD, square, unfinished

import hybridfe as hf
from hybridfe.fe.setting import Setting
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.gallery import everyday
from hybridfe.gallery.benchmark import energy_error
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hardware import container_limits
from hybridfe.local import iterative, loop, work
from hybridfe.local.problem import LocalProblem
from hybridfe.singular.vertices import survey

BUDGET = loop.Budget(np.inf, np.inf)


def first_task(problem):
    setting = Setting(problem, CPU)
    local = LocalProblem(setting, PointwiseForm(setting), survey(setting))
    return local, loop.first_task(local, 1e-9, BUDGET)


def solve_with(problem, task, low):
    task = replace(task, cost=replace(task.cost, low=low))
    return loop.solve_on(problem, task, None, 1e-9, lambda: None)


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
    problem, task = first_task(make())
    first = loop.solve_on(problem, task, None, 1e-9, lambda: None)
    task = loop.choose_task(problem, first, 1e-9, BUDGET)
    direct, iterated = (solve_with(problem, replace(task, goal=1e-7), low) for low in (None, 1))
    assert iterated.iterations > 10 and not direct.iterations
    assert iterated.estimate.total == pytest.approx(direct.estimate.total, rel=0.2)
    for near, exact in zip(iterated.function.pieces, direct.function.pieces, strict=True):
        np.testing.assert_allclose(near.coefficients, exact.coefficients, rtol=1e-6, atol=1e-5)


def test_iterations_do_not_grow_with_the_mesh():
    counts = []
    for size in (8, 40):
        u, v, _ = arguments(square(size), 3)
        problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        counts.append(solve_with(*first_task(problem), low=1).iterations)
    assert 20 < counts[1] <= counts[0] + 5


def test_a_fine_mesh_keeps_low_degrees():
    case = everyday.l_shape(0.04)
    solution = hf.solve(case.problem, tol=1e-4, max_time=None)
    assert np.median(solution._function.local.space.degrees) <= 3
    assert 0.5 < energy_error(case, solution) / solution.estimate < 2


def test_a_failed_iteration_gives_way_to_factors(monkeypatch):
    monkeypatch.setattr(work, "BRIEF", 0)
    monkeypatch.setattr(work, "DIRECT_BONUS", 0)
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


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, [3000]),
        ("0::/not/mounted", {"memory.max": "2000"}, [2000]),
        ("2:cpu:/a\n4:memory:/a:b", {"memory/a:b/memory.limit_in_bytes": "1000"}, [1000]),
        ("", {}, []),
    ],
)
def test_the_limits_of_containers_are_found(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n" * bool(text))
    assert list(container_limits(tmp_path)) == expected
