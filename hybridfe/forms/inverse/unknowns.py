"""Constants, fields and laws of the forms that are fitted to observations.

Each has parameters t, which are zero at its first guess c. A positive scalar of the operator is
c exp(t), and so stays positive. Any other entry is c (1 + t), or t if c is zero. The weights of
a field or a law, which are both *networks*, are c + t, with t in the `units` of a law's model.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial, reduce
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
from dolfinx import fem
from torch import Tensor

from hybridfe.forms.evaluate import Constants
from hybridfe.forms.evaluated import Field, NetworkFunction
from hybridfe.forms.integrals import Integral
from hybridfe.forms.kernel import Kernel
from hybridfe.forms.laws import BaseLaw, LawFunction, LawJets
from hybridfe.mesh.cells import CellBatch
from hybridfe.models.base import Points
from hybridfe.models.jets import stream
from hybridfe.models.laws import Axes
from hybridfe.optimizers.uncertainty import Uncertainty
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import MEMORY_TILE, tiles
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The share of its first guess below which a positive constant counts as having run to zero.
VANISHED = 1e-6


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

    def slope(self, parameters: Tensor) -> Tensor:
        """Return the derivative of each entry by its parameter."""
        return (
            self.value(parameters) if self.positive else torch.where(self.guess == 0, 1, self.guess)
        )


class UnknownField(NamedTuple):
    """The network of a `Field` to fit, with its first weights."""

    terminal: NetworkFunction
    guess: Tensor

    def value(self, parameters: Tensor) -> Callable[[CellBatch], Tensor]:
        """Return the function that gives the network's values and gradients for parameters t."""
        return partial(self.terminal.jets_for, self.guess + parameters)

    def contracted(self, own: Tensor, x: Tensor, weights: dict[Axes, Tensor]) -> Tensor:
        """Return the derivatives, by the parameters, of weighted sums over the points `x`.

        `weights` has the factors (points, sums) of each derivative of the network.
        """
        points = Points(x[None], np.zeros(1, dtype=np.int64), x[:1])
        functionals = {stream(axes, x.shape[1]): w[None, :, None] for axes, w in weights.items()}
        return self.terminal.model_on(x.device).measure(self.guess + own, points, functionals)[0]


class UnknownLaw(NamedTuple):
    """The function of a `Law` to fit, with its first weights. Its methods are those of a field."""

    terminal: LawFunction
    guess: Tensor

    @property
    def units(self) -> Tensor:
        return self.terminal.model.units(self.guess)

    def weights(self, own: Tensor) -> Tensor:
        return self.guess + self.units * own

    def value(self, parameters: Tensor) -> LawJets:
        return partial(self.terminal.model.jets, self.weights(parameters))

    def tangents(self, own: Tensor, x: Tensor, axes: Axes) -> Tensor:
        """Return one derivative's slopes by the parameters; zero where the law has none."""
        tangents = self.terminal.model.tangents(self.weights(own), x, axes)
        return self.units * tangents.nan_to_num(0, 0, 0)

    def contracted(self, own: Tensor, x: Tensor, weights: dict[Axes, Tensor]) -> Tensor:
        pieces = product(tiles(len(x), len(own), MEMORY_TILE), weights.items())
        terms = (w[run].T @ self.tangents(own, x[run], axes) for run, (axes, w) in pieces)
        return reduce(torch.add, terms)


type Unknown = UnknownConstant | UnknownField | UnknownLaw


