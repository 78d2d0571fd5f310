"""The geometry of the cells that this rank owns, and batches of points in them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
import torch
from dolfinx import mesh as dmesh
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe import compat
from hybridfe.fe.rules import Rule, sample_rule
from hybridfe.models.base import Points
from hybridfe.parallel import Halo, anywhere, gathered, largest, to_tensor

PATCH_POINTS = 2**15  # bounds the memory of everything that is evaluated pointwise
COORDINATE_ROUNDING = 1e-14  # relative, in a mesh file with 16 digits


def tabulate(element: basix.finite_element.FiniteElement, rule: Rule, device: object) -> Tensor:
    """Basis values and reference gradients, of shape (1 or cells, 1 + tdim, points, basis)."""
    key = (element.degree, element.lagrange_variant, element.family, element.discontinuous, device)
    if key not in rule.tables:
        points = rule.points if rule.points.ndim == 3 else rule.points[None]
        flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
        table = np.zeros((1 + flat.shape[1], 0))
        if len(flat):  # Basix may abort on no points
            table = np.asarray(element.tabulate(1, flat))[..., 0]
        table = table.reshape(len(table), *points.shape[:2], element.dim).swapaxes(0, 1)
        rule.tables[key] = to_tensor(table, device)  # type: ignore[arg-type]
    return rule.tables[key]


def inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Inverses and determinants up to 3 × 3, by cofactors: many times quicker than LAPACK's."""
    dim = matrices.shape[-1]
    entries = matrices.movedim((-2, -1), (0, 1)).contiguous()
    cofactors = torch.ones_like(entries)
    for i, j in np.ndindex(dim, dim) if dim > 1 else ():
        (a, b), (c, d) = ([(k + 1) % dim, (k + 2) % dim] for k in (i, j))
        if dim == 2:
            cofactors[i, j] = (-1) ** (i + j) * entries[a, c]
        else:
            cofactors[i, j] = entries[a, c] * entries[b, d] - entries[a, d] * entries[b, c]
    determinants = (entries[0] * cofactors[0]).sum(dim=0)
    return (cofactors / determinants).movedim((1, 0), (-2, -1)), determinants


@dataclass
class Patch:
    """The same number of points in each of some cells."""

    cells: np.ndarray
    rule: Rule
    x: Tensor  # (cells, points, dim)
    inverse: Tensor  # of the Jacobian: (cells, 1 or points, dim, dim)
    weights: Tensor  # (cells, points)
    normals: Tensor | None
    owner: "Cells"

    @cached_property
    def index(self) -> Tensor:
        return to_tensor(self.cells, self.x.device)

    def pick(self, where: np.ndarray) -> np.ndarray:
        """Our rows of an array over cells, or over (cell, facet) pairs."""
        return where[self.cells] if where.ndim == 1 else where[self.cells, self.rule.facet]

    @cached_property
    def points(self) -> Points:
        """What a model needs to know of these points."""
        centres = to_tensor(self.owner.centres[self.cells], self.x.device)
        return Points(self.x, self.owner.regions[self.cells], centres)

    def to_physical(self, jets: Tensor) -> Tensor:
        """Map the derivatives in jets of shape (cells, 1 + dim, points, n) to physical ones."""
        mapped = jets.new_zeros((len(self.cells), *jets.shape[1:]))
        mapped[:, 0] = jets[:, 0]
        for axis, row in enumerate(self.inverse.unbind(2)):
            mapped[:, 1:].addcmul_(row.transpose(1, 2)[..., None], jets[:, 1 + axis, None])
        return mapped


