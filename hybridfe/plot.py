"""Files for ParaView, and pictures. Both sample the solution on subdivided cells, on rank 0."""

import subprocess
import sys
import tempfile
from itertools import chain, permutations, product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyvista

from hybridfe.errors import InputError
from hybridfe.fe.evaluate import padded_points
from hybridfe.parallel import on_root, to_numpy
from hybridfe.storage import replacing

if TYPE_CHECKING:
    from hybridfe.solution import Solution

FIELDS = ("u", "gradient", "neural", "fe", "indicator", "region", "degree", "marked")
# By default, a file or a picture has about this many small simplices, by dimension.
PIECES = {1: 2e3, 2: 4e4, 3: 4e4}
_SIMPLICES = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)


def _subdivide(dim: int, parts: int, simplex: bool) -> tuple[np.ndarray, np.ndarray]:
    """Reference points and simplices: Kuhn's triangulation of a lattice in the cube."""
    steps = np.eye(dim, dtype=int)
    paths = np.array(
        [np.cumsum([0 * steps[0], *steps[list(p)]], axis=0) for p in permutations(range(dim))]
    )
    origins = np.array(list(product(range(parts), repeat=dim)))
    pieces = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)
    if simplex:  # the part with falling coordinates is a simplex
        pieces = -np.diff(pieces, axis=2, append=0)
        pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
    points, connectivity = np.unique(pieces.reshape(-1, dim), axis=0, return_inverse=True)
    return points / parts, connectivity.reshape(-1, dim + 1)


def _grid(solution: "Solution", refine: int | None) -> pyvista.UnstructuredGrid | None:
    cells, function = solution._cells, solution._function
    if refine is None:
        refine = int(np.clip((PIECES[cells.dim] / function.tile_count) ** (1 / cells.dim), 1, 64))
    elif refine < 1:
        raise InputError(f"refine must be 1 or more, not {refine}")
    reference, simplices = _subdivide(cells.dim, refine, function.has_simplices)
    components, vector = solution._space.components, bool(solution._shape)
    parts = []
    for tiles in function.tiles(reference):
        patch = tiles.patch
        jets = np.zeros((*patch.weights.shape, 2, max(components, 3) if vector else 1, 4))
        fe = function.fe_jets(patch)
        for number, part in enumerate((tiles.jets - fe, fe)):
            jets[:, :, number, :components, : 1 + cells.dim] = to_numpy(part.permute(0, 2, 3, 1))
        x = padded_points(patch).reshape(len(jets), -1, 3)
        on_cells = solution._indicators[patch.cells], cells.regions[patch.cells], tiles.degrees
        parts.append((tiles.names, x, jets, tiles.marked, *on_cells))
    parts = cells.comm.gather(parts)
    if parts is None:
        return None
    columns = [np.concatenate(column) for column in zip(*chain(*parts), strict=True)]
    order = np.argsort(columns[0], kind="stable")
    points, values, marked, *cell_data = (column[order] for column in columns[1:])
    connectivity = simplices + len(reference) * np.arange(len(points))[:, None, None]
    grid = pyvista.UnstructuredGrid(
        {_SIMPLICES[cells.dim - 1]: connectivity.reshape(-1, cells.dim + 1)}, points.reshape(-1, 3)
    )
    values = values.reshape(-1, *values.shape[2:])
    grid.point_data["u"] = values[..., 0].sum(axis=1).squeeze()
    grid.point_data["gradient"] = values[..., 1:].sum(axis=1).reshape(len(values), -1)
    grid.point_data["neural"], grid.point_data["fe"] = (
        values[:, part, :, 0].squeeze() for part in (0, 1)
    )
    grid.point_data["marked"] = (marked[:, None] & ~reference.any(axis=1)).ravel().astype(np.uint8)
    for name, column in zip(("indicator", "region", "degree"), cell_data, strict=True):
        grid.cell_data[name] = column.repeat(len(simplices))
    return grid


def write(solution: "Solution", path: Path, refine: int | None) -> None:
    if path.suffix not in (".vtu", ".vtk"):
        raise InputError(
            f"{path} must end in .vtu or .vtk; for DOLFINx's writers use solution.interpolate"
        )
    grid: Any = _grid(solution, refine)

    def save() -> None:
        with replacing(path) as temporary:
            temporary.touch()  # VTK would only log a failure to open the file
            grid.save(temporary)

    on_root(solution.mesh.comm, save)


def draw(solution: "Solution", path: Path, field: str, title: str | None) -> None:
    if field not in FIELDS:
        raise InputError(f"unknown field {field!r}: use one of {', '.join(FIELDS)}")
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"{path} must end in .png or .jpg")
    if field == "marked":  # the picture of the degrees shows them as dots
        field = "degree"
    grid, dim = _grid(solution, None), solution._cells.dim

    def save() -> None:
        with replacing(path) as temporary:
            temporary.touch()
            (_draw_curve if dim == 1 else _draw_field)(grid, temporary, field, title)

    on_root(solution.mesh.comm, save)


def _draw_curve(grid: Any, path: Path, field: str, title: str | None) -> None:
    from matplotlib.figure import Figure

    x = grid.points[:, 0] if field in grid.point_data else grid.cell_centers().points[:, 0]
    values = np.asarray(grid[field])[:, 0] if field == "gradient" else np.asarray(grid[field])
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.sort(x), values[np.argsort(x)])
    for vertex in grid.points[grid["marked"] > 0, 0] if field == "degree" else ():
        axes.axvline(vertex, color="red", linestyle=":")
    axes.set(xlabel="x", ylabel=field)
    axes.set_title(title or "", parse_math=False)
    figure.savefig(path, dpi=130)


def _draw_field(grid: Any, path: Path, field: str, title: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        grid.save(source := Path(folder, "grid.vtu"))
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("render.py"),
            source,
            path,
            field,
            title or "",
        ]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)  # type: ignore[arg-type]
    if done.returncode:
        raise RuntimeError(
            f"PyVista could not draw. Without a screen it needs OSMesa (libosmesa6).\n{done.stderr}"
        )
