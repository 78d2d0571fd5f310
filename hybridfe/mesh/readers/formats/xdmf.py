"""XDMF meshes, as DOLFINx, meshio, VTK and ParaView write them.

Neither DOLFINx nor meshio reads all of these, and neither checks the sizes that a file claims.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from hybridfe.mesh.readers.contents import (
    DIMENSIONS,
    Contents,
    Group,
    groups_of,
    renumbered,
    shape_of,
)
from hybridfe.mesh.readers.formats.xdmf_items import Document, option
from hybridfe.runtime.errors import InputError

# The shape and the number of nodes for each code of a mixed topology. For 0, the file gives the
# number.
_MIXED = {
    1: ("point", 0),
    2: ("interval", 0),
    3: ("polygon", 0),
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("prism", 6),
    9: ("hexahedron", 8),
    34: ("interval", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    39: ("pyramid", 13),
    40: ("prism", 15),
    41: ("prism", 18),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_NODES = {shape: nodes or 1 + (shape == "interval") for shape, nodes in reversed(_MIXED.values())}
_POLYGONS = {3: "triangle", 4: "quadrilateral"}


class _Block(NamedTuple):
    """Entities of one shape, with their `places` among all those of their grid."""

    shape: str
    rows: np.ndarray
    places: np.ndarray


def contents_of(path: Path, data: bytes, encoding: str | None) -> Contents:
    """Read an XDMF file. Its first grid of the highest dimension is the mesh; others add tags."""
    document = Document(path, data, encoding)
    grids = [g for g in document.root.iter("Grid") if document.children(g, "Topology")]
    if not grids:
        raise InputError("it is not an XDMF mesh: no grid has a topology")
    blocks = [list(_blocks(document, grid)) for grid in grids]
    dims = [max((DIMENSIONS[block.shape] for block in own), default=0) for own in blocks]
    main = dims.index(max(dims))
    parts = [grid for grid, dim in zip(grids, dims, strict=True) if dim == dims[main]]
    geometries = [document.children(grid, "Geometry") for grid in grids]
    x = _points(document, next(filter(None, [geometries[main], *geometries]))[0])
    contents = Contents(x, [(block.shape, block.rows) for block in blocks[main]], [])
    for piece in _pieces_beside(document, grids[main], parts):
        _join(contents, document, piece)
    tagged: set[str] = set()
    for number in [main, *range(main), *range(main + 1, len(grids))]:
        groups = _groups(document, grids[number], blocks[number])
        groups = [group for group in groups if group.tag is None or group.shape not in tagged]
        tagged |= {group.shape for group in groups if group.tag is not None}
        if groups and geometries[number] not in ([], geometries[main]):
            groups = renumbered(groups, _points(document, geometries[number][0]), x)
        contents.groups += groups
    for nodes in _sets(document, grids[main], "node"):
        contents.node_sets[nodes[0]] = nodes[1]
    return contents


def _pieces_beside(document: Document, main: Element, parts: list[Element]) -> list[Element]:
    """Return the other grids of the spatial collection that holds the `main` grid."""
    for parent in document.root.iter("Grid"):
        spatial = option(parent, "CollectionType", default="spatial") == "spatial"
        if spatial and main in list(parent):
            return [grid for grid in parent if grid in parts and grid is not main]
    return []


def _join(contents: Contents, document: Document, piece: Element) -> None:
    """Add another piece of the mesh to `contents`, merging the nodes that coincide."""
    x = _points(document, document.children(piece, "Geometry")[0])
    both = np.vstack([contents.x, x])
    _, first, labels = np.unique(both, axis=0, return_index=True, return_inverse=True)
    numbers = first[labels.ravel()][len(contents.x) :]
    contents.x = both
    blocks = [block._replace(rows=numbers[block.rows]) for block in _blocks(document, piece)]
    contents.blocks += [(block.shape, block.rows) for block in blocks]
    contents.groups += _groups(document, piece, blocks)
    piece.clear()  # its tags are taken


def _points(document: Document, geometry: Element) -> np.ndarray:
    """Return the coordinates of a Geometry element, one node to a row."""
    layout = option(geometry, "GeometryType", "Type", default="xyz")
    arrays = [document.array(item).astype(float) for item in document.children(geometry)]
    if layout in ("x_y", "x_y_z"):
        return np.column_stack([array.ravel() for array in arrays])
    if layout not in ("x", "xy", "xyz"):
        raise InputError(f"a geometry of type {layout!r} is not supported: save the points")
    # DOLFINx writes the nodes of an interval as XY, and some writers those of a plane as XYZ.
    return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(layout))


def _blocks(document: Document, grid: Element) -> Iterator[_Block]:
    """Yield the entities of a grid, in one block for each shape and number of nodes."""
    topology = document.children(grid, "Topology")[0]
    kind = option(topology, "TopologyType", "Type")
    shape = "" if kind == "mixed" else shape_of(kind)
    numbers = document.array(document.children(topology)[0]).astype(np.int64)
    base = int(topology.get("BaseOffset", 0))
    if not shape:
        yield from _mixed(numbers.ravel().tolist(), base)
        return
    if numbers.ndim != 2:
        stated = topology.get("NodesPerElement") or kind.partition("_")[2]
        numbers = numbers.reshape(-1, int(stated or _NODES[shape]))
    if order := topology.get("Order"):
        numbers = numbers[:, list(map(int, order.split()))]
    if shape == "polygon":
        shape = _POLYGONS.get(numbers.shape[1], shape)
    yield _Block(shape, numbers - base, np.arange(len(numbers)))


def _mixed(numbers: list[int], base: int) -> Iterator[_Block]:
    """Yield the blocks of a mixed topology.

    Each entity is listed as its code, then its number of nodes if the code leaves that open, and
    then its nodes.
    """
    found: dict[tuple[str, int], list[list[int]]] = {}
    at = count = 0
    while at < len(numbers):
        if numbers[at] not in _MIXED:
            kind = f"XDMF's type {numbers[at]}"
            raise InputError(f"cells of {kind} are not supported: save the mesh as .msh")
        shape, nodes = _MIXED[numbers[at]]
        at += 1 if nodes else 2
        nodes = nodes or numbers[at - 1]
        if not 0 < nodes <= len(numbers) - at:
            raise InputError("its mixed topology is cut off")
        shape = _POLYGONS.get(nodes, shape) if shape == "polygon" else shape
        found.setdefault((shape, nodes), []).append([count, *numbers[at : at + nodes]])
        at += nodes
        count += 1
    for (shape, _), rows in found.items():
        table = np.array(rows)
        yield _Block(shape, table[:, 1:] - base, table[:, 0])


def _groups(document: Document, grid: Element, blocks: list[_Block]) -> list[Group]:
    """Return the groups that a grid's cell attributes and its named sets define."""
    count = sum(len(block.rows) for block in blocks)
    arrays = {}
    for number, attribute in enumerate(document.children(grid, "Attribute")):
        if option(attribute, "Center") == "cell":
            values = document.array(document.children(attribute)[0]).ravel()
            if len(values) == count:
                arrays[f"{attribute.get('Name')} {number}"] = values
    sets = list(_sets(document, grid, "cell"))
    groups = []
    for shape, rows, places in blocks:
        groups += groups_of(shape, rows, {name: own[places] for name, own in arrays.items()})
        groups += [Group(shape, rows[np.isin(places, own)], None, name) for name, own in sets]
    return groups


def _sets(document: Document, grid: Element, kind: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the members of each of a grid's sets of one kind, "node" or "cell"."""
    for each in document.children(grid, "Set"):
        if option(each, "SetType", "Type") == kind and each.get("Name"):
            members = document.array(document.children(each)[0])
            yield each.attrib["Name"], members.astype(np.int64).ravel()