@dataclass(frozen=True)
class Unknowns:
    """A problem's unknown constants and networks, which share one vector of parameters.

    The methods call that vector `own`. It follows the order of the problem's `unknowns`.

    Attributes:
        in_conditions: Whether any of them occurs in a Dirichlet value.
    """

    members: list[Unknown]
    in_conditions: bool = False

    @property
    def sizes(self) -> list[int]:
        """The number of parameters of each unknown."""
        return [len(each.guess) for each in self.members]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def has_fields(self) -> bool:
        return any(isinstance(each, UnknownField) for each in self.members)

    @property
    def has_laws(self) -> bool:
        return any(isinstance(each, UnknownLaw) for each in self.members)

    @property
    def is_constant(self) -> np.ndarray:
        """The mask of the constants' parameters among all parameters."""
        kinds = [isinstance(each, UnknownConstant) for each in self.members]
        return np.repeat(np.array(kinds, dtype=bool), self.sizes)

    @property
    def is_logarithm(self) -> np.ndarray:
        """The mask of the positive constants' parameters."""
        kinds = [isinstance(each, UnknownConstant) and each.positive for each in self.members]
        return np.repeat(np.array(kinds, dtype=bool), self.sizes)

    @property
    def columns(self) -> dict[Any, slice]:
        """The slice of each terminal's parameters among all parameters."""
        ends = pairwise(accumulate(self.sizes, initial=0))
        return {each.terminal: slice(*pair) for each, pair in zip(self.members, ends, strict=True)}

    @property
    def networks(self) -> dict[Any, UnknownField | UnknownLaw]:
        """The fields and the laws, by their terminals."""
        return {e.terminal: e for e in self.members if not isinstance(e, UnknownConstant)}

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Split a vector into a model's parameters and the unknowns' parameters, which are last."""
        count = len(parameters) - self.size
        return parameters[:count], parameters[count:]

    def parts(self, own: Tensor) -> list[tuple[Unknown, Tensor]]:
        """Pair each unknown with its parameters."""
        return list(zip(self.members, own.split(self.sizes or [0]), strict=False))

    def revived(self, own: np.ndarray) -> np.ndarray:
        """Return parameters in which a positive constant that has run to zero is at its guess.

        On a coarse space the best value may be negative. At zero, exp(t) has no slope left.
        """
        return np.where(self.is_logarithm & (own < np.log(VANISHED)), 0, own)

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

    def standard_errors(self, own: Tensor, errors: np.ndarray) -> list[np.ndarray]:
        """Return the standard errors of the `arrays`, given the `errors` of all parameters."""
        return [
            np.reshape(
                to_numpy(each.slope(part).abs()) * errors[self.columns[each.terminal]],
                each.terminal.ufl_shape,
            )
            for each, part in self.parts(own)
            if isinstance(each, UnknownConstant)
        ]

    def fields(self, own: Tensor, uncertainty: Uncertainty | None = None) -> list[NetworkFunction]:
        """Return the fields with their fitted weights, and their part of an `uncertainty`."""
        return [
            NetworkFunction(
                each.terminal.mesh,
                each.terminal.model_on,
                each.guess + part,
                uncertainty and uncertainty.of(self.columns[each.terminal]),
            )
            for each, part in self.parts(own)
            if isinstance(each, UnknownField)
        ]


def terminal_of(unknown: fem.Constant | Field | BaseLaw) -> Any:
    """Return what stands for one of the user's unknowns among the inputs of a kernel."""
    if isinstance(unknown, BaseLaw):
        return unknown.function
    return unknown.expression if isinstance(unknown, Field) else unknown


def unknowns_of(
    listed: list[fem.Constant | Field | BaseLaw],
    residual: list[Integral],
    jacobian: list[Integral],
    boundary_data: list[Kernel],
    in_goals: Container[Any],
    device: torch.device,
) -> Unknowns:
    """Return the unknowns, each of which must occur in the residual, `boundary_data` or goals."""
    members: list[Unknown] = []
    in_conditions = False
    for terminal in dict.fromkeys(map(terminal_of, listed)):
        in_forms = any(integral.kernel.reads(terminal) for integral in residual)
        in_data = any(kernel.reads(terminal) for kernel in boundary_data)
        in_conditions |= in_data
        if not (in_forms or in_data or terminal in in_goals):
            raise InputError(
                "an unknown must occur in the forms, an hf.Dirichlet value or an observed goal"
            )
        if isinstance(terminal, NetworkFunction):
            members.append(UnknownField(terminal, terminal.weights.to(device)))
        elif isinstance(terminal, LawFunction):
            if in_data:
                raise InputError("an unknown Law may not occur in bcs: use a Robin term")
            members.append(_unknown_law(terminal, device))
        else:
            in_operator = any(integral.kernel.reads(terminal) for integral in jacobian)
            positive = terminal.ufl_shape == () and float(terminal.value) > 0 and in_operator
            guess = to_tensor(np.ravel(terminal.value), device).clone()
            members.append(UnknownConstant(terminal, guess, positive))
    found = Unknowns(members, in_conditions)
    if in_conditions and found.has_fields:
        raise InputError("with an unknown Field, no unknown may occur in bcs: use a Robin term")
    return found


def _unknown_law(law: LawFunction, device: torch.device) -> UnknownLaw:
    """Return a law as an unknown, or refuse a module that cannot be fitted."""
    if not len(law.weights):
        raise InputError("the module of an unknown Law has no parameters to fit")
    unknown = UnknownLaw(law, law.weights.to(device))
    try:
        unknown.tangents(0 * unknown.guess, to_tensor(law.model.ranges.T, device), ())
    except RuntimeError as error:
        raise InputError(
            "the module of an unknown Law must work under torch.func.vmap, so no `if` may look at "
            f"its inputs: {error}"
        ) from None
    return unknown
