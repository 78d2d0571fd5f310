"""The function that either method returns, and integrals of it.

It is the sum of a part in the user's space and a part outside that space. A *jet* stacks a
function's values and gradients, in the shape (cells, 1 + dim, points, components). A *tile* is one
of the smallest cells on which the function is smooth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.runtime.parallel import to_tensor

# An integrand maps points, and the function's jets there, to values (cells, points, width).
type Integrand = Callable[[CellBatch, Tensor], Tensor]
# A tolerance maps rough integrals, (pieces, width), to the error allowed in each. Collective.
type Allowed = Callable[[np.ndarray], np.ndarray]

# The lower and the upper bound of the relative accuracy that a user's integral aims for.
INTEGRAL_ACCURACIES = (1e-13, 1e-8)
# The relative accuracy of a mean value.
MEAN_ACCURACY = 1e-13
# The relative accuracy of the integral of a squared error.
ERROR_ACCURACY = 1e-2
# The share of the squared norm below which a squared error is only rounding.
SQUARED_ROUNDING = 1e-26


class Part(NamedTuple):
    """An integrand, and the cells or (cell, facet) pairs `where` it is integrated."""

    integrand: Integrand
    where: np.ndarray


class Tiles(NamedTuple):
    """Some tiles, sampled at the same reference points, with the function's jets there."""

    batch: CellBatch
    jets: Tensor
    names: np.ndarray  # a number for each tile, which no partition of the mesh changes
    degrees: np.ndarray
    marked: np.ndarray  # whether each of the first two vertices carries powers of r, (tiles, 2)


class HybridFunction(Protocol):
    """The interface that a `Solution` needs from the function of either method."""

    @property
    def space(self) -> Space:
        """The problem's own finite element space."""

    @property
    def part(self) -> Tensor:
        """The coefficients of the part in the problem's space, cell by cell."""

    @property
    def parameters(self) -> int:
        """The number of unknowns beyond those of the problem's space."""

    @property
    def frozen(self) -> int:
        """The number of random parameters that are never fitted."""

    @property
    def regions(self) -> np.ndarray:
        """The number of the region of the domain in which each of this rank's cells lies."""

    @property
    def summary(self) -> str:
        """A line that describes the function's space, for a printed `Solution`."""

    @property
    def tile_count(self) -> int:
        """The number of tiles on all ranks."""

    @property
    def has_simplices(self) -> bool:
        """Whether the tiles are simplices."""

    def jets(self, batch: CellBatch) -> Tensor:
        """Return the jets on a batch. A singular point gets the gradient of a point beside it."""

    def neural_jets(self, batch: CellBatch) -> Tensor:
        """Return the jets of the part outside the problem's space."""

    def fe_jets(self, batch: CellBatch) -> Tensor:
        """Return the jets of the part in the problem's space."""

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        """Yield this rank's tiles in groups, sampled at the `reference` points."""

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        """Integrate each of an integrand's `width` columns by adaptive rules. Collective.

        Args:
            where: The cells or (cell, facet) pairs to integrate over; None is the whole domain.
            pointwise: Whether to leave out the points that physical coordinates cannot tell from
                a singular point.
        """


@dataclass(frozen=True, eq=False)
class FieldOf:
    """The `HybridFunction` that has only the `components` of one field of a `whole` function."""

    whole: HybridFunction
    components: slice
    space: Space

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    @property
    def part(self) -> Tensor:
        return self.space.interpolant(self.fe_jets)

    def jets(self, batch: CellBatch) -> Tensor:
        return self.whole.jets(batch)[..., self.components]

    def neural_jets(self, batch: CellBatch) -> Tensor:
        return self.whole.neural_jets(batch)[..., self.components]

    def fe_jets(self, batch: CellBatch) -> Tensor:
        return self.whole.fe_jets(batch)[..., self.components]

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        for each in self.whole.tiles(reference):
            yield each._replace(jets=each.jets[..., self.components])

    def integrals(self, integrand: Integrand, *others: Any, **named: Any) -> np.ndarray:
        def of_whole(batch: CellBatch, jets: Tensor) -> Tensor:
            return integrand(batch, jets[..., self.components])

        return self.whole.integrals(of_whole, *others, **named)


def integral_of(
    function: HybridFunction,
    integrand: Integrand,
    width: int,
    where: np.ndarray,
    accuracy: float,
    beside: float = 0.0,
) -> np.ndarray:
    """Integrate to an accuracy relative to the integral of the integrand's magnitude. Collective.

    Args:
        beside: The magnitude of a sum that the result will join, which adds to the scale of the
            accuracy.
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
    """Return the mean of each component over the domain. Collective."""
    cells = function.space.cells

    def integrand(_: CellBatch, jets: Tensor) -> Tensor:
        return torch.nn.functional.pad(jets[:, 0], (1, 0), value=1.0)

    def allowed(first: np.ndarray) -> np.ndarray:
        return MEAN_ACCURACY * cells.comm.allreduce(np.abs(first).sum(axis=0)) / cells.total**0.5

    totals = function.integrals(integrand, 1 + function.space.components, allowed)
    return to_tensor(totals[1:] / totals[0], cells.device)


def error_bounds(cells: Cells, norms: list[int]) -> Allowed:
    """Return the tolerance for integrals of squared errors and of squared norms.

    Args:
        norms: For each column of the integrand, the column that holds its squared norm.
    """

    def allowed(first: np.ndarray) -> np.ndarray:
        totals = cells.comm.allreduce(first.sum(axis=0))
        return ERROR_ACCURACY * (first + totals / cells.total) + SQUARED_ROUNDING * totals[norms]

    return allowed
