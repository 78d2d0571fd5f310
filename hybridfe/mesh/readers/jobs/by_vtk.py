"""The job that reads and joins all pieces of a VTK mesh, in the layout of `by_meshio`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

from hybridfe.runtime.errors import InputError

_READERS: dict[str, Any] = {
    ".vtu": vtkXMLUnstructuredGridReader,
    ".pvtu": vtkXMLPUnstructuredGridReader,
    ".vtk": vtkUnstructuredGridReader,
}
# VTK's numbers of the types of cell, for each shape.
_TYPES = {
    "vertex": (1, 2),
    "line": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quad": (8, 9, 23, 28, 70),
    "polygon": (7,),
    "tetra": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "wedge": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
# Pixels and voxels number their corners as a grid does.
_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def read(path: Path, _: Path) -> dict[str, Any]:
    """Return the nodes, and for each block its type, its rows and its arrays."""
    reader = _READERS[path.suffix.lower()]()
    reader.SetFileName(str(path))
    if path.suffix.lower() == ".vtk":
        reader.ReadAllScalarsOn()
    with raising_complaints():
        reader.Update()
    grid = reader.GetOutput()
    x = points_of(grid)
    numbers = np.arange(len(x))
    if path.suffix.lower() == ".pvtu" or path.read_bytes().count(b"<Piece ") > 1:
        first, labels = np.unique(x, axis=0, return_index=True, return_inverse=True)[1:]
        numbers = first[labels.ravel()]  # each piece has its own copy of a common node
    arrays = _arrays(grid.GetCellData())
    blocks: list[tuple] = [
        (shape, numbers[rows], {name: values[own] for name, values in arrays.items()}, {})
        for shape, rows, own in cells_of(grid)
    ]
    names = [(name, pair) for name, pair in _arrays(grid.GetFieldData()).items() if pair.size == 2]
    return {"x": x, "blocks": blocks, "node_sets": {}, "names": names}


@contextmanager
def raising_complaints() -> Iterator[None]:
    """Turn what VTK logs into an error. Its readers raise none, and go on with what they have."""
    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    yield
    if complaint := re.search(r"\(0x\w+\): (.*)|Generic Warning.*\n(.*)", log.GetOutput()):
        raise InputError(
            "it is cut off or damaged, or is no unstructured grid of cells that VTK knows "
            f"({complaint[1] or complaint[2]}): save the mesh as .msh"
        )


def points_of(grid: Any) -> np.ndarray:
    """Return the nodes of a grid that must have cells."""
    if grid is None or not grid.GetNumberOfCells():
        raise InputError("the mesh has no cells")
    return np.array(vtk_to_numpy(grid.GetPoints().GetData()))


def cells_of(grid: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each shape of a grid's cells, with their rows of nodes and their places in the grid."""
    if grid is None or not grid.GetNumberOfCells():
        return
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    if not 0 <= nodes.min() <= nodes.max() < grid.GetNumberOfPoints():
        raise InputError("it is damaged: its cells name nodes that it does not have")
    types = [grid.GetCellType(number) for number in range(len(offsets) - 1)]
    kinds = np.column_stack([types, np.diff(offsets)])
    for kind, width in np.unique(kinds, axis=0).tolist():
        own = np.flatnonzero((kinds == (kind, width)).all(axis=1))
        shape = _SHAPES.get(kind, f"VTK's {kind}")
        shape = {3: "triangle", 4: "quad"}.get(width, shape) if shape == "polygon" else shape
        yield shape, nodes[offsets[own, None] + _ORDERS.get(kind, np.arange(width))], own


def _arrays(data: Any) -> dict[str, np.ndarray]:
    """Return the numeric arrays of a grid's cell data or field data, by name."""
    found = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
    return {str(array.GetName()): np.array(vtk_to_numpy(array)) for array in found}
