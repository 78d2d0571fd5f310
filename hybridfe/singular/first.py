"""The first subdivision of a problem's cells, on which its singular places are sought."""

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.locate import locate
from hybridfe.mesh.periodic import SHIFTS
from hybridfe.mesh.refinement import insert
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.mesh.tiling import cell_numbers, undivided, vertex_names


def first_geometry(compiled: CompiledProblem) -> tuple[Geometry, np.ndarray, np.ndarray]:
    """Tile the user's cells with simplices, with a vertex at each point load. Collective.

    Returns:
        The tiling, the numbers that the vertices of each cell have in it, and each vertex's load.
    """
    cells = compiled.cells
    numbers = cell_numbers(cells)
    names = vertex_names(cells, numbers)
    seams = compiled.seams
    if seams is not None:
        names = -seams.largest(cells.comm, -names) * SHIFTS + seams.shifts
    mesh = undivided(cells, names, _stretches(compiled), 1 if seams is None else SHIFTS)
    mesh, loads = _with_point_loads(compiled, mesh)
    if cells.dim == 3:  # all leaves at an edge then run along it in the same direction
        mesh = mesh.ordered(np.zeros(len(mesh.x), dtype=np.int64))
    return Geometry(cells, numbers, mesh), np.searchsorted(mesh.names, names), loads


def among(mesh: Subdivision, listed: np.ndarray) -> np.ndarray:
    """Tell which vertices any rank has listed. Collective."""
    found = np.zeros(len(mesh.x), dtype=bool)
    found[listed] = True
    return mesh.shared_vertices.combine(found, np.maximum)


def _stretches(compiled: CompiledProblem) -> np.ndarray:
    """Return each cell's stretch S, with S Sᵀ ∝ A⁻¹, under which its conductivity A is isotropic.

    For a vector problem, A is the mean over the components.
    """
    dim = compiled.cells.dim
    parts = [np.einsum("nikil->nkl", compiled.tensors_at(batch)) for batch in centres_of(compiled)]
    tensors = np.concatenate([np.zeros((0, dim, dim)), *parts])
    stretches = np.tile(np.eye(dim), (len(tensors), 1, 1))
    uneven = (tensors != tensors[:, :1, :1] * np.eye(dim)).any(axis=(1, 2))
    values, axes = np.linalg.eigh(tensors[uneven] + tensors[uneven].mT)
    values[(values <= 0).any(axis=1)] = 1
    stretches[uneven] = axes * np.sqrt(values[:, :1] / values)[:, None]
    return stretches


def _with_point_loads(
    compiled: CompiledProblem, mesh: Subdivision
) -> tuple[Subdivision, np.ndarray]:
    """Return the subdivision with a vertex at each point load, and the load at each vertex."""
    names = []
    if len(compiled.loads.points):
        held = locate(compiled.cells, compiled.loads.points)
        for row in range(held.total):
            own = held.rows == row
            mesh, name = insert(mesh, held.cells[own], held.reference[own])
            names.append(name)
    loads = np.zeros((len(mesh.x), compiled.components))
    for name, load in zip(names, compiled.problem.point_loads, strict=True):
        loads[mesh.names // mesh.copies == name // mesh.copies] += compiled.sign * np.ravel(
            load.value
        )
    return mesh, loads


def centres_of(compiled: CompiledProblem) -> list[CellBatch]:
    """Return the centres of this rank's cells as one batch, or as none if it has no cell."""
    return [compiled.cells.at_centres] if compiled.cells.count else []
