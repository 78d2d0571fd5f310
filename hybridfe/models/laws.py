"""The models of material laws: scalar functions of a few inputs, with derivatives of any order.

A derivative is named by its sorted `Axes`, the inputs by which it is taken. A *jet* holds all
derivatives up to an order along its last axis, in the sequence of `derivatives`.

A network meets its constraints by construction (Amos, Xu and Kolter, 2017). With positive weights
and rising activations it rises. If the activations are convex as well, it is convex even where the
first layer's weights have any sign. The exponential of its output is positive, and keeps both.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import grad, vmap

from hybridfe.models.module import ModuleModel, wrap_module
from hybridfe.runtime.parallel import HOST, to_tensor

type Axes = tuple[int, ...]

CONSTRAINTS = "positive", "increasing", "decreasing", "convex"
_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"tanh": torch.tanh, "sin": torch.sin}
# The typical slope of a unit of the first layer, with inputs from −1 to 1. A unit then turns over
# about half of the range.
FIRST_SLOPE = 2.0
# The standard deviation of the logarithms of positive weights at the start.
POSITIVE_SCATTER = 0.5
# The number of points along the diagonal of the ranges at which a first guess is scaled.
SCALING_POINTS = 9
# A module with up to this many parameters is a formula, whose parameters have physical units.
FORMULA_SIZE = 12


@cache
def derivatives(order: int, inputs: int) -> list[Axes]:
    """Return the axes of all derivatives up to an order, the lower ones first."""
    orders = (combinations_with_replacement(range(inputs), n) for n in range(order + 1))
    return [axes for each in orders for axes in each]


class LawModel(ABC):
    """A scalar function with parameters, which it does not hold: they are passed as a vector.

    Attributes:
        ranges: The lowest and the highest value of each input, (inputs, 2).
        size: The number of parameters.
    """

    ranges: np.ndarray
    size: int

    @abstractmethod
    def values(self, parameters: Tensor, x: Tensor) -> Tensor:
        """Return the values, (points,), for the inputs (points, inputs)."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the numbers, strings and arrays from which `io.laws` rebuilds this model."""

    @property
    def is_formula(self) -> bool:
        """Whether the parameters are a few physical constants, and not a network's weights."""
        return False

    def units(self, parameters: Tensor) -> Tensor:
        """Return the size of a large change of each parameter, given their first values."""
        return torch.ones_like(parameters)

    def jets(self, parameters: Tensor, x: Tensor, order: int) -> Tensor:
        """Return the jets at the inputs (..., inputs). torch can differentiate them by `x`."""
        jets: Tensor = _Jets.apply(x, lambda flat: self.values(parameters, flat), order)
        return jets

    def tangents(self, parameters: Tensor, x: Tensor, axes: Axes) -> Tensor:
        """Return the derivatives by the parameters of one derivative, (points, size)."""

        def at_point(own: Tensor, y: Tensor, left: Axes) -> Tensor:
            if not left:
                return self.values(own, y[None])[0]
            slopes: Tensor = grad(at_point, argnums=1)(own, y, left[1:])
            return slopes[left[0]]

        tangents: Tensor = vmap(lambda y: grad(at_point)(parameters, y, axes))(x)
        return tangents


class _Jets(torch.autograd.Function):
    """The jets of a pointwise function. Their derivatives are entries of the next longer jet."""

    @staticmethod
    def forward(x: Tensor, function: Callable[[Tensor], Tensor], order: int) -> Tensor:
        inputs = x.shape[-1]
        with torch.enable_grad():
            flat = x.detach().reshape(-1, inputs).requires_grad_(order > 0)
            found: dict[Axes, Tensor] = {(): function(flat)}
            # No value depends on another point, so the gradient of their sum holds all slopes.
            for axes in derivatives(order - 1, inputs):
                slopes = torch.zeros_like(flat)
                if found[axes].requires_grad:
                    (slopes,) = torch.autograd.grad(
                        found[axes].sum(),
                        flat,
                        retain_graph=True,
                        create_graph=len(axes) + 1 < order,
                        materialize_grads=True,
                    )
                found |= {(*axes, k): slopes[:, k] for k in range(inputs)}
        entries = [found[axes].detach() for axes in derivatives(order, inputs)]
        return torch.stack(entries, dim=1).reshape(*x.shape[:-1], len(entries))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.function, ctx.order = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def _slopes(ctx: Any) -> Any:
        """Return the derivatives of the jets by the inputs, (..., entries, inputs)."""
        (x,) = ctx.saved_tensors
        inputs = x.shape[-1]
        longer = derivatives(ctx.order + 1, inputs)
        table = [
            [longer.index(tuple(sorted((*axes, k)))) for k in range(inputs)]
            for axes in derivatives(ctx.order, inputs)
        ]
        return _Jets.apply(x, ctx.function, ctx.order + 1)[..., to_tensor(table, x.device)]

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return (_Jets._slopes(ctx) * tangent[..., None, :]).sum(dim=-1)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return (_Jets._slopes(ctx) * cotangent[..., None]).sum(dim=-2), None, None

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], x: Tensor, *others: Any) -> tuple[Tensor, int]:
        return _Jets.apply(x.movedim(axes[0], 0), *others), 0


