"""The geometry of the cells that this rank owns, and batches of points in them.

A cell is the image of the reference cell under x(X) = Σ x_n φ_n(X), with the Jacobian J = ∂x/∂X.
Gradients map by J⁻ᵀ, volumes by |det J|, and a facet's area by |det J| |J⁻ᵀ N| for its normal N.
A *jet* is a function's value and its derivatives, stacked along one axis.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import basix
import numpy as np
import torch
from dolfinx import mesh as dmesh
from torch import Tensor

from hybridfe.mesh import compat
from hybridfe.mesh.rules import VALUE_ROUNDING, Rule, depth, sample_rule, snapped, tabulate
from hybridfe.mesh.sharing import input_order
from hybridfe.mesh.simplex import inverted
from hybridfe.mesh.topology import Topology
from hybridfe.models.base import Points
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import HOST, anywhere, bounds, gathered, to_tensor

# A coordinate below this share of the diameter is zero. Curved cells round far more than floats do.
ON_AXIS = 1e-12
# The most points in one batch, which bounds the memory of all pointwise evaluation.
BATCH_POINTS = 2**15
# The relative rounding error of the coordinates in a mesh file with 16 digits.
COORDINATE_ROUNDING = 1e-14
# A mesh is flat if its extra coordinates vary by less than this share of its diameter.
FLATNESS = 1e-12

# For a mesh that follows a true shape, the *misfit* of each cell, in input order: the largest
# distance of its facets from that shape, over the geometric mean of its length and its height.
MISFITS: WeakKeyDictionary[dmesh.Mesh, np.ndarray] = WeakKeyDictionary()


@dataclass
class CellBatch:
    """A batch of points: equally many in each of some cells, or on one facet of each.

    Attributes:
        cells: The indices of the cells on this rank, (cells,).
        rule: The points in reference coordinates.
        x: The physical points, (cells, points, dim).
        inverse: J⁻¹, of shape (cells, 1 or points, dim, dim).
        weights: The quadrature weights in physical space, (cells, points).
        normals: On facets, the outward unit normals, (cells, 1 or points, dim).
    """

    cells: np.ndarray
    rule: Rule
    x: Tensor
    inverse: Tensor
    weights: Tensor
    normals: Tensor | None
    owner: "Cells"

    @cached_property
    def index(self) -> Tensor:
        """The indices of the cells, as a tensor on the batch's device."""
        return to_tensor(self.cells, self.x.device)

    def pick(self, where: np.ndarray) -> np.ndarray:
        """Return the batch's entries of an array over cells, or over (cell, facet) pairs."""
        return where[self.cells] if where.ndim == 1 else where[self.cells, self.rule.facet]

    @cached_property
    def points(self) -> Points:
        """The points as a model takes them: with the region and the centre of each cell."""
        centres = to_tensor(self.owner.centres[self.cells], self.x.device)
        return Points(self.x, self.owner.regions[self.cells], centres)

    def on_axes(self) -> Self:
        """Return the batch with the coordinates that are zero but for rounding set to zero.

        An expression such as u / r then has no value on an axis, and not a wild one.
        """
        return replace(self, x=self.x * (self.x.abs() > ON_AXIS * self.owner.diameter))

    def as_interior(self) -> Self:
        """Return the same points as a batch for cell terms rather than facet terms."""
        return replace(self, rule=replace(self.rule, facet=None))

    def to_physical(self, jets: Tensor) -> Tensor:
        """Map the derivatives in jets of shape (cells, 1 + dim, points, n) to physical ones."""
        mapped = jets.new_zeros((len(self.cells), *jets.shape[1:]))
        mapped[:, 0] = jets[:, 0]
        for axis, row in enumerate(self.inverse.unbind(2)):
            mapped[:, 1:].addcmul_(row.transpose(1, 2)[..., None], jets[:, 1 + axis, None])
        return mapped


