"""Weights on values give the moments that the gradients give."""

import pytest
import torch
import ufl
from helpers import network, space_of, square
from ufl import ds, dx, grad, inner

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.neural.projection.by_parts import weighted_operator
from hybridfe.neural.projection.trial import Trial


def scalar(u, v, x):
    k = ufl.conditional(x[0] < 0.5, 3, 1) * ufl.as_matrix([[2, 0.3], [-0.1, 1]])
    return (inner(k * grad(u), grad(v)) + u.dx(0) * v + x[0] * u * (v + v.dx(1))) * dx + u * v * ds


def elastic(u, v, x):
    return (inner(ufl.sym(grad(u)), grad(v)) + 2 * ufl.div(u) * ufl.div(v)) * dx


@pytest.mark.parametrize(
    ("form", "cell", "shape"), [(scalar, "triangle", None), (elastic, "quadrilateral", (2,))]
)
def test_moments_and_tangents_agree(form, cell, shape):
    mesh = square(4, cell)
    mesh.geometry.x[:, 1] += 0.3 * mesh.geometry.x[:, 0]
    u, v, x = arguments(mesh, shape=shape)
    space = space_of(hf.Problem(form(u, v, x), None, [hf.Dirichlet(1)]), 5, [[0, 0]])
    model, parameters = network(space, widths=(40, 4))
    operator = weighted_operator(space.form, space.space)
    assert {0} in [set(term.weights) for term in operator.terms]
    found = []
    for trial in Trial(space, model, True), Trial(space, model, True, operator):
        state = trial.state(parameters)
        found.append([state.moments, trial.derivatives(state).moments])
    torch.testing.assert_close(*found, rtol=0, atol=1e-9)


def test_a_coefficient_that_varies_keeps_the_gradients():
    u, v, x = arguments(square(2))
    space = space_of(hf.Problem((1 + x[0]) * laplace(u, v) * dx, None, [hf.Dirichlet(0)]))
    assert weighted_operator(space.form, space.space) is None
