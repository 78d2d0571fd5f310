"""Points in the leaves of a subdivision: where they lie, and the map from a leaf's coordinates ξ.

A *leaf* is a simplex of the subdivision, and its *parent* is the user's cell that holds it. A *jet*
stacks a function's value and its derivatives, and each of those is a *stream*.

A leaf's first vertex is ξ = 0. Points keep their distance from it in ξ, however small. Only the
user's data are evaluated a little further out, where physical coordinates can tell the points from
the vertex.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
import torch
from torch import Tensor

from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.rules import Rule, shape_values
from hybridfe.mesh.simplex import barycentric_gradients, facet_slots, inverted
from hybridfe.mesh.subdivision import KEY_BITS, Subdivision
from hybridfe.runtime.parallel import to_tensor

# Data are evaluated no nearer to a vertex than this share of its coordinates, which leaves four
# digits of the distance.
NEAREST = 1e-12
# The least distance from a vertex at the origin, as a share of the leaf's size. Powers of the
# distance must not overflow.
NEAREST_TO_ORIGIN = 1e-50
# However small a leaf is, points are moved off its vertex by at most this share of its size.
FARTHEST_HOLD = 1e-3
# A vertex lies on a facet of its parent if it is within this distance, in reference coordinates.
ON_FACET = 1e-14


@dataclass
class Metric:
    """The derivatives of the map from ξ to x, at equally many points in each of some leaves.

    Attributes:
        slopes: ∂ξ_i / ∂x_j, of shape (leaves, dim, dim, 1 or points).
        measure: Physical length, area or volume for each unit in ξ, (leaves, 1 or points).
    """

    slopes: Tensor
    measure: Tensor

    def to_physical(self, jets: Tensor) -> Tensor:
        """Map jets of shape (leaves, streams, ..., points) from derivatives by ξ to those by x."""
        return transformed(self.slopes.transpose(1, 2), jets)

    def local_tangent(self, tangent: Tensor) -> Tensor:
        """Transform the coefficients of a bilinear form from x to ξ, including the measure."""
        half = transformed(self.slopes, tangent.transpose(1, 2)).transpose(1, 2)
        return self.to_local(half)

    def to_local(self, flux: Tensor) -> Tensor:
        """Transform the factors of a test function's jet from x to ξ, including the measure."""
        measure = self.measure.reshape(len(flux), *[1] * (flux.ndim - 2), -1)
        return transformed(self.slopes, flux) * measure

    def mean_tangent(self, tangent: Tensor, weights: Tensor) -> Tensor:
        """Return the mean of `local_tangent` over each leaf, by a rule's weights.

        The mean is only approximate if both the tangent and the metric vary within a leaf.
        """
        shares = weights / weights.sum()
        if tangent.shape[-1] > 1:
            tangent = (tangent @ shares)[..., None]
        if self.measure.shape[-1] == 1:
            return self.local_tangent(tangent)
        streams = tangent.shape[1]
        extended = _extended(self.slopes)[:, :streams, :streams].flatten(1, 2)
        products = extended * (self.measure * shares)[:, None] @ extended.mT
        products = products.view(len(tangent), *[streams] * 4)
        return torch.einsum("cskth,ckhijq->cstijq", products, tangent)


@dataclass
class LeafBatch(CellBatch):
    """A batch of points in the user's cells that also knows their `leaves` in a subdivision.

    Attributes:
        local: The points in the leaves' coordinates, (1 or leaves, points, dim).
        element: An element whose quadrature rule has these points, if one is known.
        penalty_lengths: On facets with weak conditions, what stands for the size of the cells.
    """

    mesh: Subdivision
    leaves: np.ndarray
    local: np.ndarray
    element: Any = None
    penalty_lengths: Tensor | None = None


@dataclass
class Sample(Metric):
    """The metric and the positions of equally many points in some leaves, or on a facet of each.

    Attributes:
        local: The points in the leaves' coordinates, (1 or leaves, points, dim).
        batch: The points in the user's cells, for the data.
    """

    leaves: np.ndarray
    local: np.ndarray
    batch: LeafBatch


def _extended(matrices: Tensor) -> Tensor:
    """Pad matrices with a first row and column of the identity, which keep a jet's value."""
    extended = torch.nn.functional.pad(matrices, (0, 0, 1, 0, 1, 0))
    extended[:, 0, 0] = 1
    return extended


def transformed(matrices: Tensor, array: Tensor) -> Tensor:
    """Multiply the gradient in each jet by a matrix at each point. Axis 1 holds the streams."""
    if array.shape[1] == 1:
        return array
    if matrices.shape[-1] == 1:
        return (_extended(matrices)[..., 0] @ array.flatten(2)).view(array.shape)
    gradients = multiplied(matrices, array[:, 1:])
    return torch.cat([array[:, :1].expand_as(gradients[:, :1]), gradients], dim=1)


