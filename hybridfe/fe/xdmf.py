"""Reading XDMF meshes as DOLFINx and meshio write them, on one rank."""

from pathlib import Path
from xml.etree import ElementTree

import basix
import numpy as np
from dolfinx import cpp
from dolfinx import mesh as dmesh

from hybridfe.errors import InputError
from hybridfe.fe.distribute import RawMesh

_CELLS = {"polyvertex": "point", "polyline": "interval", "edge": "interval"}


def _array(parent: ElementTree.Element | None, folder: Path) -> np.ndarray:
    item = None if parent is None else parent.find("DataItem")
    if item is None or item.text is None:
        raise InputError("a grid has no data")
    shape = [int(word) for word in item.attrib["Dimensions"].split()]
    if item.get("Format", "XML") == "XML":
        return np.array(item.text.split(), dtype=float).reshape(shape)
    import h5py

    name, dataset = item.text.strip().rsplit(":", 1)
    with h5py.File(folder / name, "r") as file:
        return np.asarray(file[dataset]).reshape(shape)


def _topology(grid: ElementTree.Element, folder: Path) -> tuple[basix.CellType, np.ndarray]:
    node = grid.find("Topology")
    assert node is not None
    name = node.get("TopologyType", node.get("Type", "")).lower().split("_")[0]
    if name == "mixed":
        raise InputError("the mesh has mixed cell types: mesh it again with one type")
    rows = _array(node, folder).astype(np.int64)
    return basix.CellType[_CELLS.get(name, name)], rows.reshape(len(rows), -1)


def raw_mesh(path: Path) -> RawMesh:
    """The first grid is the mesh. The first whole-numbered cell attributes are the tags."""
    folder = path.parent
    try:
        grids = [
            grid
            for grid in ElementTree.parse(path).iter("Grid")
            if grid.find("Topology") is not None
        ]
        x = _array(grids[0].find("Geometry"), folder).astype(float)
        cell, cells = _topology(grids[0], folder)
        nodes, dim = cells.shape[1], len(basix.topology(cell)) - 1
        degree = next(
            d
            for d in range(1, 9)
            if basix.polynomials.dim(basix.PolynomialType.legendre, cell, d) == nodes
        )
        if cells.min() < 0 or cells.max() >= len(x):
            raise InputError("its cells name nodes that it does not have")
        raw = RawMesh(
            x, cells[:, cpp.io.perm_vtk(dmesh.CellType[cell.name], nodes)], cell.name, degree
        )
        for grid in grids:
            kind, rows = _topology(grid, folder)
            entities = basix.topology(kind) if kind != basix.CellType.point else [[[0]]]
            codim = dim - (len(entities) - 1)
            for attribute in grid.findall("Attribute[@Center='Cell']") if codim in (0, 1) else ():
                values = _array(attribute, folder).ravel()
                if (
                    not raw.groups[codim]
                    and len(values) == len(rows)
                    and (values == values.round()).all()
                ):
                    raw.groups[codim].update(
                        {
                            int(tag): rows[values == tag, : len(entities[0])]
                            for tag in np.unique(values)
                        }
                    )
    except InputError:
        raise
    except (
        ElementTree.ParseError,
        OSError,
        KeyError,
        IndexError,
        ValueError,
        StopIteration,
    ) as error:
        raise InputError(
            f"it, or its HDF5 file, is missing, cut off or not an XDMF mesh: {error!r}"
        ) from None
    return raw
