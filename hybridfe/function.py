"""A hybrid function: a part in the user's space, plus a part outside it.

Jets are values and gradients, of shape (cells, 1 + dim, points, components).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.quadrature import Quadrature
from hybridfe.fe.space import Space
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.rules import sample_rule
from hybridfe.models.base import Model
from hybridfe.parallel import to_numpy, to_tensor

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
# A point this near to a singular one, as a share of its cell, gets the gradient at the second.
AT_SINGULAR = 1e-12
BESIDE_SINGULAR = 1e-4
# The least order of the quadrature for a model's integrals.
LEAST_ORDER = 5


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


@dataclass(frozen=True)
class ModelFunction:
    """The paper's hybrid: a global model with its `weights`, plus the compensator `part`.

    Attributes:
        singular, order: The points at which its integrals need a graded rule, and its order.
    """

    space: Space
    part: Tensor
    model: Model
    weights: Tensor
    singular: np.ndarray
    order: int

    @property
    def parameters(self) -> int:
        return self.model.size

    @property
    def frozen(self) -> int:
        return self.model.frozen

    @property
    def regions(self) -> np.ndarray:
        return self.space.cells.regions

    @property
    def summary(self) -> str:
        return f"degree {self.space.degree}, plus a model with {self.parameters} parameters"

    @property
    def tile_count(self) -> int:
        return int(self.space.cells.total)

    @property
    def has_simplices(self) -> bool:
        return self.space.cells.are_simplices

    def jets(self, batch: CellBatch) -> Tensor:
        return self.neural_jets(batch) + self.fe_jets(batch)

    def neural_jets(self, batch: CellBatch) -> Tensor:
        cells = self.space.cells
        values = self._model_jets(batch)
        x = to_numpy(batch.x)
        sizes = cells.sizes[batch.cells, None]
        near = np.zeros(x.shape[:2], dtype=bool)
        for point in self.singular:
            near |= np.abs(x - point).max(axis=2) < AT_SINGULAR * sizes
        if near.any():
            groups, points = np.nonzero(near)
            reference = np.broadcast_to(batch.rule.points, x.shape)[near]
            beside = cells.inside_from(batch.cells[groups], reference, BESIDE_SINGULAR)
            slopes = self._model_jets(beside)[:, 1:, 0]
            values[to_tensor(groups, cells.device), 1:, to_tensor(points, cells.device)] = slopes
        return values

    def _model_jets(self, batch: CellBatch) -> Tensor:
        return self.model.jets(self.weights, batch.points, 1)

    def fe_jets(self, batch: CellBatch) -> Tensor:
        return self.space.jets(self.part, batch)

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        cells = self.space.cells
        for batch in cells.batches(cells.all, sample_rule(reference)):
            degrees = np.full(len(batch.cells), self.space.degree)
            marked = np.zeros((len(degrees), 2), dtype=bool)
            yield Tiles(batch, self.jets(batch), batch.pick(cells.input_index), degrees, marked)

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        def values(batch: CellBatch) -> Tensor:
            return integrand(batch, self._model_jets(batch) + self.fe_jets(batch))

        cells = self.space.cells
        rule = Quadrature.graded(cells, max(self.order, LEAST_ORDER), self.singular)
        cellwise = rule.refined(values, width, allowed, where)[1]
        return np.asarray(cells.comm.allreduce(cellwise.sum(axis=0)))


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
