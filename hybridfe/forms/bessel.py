"""The Bessel functions of UFL as torch operations, which torch can differentiate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import ufl.classes as uc
from torch import Tensor


class _Bessel(torch.autograd.Function):
    """The n-th derivative of a Bessel function, by SciPy, for all of torch's differentiation."""

    @staticmethod
    def forward(x: Tensor, derivative: Callable[..., Any], n: int) -> Tensor:
        return torch.as_tensor(derivative(x.detach().cpu().numpy(), n), device=x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.derivative, ctx.n = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Any:
        return tangent * _Bessel.apply(*ctx.saved_tensors, ctx.derivative, ctx.n + 1)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> Any:
        return _Bessel.jvp(ctx, cotangent), None, None

    @staticmethod
    def vmap(_: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int | None]:
        return _Bessel.apply(*inputs), axes[0]


def bessel(kind: type) -> Callable[[Tensor, Tensor], Tensor]:
    """Return one kind of Bessel function, as a function of its order and its argument."""
    from scipy import special

    name = {uc.BesselJ: "jvp", uc.BesselY: "yvp", uc.BesselI: "ivp", uc.BesselK: "kvp"}[kind]
    return lambda order, x: _Bessel.apply(x, partial(getattr(special, name), float(order)), 0)
