"""Jets: a function's value, its gradient and possibly its Hessian, stacked as *streams*.

Stream 0 is the value, 1 + k is ∂_k, and 1 + dim + k dim + l is ∂_k ∂_l.
"""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import product

import torch
from torch import Tensor

# torch's forward mode warns of its own internals.
warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")


def stream(axes: tuple[int, ...], dim: int) -> int:
    """Return the index of the stream that holds the derivative along these axes."""
    index = 0
    for axis in axes:
        index = index * dim + axis + 1
    return index


@cache
def axes_of(order: int, dim: int) -> tuple[tuple[int, ...], ...]:
    """Return, for each stream of a jet, the axes along which it is differentiated."""
    return tuple(axes for n in range(order + 1) for axes in product(range(dim), repeat=n))


def order_of(highest_stream: int, dim: int) -> int:
    """Return the order of the shortest jet that contains a stream."""
    return (highest_stream > 0) + (highest_stream > dim)


@cache
def leibniz(index: int, dim: int) -> tuple[tuple[int, int], ...]:
    """Return the pairs of streams whose products add up to stream `index` of a product."""
    axes = axes_of(2, dim)[index]
    pairs = []
    for first in product((True, False), repeat=len(axes)):
        left = tuple(axis for axis, taken in zip(axes, first, strict=True) if taken)
        right = tuple(axis for axis, taken in zip(axes, first, strict=True) if not taken)
        pairs.append((stream(left, dim), stream(right, dim)))
    return tuple(pairs)


def multiply(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """Return the jet of a product of two jets, whose streams run along the first axis."""
    result = a * b[0]
    for index in range(1, len(result)):
        for left, right in leibniz(index, dim)[1:]:
            result[index].addcmul_(a[left], b[right])
    return result


def compose(derivatives: list[Tensor], z: Tensor, dim: int) -> Tensor:
    """Return the jet of f(z), given the jet of z, and f, f' and f'' at its value."""
    if len(z) == 1:
        return derivatives[0][None]
    result = derivatives[1] * z
    result[0] = derivatives[0]
    if len(z) > 1 + dim:
        slopes = z[1 : 1 + dim]
        result[1 + dim :].addcmul_(derivatives[2], (slopes[:, None] * slopes).flatten(0, 1))
    return result


def of_function(function: Callable[[Tensor], Tensor], x: Tensor, order: int) -> Tensor:
    """Return the jet of a pointwise function of x, (..., dim), by forward differentiation."""

    def along(inner: Callable[[Tensor], Tensor], axis: int) -> Callable[[Tensor], Tensor]:
        direction = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[axis].expand_as(x)
        return lambda y: torch.func.jvp(inner, (y,), (direction.contiguous(),))[1]

    streams = []
    for axes in axes_of(order, x.shape[-1]):
        derivative = function
        for axis in axes:
            derivative = along(derivative, axis)
        streams.append(derivative(x.contiguous()))
    return torch.stack(streams)
