"""A hybrid function: a part in the user's space, plus a part outside it.

Jets are values and gradients, of shape (cells, 1 + dim, points, components).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.cells import Patch
from hybridfe.fe.quadrature import Quadrature
from hybridfe.fe.rules import sample_rule
from hybridfe.fe.space import Space
from hybridfe.models.base import Model
from hybridfe.parallel import to_numpy, to_tensor

# From points and the function's jets there to values of shape (cells, points, width).
type Integrand = Callable[[Patch, Tensor], Tensor]
# From first integrals, (pieces, width), to the error allowed in each. Collective.
type Allowed = Callable[[np.ndarray], np.ndarray]

# The relative accuracy of a mean value.
MEAN_ACCURACY = 1e-13


class Tiles(NamedTuple):
    """The same points in some of the smallest cells on which a function is smooth."""

    patch: Patch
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
    def parameters(self) -> int: ...

    @property
    def frozen(self) -> int: ...

    @property
    def summary(self) -> str: ...

    @property
    def tile_count(self) -> int: ...

    @property
    def has_simplices(self) -> bool:
        """Whether the tiles are simplices."""

    def jets(self, patch: Patch) -> Tensor:
        """A singular point has no gradient, and gets that of a point beside it."""

    def neural_jets(self, patch: Patch) -> Tensor: ...

    def fe_jets(self, patch: Patch) -> Tensor: ...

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
    """The paper's hybrid: a global model with its `weights`, plus the compensator `part`."""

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
    def summary(self) -> str:
        return f"degree {self.space.degree}, plus a model with {self.parameters} parameters"

    @property
    def tile_count(self) -> int:
        return int(self.space.cells.total)

    @property
    def has_simplices(self) -> bool:
        return len(self.space.cells.corners) == self.space.cells.dim + 1

    def jets(self, patch: Patch) -> Tensor:
        return self.neural_jets(patch) + self.fe_jets(patch)

    def neural_jets(self, patch: Patch) -> Tensor:
        cells, values = self.space.cells, self._model_jets(patch)
        x, sizes = to_numpy(patch.x), cells.sizes[patch.cells, None]
        near = np.zeros(x.shape[:2], dtype=bool)
        for point in self.singular:
            near |= np.abs(x - point).max(axis=2) < 1e-12 * sizes
        if near.any():
            groups, points = np.nonzero(near)
            reference = np.broadcast_to(patch.rule.points, x.shape)[near]
            beside = cells.scattered(
                patch.cells[groups], reference + 1e-4 * (cells.reference_centre - reference)
            )
            slopes = self._model_jets(beside)[:, 1:, 0]
            values[to_tensor(groups, cells.device), 1:, to_tensor(points, cells.device)] = slopes
        return values

    def _model_jets(self, patch: Patch) -> Tensor:
        return self.model.jets(self.weights, patch.points, 1)

    def fe_jets(self, patch: Patch) -> Tensor:
        return self.space.jets(self.part, patch)

    def tiles(self, reference: np.ndarray) -> Iterator[Tiles]:
        cells = self.space.cells
        for patch in cells.patches(cells.all, sample_rule(reference)):
            degrees = np.full(len(patch.cells), self.space.degree)
            marked = np.zeros((len(degrees), 2), dtype=bool)
            yield Tiles(patch, self.jets(patch), patch.pick(cells.input_index), degrees, marked)

    def integrals(
        self,
        integrand: Integrand,
        width: int,
        allowed: Allowed,
        where: np.ndarray | None = None,
        pointwise: bool = False,
    ) -> np.ndarray:
        def values(patch: Patch) -> Tensor:
            return integrand(patch, self._model_jets(patch) + self.fe_jets(patch))

        cells = self.space.cells
        rule = Quadrature.graded(cells, max(self.order, 5), self.singular)
        cellwise = rule.refined(values, width, allowed, where)[1]
        return np.asarray(cells.comm.allreduce(cellwise.sum(axis=0)))


def mean_value(function: HybridFunction) -> Tensor:
    """The mean of each component over the domain. Collective."""
    cells = function.space.cells

    def integrand(_: Patch, jets: Tensor) -> Tensor:
        return torch.nn.functional.pad(jets[:, 0], (1, 0), value=1.0)

    def allowed(first: np.ndarray) -> np.ndarray:
        return MEAN_ACCURACY * cells.comm.allreduce(np.abs(first).sum(axis=0)) / cells.total**0.5

    totals = function.integrals(integrand, 1 + function.space.components, allowed)
    return to_tensor(totals[1:] / totals[0], cells.device)
