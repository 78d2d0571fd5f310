"""What the mesh formats have in common, and the `RawMesh` that it makes."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from hybridfe.errors import InputError
from hybridfe.mesh.readers.cutting import VERTICES, simplices_of
from hybridfe.mesh.readers.distribute import RawMesh, facets_among, node_count
from hybridfe.mesh.readers.nodes import SERENDIPITY, completed, shared
from hybridfe.mesh.readers.text import legible

DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(["tetrahedron", "hexahedron", "prism", "pyramid", "polyhedron"], 3)
_SUPPORTED = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
# How the names of cells begin, in XDMF, VTK and meshio.
_SPELLINGS = {
    "vertex|polyvertex|point": "point",
    "line|polyline|edge|curve": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "polygon": "polygon",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge|prism": "prism",
    "pyramid": "pyramid",
    "polyhedron": "polyhedron",
}
# Above the degree of any cell that a mesher writes.
HIGHEST_GEOMETRY = 10
# Two files may differ in a node by this share of the mesh's extent, as single precision does.
SAME_NODE = 1e-6


class Group(NamedTuple):
    """Some entities of one shape, as rows of nodes. A group may come in several such parts."""

    shape: str
    rows: np.ndarray
    tag: int | None
    name: str = ""


@dataclass
class Contents:
    """A file's nodes `x`, and `blocks` of entities, each with its shape and its rows of nodes.

    Attributes:
        order: Whose order the nodes of a row are in.
        links: Periodic pairs of nodes, each (2, nodes).
        misfits, remarks: As for a `RawMesh`.
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[Group]
    order: Literal["vtk", "basix"] = "vtk"
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    links: list[np.ndarray] = field(default_factory=list)
    misfits: np.ndarray | None = None
    remarks: list[str] = field(default_factory=list)


def shape_of(name: str) -> str:
    """Basix's name for a cell."""
    for pattern, shape in _SPELLINGS.items():
        if re.match(f"(vtk_lagrange_)?({pattern})", name.lower()):
            return shape
    raise InputError(f"cells of type {name!r} are not supported: save an unstructured mesh")


