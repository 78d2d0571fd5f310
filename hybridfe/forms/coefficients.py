"""The coefficients of a weak form at points: fluxes, and their derivatives by the unknown.

A *jet* stacks a function's value and first derivatives, and a *stream* is one entry of that stack:
0 is the value, and k > 0 the derivative along axis k − 1. A form that is linear in the test
function z is ∫ f₀·z + f₁·∇z. The *flux* stacks f₀ and f₁ like a jet. The *tangent* is the flux's
derivative by the jet of the unknown, kept sparse.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.evaluate import Reader
from hybridfe.forms.integrals import Integral
from hybridfe.mesh.cells import CellBatch
from hybridfe.models.jets import stream
from hybridfe.runtime.parallel import to_tensor

# The relative difference below which two coefficients are the same but for rounding.
SAME_COEFFICIENT = 1e-12
# (test stream, test component, trial stream, trial component) → values that broadcast to points
type Tangent = dict[tuple[int, ...], Tensor]


def integrals_on(integrals: list[Integral], batch: CellBatch) -> list[Integral]:
    """Return the integrals that cover some cell or facet of a batch."""
    on_facets = batch.rule.facet is not None
    return [
        integral
        for integral in integrals
        if integral.on_facets == on_facets and batch.pick(integral.where).any()
    ]


def _entries(integrals: list[Integral], reader: Reader) -> Iterator[tuple[tuple[int, ...], Tensor]]:
    """Yield each coefficient of each integral, under a key of streams and components."""
    batch = reader.batch
    for integral in integrals_on(integrals, batch):
        share = batch.pick(integral.where)
        uniform = (share == share[0]).all()
        weight = share[0] if uniform else to_tensor(share[:, None], batch.x.device)
        for slots, values in integral.kernel.run(reader, batch.weights)[0].items():
            key = tuple(i for _, part, axes in slots for i in (stream(axes, batch.owner.dim), part))
            # Data may be NaN outside their subdomain.
            yield key, values * weight if uniform else torch.where(weight != 0, values * weight, 0)


def flux_of(integrals: list[Integral], reader: Reader, components: int) -> Tensor:
    """Return the flux, (cells, 1 + dim, points, components), after the state's leading axes."""
    dim = reader.batch.owner.dim
    batch = () if reader.state is None else reader.state.shape[:-4]
    zero = reader.batch.x.new_zeros((*batch, *reader.batch.weights.shape))
    parts = [[zero] * components for _ in range(1 + dim)]
    for (test, component), values in _entries(integrals, reader):
        parts[test][component] = parts[test][component] + values
    return torch.stack([torch.stack(part, dim=-1) for part in parts], dim=-3)


def tangent_of(integrals: list[Integral], reader: Reader) -> Tangent:
    """Return the coefficients of some integrals at the reader's points, summed key by key."""
    tangent: Tangent = {}
    for key, values in _entries(integrals, reader):
        tangent[key] = tangent[key] + values if key in tangent else values
    return tangent


def apply(tangent: Tangent, jets: Tensor) -> Tensor:
    """Return the flux that a tangent gives for the jets of a trial function."""
    flux = torch.zeros_like(jets)
    for (test, i, trial, j), values in tangent.items():
        flux[..., test, :, i].addcmul_(values, jets[..., trial, :, j])
    return flux


def principal_part(tangent: Tangent, batch: CellBatch, components: int) -> Tensor:
    """Return the tensor A[cell, point, i, k, j, l], which multiplies ∂_k v_i ∂_l u_j."""
    dim = batch.owner.dim
    tensor = batch.x.new_zeros((*batch.weights.shape, components, dim, components, dim))
    for (test, i, trial, j), values in tangent.items():
        if test and trial:
            tensor[..., i, test - 1, j, trial - 1] = values
    return tensor


def stiffness_scale(tangent: Tangent, batch: CellBatch, components: int) -> Tensor:
    """Return the mean diagonal of the principal part at each point: the conductivity, if any."""
    diagonal = (values for key, values in tangent.items() if key[0] and key[:2] == key[2:])
    return sum(diagonal, torch.zeros_like(batch.weights)) / (components * batch.owner.dim)


def energy_part(tangent: Tangent, sign: float) -> Tangent:
    """Return the coefficients of the energy norm: symmetric diffusion, and positive reaction."""
    energy: Tangent = {}
    for (test, i, trial, j), values in tangent.items():
        if test and trial:
            for key in ((test, i, trial, j), (trial, j, test, i)):
                energy[key] = energy.get(key, 0) + sign / 2 * values
        elif test == trial and i == j:
            energy[test, i, trial, j] = (sign * values).clamp(min=0)
    return energy


def same(first: Tangent, second: Tangent) -> bool:
    """Tell whether two tangents are equal but for rounding."""
    return first.keys() == second.keys() and all(
        bool(((values - second[key]).abs() <= SAME_COEFFICIENT * values.abs()).all())
        for key, values in first.items()
    )


def plus(first: Tangent, second: Tangent) -> Tangent:
    """Return the sum of two tangents."""
    return first | {key: first.get(key, 0) + values for key, values in second.items()}


def screened_laplacian(
    batch: CellBatch, components: int, diffusion: float | np.ndarray, reaction: float | np.ndarray
) -> Tangent:
    """Return the tangent of ∫ diffusion ∇u·∇v + reaction u v.

    Each coefficient is a number, or an array over this rank's cells.
    """
    tangent: Tangent = {}
    if batch.rule.facet is not None:
        return tangent
    for own, factor in enumerate([reaction, *[diffusion] * batch.owner.dim]):
        if np.any(factor):
            values = factor[batch.cells, None] if isinstance(factor, np.ndarray) else float(factor)
            for component in range(components):
                tangent[own, component, own, component] = to_tensor(values, batch.x.device)
    return tangent
