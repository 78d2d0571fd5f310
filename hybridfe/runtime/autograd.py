"""Gradients by torch, alike in all of its versions."""

from collections.abc import Sequence

import torch
from torch import Tensor


def gradients_of(number: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """Return a number's gradient by each leaf, which may be zero, and keep the graph."""
    found = torch.autograd.grad(number, leaves, retain_graph=True, materialize_grads=True)
    # The zeros of older versions of torch require gradients themselves.
    return [own.detach() for own in found]
