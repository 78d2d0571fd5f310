"""The Galerkin solution in the user's space."""

import numpy as np
import pytest
import ufl
from helpers import side, square, unit_load

import hybridfe as hf


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_galerkin_solution_converges_at_the_textbook_rate(degree):
    from hybridfe.gallery.case import poisson

    errors = []
    for cells in (4, 8):
        mesh = square(cells)
        case = poisson(
            mesh,
            lambda x: ufl.exp(x[0]) * ufl.cos(np.pi * x[1]),
            degree,
            np.union1d(side(mesh, 0, 0), side(mesh, 0, 1)),
        )
        errors.append(hf.solve(case.problem, tol=0, max_steps=0).errors(case.exact))
    np.testing.assert_allclose(np.log2(np.divide(*errors)), [degree + 1, degree], atol=0.15)


def test_galerkin_solution_is_that_of_linear_problem():
    from hybridfe.gallery import meshes, paper
    from hybridfe.paper.baseline import standalone

    case = paper.jump_forcing(meshes.paper_square(4, 3), 2)
    points = np.random.default_rng(0).random((9, 2))
    ours = hf.solve(case.problem, tol=0, max_steps=0)
    np.testing.assert_allclose(ours(points), standalone(case).solution(points), atol=1e-14)


def test_petsc_options_pass_through():
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    solution = hf.solve(unit_load(2, petsc_options=options), tol=1e-2)
    assert solution([0.5, 0.5]) == pytest.approx(0.0736713, rel=1e-2)
    for loose in ({"ksp_max_it": 1}, {"ksp_rtol": 1e-5}, {"ksp_type": "preonly"}):
        with pytest.raises(hf.InputError, match="iterative solver"):
            hf.solve(unit_load(2, petsc_options=options | loose))
    with pytest.raises(hf.InputError, match="PETSc rejects"):
        hf.solve(unit_load(2, petsc_options={"pc_type": "abacus"}))
