"""What the mesh formats have in common: nodes, blocks of cells, and groups."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hybridfe.mesh.readers.orders import Order
from hybridfe.runtime.errors import InputError

DIMENSIONS = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2}
DIMENSIONS |= dict.fromkeys(["tetrahedron", "hexahedron", "prism", "pyramid", "polyhedron"], 3)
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
        order: The convention, VTK's or Basix's, by which a row lists its nodes.
        node_sets: The nodes of each named set.
        links: Periodic pairs of nodes, each (2, nodes).
        misfits: If the cells follow a true shape, the relative distance of each cell from it.
        remarks: The warnings to give to the user.
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[Group]
    order: Order = "vtk"
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    links: list[np.ndarray] = field(default_factory=list)
    misfits: np.ndarray | None = None
    remarks: list[str] = field(default_factory=list)


def shape_of(name: str) -> str:
    """Return Basix's name for a type of cell that XDMF, VTK or meshio names."""
    for pattern, shape in _SPELLINGS.items():
        if re.match(f"(vtk_lagrange_)?({pattern})", name.lower()):
            return shape
    raise InputError(f"cells of type {name!r} are not supported: save the mesh as .msh")


def groups_of(shape: str, rows: np.ndarray, arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """Split entities into groups by the tags in one of a file's arrays.

    Only arrays of whole numbers count. gmsh's physical tags are preferred, then an integer type,
    and then the first array.
    """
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
    """Renumber groups from the points `x` to the `nodes` at the same places; −1 where none is."""
    require_nodes(x, [group.rows for group in groups])
    require_nodes(nodes, [])
    x, nodes = (np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in (x, nodes))
    if np.array_equal(x, nodes):  # the two sides of a crack keep their own
        return groups
    distances, nearest = KDTree(nodes).query(x)
    nearest[distances > SAME_NODE * np.ptp(nodes, axis=0).max()] = -1
    return [group._replace(rows=nearest[group.rows]) for group in groups]


def require_nodes(x: np.ndarray, tables: list[np.ndarray], least: int = 0) -> None:
    """Refuse invalid coordinates `x`, and tables that refer to nodes which `x` does not have."""
    if x.ndim != 2 or not len(x) or not 1 <= x.shape[1] <= 3:
        raise InputError("it has no nodes with one to three coordinates")
    if not np.isfinite(x).all():
        raise InputError("the mesh has NaN or infinite coordinates")
    if any(rows.size and not least <= rows.min() <= rows.max() < len(x) for rows in tables):
        raise InputError("its cells name nodes that it does not have")
