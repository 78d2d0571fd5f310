"""Files for ParaView: one that rank 0 writes, or a piece for each rank and their index."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import pyvista
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from hybridfe.io.sampling import Derived, grid_of, sample, whole_grid
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.files import replacing
from hybridfe.runtime.parallel import on_root, together


def _save(grid: pyvista.UnstructuredGrid, path: Path) -> None:
    """Write a grid to a .vtu or .vtk file."""
    # VTK does not escape the names of arrays in XML.
    for name in list(grid.point_data) if path.suffix == ".vtu" else ():
        grid.GetPointData().GetArray(name).SetName(escape(name, {'"': "&quot;"}))
    with replacing(path) as temporary:
        temporary.write_bytes(_encoded(grid, path.suffix))  # VTK would crash on a full disk


def _encoded(grid: pyvista.UnstructuredGrid, suffix: str) -> bytes:
    """Return the bytes of a grid's .vtu or legacy .vtk file."""
    writer: Any = (
        vtkXMLUnstructuredGridWriter() if suffix == ".vtu" else vtkUnstructuredGridWriter()
    )
    if suffix == ".vtu":
        writer.SetDataModeToBinary()
    writer.SetInputData(grid)
    writer.WriteToOutputStringOn()
    writer.Write()
    return str(writer.GetOutputString()).encode()


def write_vtk(result: Result, path: Path, refine: int | None, derived: Derived) -> None:
    """Write a result as one file or, for the suffix .pvtu, as a piece for each rank. Collective."""
    if path.suffix not in (".vtu", ".pvtu", ".vtk"):
        raise InputError(
            f"{path} must end in .vtu, .pvtu or .vtk; for DOLFINx's writers use "
            "solution.interpolate"
        )
    comm = result.function.space.cells.comm
    samples = sample(result, refine, derived, for_file=True)
    if path.suffix != ".pvtu":
        grid = whole_grid(comm, samples)
        on_root(comm, lambda: _save(grid, path))
        return
    pieces = []
    with together(comm):
        if samples.parts:
            grid = grid_of(*samples)
            piece = path.with_name(f"{path.stem}_{comm.rank}.vtu")
            pieces.append((piece.name, _array_types(grid)))
            _save(grid, piece)
    pieces = comm.allreduce(pieces)
    on_root(comm, lambda: _write_index(path, [name for name, _ in pieces], pieces[0][1]))


def _array_types(grid: pyvista.UnstructuredGrid) -> dict[str, list[dict[str, str]]]:
    """Return the name, type and width of each array of a grid, as a .pvtu file lists them."""

    def described(name: str, values: np.ndarray) -> dict[str, str]:
        kind = values.dtype.name.title().replace("Ui", "UI")
        return {"Name": name, "type": kind, "NumberOfComponents": str(np.size(values[0]))}

    groups = {
        "PPointData": grid.point_data,
        "PCellData": grid.cell_data,
        "PPoints": {"Points": grid.points},
    }
    return {tag: [described(*item) for item in arrays.items()] for tag, arrays in groups.items()}


def _write_index(path: Path, pieces: list[str], arrays: dict[str, list[dict[str, str]]]) -> None:
    """Write the .pvtu file that lists the pieces and their arrays."""
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for tag, entries in arrays.items():
        group = ElementTree.SubElement(grid, tag)
        for entry in entries:
            ElementTree.SubElement(group, "PDataArray", entry)
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece)
    with replacing(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
