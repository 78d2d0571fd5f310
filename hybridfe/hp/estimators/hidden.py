"""Errors of eigenvalues that the source problems of their modes do not show.

Those compare a mode with a richer one, by the same quadrature. They miss that rule's error, which
enters a value to first order, and a lower mode that is too narrow for both spaces.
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

# A second rule has this many times the points across a leaf. At a pole, where the error falls as
# their square, it removes this share of the first rule's.
FINER = 1.5
REMOVED = 1 - FINER**-2
# A coefficient that is this near to one of the space's polynomials needs no second rule.
POLYNOMIAL = 1e-12
# With fewer modes than this by Weyl's count, even the wells of six leaves together hardly bind.
WEAKEST_WELL = 0.03


def quadrature_errors(
    discrete: Discretization,
    forms: tuple[PointwiseForm, PointwiseForm],
    tangents: list[tuple[Tensor, Tensor]],
    modes: list[Tensor],
    values: np.ndarray,
    rounding: float,
) -> np.ndarray:
    """Each leaf's part in the error that the rule leaves in a(u, u) − λ m(u, u), (leaves, modes).

    The `forms` are a and m, with their `tangents` on each block. What exceeds the `rounding` of
    a value counts. Collective.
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
    # This rule may meet a pole that the first one missed.
    changes = np.nan_to_num(changes, posinf=0, neginf=0) / REMOVED
    powers = np.array([changes, changes**2, np.abs(changes)])
    total, squares, sizes = added(discrete.comm, powers.sum(axis=1))
    # Along a jump their signs are random, and may cancel by luck.
    errors = np.maximum(np.abs(total), np.sqrt(squares)) - rounding
    return np.abs(changes) * errors.clip(min=0) / (sizes + TINY)


def _is_smooth(block: Block, tangent: Tensor) -> bool:
    if tangent.shape[-1] == 1:
        return True
    if block.basis.radial is not None:  # its roughness is measured across the rays alone
        return False
    rough = block.element.roughness(tangent).abs().amax(dim=-1)
    return bool((rough <= POLYNOMIAL * tangent.abs().amax(dim=-1)).all())


def _defects(
    block: Block, tangents: tuple[Tensor, Tensor], modes: Tensor, values: np.ndarray
) -> np.ndarray:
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
    """The leaves where a mode below the `last` value may be too narrow for the rich space.

    Also how low its value may be. A well is where λ ρ − V rises above zero and above its mean on
    the leaf. Its waves are as short as √(k / depth). Collective.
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
