"""Levenberg–Marquardt with geodesic acceleration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.optimizers.algebra import back_substitute, gram, triangular_factor
from hybridfe.optimizers.base import Memory, Objective, Optimizer
from hybridfe.parallel import summed


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(Optimizer):
    """Damped Gauss–Newton steps that never raise the loss. The default: pick it unless you study another.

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
        comm, at = objective.comm, objective.linearize(parameters)
        jacobian, residual = at.jacobian, at.residual
        gradient = summed(comm, jacobian.T @ residual) if at.gradient is None else at.gradient
        scale = float(summed(comm, torch.linalg.vector_norm(jacobian, dim=0).square()).max())
        normal = cache(lambda: gram(comm, jacobian))
        triangle = cache(lambda: triangular_factor(comm, [jacobian, residual[:, None]]))

        def solver(damping: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
            """The step, and a solver for further right-hand sides."""
            diagonal = torch.full_like(parameters, damping)
            # The normal equations are the faster, while the damping covers their rounding errors.
            if damping > 1e-13 * scale:
                upper, failed = torch.linalg.cholesky_ex(normal() + diagonal.diag(), upper=True)
            if damping <= 1e-13 * scale or failed:
                factor = triangular_factor(MPI.COMM_SELF, [triangle()], diagonal.sqrt())
                upper = factor[:-1, :-1]
            else:
                factor = None

            def solve(load: Tensor) -> Tensor:
                return torch.cholesky_solve(load[:, None], upper, upper=True)[:, 0]

            by_qr = factor is not None and at.gradient is None
            return back_substitute(factor) if by_qr else solve(gradient), solve  # type: ignore[arg-type]

        damping = memory.get("damping", self.damping * scale)
        for growth in (2.0, 2.0, 4.0, 4.0, 8.0, 16.0, 64.0, 256.0, 1e3, 1e4) if scale > 0 else ():
            velocity, solve = solver(damping)
            change = jacobian @ velocity
            predicted = 2 * float(gradient @ velocity) - objective.squared(change)
            step = velocity
            if self.acceleration and at.gradient is None:
                probe = objective.residual(parameters - 0.1 * velocity)
                curvature = ((probe - residual) / 0.1 + change) / 0.1  # half the second derivative
                correction = solve(summed(comm, jacobian.T @ curvature))
                if correction.norm() < 0.75 * velocity.norm():
                    step = velocity + correction
            loss = objective.loss(parameters - step)
            if loss < at.loss:
                ratio = (at.loss - loss) / predicted if predicted > 0 else 1.0
                change_of_damping = max(0.2, 1 - (2 * min(ratio, 1.0) - 1) ** 3)
                memory["damping"] = max(damping * change_of_damping, 1e-32 * scale)
                return parameters - step, loss
            damping *= growth
        memory["done"] = True
        return parameters, at.loss
