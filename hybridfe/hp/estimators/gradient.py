"""A guard that makes the estimate of a smooth problem bound the pointwise gradient too.

A polynomial's error peaks at the vertices of a leaf, and a small leaf holds little energy. So the
gradient of a solid may be off by 60 times the error in energy. Where the exact gradient is smooth,
the estimate is raised until that factor is below 30, on the leaves that are to blame.
"""

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.runtime.parallel import TINY, added, anywhere, largest, to_numpy, to_tensor

# The largest ratio allowed between the gradient's relative error at a vertex and the estimate. It
# is measured against the rich solution, which errs too, and so must stay well below 30.
PEAK_RATIO = 22.0
# The largest factor by which the guard raises an estimate, since data may be singular where the
# survey cannot see it.
LARGEST_EXCESS = 3.0
# A relative error of the gradient at a vertex that is below this size may be rounding.
PEAK_ROUNDING = 1e-10


def guarded(solved: Solved, rich: list[Tensor], shares: np.ndarray) -> np.ndarray:
    """Return an estimate's squared shares, raised where the gradient errs too much. Collective."""
    discrete = solved.discrete
    space = discrete.space
    comm = discrete.comm
    # On plain triangles the factor only passes 30 at narrow peaks, where no such guard can cure it.
    guards = space.mesh.dim == 3 or space.geometry.cells.is_exact
    smooth = guards and discrete.problem.survey.is_smooth
    if not smooth or anywhere(comm, space.marks.any()):
        return shares
    errors, sizes = _vertex_gradients(solved, rich)
    peak = largest(comm, errors) + TINY
    needed = (peak / (largest(comm, sizes) + TINY) - PEAK_ROUNDING) / PEAK_RATIO
    total = np.sqrt(added(comm, shares.sum()))
    lacking = np.clip(needed, total, LARGEST_EXCESS * total) ** 2 - total**2
    blame = (errors / peak) ** 4
    return np.asarray(shares + lacking * blame / (added(comm, blame.sum()) + TINY))


def _vertex_gradients(solved: Solved, rich: list[Tensor]) -> np.ndarray:
    """Return the largest gradient at each leaf's vertices: of the error, and of the solution."""
    space = solved.discrete.space
    corners = np.eye(space.mesh.dim + 1, space.mesh.dim, -1)
    peaks = np.zeros((2, len(space.mesh)))
    for block, coarse, fine in zip(solved.discrete.blocks, solved.coefficients, rich, strict=True):
        if not block.on_facets:
            table = to_tensor(block.basis.jets_at(corners), fine.device)
            sample = space.geometry.sample(block.leaves, corners)
            for row, own in zip(peaks, (fine - coarse, fine), strict=True):
                gradients = sample.to_physical(torch.einsum("sqn,cnm->csmq", table, own))[:, 1:]
                row[block.leaves] = to_numpy(gradients.norm(dim=(1, 2)).amax(dim=1))
    return peaks
