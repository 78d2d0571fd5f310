"""Multigrid in the place of the low level's factors."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, prefer, side, static, unfinished

import hybridfe as hf
from hybridfe.gallery.case import arguments
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.hp.adaptation import cost
from hybridfe.hp.adaptation.tasks import Budget
from hybridfe.hp.linalg import iterative
from hybridfe.hp.linalg.sparse import multigrid


@pytest.fixture
def cycles(monkeypatch):
    """Make multigrid the choice on small meshes, and list the iterations of each solve."""
    prefer(monkeypatch, 0)
    monkeypatch.setattr(cost, "MULTIGRID_PENALTY", 0)
    monkeypatch.setitem(multigrid.OPTIONS, "pc_gamg_coarse_eq_limit", 50)
    counts = []
    iterate = iterative.IterativeSolver.iterate

    def counted(solver, *given):
        assert isinstance(solver.factors, multigrid.Multigrid)
        outcome = iterate(solver, *given)
        counts.append(outcome.iterations)
        return outcome

    monkeypatch.setattr(iterative.IterativeSolver, "iterate", counted)
    return counts


def steel(mesh):
    u, v, _ = arguments(mesh, shape=(3,))
    return v, ufl.inner(isotropic_stress(u, 210e9, 0.3), ufl.grad(v)) * ufl.dx


@pytest.mark.ranks
def test_a_bar_on_rollers_far_from_the_origin_stretches_as_hooke_says(cycles):
    mesh = dmesh.create_box(WORLD, [[100, 0, 0], [102, 1, 1]], [12, 6, 6])
    v, a = steel(mesh)
    bcs = [hf.Dirichlet(0.0, side(mesh, k, 100 * (k == 0)), component=k) for k in range(3)]
    pull = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 102 - 1e-9, 21e6, 0) * v[0] * ufl.ds
    solution = hf.solve(hf.Problem(a, pull, bcs), tol=1e-6, max_time=0)
    assert solution([[102, 1, 1]])[0] == pytest.approx([2e-4, -3e-5, -3e-5], rel=1e-5)
    assert 1 < cycles[0] < 30


def test_the_rotations_keep_the_iterations_of_a_cantilever_low(cycles, monkeypatch):
    mesh = dmesh.create_box(WORLD, [[0, 0, 0], [8, 1, 1]], [32, 4, 4])
    v, a = steel(mesh)
    problem = hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))])
    unfinished(problem, tol=1e-6, max_time=0)
    motions = multigrid._motions
    monkeypatch.setattr(multigrid, "_motions", lambda *given: motions(*given)[:3])
    unfinished(problem, tol=1e-6, max_time=0)
    assert 1.5 * cycles[0] < cycles[2]


@pytest.mark.ranks
def test_a_solid_that_can_slide_is_refused(cycles):
    mesh = box(6, 6, 6)
    v, a = steel(mesh)
    bcs = [hf.Dirichlet(0.0, side(mesh, k, 0), component=k) for k in (0, 1)]
    with pytest.raises(hf.InputError, match="singular"):
        hf.solve(hf.Problem(a, v[2] * ufl.dx, bcs), max_time=0)


def test_multigrid_is_chosen_where_the_factors_do_not_fit_unless_it_has_failed():
    mesh = box(20, 20, 20)
    v, a = steel(mesh)
    analysis = static(hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))]))
    space = analysis.first_space(1)

    def chosen(memory, patient):
        budget = Budget(analysis.problem, analysis.pricing, np.inf, memory, patient=patient)
        return budget.task(space, 0.1).cost

    roomy = chosen(np.inf, patient=True)
    tight = chosen(0.9 * roomy.memory, patient=False)
    assert tight.multigrid and not roomy.multigrid and tight.memory < roomy.memory