class Cells:
    """The owned cells of a mesh. A flat mesh with extra coordinates is worked on without them."""

    def __init__(self, mesh: dmesh.Mesh, device: torch.device) -> None:
        self.mesh, self.comm, self.device = mesh, mesh.comm, device
        self.dim, self.gdim = mesh.topology.dim, mesh.geometry.dim
        self.type = mesh.basix_cell()
        if self.type.name in ("prism", "pyramid"):
            raise InputError(f"{self.type.name} cells are not supported: use tetrahedra")
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("the mesh has float32 coordinates: create it with dtype=np.float64")
        cmap = compat.coordinate_map(mesh)
        self.element = basix.create_element(
            basix.ElementFamily.P, self.type, cmap.degree, basix.LagrangeVariant(cmap.variant)
        )
        self.affine = cmap.degree == 1 and self.element.dim == self.dim + 1
        self.count = mesh.topology.index_map(self.dim).size_local
        self.all = np.arange(self.count)
        self.total = mesh.topology.index_map(self.dim).size_global
        nodes = mesh.geometry.x[compat.cell_nodes(mesh)[: self.count]]
        if anywhere(self.comm, not np.isfinite(nodes).all()):
            raise InputError("the mesh has NaN or infinite coordinates")
        low, high = self.bounds(nodes.reshape(-1, 3))
        self.low, self.high = low[: self.dim], high[: self.dim]
        self.diameter = float(np.linalg.norm(high - low))
        if ((high - low)[self.dim :] > 1e-12 * self.diameter).any():
            raise InputError(
                f"the {self.dim}D mesh varies in a further coordinate: "
                "surfaces and curves in space are not supported"
            )
        self.extra_coordinates = low[self.dim : self.gdim]
        self.nodes = np.ascontiguousarray(nodes[..., : self.dim])
        self.corners = np.asarray(basix.geometry(self.type))
        self.vertex_x = self.nodes[:, : len(self.corners)]
        self.reference_centre = self.corners.mean(axis=0)
        self.centres = self.map(self.all, self.reference_centre[None])[0][:, 0]
        if cmap.degree == 1 and not self.affine:  # parallelograms and parallelepipeds are, too
            slopes = self.map(self.all, self.corners)[1]
            twist = np.abs(slopes - slopes[:, :1]).max(axis=(1, 2, 3), initial=0)
            self.affine = not anywhere(self.comm, (twist > 1e-14 * self.sizes).any())
        self.regions = np.zeros(self.count, dtype=np.int64)

    def bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounding box of all ranks' points."""
        box = np.array([[x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]])
        boxes = gathered(self.comm, box)
        return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)

    def _entities(self, dim: int) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, dim)
        each = len(basix.topology(self.type)[dim])
        return topology.connectivity(self.dim, dim).array.reshape(-1, each)[: self.count]

    @cached_property
    def facets(self) -> np.ndarray:
        """The local facet indices of each cell."""
        return self._entities(self.dim - 1)

    @cached_property
    def vertices(self) -> np.ndarray:
        """The local vertex indices of each cell."""
        return self._entities(0)

    @cached_property
    def facet_incidence(self) -> np.ndarray:
        """Which vertices of the reference cell each of its facets has, (facets, vertices)."""
        vertices = np.arange(len(self.corners))
        return np.array([np.isin(vertices, facet) for facet in basix.topology(self.type)[-2]])

    @cached_property
    def vertex_halo(self) -> Halo:
        return Halo.of(self.comm, self.mesh.topology.index_map(0))

    @cached_property
    def facet_halo(self) -> Halo:
        self.mesh.topology.create_entities(self.dim - 1)
        return Halo.of(self.comm, self.mesh.topology.index_map(self.dim - 1))

    @cached_property
    def exterior(self) -> np.ndarray:
        """Which (cell, facet) pairs lie on the boundary."""
        self.mesh.topology.create_entities(self.dim - 1)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return self.sides(dmesh.exterior_facet_indices(self.mesh.topology))

    @cached_property
    def straight(self) -> np.ndarray:
        """Which cells are affine images of the reference cell, as most are in a curved mesh."""
        if self.affine:
            return np.ones(self.count, dtype=bool)
        axes = [self.corners.tolist().index(axis) for axis in np.eye(self.dim).tolist()]
        offsets = self.nodes - self.nodes[:, :1]
        bulges = np.abs(offsets - np.asarray(self.element.points) @ offsets[:, axes])
        rounding = COORDINATE_ROUNDING * np.abs(self.nodes).max(axis=(1, 2))
        return bulges.max(axis=(1, 2)) <= rounding

    @cached_property
    def sizes(self) -> np.ndarray:
        """The diameter of each cell."""
        first, second = np.triu_indices(len(self.corners), 1)
        edges = self.vertex_x[:, first] - self.vertex_x[:, second]
        return np.sqrt(np.einsum("ced,ced->ce", edges, edges).max(axis=1))

    @property
    def input_index(self) -> np.ndarray:
        """Each cell's row in the input of the mesh: a name that no partition changes."""
        return np.asarray(self.mesh.topology.original_cell_index[: self.count])

    def gather(self, values: np.ndarray) -> np.ndarray | None:
        """All cells' values in input order, on rank 0; None on the others."""
        parts = self.comm.gather((self.input_index, values))
        if parts is None:
            return None
        index, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return values[np.argsort(index, kind="stable")]

    def sides(self, facets: np.ndarray) -> np.ndarray:
        """Which (cell, facet) pairs are among the facets that any rank names."""
        marked = np.zeros(self.facet_halo.size, dtype=bool)
        marked[facets] = True
        return self.facet_halo.maximum(marked)[self.facets]

    def differs_across(self, labels: np.ndarray) -> np.ndarray:
        """Which (cell, facet) pairs have a neighbour with another label."""
        extremes = []
        for sign in (1, -1):
            extreme = np.full(self.facet_halo.size, -np.inf)
            np.maximum.at(extreme, self.facets, sign * labels[:, None].astype(float))
            extremes.append(sign * self.facet_halo.maximum(extreme))
        return (extremes[0] != extremes[1])[self.facets]

    def map(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Physical points and Jacobians for reference points, shared or one set for each cell."""
        x, jacobian = self._map(cells, sample_rule(reference), torch.device("cpu"))
        return x.numpy(), jacobian.numpy()

    def _map(self, cells: np.ndarray, rule: Rule, device: torch.device) -> tuple[Tensor, Tensor]:
        table = tabulate(self.element, rule, device)
        nodes = to_tensor(self.nodes[cells], device)
        values = table[:, 0]
        # Points on vertices and facets must land there exactly: r^λ and atan2 magnify rounding.
        at_node = values.amax(dim=-1, keepdim=True) > 1 - 1e-15
        at_node &= values.abs().sum(dim=-1, keepdim=True) < 1 + 1e-13  # cubics pass 1 elsewhere too
        values = torch.where(at_node | (values.abs() < 1e-15), values.round(), values)
        slopes = table[:, 1:, :1] if self.affine else table[:, 1:]
        if len(table) == 1:  # one large product is far quicker than one for each cell
            x = torch.einsum("qn,cnd->cqd", values[0], nodes).contiguous()
            return x, torch.einsum("kqn,cnd->cqdk", slopes[0], nodes - nodes[:, :1])
        return values @ nodes, (slopes @ (nodes - nodes[:, :1])[:, None]).permute(0, 2, 3, 1)

    def patch(self, cells: np.ndarray, rule: Rule) -> Patch:
        x, jacobian = self._map(cells, rule, self.device)
        inverse, determinant = inverted(jacobian)
        weights = to_tensor(rule.weights, self.device) * determinant.abs()
        if rule.graded:
            # Rounding puts the innermost points on the vertex, where data may be infinite.
            vertices = to_tensor(self.vertex_x[cells, None], self.device)
            lost = (
                (x[:, :, None] - vertices).abs().sum(dim=3)
                <= 1e-15 * vertices.abs().sum(dim=3).amax(dim=2, keepdim=True)
            ).any(dim=2)
            x, weights = torch.where(lost[..., None], x[:, -1:], x), weights * ~lost
        normals = None
        if rule.facet is not None:
            outward = np.asarray(basix.cell.facet_outward_normals(self.type))[rule.facet]
            normals = to_tensor(outward, self.device) @ inverse
            stretch = normals.norm(dim=-1)
            weights, normals = weights * stretch, normals / stretch[..., None]
        return Patch(cells, rule, x, inverse, weights, normals, self)

    def patches(self, cells: np.ndarray, rule: Rule, limit: int = PATCH_POINTS) -> Iterator[Patch]:
        """The points of a shared rule in some cells, in patches of bounded size."""
        step = max(1, min(limit, PATCH_POINTS) // len(rule.points))
        for start in range(0, len(cells), step):
            yield self.patch(cells[start : start + step], rule)

    def patches_on(
        self, where: np.ndarray, rule_for: Callable[[int | None], Rule]
    ) -> Iterator[Patch]:
        """Patches for the marked cells, or for the marked (cell, facet) pairs, facet by facet."""
        for facet in range(where.shape[1]) if where.ndim == 2 else [None]:
            marked = np.flatnonzero(where if facet is None else where[:, facet])
            if len(marked):
                yield from self.patches(marked, rule_for(facet))

    @cached_property
    def at_centres(self) -> Patch:
        """The centre of every cell. There must be one."""
        return self.patch(self.all, sample_rule(self.reference_centre[None]))

    def scattered(
        self, cells: np.ndarray, reference: np.ndarray, facet: int | None = None
    ) -> Patch:
        """One point in each listed cell."""
        return self.patch(cells, sample_rule(reference[:, None], facet))

    def check_shapes(self) -> None:
        corners = self.corners[:1] if self.affine else self.corners
        volumes = inverted(torch.from_numpy(self.map(self.all, corners)[1]))[1].numpy()
        flat = np.abs(volumes).max(axis=1, initial=0) <= 1e-14 * self.sizes**self.dim
        if largest(self.comm, flat.astype(float)) > 0:
            where = gathered(self.comm, self.centres[flat][:1])[0]
            raise InputError(f"the cell at {where.tolist()} has no volume: repair the mesh")
