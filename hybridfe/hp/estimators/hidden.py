"""Errors of eigenvalues that the source problems of their modes do not show.

A source problem compares a mode with a richer one, by the same quadrature rule. So it misses the
rule's error, which enters an eigenvalue to first order. It also misses a lower mode that is too
narrow for both spaces.
"""

from dataclasses import replace
from math import ceil, gamma, inf, pi

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.pointwise import PointwiseForm, applied
from hybridfe.hp.discrete.blocks import Block, BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.spaces.basis import PROBE
from hybridfe.runtime.hardware import CACHE_TILE, tiles
from hybridfe.runtime.parallel import TINY, added, smallest, to_numpy, together

# The rule that checks the quadrature has this many times the points across a leaf.
FINER = 1.5
# The share of the first rule's error that the finer rule removes at a pole of a coefficient, where
# the error falls as the square of the points across.
REMOVED = 1 - FINER**-2
# A coefficient within this relative distance of a polynomial of the space needs no finer rule.
POLYNOMIAL = 1e-12
# A leaf's well is ignored if Weyl's law gives it fewer modes than this number. Even the wells of
# six such leaves together hardly bind a mode.
WEAKEST_WELL = 0.03


def quadrature_errors(
    discrete: Discretization,
    forms: tuple[PointwiseForm, PointwiseForm],
    tangents: list[tuple[Tensor, Tensor]],
    modes: list[Tensor],
    values: np.ndarray,
    rounding: float,
) -> np.ndarray:
    """Return each leaf's part in the quadrature error of a(u, u) − λ m(u, u), (leaves, modes).

    The `forms` are a and m, with their `tangents` on each block. Only the error beyond the
    `rounding` of an eigenvalue counts. Collective.
    """
    changes = np.zeros((len(discrete.space.mesh), len(values)))
    with together(discrete.comm):
        for block, pair, own in zip(discrete.blocks, tangents, modes, strict=True):
            if block.on_facets or all(_is_smooth(block, each) for each in pair):
                continue
            changes[block.leaves] -= _defects(block, pair, own, values)
            element = block.element.up_to(PROBE, ceil(FINER * block.element.rule.count))
            for rows in tiles(len(own), len(element.points) * own.shape[2], CACHE_TILE):
                sample = block.geometry.sample(block.leaves[rows], element.points)
                sample.batch.element = element
                finer = replace(block, element=element, sample=sample)
                a, m = (form.tangent(sample.batch, None, {}) for form in forms)
                changes[sample.leaves] += _defects(finer, (a, m), own[rows], values)
    # The finer rule may meet a pole that the first one missed.
    changes = np.nan_to_num(changes, posinf=0, neginf=0) / REMOVED
    powers = np.array([changes, changes**2, np.abs(changes)])
    total, squares, sizes = added(discrete.comm, powers.sum(axis=1))
    # Along a jump the changes have random signs, and may cancel by luck.
    errors = np.maximum(np.abs(total), np.sqrt(squares)) - rounding
    return np.abs(changes) * errors.clip(min=0) / (sizes + TINY)


def _is_smooth(block: Block, tangent: Tensor) -> bool:
    """Tell whether a tangent is so near to a polynomial that the block's rule suffices."""
    if tangent.shape[-1] == 1:
        return True
    if block.basis.radial is not None:  # its roughness is measured across the rays alone
        return False
    rough = block.element.roughness(tangent).abs().amax(dim=-1)
    return bool((rough <= POLYNOMIAL * tangent.abs().amax(dim=-1)).all())


def _defects(
    block: Block, tangents: tuple[Tensor, Tensor], modes: Tensor, values: np.ndarray
) -> np.ndarray:
    """Return a(u, u) − λ m(u, u) on each leaf of a block, (leaves, modes)."""
    defects = []
    for mode, value in zip(modes.unbind(3), values, strict=True):
        jets = block.jets(mode)
        flux = applied(tangents[0], jets)
        flux[:, :1] -= value * applied(tangents[1][:, :1, :1], jets[:, :1])
        defects.append(block.integral((flux * jets).sum(dim=(1, 2))))
    return to_numpy(torch.stack(defects, dim=1))


def narrow_wells(
    discrete: Discretization,
    stiffness: list[BlockEquations],
    mass: list[BlockEquations],
    last: float,
) -> tuple[np.ndarray, float]:
    """Find the leaves where a mode below the `last` value may be too narrow for the rich space.

    For the density ρ, the reaction V and the conductivity k, a *well* is where λ ρ − V rises above
    zero and above its mean on the leaf. Its waves are as short as √(k / depth). Collective.

    Returns:
        The mask of those leaves, and the lowest eigenvalue that such a mode may have.
    """
    mesh = discrete.space.mesh
    weyl = (4 * pi) ** (-mesh.dim / 2) / gamma(1 + mesh.dim / 2)
    narrow = np.zeros(len(mesh), dtype=bool)
    floors: list[float] = []
    for block, a, m in zip(discrete.blocks, stiffness, mass, strict=True):
        if block.on_facets or max(a.tangent.shape[-1], m.tangent.shape[-1]) == 1:
            continue
        reaction, density = (torch.einsum("ciiq->cq", each.tangent[:, 0, 0]) for each in (a, m))
        reaction, density = torch.broadcast_tensors(reaction, density)
        k = torch.einsum("cssiiq->cq", a.tangent[:, 1:, 1:]).mean(dim=1, keepdim=True) / mesh.dim
        excess = last * density - reaction
        excess = excess.expand(-1, len(block.element.points))
        depths = (excess - block.mean(excess).clamp(min=0)).clamp(min=0) / k
        shortest = pi * block.basis.degree / mesh.lengths[block.leaves].max(axis=1)
        modes = weyl * block.integral(depths ** (mesh.dim / 2))
        if block.basis.radial is not None:  # powers follow ever shorter waves towards their vertex
            depths = depths * depths.new_tensor(block.element.rule.radii(block.element.points))
        hiding = (to_numpy(depths.amax(dim=1)) > shortest**2) & (to_numpy(modes) > WEAKEST_WELL)
        narrow[block.leaves] = hiding
        ratios = torch.where(density > 0, reaction / density, inf)
        floors.extend(to_numpy(ratios.amin(dim=1))[hiding])
    return narrow, smallest(discrete.comm, floors)
