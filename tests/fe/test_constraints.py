"""Dirichlet data at nodes, factorized systems, and the search for a quadrature."""

import numpy as np
import pytest
import torch
import ufl
from helpers import CPU, side, space_of, square, unit_load
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.gallery.case import arguments, laplace
from hybridfe.neural.projection.system import condensed_system


def test_a_node_at_which_the_data_clash_takes_the_mean_of_their_limits():
    mesh = square(2)
    u, v, _ = arguments(mesh)
    bcs = [hf.Dirichlet(1), hf.Dirichlet(lambda x: 5 + x[0], side(mesh, 1, 1))]
    data = compile_problem(hf.Problem(laplace(u, v) * dx, None, bcs), CPU).data
    x = u.ufl_function_space().tabulate_dof_coordinates()[data.clashes]
    assert x[:, 1] == pytest.approx([1, 1])
    assert data.values[data.clashes] == pytest.approx(3 + x[:, 0] / 2)


@given(seed=st.integers(0, 1000), degree=st.integers(1, 4))
def test_a_condensed_system_solves_the_assembled_one(seed, degree):
    space, random = (
        compile_problem(unit_load(2), CPU).space.of_degree(degree),
        np.random.default_rng(seed),
    )
    matrices = random.normal(size=(8, space.width, space.width)) + space.width * np.eye(space.width)
    loads, fixed = random.normal(size=(8, space.width, 2)), np.zeros(space.halo.size, dtype=bool)
    fixed[space.dofs[:2, 0]] = True
    matrix, load = np.zeros((len(fixed), len(fixed))), np.zeros((len(fixed), 2))
    np.add.at(matrix, (space.dofs[:, :, None], space.dofs[:, None]), matrices)
    np.add.at(load, space.dofs, loads)
    expected = np.zeros_like(load)
    expected[~fixed] = np.linalg.solve(matrix[~fixed][:, ~fixed], load[~fixed])
    system = condensed_system(space, torch.tensor(matrices), fixed, {})
    np.testing.assert_allclose(system.solve(torch.tensor(loads)), expected[space.dofs], atol=1e-12)


def test_orders_rise_only_where_the_data_need_it():
    u, v, (x, y) = arguments(square(4))
    peak = 300 / np.pi * ufl.exp(-300 * ((x - 0.4) ** 2 + (y - 0.4) ** 2))
    space = space_of(hf.Problem(laplace(u, v) * dx, peak * v * dx, [hf.Dirichlet(0)]), 2)
    loads = space.form.vector(space.space, space.form.fluxes(None, {}))
    assert float(loads.sum()) == pytest.approx(-1, abs=1e-12)
    points = [batch.weights.shape[1] for batch in space.form.batches]
    assert max(points) > 10 * min(points)
