"""The function that the paper's hybrid returns: a global model plus a finite element part."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import sample_rule
from hybridfe.models.base import Model
from hybridfe.neural.projection.quadrature import Quadrature
from hybridfe.results.function import Allowed, Integrand, Tiles
from hybridfe.runtime.parallel import to_numpy, to_tensor

# A point within AT_SINGULAR of a singular point takes its gradient from BESIDE_SINGULAR further
# inside the cell, where it is finite. Both are shares of the cell's size.
AT_SINGULAR = 1e-12
BESIDE_SINGULAR = 1e-4
# The least order of the quadrature for a model's integrals.
LEAST_ORDER = 5


@dataclass(frozen=True)
class ModelFunction:
    """The `HybridFunction` v_θ + w_n: a model with its `weights`, plus the compensator `part`.

    Attributes:
        singular: The points at which integrals need a graded rule, (points, dim).
        order: The quadrature order from which integrals start.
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
        """Return the model's jets, with the gradient at a singular point taken just beside it."""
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
        """Yield the function's jets at the same reference points in all of this rank's cells."""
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
        """Integrate over the mesh, raising the order until the change is `allowed`. Collective."""

        def values(batch: CellBatch) -> Tensor:
            return integrand(batch, self._model_jets(batch) + self.fe_jets(batch))

        cells = self.space.cells
        rule = Quadrature.graded(cells, max(self.order, LEAST_ORDER), self.singular)
        cellwise = rule.refined(values, width, allowed, where)[1]
        return np.asarray(cells.comm.allreduce(cellwise.sum(axis=0)))
