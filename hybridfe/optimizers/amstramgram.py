"""AMStramGRAM (Schwencke et al., arXiv 2510.15998): Gauss–Newton with two adaptive cutoffs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.optimizers.algebra import Spectrum
from hybridfe.optimizers.base import Memory, Objective, Optimizer
from hybridfe.optimizers.gauss_newton import graded_steps, line_search
from hybridfe.parallel import to_numpy


def _elbow(values: np.ndarray) -> int:
    """The index whose logarithm lies farthest below the chord."""
    logs = np.log(np.maximum(values, 1e-300))
    return int(np.argmax(np.linspace(logs[0], logs[-1], len(logs)) - logs)) if len(logs) else 0


@dataclass(frozen=True, kw_only=True)
class AMStramGRAM(Optimizer):
    """Picks its cutoffs from how well the leading modes rebuild the residual.

    It needs no damping, and suits small smooth problems. Each step takes two SVDs.

    Args:
        tolerance: The root mean square residual that the cutoffs aim at.
        steps: The step lengths that are tried.
    """

    tolerance: float = 1e-12
    steps: Sequence[float] = graded_steps(100, 60)

    @staticmethod
    def _spectrum(objective: Objective, parameters: Tensor) -> tuple[Spectrum, int]:
        at = objective.linearize(parameters)
        if at.gradient is not None:
            raise InputError("AMStramGRAM needs a residual: use another optimizer on hf.Energy")
        weights = (
            torch.ones_like(at.residual) if objective.row_weights is None else objective.row_weights
        )
        spectrum = Spectrum.of(
            objective.comm, at.jacobian / weights[:, None], at.residual / weights
        )
        return spectrum, objective.comm.allreduce(len(at.residual))

    def _update_ranks(self, spectrum: Spectrum, rows: int, memory: Memory) -> None:
        values, squares = to_numpy(spectrum.values), to_numpy(spectrum.coordinates) ** 2
        beyond = np.append(np.cumsum(squares[::-1])[::-1][1:], 0)
        errors = np.sqrt((spectrum.rest + beyond) / rows)
        crossing = int((errors < values).sum())
        low = max(1, min(crossing, int((errors >= self.tolerance).sum())))
        if not memory:
            memory.update(high=low + _elbow(values[low:]), growing=True, low=None)
        memory["high"] = max(memory["high"], crossing)
        memory["growing"] &= low < memory["high"]
        memory["high"] += memory["growing"] and low == memory["low"]
        memory["low"] = low

    def step(
        self, objective: Objective, parameters: Tensor, memory: Memory, random: np.random.Generator
    ) -> tuple[Tensor, float]:
        for rank in ("high", "low"):
            spectrum, rows = self._spectrum(objective, parameters)
            if rank == "high":
                self._update_ranks(spectrum, rows, memory)
            kept = min(memory[rank] + 1, int((spectrum.values > 0).sum()))
            direction = spectrum.vectors[:, :kept] @ (spectrum.coordinates / spectrum.values)[:kept]
            parameters, loss = line_search(objective, parameters, direction, self.steps)
        return parameters, loss
