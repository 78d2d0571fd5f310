"""What a model is: a map from parameters θ to a function v_θ, with the tangents of that map.

Gauss–Newton needs linear functionals ℓ of the tangents, and never the tangents themselves:

    ℓ(∂v/∂θ_p) = Σ weight(point, stream, component) · ∂_stream ∂v_component/∂θ_p (point).

So a model contracts its tangents with such weights, in tiles of points that fit the cache. A *jet*
is a function's value and derivatives, stacked, and a *stream* is one of them: see `jets.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.runtime.hardware import tiles

# Linear functionals on each group of points: stream → weights (groups, points, components, tests)
type Functionals = dict[int, Tensor]


def large_zeros(like: Tensor, *shape: int) -> Tensor:
    """Return an array of zeros on the device of `like`.

    On the CPU, NumPy allocates it: its huge pages are several times quicker to touch first.
    """
    return like.new_zeros(shape) if like.is_cuda else torch.from_numpy(np.zeros(shape))


@dataclass
class Points:
    """Points in groups of equal size, each of which lies in one cell.

    Attributes:
        x: The coordinates, (groups, points, dim).
        regions: The region of each group's cell, (groups,).
        centres: The cells' centres, (groups, dim). They tell the two sides of a branch cut apart.
        cache: Values at these points that no parameter changes.
    """

    x: Tensor
    regions: np.ndarray
    centres: Tensor
    cache: dict[Any, Tensor] = field(default_factory=dict)

    def tiles(
        self, size: int, region: int | None = None
    ) -> Iterator[tuple[slice, slice, "Points"]]:
        """Yield tiles of about `size` points, in one region or in all.

        Each tile comes after the slices that select its groups and its points within a group.
        """
        groups, points, _ = self.x.shape
        inside = np.ones(groups, dtype=bool) if region is None else self.regions == region
        edges = [0, groups]
        if not inside.all():
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist()
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            for own, part in product(tiles(end - start, points, size), tiles(points, 1, size)):
                run = slice(start + own.start, start + own.stop)
                yield run, part, Points(self.x[run, part], self.regions[run], self.centres[run])


@dataclass(frozen=True)
class Scales:
    """The domain's box and regions, and the solution's shape and size, to build a model for."""

    low: np.ndarray
    high: np.ndarray
    components: int
    regions: int
    amplitude: float
    device: torch.device


class Model(ABC):
    """A function with parameters, which it does not hold: they are passed as a vector, (size,).

    Attributes:
        size: The number of fitted parameters.
        frozen: The number of random parameters that are drawn once and never fitted.
    """

    size: int
    frozen = 0

    @abstractmethod
    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        """Return the derivatives up to an order, (groups, streams, points, components)."""

    @abstractmethod
    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        """Add the functionals of every parameter's tangent to `out`: (groups, tests, size)."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the numbers, strings and arrays from which `io.models` rebuilds this model."""

    def jets_of_each(self, candidates: Tensor, points: Points, order: int) -> Tensor:
        """Return the jets for each row of parameters in `candidates`, stacked."""
        return torch.stack([self.jets(parameters, points, order) for parameters in candidates])

    def accumulate(
        self,
        parameters: Tensor,
        points: Points,
        functionals: Functionals,
        out: Tensor,
        rows: Tensor,
    ) -> None:
        """Add the functionals of the tangents to `out`, each group's to the row named in `rows`."""
        out.index_add_(0, rows, self.measure(parameters, points, functionals))

    def measure(self, parameters: Tensor, points: Points, functionals: Functionals) -> Tensor:
        """Return the functionals of every parameter's tangent, (groups, tests, size)."""
        groups, _, _, tests = next(iter(functionals.values())).shape
        out = large_zeros(points.x, groups, tests, self.size)
        self.contract(parameters, points, functionals, out)
        return out
