"""The residual of the rich solution, tested with adjoint solutions.

That is the first-order change of each goal if the equations were solved exactly. It corrects what
an iteration or Newton's method has left, and with a finer rule it shows the error of the
quadrature.
"""

from math import ceil

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import Block
from hybridfe.hp.discrete.linearizer import Solved, lift_on, overshoots
from hybridfe.hp.estimators.hidden import FINER, REMOVED
from hybridfe.hp.spaces.basis import PROBE
from hybridfe.runtime.hardware import CACHE_TILE, tiles
from hybridfe.runtime.parallel import added, to_numpy, to_tensor, together


def paired(loads: Tensor, adjoints: Tensor) -> np.ndarray:
    """Return each leaf's product of one load with several adjoints, (leaves, adjoints)."""
    return to_numpy(loads.flatten(1)[:, None] @ adjoints.flatten(1, 2))[:, 0]


def corrections(
    solved: Solved, rich: list[Tensor], adjoints: list[Tensor], width: int
) -> np.ndarray:
    """Return −R(u; z) for the rich solution u and each of `width` adjoints z. Collective."""
    discrete = solved.discrete
    mesh = discrete.space.mesh
    total = np.zeros(width)
    at_vertices = np.zeros((len(mesh.x), discrete.forces.shape[1], width))
    with together(discrete.comm):
        parts = discrete.blocks, solved.equations, solved.coefficients, rich, adjoints
        for block, equations, coarse, fine, own in zip(*parts, strict=True):
            state = state_of(solved, block, fine)
            if discrete.problem.compiled.linear:
                flux = equations.flux + applied(equations.tangent, state)
            else:
                flux = discrete.problem.form.flux(block.sample.batch, state, {})
                if block.basis.radial is not None or not flux.sum().isfinite():
                    # The rich solution may turn a cell over, or nearly so, as at a singular edge.
                    linear = equations.flux + applied(equations.tangent, block.jets(fine - coarse))
                    flux = torch.where(overshoots(flux, linear, equations.flux), linear, flux)
            total -= paired(block.tested(flux), own).sum(axis=0)
            if not block.on_facets:
                values = to_numpy(own[:, : mesh.dim + 1]).copy()
                values[:, 1:] += values[:, :1]
                at_vertices[mesh.vertices[block.leaves]] = values
    forces = (discrete.forces * discrete.space.shared.owned[:, None])[: len(mesh.x)]
    return added(discrete.comm, total + np.tensordot(forces, at_vertices))


def state_of(solved: Solved, block: Block, coefficients: Tensor) -> Tensor:
    """Return the jets on a block of the function with some coefficients, plus the lift."""
    lift = lift_on(solved.lift, block)
    return block.jets(coefficients) + (0 if lift is None else lift)


def quadrature_errors(
    solved: Solved, rich: list[Tensor], adjoints: list[Tensor], width: int, chosen: np.ndarray
) -> np.ndarray:
    """Return the error of R(u; z) by the blocks' rules on the `chosen` leaves, (leaves, width)."""
    discrete = solved.discrete
    errors = np.zeros((len(chosen), width))
    with together(discrete.comm):
        for block, fine, own in zip(discrete.blocks, rich, adjoints, strict=True):
            rows = np.flatnonzero(chosen[block.leaves] & block.varies)
            count = block.element.rule.count
            for sign, across in ((1, count), (-1, ceil(FINER * count))) if len(rows) else ():
                points = len(block.element.up_to(PROBE, across).points)
                for some in (rows[run] for run in tiles(len(rows), points, CACHE_TILE)):
                    part = block.with_points(across, some)
                    index = to_tensor(some, fine.device)
                    tested = part.tested(_flux(solved, part, fine[index]))
                    np.add.at(errors, part.leaves, sign * paired(tested, own[index]))
    return np.nan_to_num(errors, posinf=0, neginf=0) / REMOVED


def _flux(solved: Solved, block: Block, coefficients: Tensor) -> Tensor:
    problem = solved.discrete.problem
    batch = block.sample.batch
    state = state_of(solved, block, coefficients)
    if not problem.compiled.linear:
        return problem.form.flux(batch, state, {})
    return problem.form.flux(batch, None, {}) + applied(
        problem.form.tangent(batch, None, {}), state
    )
