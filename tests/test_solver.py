"""What `solve` refuses, with an InputError that names the cause; and Ctrl-C."""

import os
import signal

import basix.ufl
import numpy as np
import pytest
import torch
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import side, square, unfinished
from ufl import div, dS, dx, grad, inner, jump

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace


def test_ctrl_c_keeps_the_best_solution():
    def interrupt(solution):
        if solution.parameters:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(hf.ConvergenceWarning):
        solution = hf.solve(hf.gallery.get("mixed").problem, tol=1e-13, callback=interrupt)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert len(solution.history) == 2 and solution.reason == "interrupted"
    assert solution.estimate < 0.1 * solution.history[0].estimate


MESH = square(2)
u, v, x = arguments(MESH)
A, L, BCS = laplace(u, v) * dx, v * dx, [hf.Dirichlet(0.0)]
GOOD = hf.Problem(A, L, BCS)


def in_space(element):
    space = fem.functionspace(MESH, element)
    return hf.Problem(inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx, None)


def free_elastic_body():
    w, z, _ = arguments(MESH, shape=(2,))
    bcs = [hf.Dirichlet(0, side(MESH, 0, 0), component=0)]
    return hf.Problem(inner(ufl.sym(grad(w)), grad(z)) * dx, z[0] * dx, bcs)


def nan_load():
    f = fem.Function(u.ufl_function_space())
    f.x.array[4] = np.nan
    return hf.Problem(A, f * v * dx, BCS)


P1 = basix.ufl.element("Lagrange", "triangle", 1)


TAGS = dmesh.meshtags(MESH, 2, np.arange(8, dtype=np.int32), np.arange(8, dtype=np.int32) % 2)


PROBLEMS = {
    "second derivatives": lambda: hf.Problem(div(grad(u)) * div(grad(v)) * dx, L, BCS),
    "interior-penalty": lambda: hf.Problem(A + inner(jump(grad(u)), jump(grad(v))) * dS, L, BCS),
    "must not hold another": lambda: in_space(mixed_element([P1, mixed_element([P1, P1])])),
    "H\\(curl\\)": lambda: in_space(("N1curl", 1)),
    "discontinuous": lambda: in_space(("DG", 1)),
    "not elliptic": lambda: hf.Problem(laplace(u, v) * dx(1, subdomain_data=TAGS), L, BCS),
    "known tags are \\[0, 1\\]": lambda: hf.Problem(A, v * dx(7, subdomain_data=TAGS), BCS),
    "no mesh tags": lambda: hf.Problem(A, v * dx(1), BCS),
    "singular: a part": free_elastic_body,
    "incompatible": lambda: hf.Problem(A, L),
    "load or a coefficient of the form is NaN": nan_load,
    "a coefficient of the form is NaN": lambda: hf.Problem(
        ufl.sqrt(x[0] - 2) * laplace(u, v) * dx, L, BCS
    ),
    "Dirichlet data are NaN": lambda: hf.Problem(A, L, [hf.Dirichlet(np.nan)]),
    "no facets": lambda: hf.Problem(A, L, [hf.Dirichlet(0, [])]),
    "must be indices": lambda: hf.Problem(A, L, [hf.Dirichlet(0, "left")]),
    "2 components": lambda: hf.Problem(A, L, [hf.Dirichlet((1, 2))]),
    "callable returned shape": lambda: hf.Problem(A, L, [hf.Dirichlet(lambda x: x)]),
    "bilinear": lambda: hf.Problem(L, A),
    "not linear": lambda: hf.Problem(u**2 * v * dx + A, L, BCS),
    "outside the domain": lambda: hf.Problem(A, L, BCS, point_loads=[hf.PointLoad((2, 0), 1)]),
    "need observations": lambda: hf.Problem(A, L, BCS, unknowns=[fem.Constant(MESH, 1.0)]),
}


@pytest.mark.parametrize("cause", PROBLEMS)
def test_problems(cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.solve(PROBLEMS[cause]())


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("tol", {"tol": float("nan")}),
        ("device", {"device": "abacus"}),
        ("memory", {"max_memory": 1e5}),
        ("memory", {"model": hf.Network((3000, 3000))}),
        ("hybrid=False", {"tests": hf.Collocation(10)}),
        ("boundary_factor", {"tests": hf.Energy(), "hybrid": False}),
        ("above 1", {"tests": hf.DualNorm(degree=1)}),
        ("module fails", {"model": torch.nn.Linear(3, 1)}),
        ("optimizer", {"optimizer": "adam"}),
    ],
)
def test_options(cause, options):
    with pytest.raises(hf.InputError, match=cause):
        hf.solve(GOOD, **options)


def test_the_optimizers_check_their_settings():
    with pytest.raises(hf.InputError, match="damping"):
        hf.LevenbergMarquardt(damping=-1)
    with pytest.raises(hf.InputError, match="tolerance"):
        hf.AMStramGRAM(tolerance=np.nan)


def test_collocation_counts_its_points():
    with pytest.raises(hf.InputError, match="at least one point"):
        hf.Collocation(np.int64(0))
    found = [
        unfinished(GOOD, tests=hf.Collocation(count), hybrid=False, max_steps=1).history[-1].loss
        for count in (10, np.int64(10))
    ]
    assert found[0] == found[1]


def test_points():
    solution = hf.solve(GOOD, tol=0.9)
    for points, cause in (
        ([[0.5, 1.01]], r"\[0.5, 1.01\] is outside"),
        ([[np.nan, 0]], "NaN"),
        (np.zeros((2, 5)), "shape"),
    ):
        with pytest.raises(hf.InputError, match=cause):
            solution(points)
    assert solution(np.zeros((0, 2))).shape == (0,)
