"""DSGNAR (Webb, Jerad and Cartis, arXiv 2607.02194): sketched Gauss–Newton in a trust region.

With the SVD of the sketched Jacobian, the step within a radius R is V γ / (σ² + λ(R)). Each step
tries many radii, and takes the one at which the true fall of the loss is a target share of the
predicted fall.
"""

from dataclasses import dataclass

import numpy as np
import torch
from mpi4py import MPI
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from hybridfe.optimizers.algebra import Spectrum
from hybridfe.optimizers.base import Linearization, Memory, Objective, Optimizer, Update
from hybridfe.optimizers.krylov import REACH, ritz_spectrum
from hybridfe.optimizers.sketches import ColumnSketch, column_sketch, sketch_rows
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import TINY, largest, to_numpy

# The published settings: the number of radii that a step tries, the factor within which they lie of
# the last radius, their bounds, and the radius below which the optimizer is done.
TRIAL_RADII = 24
RADIUS_RANGE = 3.0
RADIUS_BOUNDS = (1e-8, 1e3)
FINAL_RADIUS = 1e-7
# The target ratio is bold at first. It turns careful once log λ climbs, as judged by its slope and
# its correlation over a window of steps, but not within the first `BOLD_STEPS` steps.
BOLD_RATIO = 0.075
CAREFUL_RATIO = 0.5
CLIMB_SLOPE = 1e-4
CLIMB_CORRELATION = 0.1
CLIMB_WINDOW = 30
BOLD_STEPS = 81
# The number of radii at which the ratios are interpolated.
INTERPOLATED_RADII = 512
# The limits of Newton's method for λ. It converges monotonically, mostly in a tenth of the
# iterations.
DAMPING_ITERATIONS = 80
DAMPING_ACCURACY = 1e-12
# The floor on singular values, relative to the largest. Without it, λ = 0 would give 0/0.
LEAST_SINGULAR_VALUE = 1e-18
# The length, relative to the longest row, below which a row is rounding, as where a boundary factor
# vanishes.
NEGLIGIBLE_ROW = 1e-15
# The number of rows or columns up to which an SVD is as quick as a Krylov space; and the number of
# Krylov spaces that larger problems try first, each about the dampings that the last asked for.
SMALL_SVD = 300
KRYLOV_TRIES = 3
# The number of radii whose losses are evaluated together.
RADII_AT_ONCE = 3
# Above `DEAR_PARAMETERS` parameters a loss is costly, so the radii are tried in strides until the
# target is passed. The ratio does not dip and recover within a stride, unless it is mostly
# rounding.
STRIDE = 4
DEAR_PARAMETERS = 1000


