"""Maps that are fitted to samples: a polynomial by least squares, and networks by Gauss–Newton.

Both take the scaled inputs z, (samples, inputs), the values, (samples, outputs), and maybe their
slopes by z, (samples, outputs, inputs). They return the description of a `portable.Map`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement, count
from math import comb
from typing import Any

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.models.laws import LawNetwork, derivatives
from hybridfe.models.portable import legendre
from hybridfe.optimizers.base import Linearization, Memory, Objective
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.runtime.limits import has_stalled

# A polynomial has so many rows for each term at least, and at most these terms and this degree.
ROWS_FOR_A_TERM = 2.5
MOST_TERMS = 2000
HIGHEST_DEGREE = 30
# A slope by z counts as this share of a value.
SLOPE_WEIGHT = 0.3
WIDTHS = 12, 12
# A network's training ends after `MOST_STEPS`, or once `PATIENT_STEPS` lower its loss by less than
# the factor `LEAST_GAIN`.
MOST_STEPS = 150
PATIENT_STEPS = 20
LEAST_GAIN = 1.5


def polynomial(
    z: np.ndarray, values: np.ndarray, slopes: np.ndarray | None, sizes: np.ndarray | float = 1.0
) -> dict[str, Any]:
    """Fit the polynomial of the highest total degree that the samples determine well.

    Each sample's misfit counts relative to its entry in `sizes`.
    """
    inputs = z.shape[1]
    rows = len(z) * (1 if slopes is None else 1 + inputs)
    most = min(rows / ROWS_FOR_A_TERM, MOST_TERMS)
    degree = next(n for n in count() if comb(n + 1 + inputs, inputs) > most or n == HIGHEST_DEGREE)
    terms = combinations_with_replacement(range(inputs + 1), degree)
    powers = np.array(
        [np.bincount(term, minlength=inputs + 1)[1:] for term in terms], dtype=np.int64
    )
    points = torch.tensor(z)

    def table(at: Tensor) -> Tensor:
        return legendre(at, torch.tensor(powers))

    matrices, targets = [table(points)], [values]
    for axis, unit in enumerate(
        torch.eye(inputs, dtype=torch.float64) if slopes is not None else ()
    ):
        assert slopes is not None
        matrices.append(
            SLOPE_WEIGHT * torch.func.jvp(table, (points,), (unit.expand_as(points),))[1]
        )
        targets.append(SLOPE_WEIGHT * slopes[..., axis])
    scales = torch.tensor(np.resize(sizes, len(z) * len(matrices))[:, None])
    sides = torch.cat(matrices) / scales, torch.tensor(np.vstack(targets)) / scales
    solved = torch.linalg.lstsq(*sides, driver="gels")
    return {"kind": "polynomial", "powers": powers, "coefficients": solved.solution.numpy().copy()}


@dataclass(frozen=True)
class _WithSlopes(Objective):
    """The misfit of a network's values and slopes at the points `z` from the `targets`."""

    model: LawNetwork
    z: Tensor
    targets: Tensor
    comm = MPI.COMM_SELF

    def residual(self, parameters: Tensor) -> Tensor:
        misfit = self.model.jets(parameters, self.z, 1) - self.targets
        return torch.cat([misfit[:, 0], SLOPE_WEIGHT * misfit[:, 1:].T.flatten()])

    def linearize(self, parameters: Tensor) -> Linearization:
        rows = [
            SLOPE_WEIGHT ** len(axes) * self.model.tangents(parameters, self.z, axes)
            for axes in derivatives(1, self.z.shape[1])
        ]
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, torch.cat(rows))


def network(
    z: np.ndarray, values: np.ndarray, slopes: np.ndarray, seed: int, is_late: Callable[[], bool]
) -> dict[str, Any]:
    """Train a network for each output, until it stalls or `is_late`."""
    model = LawNetwork(np.array([(-1.0, 1.0)] * z.shape[1]), WIDTHS, "tanh", ())
    networks = []
    for own, by_z in zip(values.T, slopes.swapaxes(0, 1), strict=True):
        mean, size = own.mean(), own.std() or 1.0
        targets = torch.tensor(np.column_stack([own - mean, by_z]) / size)
        objective = _WithSlopes(model, torch.tensor(z), targets)
        parameters = model.first_parameters(seed) / 2
        memory: Memory = {}
        losses: list[float] = []
        while len(losses) < MOST_STEPS and not has_stalled(losses, PATIENT_STEPS, LEAST_GAIN):
            parameters, loss, memory, done = LevenbergMarquardt().step(
                objective, parameters, memory, np.random.default_rng(seed)
            )
            losses.append(loss)
            if done or is_late():
                break
        *hidden, last = (layer.numpy().copy() for layer in model.layers(parameters))
        last *= size
        last[0, -1] += mean
        networks.append([*hidden, last])
    layers = {f"layer{n}": np.array(each) for n, each in enumerate(zip(*networks, strict=True))}
    return {"kind": "network", **layers}
