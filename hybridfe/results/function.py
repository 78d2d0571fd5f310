"""A hybrid function: a part in the user's space, plus a part outside it.

Jets are values and gradients, of shape (cells, 1 + dim, points, components).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.runtime.parallel import to_tensor

# From points and the function's jets there to values of shape (cells, points, width).
type Integrand = Callable[[CellBatch, Tensor], Tensor]
# From first integrals, (pieces, width), to the error allowed in each. Collective.
type Allowed = Callable[[np.ndarray], np.ndarray]

# The relative accuracy of a user's integral lies within these bounds.
INTEGRAL_ACCURACIES = (1e-13, 1e-8)
# The relative accuracy of a mean value.
MEAN_ACCURACY = 1e-13
# A squared error is integrated to this share of itself, or to the second of the squared norm.
ERROR_ACCURACY = 1e-2
SQUARED_ROUNDING = 1e-26


class Tiles(NamedTuple):
    """The same points in some of the smallest cells on which a function is smooth."""

    batch: CellBatch
    jets: Tensor
    names: np.ndarray  # numbers that no partition changes
    degrees: np.ndarray
    marked: np.ndarray  # whether each of the first two vertices carries powers of r, (tiles, 2)


class HybridFunction(Protocol):
    """What a `Solution` needs from either method."""

    @property
    def space(self) -> Space: ...

    @property
    def part(self) -> Tensor:
        """The part in that space, cell by cell."""

    @property
    def parameters(self) -> int:
        """The number of unknowns beyond those of that space."""

    @property
    def frozen(self) -> int:
        """The number of random parameters that are never fitted."""

    @property
    def regions(self) -> np.ndarray:
        """For each of this rank's cells, the part of the domain that it lies in."""

    @property
    def summary(self) -> str: ...

    @property
    def tile_count(self) -> int: ...

    @property
    def has_simplices(self) -> bool:
        """Whether the tiles are simplices."""

    def jets(self, batch: CellBatch) -> Tensor:
        """A singular point has no gradient, and gets that of a point beside it."""

    def neural_jets(self, batch: CellBatch) -> Tensor: ...

    def fe_jets(self, batch: CellBatch) -> Tensor: ...

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]: ...

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        """Over the domain, or some cells or (cell, facet) pairs, by adaptive rules. Collective.

        `pointwise` leaves out points that physical coordinates cannot tell from a singular one.
        """


def integral_of(
    function: HybridFunction,
    integrand: Integrand,
    width: int,
    where: np.ndarray,
    accuracy: float,
    beside: float = 0.0,
) -> np.ndarray:
    """Integrate to an accuracy relative to the integral of the integrand's size. Collective.

    Args:
        beside: The size of what the result will be added to, whose rounding need not be beaten.
    """
    cells = function.space.cells
    share = float(np.clip(accuracy, *INTEGRAL_ACCURACIES)) / cells.total**0.5

    def with_size(batch: CellBatch, jets: Tensor) -> Tensor:
        values = integrand(batch, jets)
        return torch.cat([values, values.abs().sum(dim=2, keepdim=True)], dim=2)

    def allowed(first: np.ndarray) -> np.ndarray:
        return np.array(
            [*[share * (cells.comm.allreduce(first[:, -1].sum()) + beside)] * width, np.inf]
        )

    return function.integrals(with_size, width + 1, allowed, where)[:-1]


def mean_value(function: HybridFunction) -> Tensor:
    """The mean of each component over the domain. Collective."""
    cells = function.space.cells

    def integrand(_: CellBatch, jets: Tensor) -> Tensor:
        return torch.nn.functional.pad(jets[:, 0], (1, 0), value=1.0)

    def allowed(first: np.ndarray) -> np.ndarray:
        return MEAN_ACCURACY * cells.comm.allreduce(np.abs(first).sum(axis=0)) / cells.total**0.5

    totals = function.integrals(integrand, 1 + function.space.components, allowed)
    return to_tensor(totals[1:] / totals[0], cells.device)


def error_bounds(cells: Cells, norms: list[int]) -> Allowed:
    """For integrals of squared errors. `norms` tells which column holds the norm of each."""

    def allowed(first: np.ndarray) -> np.ndarray:
        totals = cells.comm.allreduce(first.sum(axis=0))
        return ERROR_ACCURACY * (first + totals / cells.total) + SQUARED_ROUNDING * totals[norms]

    return allowed