def damping_for(radii: np.ndarray, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return for each radius the least λ ≥ 0 at which |γ / (σ² + λ)| is within it. Needs σ > 0."""
    damping = np.zeros(len(radii))
    for _ in range(DAMPING_ITERATIONS):
        shifted = values**2 + damping[:, None]
        squares = (gradient / shifted) ** 2
        length = np.sqrt(squares.sum(axis=1))
        # Newton's method on 1/|q| − 1/R, which is concave and almost linear in λ.
        change = (length / radii - 1) * length**2 / (squares / shifted).sum(axis=1)
        damping = np.maximum(0, damping + change)
        if (change <= DAMPING_ACCURACY * damping).all():
            break
    return damping


def radius_at(target: float, radii: np.ndarray, ratios: np.ndarray) -> float:
    """Return the radius where the ratio of true to predicted fall last drops through the target."""
    falling = np.minimum.accumulate(np.clip(np.nan_to_num(ratios, nan=-1.0), -1, 1))
    grid = np.linspace(np.log(radii[0]), np.log(radii[-1]), INTERPOLATED_RADII)
    above = PchipInterpolator(np.log(radii), falling)(grid) >= target
    crossings = np.flatnonzero(above[:-1] & ~above[1:])
    if len(crossings):
        return float(np.exp(grid[crossings[-1] : crossings[-1] + 2].mean()))
    return float(radii[-1] if above.all() else radii[0])


def _is_climbing(dampings: list[float]) -> bool:
    """Tell whether the damping is climbing, which shows that bold steps have stopped paying."""
    recent = np.log10(np.maximum(dampings[-CLIMB_WINDOW:], TINY))
    if len(dampings) <= BOLD_STEPS or not recent.std() > 0:
        return False
    steps = np.arange(CLIMB_WINDOW)
    slope = np.polyfit(steps, recent, 1)[0]
    return bool(slope > CLIMB_SLOPE and np.corrcoef(steps, recent)[0, 1] > CLIMB_CORRELATION)


@dataclass(frozen=True)
class _Path:
    """The steps from some `parameters`, with this `loss`, for all radii.

    Attributes:
        values, vectors, gradient: As in the `Spectrum` of the sketched Jacobian.
    """

    parameters: Tensor
    loss: float
    values: np.ndarray
    vectors: Tensor
    gradient: np.ndarray
    sketch: ColumnSketch | None

    def dampings(self, radii: np.ndarray) -> np.ndarray:
        return damping_for(radii, self.values, self.gradient)

    def steps(self, dampings: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Return the new parameters, (dampings, parameters), and the predicted fall for each λ."""
        values = self.values
        damping = dampings[:, None]
        modes = self.gradient / (values**2 + damping)
        steps = self.parameters.new_tensor(modes) @ self.vectors.T
        if self.sketch:
            steps = self.sketch.extend(steps)
        return self.parameters - steps, (modes**2 * (values**2 + 2 * damping)).sum(axis=1)

    def ratios(self, objective: Objective, radii: np.ndarray, target: float) -> np.ndarray:
        """Return the ratios of true to predicted fall, as far as `radius_at` depends on them.

        `radius_at` takes their running minimum, so no ratio counts after the second one that is
        below the target.
        """
        candidates, predicted = self.steps(self.dampings(radii))
        ratios = np.full(len(radii), np.inf)

        def falls_short(rows: np.ndarray) -> np.ndarray:
            if len(new := rows[np.isposinf(ratios[rows])]):
                losses = np.array(objective.losses(candidates[new.tolist()]))
                ratios[new] = (self.loss - losses) / predicted[new]
            return ~(ratios[rows] >= target)

        if candidates.is_cuda:  # to wait for each would take longer than to try them all
            falls_short(np.arange(len(radii)))
        first = 0
        if len(self.parameters) > DEAR_PARAMETERS:
            for row in range(STRIDE - 1, len(radii), STRIDE):
                if falls_short(np.array([row]))[0]:
                    break
                first = row - 1
        at_once = 1 if first else RADII_AT_ONCE
        for stop in range(first + at_once, len(radii) + 1, at_once):
            if falls_short(np.arange(first, stop))[:-1].any():
                ratios[stop:] = -1
                break
        return ratios


@dataclass(frozen=True, kw_only=True)
class DSGNAR(Optimizer):
    """Sketched Gauss–Newton in a trust region, which is the paper's optimizer.

    Its long, bold steps take small smooth problems to round-off.

    A step costs a QR factorization and some 15 residuals: more than one of `LevenbergMarquardt`.

    Args:
        rows: The size of the row sketch; None for none. It is skipped if J has no more rows.
        columns: The size of the column sketch; None for none. It is skipped if J has no more
            columns.

    Raises:
        InputError: If the size of a sketch is not positive.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> options = {"model": hf.Network((8,)), "tol": 0, "max_steps": 3}
        >>> history = hf.solve(problem, optimizer=hf.DSGNAR(), **options).history
        >>> history[-1].loss < history[0].loss
        True
    """

    rows: int | None = None
    columns: int | None = None

    def __post_init__(self) -> None:
        if any(size is not None and size < 1 for size in (self.rows, self.columns)):
            raise InputError("the sketch sizes of DSGNAR must be positive, or None")

    def _sketched(
        self, comm: MPI.Comm, at: Linearization, random: np.random.Generator
    ) -> tuple[MPI.Comm, Linearization, ColumnSketch | None]:
        """Return the communicator of the sketched problem, that problem, and its column sketch."""
        jacobian = at.jacobian
        residual = at.residual
        gradient = at.gradient
        if self.rows and gradient is None and self.rows < comm.allreduce(len(residual)):
            jacobian, residual = sketch_rows(comm, [jacobian, residual], self.rows, random)
            comm = MPI.COMM_SELF
        sketch = None
        if self.columns and self.columns < jacobian.shape[1]:
            sketch = column_sketch(jacobian.shape[1], self.columns, random, jacobian.device)
            jacobian = sketch.restrict(jacobian)
            gradient = None if gradient is None else sketch.restrict(gradient[None])[0]
        lengths = torch.linalg.vector_norm(jacobian, dim=1)
        kept = ~(lengths < NEGLIGIBLE_ROW * largest(comm, to_numpy(lengths)))
        return comm, Linearization(at.loss, residual[kept], jacobian[kept], gradient), sketch

    def _path(
        self,
        objective: Objective,
        parameters: Tensor,
        radii: np.ndarray,
        damping: float,
        random: np.random.Generator,
    ) -> _Path:
        """Return the path of steps, by the cheapest decomposition that serves these radii.

        `damping` is a guess of the λ that the radii need.
        """
        comm, at, sketch = self._sketched(objective.comm, objective.linearize(parameters), random)
        problem = comm, at.jacobian, at.residual, at.gradient

        def path_of(spectrum: Spectrum) -> _Path:
            values = to_numpy(spectrum.values)
            values = np.maximum(values, LEAST_SINGULAR_VALUE * values[0])
            gradient = to_numpy(spectrum.gradient)
            return _Path(parameters, at.loss, values, spectrum.vectors, gradient, sketch)

        large = min(comm.allreduce(len(at.residual)), at.jacobian.shape[1]) > SMALL_SVD
        for _ in range(KRYLOV_TRIES if large else 0):
            path = path_of(ritz_spectrum(*problem, damping)) if damping > 0 else None
            if path is None or not path.gradient.any():
                break
            most, least = objective.comm.bcast(path.dampings(radii[[0, -1]]))
            if damping / REACH <= least and most <= REACH * damping:
                return path
            damping = (most * least) ** 0.5
        return path_of(Spectrum.of(*problem))

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        memory = memory or {"radius": 1.0, "target": BOLD_RATIO, "dampings": [1.0]}
        smallest = max(memory["radius"] / RADIUS_RANGE, RADIUS_BOUNDS[0])
        widest = min(memory["radius"] * RADIUS_RANGE, RADIUS_BOUNDS[1])
        radii = np.geomspace(smallest, widest, TRIAL_RADII)
        path = self._path(objective, parameters, radii, memory["dampings"][-1], random)
        if not path.gradient.any():
            return Update(parameters, path.loss, memory, done=True)
        ratios = path.ratios(objective, radii, memory["target"])
        radius = radius_at(memory["target"], radii, ratios)
        damping = path.dampings(np.array([radius]))
        stepped = path.steps(damping)[0][0]
        loss = objective.loss(stepped)
        accepted = loss < path.loss
        radius = radius if accepted else smallest
        dampings = [*memory["dampings"], float(damping[0]) if accepted else memory["dampings"][-1]]
        memory = {
            "radius": radius,
            "target": CAREFUL_RATIO if _is_climbing(dampings) else memory["target"],
            "dampings": dampings,
        }
        if not accepted:
            return Update(parameters, path.loss, memory, radius < FINAL_RADIUS)
        return Update(stepped, loss, memory, radius < FINAL_RADIUS)
