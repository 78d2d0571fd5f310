"""Levenberg–Marquardt with geodesic acceleration.

The velocity v minimizes |J v − r|² + λ |v|². The acceleration solves the same problem for half the
second derivative of r along v, from one more residual. λ follows Nielsen's rule, by the ratio of
the true to the predicted fall of the loss.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.optimizers.algebra import back_substitute, gram, solve_normal, triangular_factor
from hybridfe.optimizers.base import Linearization, Memory, Objective, Optimizer, Update
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import cache_tile, tiles
from hybridfe.runtime.parallel import summed

# A map from a right-hand side b to the x that minimizes |J x − b|² + λ |x|².
type DampedSolver = Callable[[Tensor], Tensor]

# The damping, relative to the largest entry of JᵀJ, that covers the rounding of the normal
# equations, which are faster than QR.
NORMAL_EQUATIONS_ABOVE = 1e-13
# The floor on the damping, in the same measure: the square of float64's precision.
LEAST_DAMPING = 1e-32
# The factors on the damping after each failed try. Together they reach from the least damping to
# far above JᵀJ.
GROWTHS = (2, 2, 4, 4, 8, 16, 64, 256, 1e3, 1e4)
# The smallest factor on the damping after a successful step.
FASTEST_FALL = 0.2
# Transtrum and Sethna's values: the step of the second difference, and the largest acceleration
# that is trusted, as shares of the velocity.
DIFFERENCE_STEP = 0.1
LARGEST_ACCELERATION = 0.75


@dataclass(frozen=True)
class _DampedProblems:
    """The damped steps of one linearization, by the cheapest factorization that is accurate."""

    comm: MPI.Comm
    at: Linearization

    @cached_property
    def gradient(self) -> Tensor:
        """Half the gradient of the loss, Jᵀ r."""
        at = self.at
        return self._pulled_back(at.residual) if at.gradient is None else at.gradient

    @cached_property
    def scale(self) -> float:
        """The largest diagonal entry of JᵀJ."""
        jacobian = self.at.jacobian
        squares = jacobian.new_zeros(jacobian.shape[1])
        for rows in tiles(len(jacobian), len(squares), cache_tile(jacobian)):
            squares += jacobian[rows].square().sum(dim=0)
        return float(summed(self.comm, squares).max())

    @property
    def _wide(self) -> bool:
        """Whether to work with J Jᵀ, the smaller matrix if J has fewer rows than columns."""
        rows, parameters = self.at.jacobian.shape
        return self.comm.size == 1 and self.at.gradient is None and rows < parameters

    def _pulled_back(self, rows: Tensor) -> Tensor:
        """Return Jᵀ times a vector of rows, summed over all ranks."""
        return summed(self.comm, rows @ self.at.jacobian)

    @cached_property
    def _gram(self) -> Tensor:
        jacobian = self.at.jacobian
        return gram(self.comm, jacobian.T if self._wide else jacobian)

    @cached_property
    def _triangle(self) -> Tensor:
        at = self.at
        blocks = [at.jacobian.T] if self._wide else [at.jacobian, at.residual[:, None]]
        return triangular_factor(self.comm, blocks)

    def _factor(self, diagonal: Tensor) -> Tensor:
        """Return R with RᵀR = JᵀJ + λ, or J Jᵀ + λ for a wide J.

        From the QR of a tall J, it has a further column for the residual.
        """
        if diagonal[0] > NORMAL_EQUATIONS_ABOVE * self.scale:
            upper, failed = torch.linalg.cholesky_ex(self._gram + diagonal.diag(), upper=True)
            if not failed:
                return upper
        return triangular_factor(MPI.COMM_SELF, [self._triangle], diagonal.sqrt())

    def solve(self, damping: float) -> tuple[Tensor, DampedSolver]:
        """Return the velocity for a damping, and a solver for further right-hand sides."""
        size = self.at.jacobian.shape[0 if self._wide else 1]
        factor = self._factor(self.gradient.new_full((size,), damping))
        inverse = partial(solve_normal, factor[:size, :size])

        def solver(rows: Tensor) -> Tensor:
            if self._wide:
                return self._pulled_back(inverse(rows))
            return inverse(self._pulled_back(rows))

        if self._wide:
            return solver(self.at.residual), solver
        if len(factor) > size and self.at.gradient is None:
            return back_substitute(factor), solver
        return inverse(self.gradient), solver


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss–Newton steps that never raise the loss. The default, and the one to try first.

    Args:
        damping: The first damping, relative to the largest diagonal entry of JᵀJ.
        acceleration: Whether to bend each step along the valley (Transtrum and Sethna, 2012). That
            costs one residual, and saves most of the steps when hidden layers are trained.

    Raises:
        InputError: If `damping` is negative.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> options = {"model": hf.Network((8,)), "tol": 0, "max_steps": 3}
        >>> history = hf.solve(problem, optimizer=hf.LevenbergMarquardt(), **options).history
        >>> history[-1].loss < history[0].loss
        True
    """

    damping: float = 1e-2
    acceleration: bool = True

    def __post_init__(self) -> None:
        if not self.damping >= 0:
            raise InputError("LevenbergMarquardt needs damping >= 0")

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        at = objective.linearize(parameters)
        problems = _DampedProblems(objective.comm, at)
        damping = memory.get("damping", self.damping * problems.scale)
        for growth in GROWTHS if problems.scale > 0 else ():
            velocity, solve = problems.solve(damping)
            change = at.jacobian @ velocity
            predicted = 2 * float(problems.gradient @ velocity) - objective.squared(change)
            step = velocity
            if self.acceleration and at.gradient is None:
                nearby = objective.residual(parameters - DIFFERENCE_STEP * velocity)
                slope = (nearby - at.residual) / DIFFERENCE_STEP
                acceleration = solve((slope + change) / DIFFERENCE_STEP)
                if acceleration.norm() < LARGEST_ACCELERATION * velocity.norm():
                    step = velocity + acceleration
            loss = objective.loss(parameters - step)
            if loss < at.loss:
                ratio = min(1.0, (at.loss - loss) / predicted) if predicted > 0 else 1.0
                damping *= max(FASTEST_FALL, 1 - (2 * ratio - 1) ** 3)
                damping = max(damping, LEAST_DAMPING * problems.scale)
                return Update(parameters - step, loss, {"damping": damping})
            damping *= growth
        return Update(parameters, at.loss, memory, done=True)
