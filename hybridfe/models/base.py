"""What a model is: a map from parameters to a function, with the tangents of that map."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Linear functionals on each group of points: stream → weights (groups, points, components, tests)
type Functionals = dict[int, Tensor]

CHUNK = 2**18  # numbers in a work array: small enough for the cache, large enough for the kernels


def chunk_size(like: Tensor) -> int:
    return CHUNK * (64 if like.is_cuda else min(torch.get_num_threads(), 8))


def large_zeros(like: Tensor, *shape: int) -> Tensor:
    """NumPy asks the system for huge pages, which are several times quicker to touch first."""
    return like.new_zeros(shape) if like.is_cuda else torch.from_numpy(np.zeros(shape))


@dataclass
class Points:
    """Groups of points. A group lies in one cell, whose region and centre go with it."""

    x: Tensor  # (groups, points, dim)
    regions: np.ndarray
    centres: Tensor  # (groups, dim): tells the two sides of a branch cut apart
    cache: dict[Any, Tensor] = field(default_factory=dict)  # for what no parameter changes

    def tiles(
        self, size: int, region: int | None = None
    ) -> Iterator[tuple[slice, slice, "Points"]]:
        """Runs of groups and of their points, about `size` points each, in one or any region."""
        groups, points, _ = self.x.shape
        inside = np.ones(groups, dtype=bool) if region is None else self.regions == region
        edges = [0, groups]
        if not inside.all():
            edges = np.flatnonzero(np.diff(inside, prepend=False, append=False)).tolist()
        step, span = max(1, size // points), -(-points // -(-points // max(1, size)))
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            for first in range(start, end, step):
                run = slice(first, min(first + step, end))
                for part in (slice(q, q + span) for q in range(0, points, span)):
                    yield run, part, Points(self.x[run, part], self.regions[run], self.centres[run])


@dataclass(frozen=True)
class Frame:
    """What a model is built for: the domain's box and regions, the solution's shape and size."""

    low: np.ndarray
    high: np.ndarray
    components: int
    regions: int
    amplitude: float
    device: torch.device


class Model(ABC):
    """Attributes:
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
        """Numbers, strings and arrays from which `storage.rebuild` makes this model again."""

    def jets_of_each(self, candidates: Tensor, points: Points, order: int) -> Tensor:
        """The jets for each row of parameters, stacked."""
        return torch.stack([self.jets(parameters, points, order) for parameters in candidates])

    def measure(self, parameters: Tensor, points: Points, functionals: Functionals) -> Tensor:
        """The functionals of every parameter's tangent, as a new array."""
        groups, _, _, tests = next(iter(functionals.values())).shape
        out = large_zeros(points.x, groups, tests, self.size)
        self.contract(parameters, points, functionals, out)
        return out


class Sum(Model):
    """Several models added up, with their parameters one after the other."""

    def __init__(self, parts: list[Model]) -> None:
        self.parts, self._sizes = parts, [part.size for part in parts]
        self.size, self.frozen = sum(self._sizes), sum(part.frozen for part in parts)

    def jets(self, parameters: Tensor, points: Points, order: int) -> Tensor:
        shares = zip(self.parts, parameters.split(self._sizes), strict=True)
        return torch.stack([part.jets(own, points, order) for part, own in shares]).sum(dim=0)

    def contract(
        self, parameters: Tensor, points: Points, functionals: Functionals, out: Tensor
    ) -> None:
        shares = zip(parameters.split(self._sizes), out.split(self._sizes, dim=2), strict=True)
        for part, (own, columns) in zip(self.parts, shares, strict=True):
            part.contract(own, points, functionals, columns)

    def describe(self) -> dict[str, Any]:
        return {"kind": "sum", "parts": [part.describe() for part in self.parts]}
