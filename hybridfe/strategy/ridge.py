"""Fitting an output layer: one regularized least-squares solve, or a few if nonlinear."""

from dataclasses import dataclass

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.rules import cell_rule
from hybridfe.fe.setting import Setting
from hybridfe.measurements.weak import WeakObjective
from hybridfe.models.features import OutputLayer
from hybridfe.optimizers.algebra import back_substitute, triangular_factor
from hybridfe.parallel import agreed, summed, to_tensor

RIDGE = 2e-15  # relative to a feature's own norm: it prices the rounding errors of large weights
TEMPER = 1e-4


def feature_norms(setting: Setting, layer: OutputLayer) -> Tensor:
    """Roughly the energy norm of each column's function, before any projection shrinks it."""
    cells, squares = setting.cells, []
    sample = cells.all[:: cells.count // 256 + 1]
    patch = cells.patch(sample, cell_rule(cells.type, 2 if cells.total > 30 else 5))
    weights = patch.weights * to_tensor(
        setting.conductivity[sample, None] * (cells.count // 256 + 1), cells.device
    )
    for block in layer.blocks:
        total = weights.new_zeros(block.count)
        for run, _, tile in patch.points.tiles(2**20, block.region):
            value, *slopes = block.jets(tile, 1)
            density = sum((slope.square() for slope in slopes), (value / cells.diameter).square())
            total += weights[run].flatten() @ density.flatten(0, 1)
        squares.append(total)
    norms = summed(cells.comm, torch.cat(squares)).sqrt()
    # A function that the sample misses, or that vanishes, still needs some ridge.
    floor = 1e-3 * (setting.least_conductivity * setting.volume) ** 0.5 / cells.diameter
    return layer.amplitude * norms.clamp(min=floor).repeat_interleave(layer.components)


@dataclass
class Fit:
    parameters: Tensor
    loss: float  # with the ridge
    factor: Tensor  # the triangle of the damped Jacobian and the target

    def importance(self, columns: np.ndarray) -> float:
        """By what share the loss would rise without these columns."""
        chosen = to_tensor(columns, self.factor.device)
        units = self.factor.new_zeros((len(self.parameters), len(columns)))
        units[chosen, torch.arange(len(columns), device=chosen.device)] = 1
        duals = torch.linalg.solve_triangular(self.factor[:-1, :-1].T, units, upper=False)
        triangle = torch.linalg.qr(duals, mode="r")[1]
        rise = torch.linalg.solve_triangular(triangle.T, self.parameters[chosen, None], upper=False)
        return float(rise.square().sum()) / max(self.loss, 1e-300)


def ridge_step(comm: MPI.Comm, blocks: list[Tensor], target: Tensor, ridge: Tensor) -> Fit:
    """The x that minimizes |J x − target|² + |ridge · x|², for J in blocks of columns."""
    factor = triangular_factor(comm, [*blocks, target[:, None]], ridge)
    return Fit(back_substitute(factor), float(factor[-1, -1]) ** 2, factor)


def tempered(fit: Fit, norms: Tensor, size: float) -> Fit:
    """Refit with a ridge that follows the loss, if these columns' weights have run away.

    Large weights on singular functions gain little, and build errors that the tests cannot see.
    """
    ridge = TEMPER * fit.loss**0.5 / size * norms
    if float((ridge * fit.parameters).square().sum()) < fit.loss:
        return fit
    return ridge_step(MPI.COMM_SELF, [fit.factor[:, :-1]], fit.factor[:, -1], ridge)


def gauss_newton(
    objective: WeakObjective, start: Tensor, norms: Tensor, size: float, tol: float
) -> Fit:
    """Iterate `ridge_step` with backtracking. `size` is about the solution's energy norm."""
    parameters, count = start, objective.trial.model.size
    for _ in range(30):
        objective.trial.refreeze(objective.state(parameters))
        at = objective.linearize(parameters)
        constants = summed(objective.comm, at.jacobian[:, count:].square().sum(dim=0)).sqrt()
        # A small ridge would fit the linearization's error, with weights whose rounding lingers.
        ridge = torch.cat(
            [max(RIDGE, 1e-6 * at.loss**0.5 / size) * norms, 1e-13 * constants + 1e-150]
        )
        fit = ridge_step(
            objective.comm, [at.jacobian], at.jacobian @ parameters - at.residual, ridge
        )
        step = agreed(objective.comm, fit.parameters) - parameters
        change = float(step[count:].abs().max()) if len(constants) else 0.0
        for length in (0.5**n / max(1.0, change / 2) for n in range(12)):
            if (loss := objective.loss(parameters + length * step)) < at.loss:
                parameters = parameters + length * step
                break
        else:
            loss = at.loss
            break
        settled = loss < 1.5 * fit.loss and loss > 1e-3 * at.loss
        if loss < (0.3 * tol * size) ** 2 or (change < 1e-3 and (settled or loss > 0.9 * at.loss)):
            break
    return Fit(parameters, loss, fit.factor)
