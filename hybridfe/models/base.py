"""What a model is: a map from parameters θ to a function v_θ, with the tangents of that map.

Gauss–Newton needs linear functionals ℓ of the tangents, and never the tangents themselves:

    ℓ(∂v/∂θ_p) = Σ weight(point, stream, component) · ∂_stream ∂v_component/∂θ_p (point).

So a model contracts them with such weights, tile by tile.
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
    """NumPy asks the system for huge pages, which are several times quicker to touch first."""
    return like.new_zeros(shape) if like.is_cuda else torch.from_numpy(np.zeros(shape))


@dataclass
class Points:
    """Groups of points. A group lies in one cell.

    Attributes:
        x: Of shape (groups, points, dim).
        regions: That of each group's cell, (groups,).
        centres: Those of the cells, (groups, dim). They tell the two sides of a branch cut apart.
        cache: For what no parameter changes.
    """

    x: Tensor
    regions: np.ndarray
    centres: Tensor
    cache: dict[Any, Tensor] = field(default_factory=dict)

    def tiles(
        self, size: int, region: int | None = None
    ) -> Iterator[tuple[slice, slice, "Points"]]:
        """Runs of groups and of their points, about `size` points each, in one or any region."""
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
    """What a model is built for: the domain's box and regions, the solution's shape and size."""

    low: np.ndarray
    high: np.ndarray
    components: int
    regions: int
    amplitude: float
    device: torch.device


class Model(ABC):
    """A function with parameters. It holds none: they are passed as a vector, (size,).

    Attributes:
        size: The number of fitted parameters.
        frozen: The number of random parameters that are drawn once and never fitted.
    """

    size: int
    frozen = 0

    @abstractmethod
    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        """Derivatives up to an order, of shape (groups, streams, points, components)."""

    @abstractmethod
    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        """Add the functionals of every parameter's tangent to `out`: (groups, tests, size)."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Numbers, strings and arrays from which `io.models` makes this model again."""

    def jets_of_each(self, candidates: Tensor, points: Points, order: int) -> Tensor:
        """The jets for each row of parameters, stacked."""
        return torch.stack([self.jets(parameters, points, order) for parameters in candidates])

    def accumulate(
        self,
        parameters: Tensor,
        points: Points,
        functionals: Functionals,
        out: Tensor,
        rows: Tensor,
    ) -> None:
        """As `contract`, but each group adds to the given one of the `rows` of `out`."""
        out.index_add_(0, rows, self.measure(parameters, points, functionals))

    def measure(self, parameters: Tensor, points: Points, functionals: Functionals) -> Tensor:
        """The functionals of every parameter's tangent, as a new array."""
        groups, _, _, tests = next(iter(functionals.values())).shape
        out = large_zeros(points.x, groups, tests, self.size)
        self.contract(parameters, points, functionals, out)
        return out
