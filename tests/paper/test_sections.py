"""JF's tensor sections with the paper's own rules."""

import numpy as np
import pytest
import torch
from helpers import WORLD, network, space_of

from hybridfe.gallery import meshes, paper
from hybridfe.paper.sections import PublishedSections, _rules

COUNT = 12


def objective_of(degree, hybrid=True):
    space = space_of(paper.jump_forcing(meshes.paper_square(4, 3), degree).problem, degree + 1)
    model, parameters = network(space, boundary_factor=lambda x: (x * (1 - x)).prod(dim=1))
    return PublishedSections(count=COUNT).objective(space, model, hybrid), parameters


def test_their_integrals_have_a_closed_form():
    centres = np.random.default_rng(0).random((5, 2))
    t, s = (centres * (1 - centres)).T
    norms = np.sqrt(t * s * (t + s) / 3)
    np.testing.assert_allclose(_rules(centres)[1][..., 0].sum(axis=1), t * s / 4 / norms)


@pytest.mark.ranks
def test_a_compensator_that_holds_the_solution_leaves_no_residual():
    """P4 holds JF's solution, and most of a smooth network."""
    hybrid, parameters = objective_of(4)
    pure, _ = objective_of(4, hybrid=False)
    assert hybrid.loss(0 * parameters) < 1e-24 * pure.loss(0 * parameters)
    assert hybrid.loss(parameters) < 1e-4 * pure.loss(parameters)


@pytest.mark.ranks
def test_their_jacobian_is_the_derivative_of_the_residual():
    objective, parameters = objective_of(1)
    direction = torch.from_numpy(np.random.default_rng(0).normal(size=len(parameters)))
    ahead, behind = (objective.residual(parameters + h * direction) for h in (1e-5, -1e-5))
    found = objective.jacobian(parameters) @ direction
    assert WORLD.allreduce(len(found)) == COUNT
    torch.testing.assert_close(found, (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-11)