def multiplied(matrices: Tensor, gradients: Tensor) -> Tensor:
    """Multiply matrices, (leaves, dim, dim, points), by vectors, (leaves, dim, ..., points)."""
    matrices = matrices.reshape(*matrices.shape[:3], *[1] * (gradients.ndim - 3), -1)
    first, *others = matrices.unbind(2)
    result = first * gradients[:, :1]
    for axis, column in enumerate(others, start=1):
        result.addcmul_(column, gradients[:, axis, None])
    return result


@dataclass(frozen=True)
class Geometry:
    """A subdivision together with this rank's cells, whose global indices are `numbers`."""

    cells: Cells
    numbers: np.ndarray
    mesh: Subdivision

    def on(self, mesh: Subdivision) -> "Geometry":
        """Return the geometry of another subdivision of the same cells."""
        return self if mesh is self.mesh else replace(self, mesh=mesh)

    @cached_property
    def leaf_names(self) -> np.ndarray:
        """A number for each leaf that no partition changes: its parent, then its order there."""
        parents = self.mesh.parents
        order = np.argsort(parents, kind="stable")
        within = np.empty_like(order)
        within[order] = np.arange(len(order)) - np.searchsorted(parents[order], parents[order])
        return self.numbers[parents] << KEY_BITS | within

    def facets_in(self, where: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the leaves, and the facet of each, that tile a mask of (cell, facet) pairs."""
        leaves, facets = np.nonzero(self.mesh.on_facets(where))
        return leaves, facets

    @cached_property
    def parent_edges(self) -> np.ndarray:
        """The edge of its parent that each edge of each leaf lies on, or −1."""
        cells = self.cells
        mesh = self.mesh
        normals = np.asarray(basix.cell.facet_outward_normals(cells.type))
        offsets = (cells.corners @ normals.T).max(axis=0)
        # A set of the parent's facets is a sum of powers of two.
        bits = 1 << np.arange(len(normals))
        heights = mesh.reference.reshape(-1, mesh.dim) @ normals.T - offsets
        holding = np.packbits(heights > -ON_FACET, axis=1, bitorder="little").reshape(
            len(mesh), mesh.dim + 1
        )
        at_corners = bits @ cells.facet_incidence
        first, second = np.transpose(basix.topology(cells.type)[1])
        edges = np.full(2 ** len(normals), -1)
        edges[at_corners[first] & at_corners[second]] = np.arange(len(first))
        return edges[holding[:, mesh.pairs[:, 0]] & holding[:, mesh.pairs[:, 1]]]

    def on_edges(self, on_parents: np.ndarray, fill: float = 0) -> np.ndarray:
        """Copy values on the parents' edges to the leaves' edges, (leaves, edges).

        An edge that lies on no edge of its parent gets `fill`.
        """
        values = on_parents[self.mesh.parents[:, None], self.parent_edges]
        return np.where(self.parent_edges >= 0, values, fill)

    def on_parent_edges(self, on_edges: np.ndarray) -> np.ndarray:
        """Return, for each edge of each parent, the largest value ≥ 0 of the leaves along it."""
        shape = (self.cells.count, len(basix.topology(self.cells.type)[1]))
        values = np.zeros(shape, dtype=on_edges.dtype)
        leaves, edges = np.nonzero((self.parent_edges >= 0) & (on_edges > 0))
        places = self.mesh.parents[leaves], self.parent_edges[leaves, edges]
        np.maximum.at(values, places, on_edges[leaves, edges])
        return values

    def nearest(self, leaves: np.ndarray) -> np.ndarray:
        """Return, for each leaf, the smallest r = Σ ξ at which the user's data are evaluated."""
        mesh = self.mesh
        origins = np.abs(mesh.x[mesh.vertices[leaves, 0]]).max(axis=1)
        shares = origins / mesh.lengths[leaves].min(axis=1)
        if not self.cells.affine:
            shares = np.maximum(shares, np.abs(mesh.inverse_frames[leaves]).max(axis=(1, 2)))
        return (NEAREST * shares).clip(NEAREST_TO_ORIGIN, FARTHEST_HOLD)

    def sample(
        self,
        leaves: np.ndarray,
        points: np.ndarray,
        facets: np.ndarray | None = None,
        nearest: np.ndarray | None = None,
    ) -> Sample:
        """Map points of a reference simplex into each leaf, or onto one of its `facets`.

        `points` has the shape (points, dim or dim − 1), or one such array for each leaf.
        """
        mesh = self.mesh
        dim = self.mesh.dim
        slots = np.arange(dim + 1)[None] if facets is None else facet_slots(dim)[facets]
        local = _spanned(np.eye(dim + 1, dim, -1)[slots], points)
        shared = points.ndim == 2 and len(points) > 1
        if points.size and points.min() < FARTHEST_HOLD:
            points = _held_off(points, self.nearest(leaves) if nearest is None else nearest, dim)
        rows = leaves[:, None]
        reference = _spanned(mesh.reference[rows, slots], points)
        rule = Rule(reference, np.ones(reference.shape[1]))
        if self.cells.straight[mesh.parents[leaves]].all():
            x = _spanned(mesh.x[mesh.vertices[rows, slots]], points)
            batch, slopes, measure = self._straight(leaves, rule, x)
        elif shared and self.cells.are_simplices:
            held = reference - _spanned(mesh.reference[leaves], local)
            mapped, jacobians = self._mapped(leaves, local, facets)
            if held.any():
                mapped += (jacobians @ to_tensor(held[..., None], mapped.device))[..., 0]
            inverse, determinants = inverted(jacobians)
            parents = mesh.parents[leaves]
            batch = CellBatch(parents, rule, mapped, inverse, determinants.abs(), None, self.cells)
            slopes, measure = self._curved(leaves, batch)
        else:
            batch = self.cells.batch(mesh.parents[leaves], rule)
            slopes, measure = self._curved(leaves, batch)
        if facets is not None:
            inward = barycentric_gradients(dim)[facets]
            normals = -(to_tensor(inward[:, None, None], slopes.device) @ slopes)[:, :, 0]
            stretch = normals.norm(dim=2)
            measure = measure * stretch
            batch.normals = normals / stretch[..., None]
            rule.facet = mesh.sides[leaves, facets]
        placed = LeafBatch(**vars(batch), mesh=mesh, leaves=leaves, local=local)
        return Sample(slopes.permute(0, 2, 3, 1).contiguous(), measure, leaves, local, placed)

    def _straight(
        self, leaves: np.ndarray, rule: Rule, x: np.ndarray
    ) -> tuple[CellBatch, Tensor, Tensor]:
        """Return the batch in the user's cells, ∂ξ/∂x and the measure, for affine parents."""
        device = self.cells.device
        slopes, measure = (array[leaves, None] for array in self._straight_maps)
        inverse = to_tensor(self.mesh.frames[leaves, None].mT @ slopes, device)
        weights = inverse.new_ones(()).expand(x.shape[:2])
        batch = CellBatch(
            self.mesh.parents[leaves],
            rule,
            to_tensor(x, device),
            inverse,
            weights,
            None,
            self.cells,
        )
        return batch, to_tensor(slopes, device), to_tensor(measure, device)

    @cached_property
    def _straight_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """∂ξ/∂x and the measure of the straight simplex between the vertices of each leaf."""
        corners = self.mesh.x[self.mesh.vertices]
        jacobians = (corners[:, 1:] - corners[:, :1]).mT
        inverses, determinants = inverted(torch.from_numpy(jacobians))
        return inverses.numpy(), determinants.abs().numpy()

    def _mapped(
        self, leaves: np.ndarray, local: np.ndarray, facets: np.ndarray | None
    ) -> tuple[Tensor, Tensor]:
        """Return the points and their parents' Jacobians, for `local` points that leaves share.

        On a leaf, both are polynomials of the parent's degree. Their values at the leaf's own
        nodes let all leaves use one table, where the parent's element would need one for each.
        """
        cells = self.cells
        element = cells.element
        nodal = cells.nodal_maps[self.mesh.parents[leaves]]
        shapes, which = np.unique(self.mesh.reference[leaves], axis=0, return_inverse=True)
        for number, nodes in enumerate(_spanned(shapes, np.asarray(element.points))):
            nodal[which == number] = shape_values(element, nodes) @ nodal[which == number]
        sides = np.zeros(len(leaves), dtype=np.int64) if facets is None else facets
        values = np.empty((len(leaves), nodal.shape[2], local.shape[1]))
        for side, first in zip(*np.unique(sides, return_index=True), strict=True):
            values[sides == side] = nodal[sides == side].mT @ shape_values(element, local[first]).T
        x, jacobians = to_tensor(values, cells.device).mT.tensor_split([cells.dim], dim=2)
        return x.contiguous(), jacobians.unflatten(2, (cells.dim, cells.dim))

    def _curved(self, leaves: np.ndarray, batch: CellBatch) -> tuple[Tensor, Tensor]:
        """Return ∂ξ/∂x and the measure at each point of a batch in the leaves' parents."""
        device = self.cells.device
        slopes = torch.einsum(
            "cki,cqkj->cqij", to_tensor(self.mesh.inverse_frames[leaves], device), batch.inverse
        )
        shares = np.abs(np.linalg.det(self.mesh.frames[leaves]))
        return slopes, batch.weights * to_tensor(shares[:, None], device)


def _held_off(points: np.ndarray, nearest: np.ndarray, dim: int) -> np.ndarray:
    """Move points out to the distance `nearest` from the first vertex; in 3D, from its edge too."""
    if dim == 3:
        too_near = ((points > 0) & (points < nearest.max())).any()
        if not too_near:
            return points
        return np.where(points > 0, points.clip(min=nearest[:, None, None]), 0)
    radii = points.sum(axis=-1)
    if 0 < radii.min() < nearest.max():
        return points * np.maximum(nearest[:, None] / radii, 1)[..., None]
    return points


def _spanned(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map points of a reference simplex into the simplices with `corners`, (n, vertices, dim)."""
    return corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
