"""The error from the rounding of the leaves' matrices, which matters where a thin part bends.

A leaf that turns has no energy, but only because large terms of its matrix cancel. Their size is
its *gross* energy. For a plate of thickness t and width L, that is (L / t)⁴ times the true energy.
"""

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.runtime.parallel import added, to_numpy

# The share of the gross energy that is taken as lost. Thin plates lose a tenth to a half of that.
LOST_SHARE = float(np.finfo(float).eps)


def lost_energies(solved: Solved, coefficients: list[Tensor]) -> np.ndarray:
    """Return the error that rounding may cause in a function's energy on each leaf."""
    mesh = solved.discrete.space.mesh
    lost = np.zeros(len(mesh))
    parts = zip(solved.discrete.blocks, solved.equations, coefficients, strict=True)
    for block, equations, own in parts:
        if not block.on_facets:
            # One point tells the size. It lies in the middle, away from a singular vertex.
            arrays = equations.tangent, block.sample.slopes, block.sample.measure
            tangent, slopes, measure = (each[..., each.shape[-1] // 2] for each in arrays)
            stiffness = torch.einsum("cssii->csi", tangent[:, 1:, 1:]).abs().mean(dim=(1, 2))
            differences = own[:, 1 : 1 + mesh.dim].square().sum(dim=(1, 2))
            volumes = measure * block.element.weights.sum()
            gross = stiffness * slopes.square().sum(dim=(1, 2)) * differences * volumes
            lost[block.leaves] = LOST_SHARE * to_numpy(gross)
    return lost


def lost_in_modes(solved: Solved, modes: list[Tensor], count: int) -> np.ndarray:
    """Return the error that rounding may cause in the values of the first modes. Collective."""
    lost = [lost_energies(solved, [own[..., n] for own in modes]).sum() for n in range(count)]
    return np.asarray(added(solved.discrete.comm, np.array(lost)))