def groups_of(shape: str, rows: np.ndarray, arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """By the first array of integers; or else by the first of whole numbers. gmsh's go first."""
    usable = {}
    for name, values in arrays.items():
        values = np.asarray(values).ravel()
        fits = values.size == len(rows) and (abs(values) < np.iinfo(np.int32).max // 2).all()
        if fits and not name.startswith("vtk") and (values == values.round()).all():
            usable[name] = values
    if not usable or not len(rows):
        return []
    best = min(usable, key=lambda name: ("physical" not in name, usable[name].dtype.kind == "f"))
    order = np.argsort(usable[best], kind="stable")
    tags, starts = np.unique(usable[best][order], return_index=True)
    parts = np.split(rows[order], starts[1:])
    return [Group(shape, part, int(tag)) for tag, part in zip(tags, parts, strict=True)]


def renumbered(groups: list[Group], x: np.ndarray, nodes: np.ndarray) -> list[Group]:
    """Groups on the points `x`, as groups on the `nodes` at the same places; −1 where none is."""
    _require_nodes(x, [group.rows for group in groups])
    _require_nodes(nodes, [])
    x, nodes = (np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in (x, nodes))
    if np.array_equal(x, nodes):  # the two sides of a crack keep their own
        return groups
    distances, nearest = KDTree(nodes).query(x)
    nearest[distances > SAME_NODE * np.ptp(nodes, axis=0).max()] = -1
    return [group._replace(rows=nearest[group.rows]) for group in groups]


def _require_nodes(x: np.ndarray, tables: list[np.ndarray], least: int = 0) -> None:
    if x.ndim != 2 or not len(x) or not 1 <= x.shape[1] <= 3:
        raise InputError("it has no nodes with one to three coordinates")
    if not np.isfinite(x).all():
        raise InputError("the mesh has NaN or infinite coordinates")
    if any(rows.size and not least <= rows.min() <= rows.max() < len(x) for rows in tables):
        raise InputError("its cells name nodes that it does not have")


def _highest_blocks(contents: Contents) -> list[tuple[str, np.ndarray]]:
    """Return the blocks that hold the cells: those of the highest dimension, if not points."""
    blocks = [(shape, rows) for shape, rows in contents.blocks if len(rows)]
    dims = [DIMENSIONS.get(shape.split()[-1], 3) for shape, _ in blocks]
    highest = max(dims, default=0)
    if not highest:
        raise InputError("the mesh has no cells")
    return [block for block, dim in zip(blocks, dims, strict=True) if dim == highest]


def _in_one_shape(contents: Contents) -> Contents:
    """Cut wedges, pyramids and mixed cells of order 1 into simplices, and their groups too."""
    blocks = _highest_blocks(contents)
    shapes = {shape for shape, _ in blocks}
    is_linear = all(rows.shape[1] == VERTICES.get(shape) for shape, rows in blocks)
    if not is_linear or (len(shapes) <= 1 and shapes <= set(_SUPPORTED)):
        return contents
    groups = [Group(*simplices_of(g[0], g[1], contents.order), *g[2:]) for g in contents.groups]
    return replace(
        contents, blocks=[simplices_of(*b, contents.order) for b in blocks], groups=groups
    )


def _cells(contents: Contents) -> tuple[str, int, np.ndarray]:
    """The shape, the degree and the rows, in DOLFINx's order, of the highest dimension."""
    blocks = _highest_blocks(contents)
    kinds = list(dict.fromkeys(f"{shape} with {rows.shape[1]} nodes" for shape, rows in blocks))
    if len(kinds) > 1:
        raise InputError(
            f"the mesh has mixed cell types ({' and '.join(kinds)}): mesh it again with one type, "
            "or with order 1"
        )
    shape = blocks[0][0]
    rows = np.vstack([rows for _, rows in blocks]).astype(np.int64)
    degrees = range(1, 1 + HIGHEST_GEOMETRY) if shape in _SUPPORTED else ()
    width = rows.shape[1]
    if width == SERENDIPITY.get(shape):
        rows = np.pad(rows, ((0, 0), (0, node_count(shape, 2) - width)))
    degree = next((n for n in degrees if node_count(shape, n) == rows.shape[1]), None)
    if degree is None:
        raise InputError(
            f"cells of type {kinds[0]} are not supported: use order 1, or simplices, or "
            "quadrilaterals or hexahedra of order 2 or with all their nodes "
            "(in gmsh, Mesh.SecondOrderIncomplete = 0)"
        )
    if contents.order == "basix":
        return shape, degree, rows[:, :width]
    try:
        return (
            shape,
            degree,
            rows[:, cpp.io.perm_vtk(dmesh.CellType[shape], rows.shape[1])][:, :width],
        )
    except RuntimeError:
        raise InputError(
            f"DOLFINx has no node order for a {kinds[0]}: mesh with a lower order"
        ) from None


def raw_mesh(contents: Contents, encoding: str | None = None) -> RawMesh:
    """The cells of the highest dimension, with their groups and those of their facets."""
    contents = _in_one_shape(contents)
    shape, degree, cells = _cells(contents)
    groups = [Group(*group) for group in contents.groups]
    _require_nodes(contents.x, [cells, *contents.links])
    _require_nodes(contents.x, [group.rows for group in groups], least=-1)
    dim = DIMENSIONS[shape]
    x = np.pad(contents.x.astype(float), ((0, 0), (0, 3 - contents.x.shape[1])))
    if cells.shape[1] == SERENDIPITY.get(shape):
        x, cells = completed(shape, x, cells)
    if degree > 1:
        cells = shared(shape, degree, x, cells)
    raw = RawMesh(x, cells, shape, degree, links=contents.links)
    raw.misfits = contents.misfits
    raw.remarks = contents.remarks
    facet = {"tetrahedron": "triangle", "hexahedron": "quadrilateral", "interval": "point"}
    shapes = shape, facet.get(shape, "interval")
    named = {group.name for group in groups if group.shape == shapes[1] and len(group.rows)}
    for name, nodes in contents.node_sets.items():
        if name not in named:
            groups.append(Group(shapes[1], facets_among(raw, nodes), None, name))
    for codim, own in enumerate(shapes):
        corners = node_count(own, 1) if dim > codim else 1
        chosen = [g for g in groups if g.shape == own and len(g.rows)]
        if any(group.rows.shape[1] < corners for group in chosen):
            raise InputError(f"a {own} has too few nodes")
        last = max((group.tag or 0 for group in chosen), default=0)
        parts = defaultdict(list)
        for _, rows, tag, name in chosen:
            name = legible(name, encoding)
            if tag is None:
                tag = raw.names[codim].get(name) or (last := last + 1)
            parts[tag].append(rows[:, :corners].astype(np.int64))
            if name:
                raw.names[codim][name] = tag
        raw.groups[codim].update({tag: np.vstack(rows) for tag, rows in parts.items()})
    return raw
