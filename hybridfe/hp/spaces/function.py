"""A function of an hp space: its coefficients leaf by leaf, and its values anywhere.

A *marked* vertex carries powers of r. A *lift* is the part of a function that has infinite energy,
at a point load or at a jump of the Dirichlet data.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.spaces.basis import Basis
from hybridfe.hp.spaces.element import Element
from hybridfe.hp.spaces.rules import ProductRule
from hybridfe.hp.spaces.space import LINEAR, HpSpace
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import NEAREST
from hybridfe.models.powers import Logarithm
from hybridfe.runtime.hardware import MEMORY_TILE, tiles
from hybridfe.runtime.parallel import bounds, to_numpy, to_tensor

# A point within this distance of a marked vertex, in its cell's coordinates, is that vertex.
AT_VERTEX = 4e-15
# A singular vertex has no gradient, and a point load no value. Both are read at this radius.
BESIDE = 1e-4
# In 3D, a point within this radius of a singular vertex or edge counts as lying on it.
ON_SINGULARITY = 1e-9
# A gradient has a limit at a vertex if it changes by less than the share `PLATEAU` over two steps
# of `PLATEAU_RADII`. Within the smallest of these radii, the limit stands for the gradient.
PLATEAU = 0.03
PLATEAU_RADII = 0.5 ** np.arange(2, 24)
# A table of its own pays for this many points. Points this near in ξ differ only by rounding.
SHARED_POINTS = 1000
SAME_POINT = 1e-14


@dataclass(frozen=True)
class Piece:
    """The coefficients, (leaves, functions, components), of one basis on ascending `leaves`."""

    basis: Basis
    leaves: np.ndarray
    coefficients: Tensor

    @property
    def is_lift(self) -> bool:
        return isinstance(self.basis.radial, Logarithm)

    def rows(self, leaves: np.ndarray) -> np.ndarray:
        """Return the row of each given leaf in this piece, or −1 if the piece lacks it."""
        rows = np.searchsorted(self.leaves, leaves).clip(max=len(self.leaves) - 1)
        return np.where(self.leaves[rows] == leaves, rows, -1)

    @cached_property
    def _grid(self) -> Tensor:
        """The coefficients as (leaves, components, radial columns, angular columns)."""
        leaves, _, components = self.coefficients.shape
        grid = self.coefficients.new_zeros((leaves, components, *(self.basis.factors.max(1) + 1)))
        radial, angular = to_tensor(self.basis.factors, grid.device)
        grid[:, :, radial, angular] = self.coefficients.mT
        return grid

    def jets(self, rows: np.ndarray, local: np.ndarray) -> Tensor:
        """Return values and derivatives by ξ at points (1 or rows, points, dim).

        The result has the shape (rows, streams, components, points).
        """
        device = self.coefficients.device
        tabulated = local.shape[1] * self.basis.size < MEMORY_TILE and len(rows) > 1
        if len(local) == 1 and (self.basis.radial is None or tabulated):
            table = to_tensor(self.basis.jets_at(local[0]), device)
            return torch.einsum("sqn,cnm->csmq", table, self.coefficients[to_tensor(rows, device)])
        local = np.broadcast_to(local, (len(rows), *local.shape[1:]))
        parts = []
        for own in tiles(len(rows), local.shape[1] * self._grid[0].numel()):
            points = local[own]
            radial, angular = (
                to_tensor(table, device).unflatten(-2, points.shape[:2])
                for table in self.basis.tables_at(points.reshape(-1, points.shape[2]))
            )
            grid = self._grid[to_tensor(rows[own], device)]
            partial = torch.einsum("jcqk,cmka->jcqma", radial, grid)
            parts.append(torch.einsum("jcqma,sjcqa->csmq", partial, angular))
        return torch.cat(parts)

    def jets_on(self, rows: np.ndarray, rule: ProductRule) -> Tensor:
        """Return the `jets` at the points of a product rule, which is much faster.

        The rule must be radial if the basis is.
        """
        element = Element(self.basis, rule, self.coefficients.device)
        return element.evaluate(self.coefficients[to_tensor(rows, element.device)], 1 + rule.dim)


@dataclass(frozen=True)
class HpFunction:
    """A function of an hp space, given as the sum of some pieces on this rank's leaves."""

    space: HpSpace
    components: int
    pieces: tuple[Piece, ...]

    def local_jets(
        self,
        leaves: np.ndarray,
        local: np.ndarray,
        rule: ProductRule | None = None,
        element: Element | None = None,
    ) -> Tensor:
        """Return values and derivatives by ξ at points (1 or leaves, points, dim).

        The result has the shape (leaves, streams, components, points). If the points are those of
        a `rule` that suits the leaves, or of an `element`, passing that too saves time.
        """
        shape = (len(leaves), 1 + local.shape[2], self.components, local.shape[1])
        jets = torch.zeros(shape, dtype=torch.float64, device=self.space.geometry.cells.device)
        for piece in self.pieces:
            rows = piece.rows(leaves)
            own = np.flatnonzero(rows >= 0)
            if not len(own):
                continue
            if element is not None and element.basis is piece.basis:
                coefficients = piece.coefficients[to_tensor(rows[own], jets.device)]
                part = element.evaluate(coefficients, shape[1])
            elif rule is None:
                part = piece.jets(rows[own], local if len(local) == 1 else local[own])
            else:
                part = piece.jets_on(rows[own], rule)
            jets[to_tensor(own, jets.device)] += part
        return jets

    def jets(self, batch: CellBatch) -> Tensor:
        """Return values and gradients on a batch, (cells, 1 + dim, points, components)."""
        mesh = self.space.mesh
        reference = np.broadcast_to(batch.rule.points, batch.x.shape).reshape(-1, mesh.dim)
        parents = batch.cells.repeat(batch.x.shape[1])
        leaves, local = mesh.locate(parents, reference)
        jets = self._row_jets(leaves.reshape(batch.x.shape[:2]), local.reshape(batch.x.shape))
        frames = to_tensor(mesh.inverse_frames[leaves], jets.device)
        jets[:, 1:] = torch.einsum("pde,pem->pdm", frames, jets[:, 1:])
        return batch.to_physical(jets.unflatten(0, batch.x.shape[:2]).transpose(1, 2))

    def _row_jets(self, leaves: np.ndarray, local: np.ndarray) -> Tensor:
        """Return the `output_jets` of rows of points, (rows, points), as one list.

        Rows that have the same points in their plain leaves share one table, as most rows of a
        quadrature rule on a finer space do.
        """
        rows, points, dim = local.shape
        device = self.space.geometry.cells.device
        jets = to_tensor(np.empty((rows, points, 1 + dim, self.components)), device)
        is_plain = (leaves == leaves[:, :1]).all(axis=1) & ~self.space.has_powers[leaves[:, 0]]
        keys = (local.reshape(rows, points * dim) @ np.cos(np.arange(points * dim))).round(8)
        _, kinds, counts = np.unique(keys * is_plain, return_inverse=True, return_counts=True)
        left = np.ones(rows, dtype=bool)
        for kind in np.flatnonzero((counts > 1) & (counts * points >= SHARED_POINTS)):
            own = np.flatnonzero((kinds == kind) & is_plain)
            own = own[(np.abs(local[own] - local[own[:1]]) < SAME_POINT).all(axis=(1, 2))]
            if len(own):
                shared = self.local_jets(leaves[own, 0], local[own[:1]])
                jets[to_tensor(own, device)] = shared.permute(0, 3, 1, 2)
                left[own] = False
        others = self.output_jets(leaves[left].ravel(), local[left].reshape(-1, dim))
        jets[to_tensor(left, device)] = others.view(-1, *jets.shape[1:])
        return jets.flatten(0, 1)

    def output_jets(self, leaves: np.ndarray, local: np.ndarray) -> Tensor:
        """Return jets in ξ at one point in each listed leaf, (points, 1 + dim, components).

        They are finite even at a singular vertex or edge.
        """
        if self.space.mesh.dim == 3:
            return self._solid_jets(leaves, local)
        marked = self.space.has_powers[leaves]
        offsets = np.einsum("pe,ped->pd", local, self.space.mesh.frames[leaves])
        distances = np.where(marked, np.abs(offsets).max(axis=1), np.inf)
        jets = self.local_jets(leaves, local[:, None])[..., 0]
        at_vertex = np.flatnonzero(distances < AT_VERTEX)
        if len(at_vertex):
            jets[to_tensor(at_vertex, jets.device), 0] = self._vertex_values(leaves[at_vertex])
        near = np.flatnonzero(marked & (np.abs(local).sum(axis=1) < PLATEAU_RADII[-1]))
        if len(near):
            fans, which = np.unique(leaves[near], return_inverse=True)
            slopes, bounded = self._vertex_slopes(fans)
            chosen = bounded[which] | (distances[near] < NEAREST)
            rows, own = (to_tensor(index[chosen], jets.device) for index in (near, which))
            jets[rows, 1:] = slopes[own]
        return jets

    def _solid_jets(self, leaves: np.ndarray, local: np.ndarray) -> Tensor:
        """Return the `output_jets` in 3D, with gradients on a singularity read a little inside."""
        first, second = self.space.marks[self.space.mesh.vertices[leaves, :2].T]
        radii = np.abs(local[:, 1:]).sum(axis=1) + np.abs(local[:, 0]) * (second == 0)
        near = np.flatnonzero((first > 0) & (radii < ON_SINGULARITY))
        # Rounding must not move a point off a singular edge: r^λ would magnify that.
        local = np.where((first > 0)[:, None] & (np.abs(local) < AT_VERTEX), 0, local)
        jets = self.local_jets(leaves, local[:, None])[..., 0]
        if len(near):
            # If the powers leave a gap above r¹, the gradient has a limit and can be read nearer.
            has_limit = np.maximum(first, second)[near] < LINEAR
            steps = np.where(has_limit, ON_SINGULARITY, BESIDE)[:, None, None]
            beside = (1 - 4 * steps) * local[near, None] + steps
            slopes = self.local_jets(leaves[near], beside)[:, 1:, :, 0]
            jets[to_tensor(near, jets.device), 1:] = slopes
        return jets

    def _on_middle_ray(self, leaves: np.ndarray, radii: np.ndarray) -> Tensor:
        """Return the jets at some radii on the ray from the first vertex through the centroid."""
        dim = self.space.mesh.dim
        return self.local_jets(leaves, np.outer(radii, np.full(dim, 1 / dim))[None])

    def _vertex_values(self, leaves: np.ndarray) -> Tensor:
        """Return the value at each leaf's first vertex, with any lift read a little way off."""
        lifts = replace(self, pieces=tuple(piece for piece in self.pieces if piece.is_lift))
        values = lifts._on_middle_ray(leaves, np.array([BESIDE]))[:, 0, :, 0]
        for piece in self.without_lifts().pieces:
            rows = to_tensor(piece.rows(leaves), values.device)
            values[rows >= 0] += piece.coefficients[rows[rows >= 0], 0]
        return values

    def _vertex_slopes(self, leaves: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Return the limit of the gradient at marked vertices, and whether the limit exists.

        An error δ in the powers is one of δ / r in the gradient. So, as with a difference quotient,
        the limit is read off where the values on a ray, extrapolated linearly, change least.
        """
        slopes = self._on_middle_ray(leaves, np.append(PLATEAU_RADII, BESIDE))[:, 1:]
        limits = 2 * slopes[..., 1:-1] - slopes[..., :-2]
        steps = limits.diff().square().sum(dim=(1, 2))
        change, best = (steps[:, 1:] + steps[:, :-1]).min(dim=1)
        limit = limits.take_along_dim(best[:, None, None, None] + 1, dim=3)[..., 0]
        bounded = change <= PLATEAU**2 * slopes[..., 0].square().sum(dim=(1, 2))
        return torch.where(bounded[:, None, None], limit, slopes[..., -1]), to_numpy(bounded)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return roughly the least and the largest value of each component. Collective."""
        firsts = [to_numpy(piece.coefficients[:, 0]) for piece in self.without_lifts().pieces]
        return bounds(self.space.mesh.comm, np.vstack([np.zeros((0, self.components)), *firsts]))

    def without_lifts(self) -> "HpFunction":
        return replace(self, pieces=tuple(piece for piece in self.pieces if not piece.is_lift))

    def shifted(self, constant: Tensor) -> "HpFunction":
        """Return the function plus a constant for each component."""
        pieces = []
        for piece in self.pieces:
            coefficients = piece.coefficients.clone()
            if not piece.is_lift:
                coefficients[:, 0] += constant
            pieces.append(replace(piece, coefficients=coefficients))
        return replace(self, pieces=tuple(pieces))
