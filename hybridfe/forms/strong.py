"""The strong form of a weak one: f₀ − div f₁ in cells, f₁·n + g₀ on the natural boundary."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives


class StrongParts(NamedTuple):
    """The terms f₀, f₀ − div f₁ and f₁·n, as UFL vectors with an entry for each component."""

    value: Any
    inside: Any
    normal_flux: Any


def _coefficient(integrand: Any, slot: int, dim: int) -> Any:
    """Return an integrand's factor of one entry of the test function's stack (v, ∇v)."""
    v = extract_arguments(integrand)[0]
    size = int(np.prod(v.ufl_shape))
    unit = np.eye(size * (1 + dim))[slot]
    value = unit[:size].reshape(v.ufl_shape)
    slope = unit[size:].reshape(*v.ufl_shape, dim)
    lowered = apply_derivatives(apply_algebra_lowering(integrand))
    entries = {
        v: ufl.as_tensor(value.tolist()) if v.ufl_shape else float(value),
        ufl.grad(v): ufl.as_tensor(slope.tolist()),
    }
    return ufl.replace(lowered, entries)


def strong_parts(integrand: Any, mesh: Any, components: int) -> StrongParts:
    """Return the terms of the strong form for an integrand f₀·v + f₁·∇v."""
    dim = mesh.geometry.dim
    normal = ufl.FacetNormal(mesh)
    plain = []
    inner = []
    outer = []
    for i in range(components):
        flux = [_coefficient(integrand, components + i * dim + k, dim) for k in range(dim)]
        divergence = sum(f.dx(k) for k, f in enumerate(flux) if ufl.domain.extract_domains(f))
        plain.append(_coefficient(integrand, i, dim))
        inner.append(plain[-1] - divergence)
        outer.append(sum(f * normal[k] for k, f in enumerate(flux)))
    return StrongParts(*map(ufl.as_vector, (plain, inner, outer)))
