"""The visible surfaces of a field: triangles with the arrays `u` and `value`, on rank 0.

A plane field is drawn on the solver's own tiles, the smallest cells on which it is smooth. Of a
solid, only the boundary (its *skin*) and the cut are sampled, so that both can be fine enough to
look smooth.
"""

from typing import Any, NamedTuple

import numpy as np
import pyvista
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter

from hybridfe.io.drawing.peaks import Shown
from hybridfe.io.sampling import DERIVED, Derived, sample, whole_grid
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.drawing import scene
from hybridfe.mesh.drawing.faces import points_and_normals
from hybridfe.mesh.drawing.patches import Patches
from hybridfe.runtime.parallel import gathered, together

# A point of a plane, and its normal, which points to the side that is removed.
type Plane = np.ndarray


class Surfaces(NamedTuple):
    """The `faces` that get colours, and the whole `skin`: a patch for each facet or plane cell."""

    faces: list[Any]
    skin: Any


def surfaces_of(shown: Shown, derived: Derived, plane: Plane | None) -> Surfaces | None:
    """Sample a field for its picture, and return the surfaces on rank 0 only. Collective."""
    cells = shown.result.function.space.cells
    is_solid = cells.dim == 3
    skin = _sampled(shown, cells.exterior if is_solid else np.ones(cells.count))
    if not is_solid or shown.name == "degree":
        grid = whole_grid(cells.comm, sample(shown.result, None, derived))
        return None if grid is None else Surfaces([_of_tiles(grid, shown, plane)], skin)
    if plane is None:
        return None if skin is None else Surfaces([skin], skin)
    crossed = _sampled(shown, _crossed(cells, plane))
    if skin is None:
        return None
    section = (
        crossed.slice(plane[1], origin=plane[0], generate_triangles=True)
        if crossed.n_cells
        else crossed
    )
    return Surfaces([kept(skin, plane), section], skin)


def kept(mesh: Any, plane: Plane | None) -> Any:
    """Return what a cut leaves of a mesh."""
    return mesh if plane is None or not mesh.n_cells else mesh.clip(plane[1], origin=plane[0])


def _crossed(cells: Cells, plane: Plane) -> np.ndarray:
    """Find the cells that a plane may pass through."""
    heights = (cells.nodes - plane[0]) @ plane[1] / np.linalg.norm(plane[1])
    margins = cells.bulges * ~cells.straight
    return np.asarray((heights.min(axis=1) <= margins) & (heights.max(axis=1) >= -margins))


def _sampled(shown: Shown, where: np.ndarray) -> Any:
    """Return the mesh of some cells or (cell, facet) pairs with the field on it, on rank 0."""
    cells = shown.result.function.space.cells
    patches = Patches.on(cells, where)
    reference, simplices = patches.lattice()
    with together(cells.comm):
        values = shown.at(patches, reference)
        if patches.facets is None:
            x = normals = cells.map(patches.owners, reference)[0]
        else:
            x, normals = points_and_normals(patches, reference)
    x, normals, values = (gathered(cells.comm, own) for own in (x, normals, values))
    if cells.comm.rank:
        return None
    if not len(x):
        return pyvista.PolyData()
    if cells.dim == 2:
        x = np.pad(x, ((0, 0), (0, 0), (0, 1)))
        normals = 0 * x + (0, 0, 1)
    if simplices.shape[1] == 3:
        mesh = scene.surface_of(x, normals, simplices)
    else:
        tetrahedra = simplices + x.shape[1] * np.arange(len(x))[:, None, None]
        shapes = {pyvista.CellType.TETRA: tetrahedra.reshape(-1, 4)}
        mesh = pyvista.UnstructuredGrid(shapes, x.reshape(-1, 3))
    values = values.reshape(-1, values.shape[2])
    mesh.point_data["u"] = np.pad(values[:, :-1], ((0, 0), (0, 3)))[:, :3]
    mesh.point_data[DERIVED] = values[:, -1]
    return mesh


def _of_tiles(grid: Any, shown: Shown, plane: Plane | None) -> Any:
    """Return the outside of the solver's tiles, with the field as one number."""
    data = grid.point_data if shown.name in grid.point_data else grid.cell_data
    values = data[shown.name]
    data[DERIVED] = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
    outside = vtkGeometryFilter()  # PyVista's own name for it differs between its versions
    outside.SetInputData(kept(grid, plane))
    outside.MergingOff()
    outside.Update()
    # The output shares the grid's cells, which VTK before 9.6 frees along with the grid.
    return pyvista.wrap(outside.GetOutput()).triangulate().copy()
