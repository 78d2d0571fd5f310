"""AMStramGRAM (Schwencke et al., arXiv 2510.15998): Gauss–Newton with two adaptive cutoffs.

With J = U Σ Vᵀ, the first k modes leave a root mean square residual e_k. The low cutoff is where
e_k crosses σ_k, or meets the tolerance. The high one starts at the elbow of the spectrum, and rises
while the low one stands still. A step is a line search with each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.optimizers.algebra import Spectrum
from hybridfe.optimizers.base import Memory, Objective, Optimizer, Update
from hybridfe.optimizers.gauss_newton import graded_steps, line_search
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import TINY, to_numpy


def _elbow(values: np.ndarray) -> int:
    """Return the index of the value whose logarithm lies farthest below the chord of all."""
    logs = np.log(np.maximum(values, TINY))
    return int(np.argmax(np.linspace(logs[0], logs[-1], len(logs)) - logs)) if len(logs) else 0


@dataclass(frozen=True, kw_only=True)
class AMStramGRAM(Optimizer):
    """Gauss–Newton with cutoffs that follow how well the leading modes rebuild the residual.

    It needs no damping, and suits small smooth problems. Each step takes two SVDs.

    Args:
        tolerance: The root mean square residual that the cutoffs aim at.
        steps: The step lengths that the line search tries.

    Raises:
        InputError: If `tolerance` is negative or `steps` is empty. From `solve`, if the tests
            are `hf.Energy`, which has no residual.

    Example:
        >>> import hybridfe as hf
        >>> problem = hf.gallery.get("smooth-linear").problem
        >>> options = {"model": hf.Network((8,)), "tol": 0, "max_steps": 2}
        >>> history = hf.solve(problem, optimizer=hf.AMStramGRAM(), **options).history
        >>> history[-1].loss < history[0].loss
        True
    """

    tolerance: float = 1e-12
    steps: Sequence[float] = graded_steps(100, 60)

    def __post_init__(self) -> None:
        if not (self.tolerance >= 0 and len(self.steps)):
            raise InputError("AMStramGRAM needs tolerance >= 0 and at least one step")

    @staticmethod
    def _spectrum(objective: Objective, parameters: Tensor) -> tuple[Spectrum, int]:
        """Return the spectrum of the rows without their weights, and the number of rows."""
        at = objective.linearize(parameters)
        if at.gradient is not None:
            raise InputError("AMStramGRAM needs a residual: use another optimizer on hf.Energy")
        weights = objective.row_weights
        if weights is None:
            weights = torch.ones_like(at.residual)
        jacobian = at.jacobian / weights[:, None]
        spectrum = Spectrum.of(objective.comm, jacobian, at.residual / weights)
        return spectrum, objective.comm.allreduce(len(at.residual))

    def _ranks(self, spectrum: Spectrum, rows: int, memory: Memory) -> Memory:
        """Return the next memory, whose "high" and "low" are the two cutoffs of this step."""
        values = to_numpy(spectrum.values)
        squares = to_numpy(spectrum.coordinates) ** 2
        beyond = np.append(np.cumsum(squares[::-1])[::-1][1:], 0)
        errors = np.sqrt((spectrum.rest + beyond) / rows)
        crossing = int((errors < values).sum())
        low = max(1, min(crossing, int((errors >= self.tolerance).sum())))
        memory = memory or {"high": low + _elbow(values[low:]), "growing": True, "low": None}
        high = max(memory["high"], crossing)
        growing = memory["growing"] and low < high
        return {"high": high + (growing and low == memory["low"]), "growing": growing, "low": low}

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> Update:
        for rank in ("high", "low"):
            spectrum, rows = self._spectrum(objective, parameters)
            if rank == "high":
                memory = self._ranks(spectrum, rows, memory)
            kept = min(memory[rank] + 1, int((spectrum.values > 0).sum()))
            direction = spectrum.vectors[:, :kept] @ (spectrum.coordinates / spectrum.values)[:kept]
            parameters, loss = line_search(objective, parameters, direction, self.steps)
        return Update(parameters, loss, memory)
