"""How far a trial function is off its Dirichlet data, or broken between regions."""

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.setting import Setting
from hybridfe.fe.space import Space, Subset
from hybridfe.models.base import Functionals
from hybridfe.parallel import to_tensor


class Trace:
    """The Dirichlet and interface nodes of a space, once for each cell that has them.

    A *mismatch* has one row for each such entry: the cell's value, less the Dirichlet datum or the
    mean over the cells at the node.
    """

    def __init__(self, setting: Setting, space: Space) -> None:
        cells, device = setting.cells, setting.device
        self.space, data = space, setting.boundary.nodal_data(space)
        self.fixed = data.fixed
        regions = cells.regions[:, None]
        between = space.extreme(regions) > -space.extreme(-regions)
        self.subset = subset = Subset(space, data.fixed | between)
        nodes, components = np.divmod(subset.local, space.components)
        self.points = cells.scattered(subset.cells, space.nodes.points[nodes]).points
        self.functionals: Functionals = {
            0: to_tensor(np.eye(space.components)[components, None, :, None], device)
        }
        dofs = space.dofs[subset.cells, subset.local]
        self.is_fixed = to_tensor(data.fixed[dofs, None], device)
        self.data = to_tensor(data.values[dofs, None], device)
        touched, slots = np.unique(subset.cells, return_inverse=True)
        self.cells = to_tensor(touched, device)
        self._entries = to_tensor(slots, device), subset.entries[1]

    def values(self, jets: Tensor) -> Tensor:
        """Each entry's own component of the jets at `points`, as columns."""
        values = (jets * self.functionals[0][..., None, :, 0]).sum(dim=(-1, -2, -3))
        return values[:, None] if values.ndim == 1 else values.T

    def jumps(self, values: Tensor) -> Tensor:
        """The mismatch of columns of values, for zero Dirichlet data."""
        return torch.where(self.is_fixed, values, values - self.subset.mean(values))

    def lift(self, mismatch: Tensor) -> Tensor:
        """The function with these nodal values, on `cells` alone: (cells, width, columns)."""
        lifted = mismatch.new_zeros((len(self.cells), self.space.width, mismatch.shape[1]))
        lifted[self._entries] = mismatch
        return lifted

    def restrict(self, lifted: Tensor) -> Tensor:
        return lifted[self._entries]
