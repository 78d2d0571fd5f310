"""The job that reads an Exodus II mesh into plain arrays, in the layout of `by_meshio`.

VTK reads it, since meshio skips side sets. The ids of element blocks and of side sets become tags.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from hybridfe.mesh.readers.jobs.by_vtk import cells_of, points_of, raising_complaints
from hybridfe.runtime.errors import InputError

# For each kind of object, its place among the blocks of VTK's output.
_PLACES = {
    vtkExodusIIReader.ELEM_BLOCK: 0,
    vtkExodusIIReader.SIDE_SET: 4,
    vtkExodusIIReader.NODE_SET: 7,
}


def read(path: Path, _: Path) -> dict[str, Any]:
    """Return the nodes, the element blocks and side sets with their tags, and the node sets."""
    _require_whole(path)
    reader = _updated(path)
    elements, sides, nodes = (list(_objects(reader, kind)) for kind in _PLACES)
    if not elements:
        raise InputError("the mesh has no cells")
    dim = max(grid.GetCell(0).GetCellDimension() for _, _, grid in elements)
    blocks: list[tuple] = []
    names = []
    for objects, own_dim in (elements, dim), (sides, dim - 1):
        for tag, name, grid in objects:
            # A shell among solids keeps only its name, since a side set may have its id.
            is_tagged = objects is sides or grid.GetCell(0).GetCellDimension() == dim
            for shape, rows, places in cells_of(grid):
                arrays = {"id": np.full(len(rows), tag)} if is_tagged else {}
                sets = {} if is_tagged else {name or f"block {tag}": np.arange(len(places))}
                blocks.append((shape, rows, arrays, sets))
            if name and is_tagged:
                names.append((name, (tag, own_dim)))
    node_sets = {
        name or f"node set {tag}": np.concatenate([rows.ravel() for _, rows, _ in cells_of(grid)])
        for tag, name, grid in nodes
    }
    x = points_of(elements[0][2])
    return {"x": x, "blocks": blocks, "node_sets": node_sets, "names": names}


def _require_whole(path: Path) -> None:
    """Refuse a classic netCDF file that is cut off. Its library would read zeros past the end."""
    with path.open("rb") as file:
        if file.read(4) in (b"CDF\x01", b"CDF\x02"):
            try:
                netcdf_file(path, mmap=False).close()
            except (ValueError, TypeError, IndexError):
                raise InputError("it is cut off or damaged") from None


def _updated(path: Path) -> Any:
    """Return a reader that holds all blocks and sets, on the file's own undisplaced nodes."""
    reader: Any = vtkExodusIIReader()
    if not reader.CanReadFile(str(path)):
        raise InputError("it is damaged, or is no Exodus II file")
    reader.SetFileName(str(path))
    with raising_complaints():
        reader.UpdateInformation()
    with raising_complaints():
        reader.SetApplyDisplacements(False)
        reader.SetSqueezePoints(False)
        for kind in _PLACES:
            for number in range(reader.GetNumberOfObjects(kind)):
                reader.SetObjectStatus(kind, number, 1)
        reader.Update()
    return reader


def _objects(reader: Any, kind: int) -> Iterator[tuple[int, str, Any]]:
    """Yield the id, the name and the grid of each block or set of one kind that is not empty."""
    grids = reader.GetOutput().GetBlock(_PLACES[kind])
    for number in range(reader.GetNumberOfObjects(kind)):
        name = reader.GetObjectName(kind, number)
        name = name.decode(errors="surrogateescape") if isinstance(name, bytes) else name
        grid = grids.GetBlock(number)
        if reader.GetNumberOfEntriesInObject(kind, number):
            if grid is None or not grid.GetNumberOfCells():
                raise InputError(f"VTK cannot read its block or set {name!r}: save it as .msh")
            is_unnamed = name.startswith(("Unnamed block ID:", "Unnamed set ID:"))
            yield reader.GetObjectId(kind, number), "" if is_unnamed else name, grid
