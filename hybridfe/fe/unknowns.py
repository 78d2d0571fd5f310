"""Constants of the forms that are fitted along with the model."""

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.boundary import Boundary
from hybridfe.fe.forms import Term
from hybridfe.fe.program import Program
from hybridfe.parallel import to_numpy, to_tensor


def _occurs(constant: fem.Constant, programs: list[Program]) -> bool:
    return any(leaf.terminal is constant for program in programs for leaf in program.leaves)


class Unknowns:
    """Zero parameters give the first guesses. A positive scalar of the operator stays positive."""

    def __init__(
        self,
        constants: list[fem.Constant],
        sources: list[Term],
        tangents: list[Term],
        boundary: Boundary,
    ) -> None:
        data = [c.value for c in boundary.conditions if isinstance(c.value, Program)]
        for constant in constants:
            if not _occurs(constant, [t.program for t in sources]) or _occurs(constant, data):
                raise InputError("an unknown constant must occur in the forms, and not in bcs")
        self.constants = constants
        self._guesses = [
            to_tensor(np.ravel(c.value), boundary.cells.device).clone() for c in constants
        ]
        self._positive = [
            c.ufl_shape == () and float(c.value) > 0 and _occurs(c, [t.program for t in tangents])
            for c in constants
        ]
        self._sizes = [len(guess) for guess in self._guesses]
        self.size = sum(self._sizes)

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The model's parameters, and ours, which come last."""
        count = len(parameters) - self.size
        return parameters[:count], parameters[count:]

    def arrays(self, own: Tensor) -> list[np.ndarray]:
        """The constants' values, each in its own shape."""
        return [to_numpy(value).reshape(c.ufl_shape) for c, value in self.values(own).items()]

    def values(self, own: Tensor) -> dict[fem.Constant, Tensor]:
        parts = zip(
            self.constants,
            self._guesses,
            self._positive,
            own.split(self._sizes or [0]),
            strict=False,
        )
        return {
            constant: guess * t.exp() if positive else guess + t * torch.where(guess == 0, 1, guess)
            for constant, guess, positive, t in parts
        }
