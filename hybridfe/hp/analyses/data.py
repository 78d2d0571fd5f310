"""A solution as a coefficient in the forms or conditions of another problem."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluated import Evaluated
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import LeafBatch
from hybridfe.results.function import HybridFunction
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_tensor

# The tolerance in a leaf's coordinates: for whether a vertex lies in the leaf, and for rounding a
# coordinate to 0 or 1.
ON_LEAF = 1e-9


class SolutionData(Evaluated):
    """The UFL coefficient that stands for a solution.

    It holds the solution's function but not its problem, so a chain of solves frees its earlier
    links.
    """

    def __init__(self, function: HybridFunction) -> None:
        super().__init__(function.space.cells.mesh, function.space.shape)
        self.function = function

    def jets(self, batch: CellBatch) -> Tensor:
        function = self.function
        if batch.x.device != function.space.cells.device:
            device = function.space.cells.device
            raise InputError(f"the form holds a solution on {device}: solve on that device too")
        if isinstance(function, HpSolution) and isinstance(batch, LeafBatch):
            jets = _on_leaves(function.local, batch)
            if jets is not None:
                return jets
        regions = batch.owner.with_regions(function.regions)
        return function.jets(replace(batch, owner=regions))


def _on_leaves(function: HpFunction, batch: LeafBatch) -> Tensor | None:
    """Return a function's jets on a batch; None unless each leaf lies in one of the function's.

    The points go from leaf to leaf coordinates, so no digit of the distance r from a vertex is
    lost.
    """
    theirs = function.space.mesh
    corners = batch.mesh.reference[batch.leaves]
    leaves = theirs.locate(batch.cells, corners.mean(axis=1))[0]
    within = (corners - theirs.reference[leaves, :1]) @ theirs.inverse_frames[leaves]
    if within.min() < -ON_LEAF or within.sum(axis=2).max() > 1 + ON_LEAF:
        return None
    within = np.where(np.abs(within - within.round()) < ON_LEAF, within.round(), within)
    if (within == np.eye(theirs.dim + 1, theirs.dim, -1)).all():
        jets = function.local_jets(leaves, batch.local, element=batch.element)
    else:
        edges = within[:, 1:] - within[:, :1]
        jets = function.local_jets(leaves, within[:, :1] + batch.local @ edges)
    frames = to_tensor(theirs.inverse_frames[leaves], jets.device)
    jets[:, 1:] = torch.einsum("cde,cemq->cdmq", frames, jets[:, 1:])
    return batch.to_physical(jets.mT)


def latest_data(compiled: CompiledProblem) -> SolutionData | None:
    """Return the hp solution in a problem's data that was last made a coefficient, or None."""
    kernels = [each.kernel for each in compiled.residual]
    kernels += [each.kernel for each in compiled.boundary.conditions if each.kernel]
    terminals = {entry.terminal for kernel in kernels for entry in kernel.inputs}
    found = [t for t in terminals if isinstance(t, SolutionData)]
    local = [data for data in found if isinstance(data.function, HpSolution)]
    return max(local, key=lambda data: data.count(), default=None)