@dataclass(eq=False)
class Cells(Topology):
    """The geometry of the cells that this rank owns, as `cells_of` builds it.

    Members that involve other ranks are collective.

    Attributes:
        element: The Basix element of the geometry.
        nodes: The coordinates of each cell's nodes, (cells, nodes, dim).
        low, high: The corners of the whole mesh's bounding box, (dim,).
        extra_coordinates: The constant coordinates of a flat mesh. All work is done without them.
        affine: Whether every cell of every rank has a constant Jacobian.
        regions: For each cell, the number of the part of the domain that it lies in.
    """

    device: torch.device
    element: Any
    nodes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    extra_coordinates: np.ndarray
    affine: bool
    regions: np.ndarray

    def __post_init__(self) -> None:
        super().__post_init__()
        self._positions = self.mesh.geometry.x.copy()
        self.gdim = self.mesh.geometry.dim
        self.diameter = float(np.linalg.norm(self.high - self.low))
        self.axes = [self.corners.tolist().index(axis) for axis in np.eye(self.dim).tolist()]
        self.vertex_x = self.nodes[:, : len(self.corners)]
        self.reference_centre = self.corners.mean(axis=0)

    @contextmanager
    def unmoved(self) -> Iterator[None]:
        """Restore the mesh's nodes within a `with` block, in case the user has moved them."""
        x = self.mesh.geometry.x
        moved = x.copy()
        x[:] = self._positions
        try:
            yield
        finally:
            x[:] = moved

    def with_regions(self, regions: np.ndarray) -> Self:
        """Return a copy with other regions, which shares everything cached so far."""
        other = copy.copy(self)
        other.regions = regions
        return other

    @property
    def are_simplices(self) -> bool:
        return len(self.corners) == self.dim + 1

    @property
    def is_exact(self) -> bool:
        """Whether the cells were made to follow a true shape, so that every kink is intended."""
        return self.mesh in MISFITS

    @cached_property
    def misfits(self) -> np.ndarray:
        """The `MISFITS` of this rank's cells; zero unless the mesh is exact."""
        return MISFITS[self.mesh][self.input_index] if self.is_exact else np.zeros(self.count)

    @property
    def misfit_shares(self) -> np.ndarray:
        """The squared error that each cell's misfit causes, as a share of the energy in it."""
        return self.dim * self.element.degree * self.misfits**2

    @cached_property
    def centres(self) -> np.ndarray:
        """The physical centre of each cell, (cells, dim)."""
        return self.map(self.all, self.reference_centre[None])[0][:, 0]

    @cached_property
    def nodal_maps(self) -> np.ndarray:
        """The position and then the Jacobian's entries at each node of each cell."""
        jacobians = self.map(self.all, np.asarray(self.element.points))[1]
        return np.concatenate([self.nodes, jacobians.reshape(*self.nodes.shape[:2], -1)], axis=2)

    @cached_property
    def straight(self) -> np.ndarray:
        """A mask of the cells with an affine map, which are the majority in a curved mesh too."""
        if self.affine:
            return np.ones(self.count, dtype=bool)
        return self.bulges <= COORDINATE_ROUNDING * np.abs(self.nodes).max(axis=(1, 2))

    @cached_property
    def bulges(self) -> np.ndarray:
        """The largest distance of each cell's nodes from those of an affine cell, in any axis."""
        offsets = self.nodes - self.nodes[:, :1]
        straight = np.asarray(self.element.points) @ offsets[:, self.axes]
        return np.abs(offsets - straight).max(axis=(1, 2))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The diameter of each cell."""
        first, second = np.triu_indices(len(self.corners), 1)
        edges = self.vertex_x[:, first] - self.vertex_x[:, second]
        return np.sqrt(np.einsum("ced,ced->ce", edges, edges).max(axis=1))

    def map(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the physical points and the Jacobians at reference points in some cells.

        `reference` holds one set of points for all cells, or one set for each cell.
        """
        x, jacobian = self._map(cells, sample_rule(reference), HOST)
        return x.numpy(), jacobian.numpy()

    def _map(self, cells: np.ndarray, rule: Rule, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the points, (cells, points, dim), and J, (cells, 1 or points, dim, dim)."""
        table = tabulate(self.element, rule, device)
        nodes = to_tensor(self.nodes[cells], device)
        values = snapped(table[:, 0])
        slopes = table[:, 1:, :1] if self.affine else table[:, 1:]
        if len(table) == 1:  # one large product is far quicker than one for each cell
            x = torch.einsum("qn,cnd->cqd", values[0], nodes).contiguous()
            return x, torch.einsum("kqn,cnd->cqdk", slopes[0], nodes - nodes[:, :1])
        return values @ nodes, (slopes @ (nodes - nodes[:, :1])[:, None]).permute(0, 2, 3, 1)

    def batch(self, cells: np.ndarray, rule: Rule) -> CellBatch:
        """Map a rule into some cells. The rule has one set of points for all, or one for each."""
        x, jacobian = self._map(cells, rule, self.device)
        inverse, determinant = inverted(jacobian)
        weights = to_tensor(rule.weights, self.device) * determinant.abs()
        if rule.graded:
            # Rounding puts the innermost points on the vertex, where data may be infinite.
            vertices = to_tensor(self.vertex_x[cells, None], self.device)
            distances = (x[:, :, None] - vertices).abs().sum(dim=3)
            extents = vertices.abs().sum(dim=3).amax(dim=2, keepdim=True)
            lost = (distances <= VALUE_ROUNDING * extents).any(dim=2)
            if rule.facet is None:  # or on a facet, as 1 / r is on an axis
                inside = depth(self.type, rule.points).min(axis=-1)
                lost |= to_tensor(inside <= 2 * VALUE_ROUNDING, self.device)
            x = torch.where(lost[..., None], x[:, -1:], x)
            weights = weights * ~lost
        normals = None
        if rule.facet is not None:
            outward = np.asarray(basix.cell.facet_outward_normals(self.type))[rule.facet]
            normals = (to_tensor(outward[..., None, None, :], self.device) @ inverse)[..., 0, :]
            stretch = normals.norm(dim=-1)
            weights = weights * stretch
            normals = normals / stretch[..., None]
        return CellBatch(cells, rule, x, inverse, weights, normals, self)

    def batches(
        self, cells: np.ndarray, rule: Rule, limit: int = BATCH_POINTS
    ) -> Iterator[CellBatch]:
        """Yield the points of one shared rule in some cells, in batches of bounded size."""
        for run in tiles(len(cells), len(rule.points), min(limit, BATCH_POINTS)):
            yield self.batch(cells[run], rule)

    def batches_on(
        self, where: np.ndarray, rule_for: Callable[[int | None], Rule]
    ) -> Iterator[CellBatch]:
        """Yield batches for a mask of cells, or for a mask of (cell, facet) pairs by facet."""
        for facet in range(where.shape[1]) if where.ndim == 2 else [None]:
            marked = np.flatnonzero(where if facet is None else where[:, facet])
            if len(marked):
                yield from self.batches(marked, rule_for(facet))

    @cached_property
    def at_centres(self) -> CellBatch:
        """The batch of the centres of all cells. This rank must own at least one cell."""
        return self.batch(self.all, sample_rule(self.reference_centre[None]))

    def scattered(
        self, cells: np.ndarray, reference: np.ndarray, facet: int | None = None
    ) -> CellBatch:
        """Return a batch of one point in each listed cell, from `reference`, (cells, dim)."""
        return self.batch(cells, sample_rule(reference[:, None], facet))

    def inside_from(self, cells: np.ndarray, reference: np.ndarray, share: float) -> CellBatch:
        """Return a batch of one point a cell, moved a `share` of the way to the cell's centre."""
        return self.scattered(cells, reference + share * (self.reference_centre - reference))

    def along_edges(self, cells: np.ndarray, ends: np.ndarray, shares: np.ndarray) -> CellBatch:
        """Return a batch of one point a cell, a share of the way from one vertex to another.

        `ends` holds the local numbers of both vertices, (cells, 2).
        """
        start, end = self.corners[ends.T]
        return self.scattered(cells, start + shares[:, None] * (end - start))


def cells_of(mesh: dmesh.Mesh, device: torch.device) -> Cells:
    """Return this rank's `Cells` of a mesh, or refuse a mesh that is not supported. Collective."""
    comm = mesh.comm
    dim = mesh.topology.dim
    kind = mesh.basix_cell()
    if kind.name in ("prism", "pyramid"):
        raise InputError(f"{kind.name} cells are not supported: use tetrahedra")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh has float32 coordinates: create it with dtype=np.float64")
    count = mesh.topology.index_map(dim).size_local
    nodes = mesh.geometry.x[compat.cell_nodes(mesh)[:count]]
    if anywhere(comm, not np.isfinite(nodes).all()):
        raise InputError("the mesh has NaN or infinite coordinates")
    low, high = bounds(comm, nodes.reshape(-1, 3))
    if ((high - low)[dim:] > FLATNESS * np.linalg.norm(high - low)).any():
        raise InputError(
            f"the {dim}D mesh varies in a further coordinate: "
            "surfaces and curves in space are not supported"
        )
    cmap = compat.coordinate_map(mesh)
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, kind, cmap.degree, variant)
    cells = Cells(
        mesh=mesh,
        device=device,
        element=element,
        nodes=np.ascontiguousarray(nodes[..., :dim]),
        low=low[:dim],
        high=high[:dim],
        extra_coordinates=low[dim : mesh.geometry.dim],
        affine=element.dim == dim + 1,
        regions=np.zeros(count, dtype=np.int64),
        input_index=input_order(mesh, count),
    )
    if cmap.degree == 1 and not cells.affine:  # parallelograms and parallelepipeds are, too
        slopes = cells.map(cells.all, cells.corners)[1]
        twist = np.abs(slopes - slopes[:, :1]).max(axis=(1, 2, 3), initial=0)
        twisted = (twist > COORDINATE_ROUNDING * cells.sizes).any()
        cells = replace(cells, affine=not anywhere(comm, twisted))
    _require_volumes(cells)
    return cells


def _require_volumes(cells: Cells) -> None:
    """Raise an `InputError` if any cell is degenerate. Collective."""
    corners = cells.corners[:1] if cells.affine else cells.corners
    volumes = inverted(torch.from_numpy(cells.map(cells.all, corners)[1]))[1].numpy()
    flat = np.abs(volumes).max(axis=1, initial=0) <= COORDINATE_ROUNDING * cells.sizes**cells.dim
    if anywhere(cells.comm, flat.any()):
        where = gathered(cells.comm, cells.centres[flat][:1])[0]
        raise InputError(f"the cell at {where.tolist()} has no volume: repair the mesh")
