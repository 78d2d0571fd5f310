"""The coefficients of a weak form at points: fluxes, and their derivatives by the unknown.

A form that is linear in the test function z is ∫ f₀·z + f₁·∇z. The *flux* stacks f₀ and f₁ like a
jet. The *tangent* is its derivative by the jet of the unknown, kept sparse.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import Reader
from hybridfe.fe.forms import Term
from hybridfe.models.jets import stream
from hybridfe.parallel import to_tensor

# (test stream, test component, trial stream, trial component) → values that broadcast to points
type Tangent = dict[tuple[int, ...], Tensor]


def terms_on(terms: list[Term], patch: Patch) -> list[Term]:
    on_facets = patch.rule.facet is not None
    return [term for term in terms if term.on_facets == on_facets and patch.pick(term.where).any()]


def _entries(terms: list[Term], reader: Reader) -> Iterator[tuple[tuple[int, ...], Tensor]]:
    patch = reader.patch
    for term in terms_on(terms, patch):
        share = patch.pick(term.where)
        uniform = (share == share[0]).all()
        weight = share[0] if uniform else to_tensor(share[:, None], patch.x.device)
        for slots, values in term.program.run(reader, patch.weights)[0].items():
            key = tuple(i for _, part, axes in slots for i in (stream(axes, patch.owner.dim), part))
            # Data may be NaN outside their subdomain.
            yield key, values * weight if uniform else torch.where(weight != 0, values * weight, 0)


def flux_of(terms: list[Term], reader: Reader, components: int) -> Tensor:
    """Of shape (cells, 1 + dim, points, components), after any leading axes of the state."""
    dim, batch = reader.patch.owner.dim, () if reader.state is None else reader.state.shape[:-4]
    zero = reader.patch.x.new_zeros((*batch, *reader.patch.weights.shape))
    parts = [[zero] * components for _ in range(1 + dim)]
    for (test, component), values in _entries(terms, reader):
        parts[test][component] = parts[test][component] + values
    return torch.stack([torch.stack(part, dim=-1) for part in parts], dim=-3)


def tangent_of(terms: list[Term], reader: Reader) -> Tangent:
    tangent: Tangent = {}
    for key, values in _entries(terms, reader):
        tangent[key] = tangent[key] + values if key in tangent else values
    return tangent


def apply(tangent: Tangent, jets: Tensor) -> Tensor:
    """The flux of a linear form."""
    flux = torch.zeros_like(jets)
    for (test, i, trial, j), values in tangent.items():
        flux[..., test, :, i].addcmul_(values, jets[..., trial, :, j])
    return flux


def principal_part(tangent: Tangent, patch: Patch, components: int) -> Tensor:
    """A[cell, point, i, k, j, l], which multiplies ∂_k v_i ∂_l u_j."""
    dim = patch.owner.dim
    tensor = patch.x.new_zeros((*patch.weights.shape, components, dim, components, dim))
    for (test, i, trial, j), values in tangent.items():
        if test and trial:
            tensor[..., i, test - 1, j, trial - 1] = values
    return tensor


def stiffness_scale(tangent: Tangent, patch: Patch, components: int) -> Tensor:
    """The mean diagonal of the principal part at each point: the conductivity, if there is one."""
    diagonal = (values for key, values in tangent.items() if key[0] and key[:2] == key[2:])
    return sum(diagonal, torch.zeros_like(patch.weights)) / (components * patch.owner.dim)


def energy_part(tangent: Tangent, sign: float) -> Tangent:
    """The coefficients of the energy norm: symmetric diffusion, and positive reaction."""
    energy: Tangent = {}
    for (test, i, trial, j), values in tangent.items():
        if test and trial:
            for key in ((test, i, trial, j), (trial, j, test, i)):
                energy[key] = energy.get(key, 0) + sign / 2 * values
        elif test == trial and i == j:
            energy[test, i, trial, j] = (sign * values).clamp(min=0)
    return energy


def same(first: Tangent, second: Tangent) -> bool:
    return first.keys() == second.keys() and all(
        bool(((first[key] - second[key]).abs() <= 1e-12 * first[key].abs()).all()) for key in first
    )
