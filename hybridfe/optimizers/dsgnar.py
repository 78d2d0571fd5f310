"""DSGNAR (Webb, Jerad and Cartis, arXiv 2607.02194): sketched Gauss–Newton in a trust region."""

from dataclasses import dataclass

import numpy as np
import torch
from mpi4py import MPI
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.optimizers.algebra import Spectrum
from hybridfe.optimizers.base import Linearization, Memory, Objective, Optimizer
from hybridfe.optimizers.sketches import column_sketch, sketch_rows
from hybridfe.parallel import to_numpy


def damping_for(radii: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """For each radius, the least λ ≥ 0 at which |γ / (σ² + λ)| is within it. Needs σ > 0."""
    damping = np.zeros(len(radii))
    for _ in range(80):
        shifted = values**2 + damping[:, None]
        squares = (gradient / shifted) ** 2
        length = np.sqrt(squares.sum(axis=1))
        # Newton's method on 1/|q| − 1/R, which is concave and almost linear in λ.
        change = (length / radii - 1) * length**2 / (squares / shifted).sum(axis=1)
        damping = np.maximum(0, damping + change)
        if (change <= 1e-12 * damping).all():
            break
    return damping


def radius_at(target: float, radii: np.ndarray, ratios: np.ndarray) -> float:
    """Where the ratio of true to predicted decrease last falls through the target."""
    falling = np.minimum.accumulate(np.clip(np.nan_to_num(ratios, nan=-1.0), -1, 1))
    grid = np.linspace(np.log(radii[0]), np.log(radii[-1]), 512)
    above = PchipInterpolator(np.log(radii), falling)(grid) >= target
    crossings = np.flatnonzero(above[:-1] & ~above[1:])
    if len(crossings):
        return float(np.exp(grid[crossings[-1] : crossings[-1] + 2].mean()))
    return float(radii[-1] if above.all() else radii[0])


@dataclass(frozen=True, kw_only=True)
class DSGNAR(Optimizer):
    """The paper's optimizer. Long, bold steps take small smooth problems to round-off.

    A step costs an SVD and 25 residuals, so on a CPU `LevenbergMarquardt` is often the faster.

    Args:
        rows: The size of the row sketch; None for none. It is skipped if J has no more rows.
        columns: The size of the column sketch; None for none.
    """

    rows: int | None = None
    columns: int | None = None

    def __post_init__(self) -> None:
        if any(size is not None and size < 1 for size in (self.rows, self.columns)):
            raise InputError("the sketch sizes of DSGNAR must be positive, or None")

    def _spectrum(self, comm: MPI.Comm, at: Linearization, random: np.random.Generator) -> Spectrum:
        jacobian, residual, gradient, sketch = at.jacobian, at.residual, at.gradient, None
        if self.rows and gradient is None and self.rows < comm.allreduce(len(residual)):
            mixed = sketch_rows(comm, torch.column_stack([jacobian, residual]), self.rows, random)
            jacobian, residual, comm = mixed[:, :-1], mixed[:, -1], MPI.COMM_SELF
        if self.columns and self.columns < jacobian.shape[1]:
            sketch = column_sketch(jacobian.shape[1], self.columns, random, jacobian.device)
            jacobian, gradient = jacobian @ sketch, None if gradient is None else gradient @ sketch
        spectrum = Spectrum.of(comm, jacobian, residual, gradient)
        if sketch is not None:
            spectrum.vectors = sketch @ spectrum.vectors
        return spectrum

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> tuple[Tensor, float]:
        if not memory:
            memory.update(radius=1.0, target=0.075, dampings=[1.0])
        at = objective.linearize(parameters)
        spectrum = self._spectrum(objective.comm, at, random)
        values, gradient = to_numpy(spectrum.values), to_numpy(spectrum.gradient)
        # Modes at rounding level would give 0/0 for λ = 0.
        values = np.maximum(values, 1e-18 * values[0])
        if not values[0] > 0 or not gradient.any():
            memory["done"] = True
            return parameters, at.loss

        def attempt(radii: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]:
            damping = damping_for(radii, values, gradient)[:, None]
            steps = gradient / (values**2 + damping)
            predicted = (steps**2 * (values**2 + 2 * damping)).sum(axis=1)
            candidates = parameters - parameters.new_tensor(steps) @ spectrum.vectors.T
            losses = np.array(objective.losses(candidates))
            return candidates, losses, (at.loss - losses) / predicted, damping[:, 0]

        radii = np.geomspace(max(memory["radius"] / 3, 1e-8), min(3 * memory["radius"], 1e3), 24)
        radius = radius_at(memory["target"], radii, attempt(radii)[2])
        (candidate,), (loss,), (ratio,), (damping,) = attempt(np.array([radius]))
        accepted = ratio > 0
        memory["radius"] = radius if accepted else float(radii[0])
        dampings = memory["dampings"]
        dampings.append(float(damping) if accepted else dampings[-1])
        # Once the damping climbs, bold steps have stopped paying.
        recent = np.log10(np.maximum(dampings[-30:], 1e-300))
        if len(dampings) > 81 and recent.std() > 0:
            index = np.arange(30)
            if np.polyfit(index, recent, 1)[0] > 1e-4 and np.corrcoef(index, recent)[0, 1] > 0.1:
                memory["target"] = 0.5
        memory["done"] = memory["radius"] < 1e-7
        return (candidate, float(loss)) if accepted else (parameters, at.loss)
