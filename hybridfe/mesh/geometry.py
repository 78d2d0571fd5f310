"""Points in the leaves of a subdivision: where they lie, and the map from a leaf's coordinates ξ.

A leaf's first vertex is ξ = 0. Points keep their distance from it in ξ, however small. Only the
user's data are evaluated a little further out, where physical coordinates can tell them from it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.cells import Cells, Patch
from hybridfe.fe.rules import Rule
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.parallel import to_tensor

# Data are read no nearer to a vertex than this share of its coordinates: four digits are left.
NEAREST = 1e-12
# The same for a vertex at the origin, as a share of the leaf. Powers of it must not overflow.
NEAREST_TO_ORIGIN = 1e-50


@dataclass
class Sample:
    """The same number of points in each of some leaves, or on one facet of each.

    Attributes:
        local: The points in the leaves' coordinates, (1 or leaves, points, dim).
        patch: The points in the user's cells, for the data.
        slopes: ∂ξ_i / ∂x_j, of shape (leaves, dim, dim, 1 or points).
        measure: Physical length or area for each unit in ξ, (leaves, 1 or points).
    """

    leaves: np.ndarray
    local: np.ndarray
    patch: Patch
    slopes: Tensor
    measure: Tensor

    def to_physical(self, jets: Tensor) -> Tensor:
        """From values and derivatives by ξ, (leaves, streams, ..., points), to those by x."""
        return transformed(self.slopes.transpose(1, 2), jets)

    def local_tangent(self, tangent: Tensor) -> Tensor:
        """The factors of a bilinear form in ξ, from those in x."""
        half = transformed(self.slopes, tangent.transpose(1, 2)).transpose(1, 2)
        return self.to_local(half)

    def to_local(self, flux: Tensor) -> Tensor:
        """From the factors of a test function's value and gradient in x to those in ξ."""
        measure = self.measure.reshape(len(flux), *[1] * (flux.ndim - 2), -1)
        return transformed(self.slopes, flux) * measure


def transformed(matrices: Tensor, array: Tensor) -> Tensor:
    """Multiply all streams but the first, which are axis 1, by a matrix at each point."""
    if array.shape[1] == 1:
        return array
    matrices = matrices.reshape(*matrices.shape[:3], *[1] * (array.ndim - 3), -1)
    points = max(array.shape[-1], matrices.shape[-1])
    result = array.new_zeros((*array.shape[:-1], points))
    result[:, 0] = array[:, 0]
    for stream, column in enumerate(matrices.unbind(2), start=1):
        result[:, 1:].addcmul_(column, array[:, stream, None])
    return result


def facet_slots(dim: int) -> np.ndarray:
    """The vertices of the facet opposite each vertex of a simplex."""
    return np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])


@dataclass(frozen=True)
class Geometry:
    """A subdivision as one rank sees it. `numbers` are its cells' numbers as parents."""

    cells: Cells
    numbers: np.ndarray
    mesh: Subdivision

    @cached_property
    def owners(self) -> np.ndarray:
        """This rank's cell for each leaf; −1 for the leaves of other ranks."""
        local = np.full(self.cells.total, -1)
        local[self.numbers] = self.cells.all
        return local[self.mesh.parents]

    @cached_property
    def own(self) -> np.ndarray:
        return np.flatnonzero(self.owners >= 0)

    def own_facets(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leaves and their facets that tile some (cell, facet) pairs of this rank."""
        sides = self.mesh.sides[self.own]
        rows, facets = np.nonzero((sides >= 0) & where[self.owners[self.own, None], sides])
        return self.own[rows], facets

    def nearest(self, leaves: np.ndarray) -> np.ndarray:
        """The smallest r = Σ ξ at which data are read, for each leaf."""
        mesh = self.mesh
        origins = np.abs(mesh.x[mesh.vertices[leaves, 0]]).max(axis=1)
        shares = origins / mesh.lengths[leaves].min(axis=1)
        if not self.cells.affine:
            shares = np.maximum(shares, np.abs(mesh.inverse_frames[leaves]).max(axis=(1, 2)))
        return (NEAREST * shares).clip(NEAREST_TO_ORIGIN, NEAREST**0.25)

    def sample(
        self,
        leaves: np.ndarray,
        points: np.ndarray,
        facets: np.ndarray | None = None,
        nearest: np.ndarray | None = None,
    ) -> Sample:
        """Points of the reference simplex in each leaf, or on one of its `facets`.

        `points` has the shape (points, dim or dim − 1), or one such array for each leaf.
        """
        mesh, dim = self.mesh, self.mesh.dim
        slots = np.arange(dim + 1)[None] if facets is None else facet_slots(dim)[facets]
        local = _spanned(np.eye(dim + 1, dim, -1)[slots], points)
        if points.shape[-1]:
            radii = points.sum(axis=-1)
            nearest = self.nearest(leaves) if nearest is None else nearest
            if 0 < radii.min() < nearest.max():
                points = points * np.maximum(nearest[:, None] / radii, 1)[..., None]
        rows = leaves[:, None]
        reference = _spanned(mesh.reference[rows, slots], points)
        rule = Rule(reference, np.ones(reference.shape[1]))
        if self.cells.affine:
            x = _spanned(mesh.x[mesh.vertices[rows, slots]], points)
            patch, slopes, measure = self._straight(leaves, rule, x)
        else:
            patch, slopes, measure = self._curved(leaves, rule)
        if facets is not None:
            inward = np.vstack([-np.ones(dim), np.eye(dim)])[facets]
            normals = -(to_tensor(inward[:, None, None], slopes.device) @ slopes)[:, :, 0]
            stretch = normals.norm(dim=2)
            measure = measure * stretch
            patch.normals = normals / stretch[..., None]
            rule.facet = mesh.sides[leaves, facets]
        return Sample(leaves, local, patch, slopes.permute(0, 2, 3, 1), measure)

    def _straight(
        self, leaves: np.ndarray, rule: Rule, x: np.ndarray
    ) -> tuple[Patch, Tensor, Tensor]:
        device = self.cells.device
        slopes, measure = (array[leaves, None] for array in self._straight_maps)
        inverse = to_tensor(self.mesh.frames[leaves, None].mT @ slopes, device)
        weights = inverse.new_ones(()).expand(x.shape[:2])
        patch = Patch(
            self.owners[leaves], rule, to_tensor(x, device), inverse, weights, None, self.cells
        )
        return patch, to_tensor(slopes, device), to_tensor(measure, device)

    @cached_property
    def _straight_maps(self) -> tuple[np.ndarray, np.ndarray]:
        corners = self.mesh.x[self.mesh.vertices]
        jacobians = (corners[:, 1:] - corners[:, :1]).mT
        return np.linalg.inv(jacobians), np.abs(np.linalg.det(jacobians))

    def _curved(self, leaves: np.ndarray, rule: Rule) -> tuple[Patch, Tensor, Tensor]:
        device = self.cells.device
        patch = self.cells.patch(self.owners[leaves], rule)
        slopes = torch.einsum(
            "cki,cqkj->cqij", to_tensor(self.mesh.inverse_frames[leaves], device), patch.inverse
        )
        shares = np.abs(np.linalg.det(self.mesh.frames[leaves]))
        return patch, slopes, patch.weights * to_tensor(shares[:, None], device)


def _spanned(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points of a reference simplex, mapped to the simplices (n, vertices, dim)."""
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
