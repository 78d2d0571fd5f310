"""Levenberg–Marquardt with geodesic acceleration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.optimizers.algebra import back_substitute, gram, triangular_factor
from hybridfe.optimizers.base import Linearization, Memory, Objective, Optimizer
from hybridfe.parallel import summed

type Solver = Callable[[Tensor], Tensor]  # rows b → argmin |J x − b|² + λ |x|²


class _DampedProblems:
    """The damped steps of one linearization, by the cheapest factorization that is accurate."""

    def __init__(self, comm: MPI.Comm, at: Linearization) -> None:
        self.comm, self.at, self.jacobian = comm, at, at.jacobian
        self.gradient = self.pulled_back(at.residual) if at.gradient is None else at.gradient
        squares = torch.stack([slab.square().sum(dim=0) for slab in at.jacobian.split(256)])
        self.scale = float(summed(comm, squares.sum(dim=0)).max())
        self._wide = (
            comm.size == 1 and at.gradient is None and len(at.jacobian) < at.jacobian.shape[1]
        )

    def pulled_back(self, rows: Tensor) -> Tensor:
        return summed(self.comm, rows @ self.jacobian)

    @cached_property
    def _gram(self) -> Tensor:
        return gram(self.comm, self.jacobian.T if self._wide else self.jacobian)

    @cached_property
    def _triangle(self) -> Tensor:
        blocks = [self.jacobian.T] if self._wide else [self.jacobian, self.at.residual[:, None]]
        return triangular_factor(self.comm, blocks)

    def solve(self, damping: float) -> tuple[Tensor, Solver]:
        """The step, and a solver for further right-hand sides."""
        size = self.jacobian.shape[0 if self._wide else 1]
        diagonal, factor = self.gradient.new_full((size,), damping), None
        # The normal equations are the faster, while the damping covers their rounding errors.
        if covered := damping > 1e-13 * self.scale:
            upper, failed = torch.linalg.cholesky_ex(self._gram + diagonal.diag(), upper=True)
        if not covered or failed:
            factor = triangular_factor(MPI.COMM_SELF, [self._triangle], diagonal.sqrt())
            upper = factor[:size, :size]

        def inverse(load: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(upper.T, load[:, None], upper=False)
            return torch.linalg.solve_triangular(upper, half, upper=True)[:, 0]

        if self._wide:  # with fewer rows than parameters, J Jᵀ is the smaller matrix
            return self.pulled_back(inverse(self.at.residual)), lambda b: self.pulled_back(
                inverse(b)
            )
        by_qr = factor is not None and self.at.gradient is None
        step = back_substitute(factor) if factor is not None and by_qr else inverse(self.gradient)
        return step, lambda b: inverse(self.pulled_back(b))


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss–Newton steps that never raise the loss. The default, and the one to try first.

    Args:
        damping: The first damping, relative to the largest diagonal entry of JᵀJ.
        acceleration: Bend each step along the valley (Transtrum and Sethna, 2012). It costs one
            residual, and saves most of the steps when hidden layers are trained.
    """

    damping: float = 1e-2
    acceleration: bool = True

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> tuple[Tensor, float]:
        at = objective.linearize(parameters)
        problems = _DampedProblems(objective.comm, at)
        damping = memory.get("damping", self.damping * problems.scale)
        for growth in (2, 2, 4, 4, 8, 16, 64, 256, 1e3, 1e4) if problems.scale > 0 else ():
            velocity, solve = problems.solve(damping)
            change = at.jacobian @ velocity
            predicted = 2 * float(problems.gradient @ velocity) - objective.squared(change)
            step = velocity
            if self.acceleration and at.gradient is None:
                probe = objective.residual(parameters - 0.1 * velocity)
                correction = solve(((probe - at.residual) / 0.1 + change) / 0.1)  # of half r''
                if correction.norm() < 0.75 * velocity.norm():
                    step = velocity + correction
            loss = objective.loss(parameters - step)
            if loss < at.loss:
                ratio = min(1.0, (at.loss - loss) / predicted) if predicted > 0 else 1.0
                factor = max(0.2, 1 - (2 * ratio - 1) ** 3)
                memory["damping"] = max(damping * factor, 1e-32 * problems.scale)
                return parameters - step, loss
            damping *= growth
        memory["done"] = True
        return parameters, at.loss
