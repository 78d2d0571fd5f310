"""Fitting an output layer: one regularized least-squares solve, or a few if nonlinear.

The weights x minimize |J x − b|² + Σ (ρ ‖φ_k‖ x_k)², by QR. Features are nearly dependent, and the
ridge ρ prices the rounding errors that large weights would bring.
"""

from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.rules import cell_rule
from hybridfe.models.blocks import Waves
from hybridfe.models.features import OutputLayer
from hybridfe.neural.measurements.weak import WeakObjective
from hybridfe.optimizers.algebra import back_substitute, triangular_factor
from hybridfe.runtime.hardware import MEMORY_TILE
from hybridfe.runtime.parallel import TINY, agreed, summed, to_tensor

# The least ridge ρ: about ten times float64's precision.
RIDGE = 2e-15
# Singular functions whose weights run away get this share of the relative error as their ridge.
SINGULAR_RIDGE = 1e-4
# A nonlinear step has this share of the relative error as its ridge, so that it does not fit the
# error of its linearization.
NONLINEAR_RIDGE = 1e-6
# The ridge of the unknown constants only has to keep the triangular factor regular.
CONSTANT_RIDGE = 1e-13
# The features' norms are sampled on about SAMPLED_CELLS cells, by the lower of SAMPLE_ORDERS. A
# mesh of at most FEW_CELLS cells gets the higher order.
SAMPLED_CELLS = 256
FEW_CELLS = 30
SAMPLE_ORDERS = (2, 5)
# A feature that the sample misses, or that vanishes, gets this share of the norm of a constant.
LEAST_NORM = 1e-3
MOST_GAUSS_NEWTON_STEPS = 30
MOST_BACKTRACKS = 12
# A step changes the logarithm of an unknown constant by at most LARGEST_CHANGE. The constant has
# settled once it changes by less than SETTLED_CHANGE.
LARGEST_CHANGE = 2.0
SETTLED_CHANGE = 1e-3
# Gauss–Newton ends when the error is below this share of `tol`.
TOL_MARGIN = 0.3
# Once the constants have settled, it also ends within the factor NEAR_LINEAR of the linearized
# loss, unless the loss has just fallen to STEEP_FALL of its value; or when a step leaves more than
# the share SLOW_FALL of the loss.
NEAR_LINEAR = 1.5
STEEP_FALL = 1e-3
SLOW_FALL = 0.9


class _Solved(NamedTuple):
    """The solution of a ridge problem.

    The `loss` includes the ridge term. `factor` is the triangular factor of the damped [J | b].
    """

    weights: Tensor
    loss: float
    factor: Tensor


def fit_layer(
    objective: WeakObjective, earlier: Tensor, size: float, tol: float
) -> tuple[Tensor, float]:
    """Fit an objective whose model is an output layer; return parameters and loss. Collective.

    Args:
        earlier: The parameters of the last fit; before the first, those of the unknowns alone.
        size: About the energy norm of the solution.
    """
    layer = objective.trial.model
    compiled = objective.trial.compiled
    assert isinstance(layer, OutputLayer)
    norms = feature_norms(compiled, layer)
    if compiled.has_fixed_operator:
        weights, loss, _ = _linear_fit(objective, layer, norms, size)
    else:
        own, fitted = compiled.unknowns.split(earlier)
        start = torch.cat([own, own.new_zeros(layer.size - len(own)), fitted])
        weights, loss = _gauss_newton(objective, start, norms, size, tol)
    return agreed(compiled.comm, weights), compiled.comm.bcast(loss)


def feature_norms(compiled: CompiledProblem, layer: OutputLayer) -> Tensor:
    """Estimate the energy norm of each parameter's function, before any projection shrinks it."""
    cells = compiled.cells
    stride = cells.count // SAMPLED_CELLS + 1
    sample = cells.all[::stride]
    batch = cells.batch(sample, cell_rule(cells.type, SAMPLE_ORDERS[cells.total <= FEW_CELLS]))
    scales = to_tensor(stride * compiled.conductivity[sample, None], cells.device)
    weights = scales * batch.weights.abs()  # Low rules on tetrahedra have a negative weight.
    squares = []
    for block in layer.blocks:
        total = weights.new_zeros(block.count)
        for run, part, tile in batch.points.tiles(MEMORY_TILE // block.count, block.region):
            value, *slopes = block.jets(tile, 1)
            density = sum((slope.square() for slope in slopes), (value / cells.diameter).square())
            total += weights[run, part].flatten() @ density.flatten(0, 1)
        squares.append(total)
    norms = summed(cells.comm, torch.cat(squares)).sqrt()
    floor = LEAST_NORM * (compiled.screening * compiled.volume) ** 0.5
    return layer.amplitude * norms.clamp(min=floor).repeat_interleave(layer.components)


def _ridge_solve(comm: MPI.Comm, matrix: Tensor, target: Tensor, ridge: Tensor) -> _Solved:
    factor = triangular_factor(comm, [matrix, target[:, None]], ridge)
    return _Solved(back_substitute(factor), float(factor[-1, -1]) ** 2, factor)


def _linear_fit(
    objective: WeakObjective, layer: OutputLayer, norms: Tensor, size: float
) -> _Solved:
    """Fit a linear problem, with a larger ridge on the singular functions if they need one."""
    at = objective.linearize(torch.zeros_like(norms))
    solved = _ridge_solve(objective.comm, at.jacobian, -at.residual, RIDGE * norms)
    # Large weights on singular functions gain little, and build errors that the tests cannot see.
    singular = np.repeat([not isinstance(block, Waves) for block in layer.blocks], layer.sizes)
    ridge = SINGULAR_RIDGE * solved.loss**0.5 / size * norms * to_tensor(singular, norms.device)
    if float((ridge * solved.weights).square().sum()) < solved.loss:
        return solved
    return _ridge_solve(MPI.COMM_SELF, solved.factor[:, :-1], solved.factor[:, -1], ridge)


def _gauss_newton(
    objective: WeakObjective, parameters: Tensor, norms: Tensor, size: float, tol: float
) -> tuple[Tensor, float]:
    """Fit a nonlinear problem by damped Gauss–Newton steps; return parameters and loss.

    Each step solves for the new weights and not for their change, so that the ridge acts on the
    weights themselves.
    """
    comm = objective.comm
    count = len(norms)
    for _ in range(MOST_GAUSS_NEWTON_STEPS):
        objective = objective.measured_at(parameters)
        at = objective.linearize(parameters)
        of_layer = max(RIDGE, NONLINEAR_RIDGE * at.loss**0.5 / size) * norms
        of_constants = summed(comm, at.jacobian[:, count:].square().sum(dim=0)).sqrt()
        ridge = torch.cat([of_layer, CONSTANT_RIDGE * of_constants + TINY**0.5])
        solved = _ridge_solve(comm, at.jacobian, at.jacobian @ parameters - at.residual, ridge)
        step = agreed(comm, solved.weights) - parameters
        change = float(step[count:].abs().max()) if len(of_constants) else 0.0
        step /= max(1.0, change / LARGEST_CHANGE)
        for halvings in range(MOST_BACKTRACKS):
            if (loss := objective.loss(parameters + step / 2**halvings)) < at.loss:
                parameters = parameters + step / 2**halvings
                break
        else:
            return parameters, at.loss
        linear = STEEP_FALL * at.loss < loss < NEAR_LINEAR * solved.loss
        settled = change < SETTLED_CHANGE and (linear or loss > SLOW_FALL * at.loss)
        if settled or loss < (TOL_MARGIN * tol * size) ** 2:
            break
    return parameters, loss
