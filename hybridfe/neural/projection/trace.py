"""How far a trial function is off its Dirichlet data, or jumps between regions.

Each cell has an *entry* for each of its dofs on the Dirichlet boundary or on an interface. A
*mismatch*, of shape (entries, columns), holds the cell's value there, less the Dirichlet datum or
less the mean over the cells at that node.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.nodal import nodal_data
from hybridfe.fe.space import Space, Subset
from hybridfe.models.base import Functionals, Points
from hybridfe.runtime.parallel import to_tensor


@dataclass(frozen=True)
class Trace:
    """The Dirichlet and interface nodes of a space.

    Attributes:
        fixed: Which local dofs have Dirichlet data.
        points, functionals: The node of each entry, and the weights that pick its component.
        is_fixed, data: Whether each entry has a datum, and that datum: (entries, 1).
        cells: The cells that have entries.
        rows: The position of each entry's cell in `cells`.
    """

    width: int
    fixed: np.ndarray
    subset: Subset
    points: Points
    functionals: Functionals
    is_fixed: Tensor
    data: Tensor
    cells: Tensor
    rows: Tensor

    def values(self, jets: Tensor) -> Tensor:
        """Pick each entry's component from the jets at `points`, giving (entries, columns)."""
        values = (jets * self.functionals[0][..., None, :, 0]).sum(dim=(-1, -2, -3))
        return values[:, None] if values.ndim == 1 else values.T

    def jumps(self, values: Tensor) -> Tensor:
        """Return the mismatch of columns of values, as if the Dirichlet data were zero."""
        return torch.where(self.is_fixed, values, values - self.subset.mean(values))

    def lift(self, mismatch: Tensor) -> Tensor:
        """Extend a mismatch by zero to all dofs of the `cells`, giving (cells, width, columns)."""
        lifted = mismatch.new_zeros((len(self.cells), self.width, mismatch.shape[1]))
        lifted[self.rows, self.subset.entries[1]] = mismatch
        return lifted

    def restrict(self, lifted: Tensor) -> Tensor:
        """Pick the entries from a function on the `cells`, which undoes `lift`."""
        return lifted[self.rows, self.subset.entries[1]]


def trace_of(compiled: CompiledProblem, space: Space) -> Trace:
    """Find the Dirichlet and interface nodes of a space, and the data there. Collective."""
    cells = compiled.cells
    device = compiled.device
    data = nodal_data(compiled.boundary, space)
    regions = cells.regions[:, None]
    between = space.extreme(regions) > -space.extreme(-regions)
    subset = Subset(space, data.fixed | between)
    nodes, components = np.divmod(subset.local, space.components)
    dofs = space.dofs[subset.cells, subset.local]
    touched, rows = np.unique(subset.cells, return_inverse=True)
    return Trace(
        width=space.width,
        fixed=data.fixed,
        subset=subset,
        points=cells.scattered(subset.cells, space.nodes.points[nodes]).points,
        functionals={0: to_tensor(np.eye(space.components)[components, None, :, None], device)},
        is_fixed=to_tensor(data.fixed[dofs, None], device),
        data=to_tensor(data.values[dofs, None], device),
        cells=to_tensor(touched, device),
        rows=to_tensor(rows, device),
    )