@dataclass(frozen=True, eq=False)
class LawNetwork(LawModel):
    """A perceptron whose last layer also sees the inputs, so that a linear law is one of its own.

    Each layer is a matrix whose last column is the bias. The parameter of a positive weight is its
    logarithm.
    """

    ranges: np.ndarray
    widths: Sequence[int]
    activation: str
    constraints: Sequence[str]

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        inputs = len(self.ranges)
        hidden = [(width, before + 1) for before, width in pairwise([inputs, *self.widths])]
        return [*hidden, (1, self.widths[-1] + inputs + 1)]

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return sum(rows * columns for rows, columns in self._shapes)

    @property
    def _is_monotone(self) -> bool:
        return "increasing" in self.constraints or "decreasing" in self.constraints

    @cached_property
    def _is_positive(self) -> np.ndarray:
        """The mask of the parameters whose weights are positive."""
        is_shaped = self._is_monotone or "convex" in self.constraints
        masks = [np.full(shape, is_shaped) for shape in self._shapes]
        # The weights of the inputs themselves, in the first and the last layer, keep convexity.
        masks[0][:] = self._is_monotone
        masks[-1][:, self.widths[-1] :] = self._is_monotone
        for mask in masks:
            mask[:, -1] = False
        return np.concatenate([mask.ravel() for mask in masks])

    def values(self, parameters: Tensor, x: Tensor) -> Tensor:
        output = self._output(parameters, x)
        return output.exp() if "positive" in self.constraints else output

    def layers(self, weights: Tensor) -> list[Tensor]:
        """Split a vector into the matrices of the layers."""
        parts = weights.split([rows * columns for rows, columns in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _output(self, parameters: Tensor, x: Tensor) -> Tensor:
        """Return the output of the last layer."""
        low, high = to_tensor(self.ranges.T, x.device)
        sign = -1 if "decreasing" in self.constraints else 1
        scaled = sign * (2 * x - low - high) / (high - low)
        if self._is_positive.any():
            is_positive = to_tensor(self._is_positive, x.device)
            parameters = torch.where(is_positive, (parameters * is_positive).exp(), parameters)
        *hidden, last = self.layers(parameters)
        is_convex = "convex" in self.constraints
        activation = torch.nn.functional.softplus if is_convex else _ACTIVATIONS[self.activation]
        units = scaled
        for layer in hidden:
            units = activation(units @ layer[:, :-1].T + layer[:, -1])
        return torch.cat([units, scaled], dim=1) @ last[0, :-1] + last[0, -1]

    def first_parameters(self, seed: int) -> Tensor:
        """Draw parameters for which the last layer gives zero.

        A monotone or convex network cannot do so. Its output spans 0 to 1 along the diagonal of
        its ranges.
        """
        random = np.random.default_rng(seed)
        layers = [random.normal(size=shape) for shape in self._shapes]
        scales = [np.full(shape, shape[1] ** -0.5) for shape in self._shapes]
        scales[0][:] = FIRST_SLOPE / np.sqrt(len(self.ranges))
        normal, scale = (np.concatenate([a.ravel() for a in each]) for each in (layers, scales))
        # Positive weights do not cancel, so they are smaller.
        logarithms = POSITIVE_SCATTER * normal + np.log(np.minimum(scale, scale**2))
        parameters = np.where(self._is_positive, logarithms, scale * normal)
        last = parameters[-self._shapes[-1][1] :]
        is_positive = self._is_positive[-len(last) :]
        last[~is_positive] = 0
        if is_positive.any():
            diagonal = torch.from_numpy(
                np.linspace(self.ranges[:, 0], self.ranges[:, 1], SCALING_POINTS)
            )
            low, high = self._output(torch.from_numpy(parameters), diagonal).aminmax()
            last[is_positive] -= float((high - low).log())
            last[-1] = -float(low / (high - low))
        return torch.from_numpy(parameters)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "law network",
            "widths": list(self.widths),
            "activation": self.activation,
            "constraints": list(self.constraints),
        }


@dataclass(frozen=True, eq=False)
class LawModule(LawModel):
    """A user's torch module as the model of a law. `module_on` puts it on a device."""

    ranges: np.ndarray
    size: int
    module_on: Callable[[torch.device], ModuleModel]

    @property
    def is_formula(self) -> bool:
        return self.size <= FORMULA_SIZE

    def units(self, parameters: Tensor) -> Tensor:
        """Return the size of each parameter of a formula, and else that of each whole tensor."""
        sizes = parameters.abs()
        if not self.is_formula:
            parts = sizes.split(self.module_on(HOST).sizes)
            sizes = torch.cat([part.square().mean().sqrt().expand_as(part) for part in parts])
        return torch.where(sizes > 0, sizes, 1)

    def values(self, parameters: Tensor, x: Tensor) -> Tensor:
        return self.module_on(x.device).values(parameters, x)[:, 0]

    def describe(self) -> dict[str, Any]:
        return self.module_on(HOST).describe()


def law_module(
    module: torch.nn.Module, state: Mapping[str, np.ndarray], ranges: np.ndarray
) -> LawModule:
    """Return the model of a law from a copy of a module, with `state` in the place of its own."""
    module = copy.deepcopy(module)
    module_on = cache(partial(wrap_module, module, state, len(ranges), 1, may_be_fixed=True))
    return LawModule(ranges, module_on(HOST).size, module_on)
