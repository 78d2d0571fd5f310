"""Constants and networks of the forms that are fitted to observations.

Each has parameters t, which are zero at its first guess c. A positive scalar of the operator is
c exp(t), and so stays positive. Any other entry is c (1 + t), or t if c is zero. A network's
weights are c + t.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor
from torch.autograd import forward_ad

from hybridfe.forms.evaluate import Constants
from hybridfe.forms.evaluated import Field, NetworkFunction
from hybridfe.forms.integrals import Integral
from hybridfe.forms.kernel import Kernel
from hybridfe.mesh.cells import CellBatch
from hybridfe.models.base import Points
from hybridfe.models.jets import stream
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The share of its first guess below which a positive constant counts as having run to zero.
VANISHED = 1e-6

# A direction of differentiation: its key, and a function that returns the unknown's value as a
# dual number with a unit derivative in that direction.
type Direction = tuple[int, Callable[[], Any]]


class UnknownConstant(NamedTuple):
    """A `fem.Constant` to fit, with its flat first guess and whether it must stay positive."""

    terminal: fem.Constant
    guess: Tensor
    positive: bool

    def value(self, parameters: Tensor) -> Tensor:
        """Return the constant's entries for its parameters t."""
        if self.positive:
            return self.guess * parameters.exp()
        return self.guess + parameters * torch.where(self.guess == 0, 1, self.guess)


class UnknownNetwork(NamedTuple):
    """The network of a `Field` to fit, with its first weights."""

    terminal: NetworkFunction
    guess: Tensor

    def value(self, parameters: Tensor) -> Callable[[CellBatch], Tensor]:
        """Return the function that gives the network's values and gradients for parameters t."""
        return partial(self.terminal.jets_for, self.guess + parameters)

    def directions(
        self, integrals: list[Integral], own: Tensor, batch: CellBatch
    ) -> Iterator[Direction]:
        """Yield a direction for the network's value and each derivative that the integrals read."""
        jets = self.value(own)(batch).contiguous()

        def dual(number: int) -> Callable[[CellBatch], Tensor]:
            unit = torch.zeros_like(jets)
            unit[:, number] = 1
            return lambda _: forward_ad.make_dual(jets.clone(), unit)

        entries = (entry for integral in integrals for entry in integral.kernel.inputs)
        read = {stream(e.axes, batch.owner.dim) for e in entries if e.terminal is self.terminal}
        for number in sorted(read):
            yield number, partial(dual, number)

    def contracted(self, own: Tensor, x: Tensor, weights: dict[int, Tensor]) -> Tensor:
        """Return the derivatives, by the parameters, of weighted sums over the points `x`.

        `weights` has the factors of the network's value and derivatives, keyed as in `directions`.
        """
        points = Points(x.flatten(0, 1)[None], np.zeros(1, dtype=np.int64), x[:1, 0])
        functionals = {key: each.flatten(0, 1)[None, :, None] for key, each in weights.items()}
        return self.terminal.model_on(x.device).measure(self.guess + own, points, functionals)[0]


@dataclass(frozen=True)
class Unknowns:
    """A problem's unknown constants and networks, which share one vector of parameters.

    The methods call that vector `own`. It follows the order of the problem's `unknowns`.

    Attributes:
        constants: The constants and the networks alike.
        in_conditions: Whether any of them occurs in a Dirichlet value.
    """

    constants: list[UnknownConstant | UnknownNetwork]
    in_conditions: bool = False

    @property
    def sizes(self) -> list[int]:
        """The number of parameters of each unknown."""
        return [len(constant.guess) for constant in self.constants]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def has_fields(self) -> bool:
        return any(isinstance(constant, UnknownNetwork) for constant in self.constants)

    @property
    def constant_columns(self) -> list[int]:
        """The indices of the constants' parameters among all parameters."""
        is_constant = [isinstance(each, UnknownConstant) for each in self.constants]
        return np.flatnonzero(np.repeat(is_constant, self.sizes)).tolist()

    @property
    def network_columns(self) -> list[tuple[UnknownNetwork, slice]]:
        """Each network, with the slice of its parameters among all parameters."""
        ends = np.cumsum(self.sizes).tolist()
        return [
            (each, slice(end - len(each.guess), end))
            for each, end in zip(self.constants, ends, strict=True)
            if isinstance(each, UnknownNetwork)
        ]

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Split a vector into a model's parameters and the unknowns' parameters, which are last."""
        count = len(parameters) - self.size
        return parameters[:count], parameters[count:]

    def parts(self, own: Tensor) -> list[tuple[UnknownConstant | UnknownNetwork, Tensor]]:
        """Pair each unknown with its parameters."""
        return list(zip(self.constants, own.split(self.sizes or [0]), strict=False))

    def revived(self, own: np.ndarray) -> np.ndarray:
        """Return parameters in which a positive constant that has run to zero is at its guess.

        On a coarse space the best value may be negative. At zero, exp(t) has no slope left.
        """
        positive = [isinstance(each, UnknownConstant) and each.positive for each in self.constants]
        return np.where(np.repeat(positive, self.sizes) & (own < np.log(VANISHED)), 0, own)

    def values(self, own: Tensor) -> Constants:
        """Return each constant's flat entries and each network's evaluator, for a `Reader`."""
        return {each.terminal: each.value(part) for each, part in self.parts(own)}

    def arrays(self, own: Tensor) -> list[np.ndarray]:
        """Return the constants' values, each in its own shape."""
        return [
            to_numpy(each.value(part)).reshape(each.terminal.ufl_shape)
            for each, part in self.parts(own)
            if isinstance(each, UnknownConstant)
        ]

    def networks(self, own: Tensor) -> list[NetworkFunction]:
        """Return the networks with their fitted weights."""
        return [
            NetworkFunction(each.terminal.mesh, each.terminal.model_on, each.guess + part)
            for each, part in self.parts(own)
            if isinstance(each, UnknownNetwork)
        ]


def unknown_constants(
    unknowns: list[fem.Constant | Field],
    residual: list[Integral],
    jacobian: list[Integral],
    boundary_data: list[Kernel],
    device: torch.device,
) -> Unknowns:
    """Return the unknowns, of which each must occur in the residual or in the `boundary_data`."""
    constants: list[UnknownConstant | UnknownNetwork] = []
    in_conditions = False
    for unknown in unknowns:
        terminal = unknown.expression if isinstance(unknown, Field) else unknown
        in_forms = any(integral.kernel.reads(terminal) for integral in residual)
        in_data = any(kernel.reads(terminal) for kernel in boundary_data)
        in_conditions |= in_data
        if not (in_forms or in_data):
            raise InputError("an unknown must occur in the forms, or in an hf.Dirichlet value")
        if isinstance(terminal, NetworkFunction):
            constants.append(UnknownNetwork(terminal, terminal.weights.to(device)))
            continue
        in_operator = any(integral.kernel.reads(terminal) for integral in jacobian)
        positive = terminal.ufl_shape == () and float(terminal.value) > 0 and in_operator
        guess = to_tensor(np.ravel(terminal.value), device).clone()
        constants.append(UnknownConstant(terminal, guess, positive))
    found = Unknowns(constants, in_conditions)
    if in_conditions and found.has_fields:
        raise InputError("with an unknown Field, no unknown may occur in bcs: use a Robin term")
    return found
