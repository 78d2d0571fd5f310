"""Where the shift σ of an eigenvalue problem goes: a margin below the spectrum.

Errors are measured against λ − σ, and SLEPc tells values apart by their distances from σ. So the
margin must be small beside the values, and yet cover the rounding of a rigid mode. Below, k is the
conductivity and ρ the density.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
import torch

from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, anywhere, bounds, to_numpy

# The margin is this share of the least eigenvalue's size. Before any eigenvalue is known, k / (ρ
# diameter²) stands for that size.
MARGIN = 0.1
# The first margin uses the least k, but no less than this share of the mean k, whose rounding it
# must cover.
SOFTEST = 1e-6
# The bending modes of a slender solid lie far below those of a compact one. So a solid that is held
# starts with this share of the usual margin.
BENDING = 1e-3
# An eigenvalue below this share of the margin is that of a rigid mode.
RIGID = 1e-6


@dataclass(frozen=True)
class Gauge:
    """A gauge holds the scales of the spectrum that the coefficients imply.

    Attributes:
        origin: The part of every eigenvalue that a reaction term adds. Sizes count from there.
        usual: The margin for a compact body, whose lowest eigenvalue is not known.
        first: The margin of the first search.
    """

    origin: float
    usual: float
    first: float

    def margin_for(self, values: np.ndarray, margin: float) -> float:
        """Return the margin that fits some eigenvalues, which were found with another `margin`."""
        sizes = np.abs(values - self.origin)
        sizes = sizes[sizes > RIGID * max(margin, self.usual)]
        # A value below the origin falls further on the next space, and must stay above σ.
        depth = self.origin - values.min()
        return float(MARGIN * max(sizes.min(), depth)) if len(sizes) else self.usual


def gauge_of(
    discrete: Discretization, stiffness: list[BlockEquations], mass: list[BlockEquations]
) -> Gauge:
    """Return the gauge of a stiffness and a mass, which must be positive. Collective."""
    compiled = discrete.problem.compiled
    comm = discrete.comm
    total = 0.0
    ratios = [np.zeros(0)]
    for block, *forms in zip(discrete.blocks, stiffness, mass, strict=True):
        reaction, density = (each.tangent[:, 0, 0].diagonal(0, 1, 2).mT for each in forms)
        total += -inf if (density < 0).any() else float(block.integral(density).sum())
        reaction, density = torch.broadcast_tensors(reaction, density)
        ratios.append(to_numpy((reaction / density)[density > 0]))
    whole, total = added(comm, np.array([compiled.conductivity @ compiled.volumes, total]))
    if not total > 0:
        raise InputError("the form m of an EigenProblem must be positive, as u * v * dx is")
    origin = np.clip(0, *bounds(comm, np.concatenate(ratios)[:, None])).item()
    inertia = total * compiled.cells.diameter**2 / compiled.components
    softest = max(compiled.least_conductivity * compiled.volume, SOFTEST * whole)
    usual = float(MARGIN * softest / inertia)
    may_bend = compiled.components == compiled.cells.dim == 3
    is_held = may_bend and anywhere(comm, discrete.data.fixed.any())
    return Gauge(origin, usual, usual * (BENDING if is_held else 1))
