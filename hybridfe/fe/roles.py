"""The part that each field of a mixed or complex problem plays, and the norm that suits it.

A field is *elliptic* if its equation has a principal part. Any other is called a *pressure*: it
has no gradient in its norm, and takes one degree less than the others, as in Taylor–Hood elements.

A tangent has the axes (cell, test stream, trial stream, test component, trial component, point).
*Stream* 0 is a function's value, and the others are its derivatives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms.mixed.layout import Layout
from hybridfe.runtime.parallel import TINY, to_numpy

# A solid whose bulk modulus is this many times its shear modulus has the singular exponents of an
# incompressible one, to three digits.
INCOMPRESSIBLE = 1e3


@dataclass(frozen=True)
class Roles:
    """The roles of the fields of a layout.

    Attributes:
        is_pressure: Whether each field is a pressure.
        signs: For each field, the sign that makes the real part of its principal part positive.
        conductivities: The mean diagonal of each field's principal part in each cell, in absolute
            value, (cells, fields). It is 1 for a pressure.
        scales: The mean of the `conductivities` over the domain.
    """

    layout: Layout
    is_pressure: np.ndarray
    signs: np.ndarray
    conductivities: np.ndarray
    scales: np.ndarray

    @property
    def fields(self) -> np.ndarray:
        """The field of each component."""
        return self.layout.field_numbers

    @cached_property
    def pressures(self) -> np.ndarray:
        """The mask of the components that belong to pressures."""
        return np.asarray(self.is_pressure[self.fields])

    @cached_property
    def component_signs(self) -> np.ndarray:
        """The sign of each component's equation. That of an imaginary part has been negated."""
        flips = np.resize([1, -1][: self.layout.per_entry], len(self.fields))
        return np.asarray(self.signs[self.fields] * flips)

    def norm_tangent(self, tangent: Tensor, field: int) -> Tensor:
        """Return the coefficients of one field's norm, on the components of that field."""
        if self.is_pressure[field]:
            return self._pressure_norm(tangent, field)
        own = self.layout.slices[field]
        block = self.layout.operator(tangent[:, :, :, own, own])
        return _modulus(block) if self.layout.is_complex else self.signs[field] * block

    def _pressure_norm(self, tangent: Tensor, field: int) -> Tensor:
        """Return the weight of a pressure's L² norm: for a flow, one over the viscosity.

        For the blocks [[A, Bᵀ], [B, C]] it is |C| + |B| |Bᵀ| / |A|: the size of a Schur complement.
        """
        own = self.layout.slices[field]
        weight = _size(tangent[:, :1, :1, own, own])
        for other in np.flatnonzero(~self.is_pressure) if tangent.shape[1] > 1 else ():
            theirs = self.layout.slices[other]
            couplings = _first_order(tangent, own, theirs) * _first_order(tangent, theirs, own)
            weight = weight + couplings / (_size(tangent[:, 1:, 1:, theirs, theirs]) + TINY)
        norm = torch.zeros_like(tangent[:, :, :, own, own])
        norm[:, 0, 0].diagonal(dim1=1, dim2=2)[:] = weight[..., None]
        return norm

    def principal_parts(self, tangent: Tensor) -> np.ndarray:
        """Return an elliptic A[cell, i, k, j, l] that has about the operator's singular exponents.

        The fields are uncoupled there, and free of units. A pressure gets a Laplacian that stands
        for nothing, and its constraint B u = 0 becomes the penalty BᵀB on the other fields.
        """
        cells, streams, _, components = tangent.shape[:4]
        tensors = np.zeros((cells, components, streams - 1, components, streams - 1))
        for field, own in enumerate(self.layout.slices):
            if self.is_pressure[field]:
                np.einsum("cikik->cik", tensors)[:, own] = 1
                continue
            norm = to_numpy(self.norm_tangent(tangent, field))[:, 1:, 1:, :, :, 0]
            principal = norm.transpose(0, 3, 1, 4, 2) / self.scales[field]
            stiffness = np.abs(principal).max(axis=(1, 2, 3, 4), keepdims=True)
            for pressure in np.flatnonzero(self.pressures):
                # A term in ∇p · v counts as it would after an integration by parts.
                terms = tangent[:, 1:, 0, own, pressure, 0] - tangent[:, 0, 1:, own, pressure, 0]
                constraint = to_numpy(terms).mT
                constraint /= np.abs(constraint).max(axis=(1, 2), keepdims=True) + TINY
                penalty = np.einsum("cik,cjl->cikjl", constraint, constraint)
                principal = principal + INCOMPRESSIBLE * stiffness * penalty
            tensors[:, own, :, own] = principal
        return tensors


def _size(block: Tensor) -> Tensor:
    """Return the largest coefficient of a part of a tangent at each point, (cells, points)."""
    return block.abs().amax(dim=(1, 2, 3, 4))


def _first_order(tangent: Tensor, test: slice, trial: slice) -> Tensor:
    """Return the `_size` of the terms with one gradient. Those with none have another unit."""
    block = tangent[:, :, :, test, trial]
    return torch.maximum(_size(block[:, 1:, :1]), _size(block[:, :1, 1:]))


def _modulus(entries: Tensor) -> Tensor:
    """Return a positive tangent of the size of a complex one, on the components of its entries.

    The diagonal takes its modulus. The rest is turned by the phase of the trace, which undoes a
    complex factor on a positive tangent, such as a loss factor, and else leaves it no larger.
    """
    trace = torch.einsum("cssiiq->cq", entries[:, 1:, 1:])
    turned = (entries * torch.sgn(trace).conj()[:, None, None, None, None]).real
    diagonal = turned.diagonal(dim1=1, dim2=2).diagonal(dim1=1, dim2=2)
    diagonal[:] = entries.diagonal(dim1=1, dim2=2).diagonal(dim1=1, dim2=2).abs()
    size = 2 * entries.shape[3]
    norm = turned.new_zeros((*turned.shape[:3], size, size, turned.shape[5]))
    norm[:, :, :, ::2, ::2] = turned
    norm[:, :, :, 1::2, 1::2] = turned
    return norm
