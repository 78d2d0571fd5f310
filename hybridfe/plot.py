"""Files for ParaView, and pictures. Both sample the solution on subdivided cells."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from itertools import chain, permutations, product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import pyvista
import ufl
from mpi4py import MPI

from hybridfe.errors import InputError
from hybridfe.fe.evaluate import Reader, compile_expression, padded_points, values_of
from hybridfe.fe.program import Program
from hybridfe.function import Tiles
from hybridfe.parallel import on_root, to_numpy, together
from hybridfe.storage import replacing

if TYPE_CHECKING:
    from hybridfe.solution import Solution

FIELDS = ("u", "gradient", "neural", "fe", "indicator", "region", "degree", "marked")
# By default, a file or a picture has about this many small simplices, by dimension.
PIECES = {1: 2e3, 2: 4e4, 3: 4e4}
_SIMPLICES = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)
# The name of a derived field in a picture.
DERIVED = "value"

type Derived = Mapping[str, Callable[[Any], Any]]


class Part(NamedTuple):
    """Some tiles with their points, (tiles, points, 3), and the fields there."""

    names: np.ndarray
    x: np.ndarray
    at_points: dict[str, np.ndarray]
    on_cells: dict[str, np.ndarray]


class Samples(NamedTuple):
    """The same small `simplices` join the points of each tile."""

    simplices: np.ndarray
    parts: list[Part]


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


def _sampled(solution: "Solution", refine: int | None, derived: Derived) -> Samples:
    """This rank's tiles."""
    cells, function = solution._cells, solution._function
    if refine is None:
        refine = int(np.clip((PIECES[cells.dim] / function.tile_count) ** (1 / cells.dim), 1, 64))
    elif refine < 1:
        raise InputError(f"refine must be 1 or more, not {refine}")
    reference, simplices = _subdivide(cells.dim, refine, function.has_simplices)
    at_corners = (reference == np.eye(2, cells.dim, -1)[:, None]).all(axis=2)
    programs = {name: _compiled(solution, name, field) for name, field in derived.items()}
    parts = []
    with together(cells.comm):
        for tiles in function.tiles(reference):
            patch = tiles.patch
            at_points = _fields(solution, tiles)
            at_points["marked"] = (tiles.marked @ at_corners).astype(np.uint8)
            for name, program in programs.items():
                values = to_numpy(values_of(program, Reader(patch, tiles.jets)))
                # ParaView takes only three components for a vector.
                at_points[name] = np.pad(values, ((0, 0), (0, 0), (0, program.shape == (2,))))
            on_cells = {
                "indicator": solution._indicators[patch.cells],
                "region": cells.regions[patch.cells],
                "degree": tiles.degrees,
            }
            x = padded_points(patch).reshape(len(tiles.names), -1, 3)
            parts.append(Part(tiles.names, x, at_points, on_cells))
    return Samples(simplices, parts)


def _compiled(solution: "Solution", name: str, field: Callable[[Any], Any]) -> Program:
    if name in FIELDS or not (isinstance(name, str) and name.isprintable() and name.strip()):
        raise InputError(f"{name!r} cannot name a field: it is taken, empty or not plain text")
    if not callable(field) or isinstance(field, ufl.core.expr.Expr):
        raise InputError(f"the field {name!r} must be a function of u, such as lambda u: grad(u)")
    unknown = ufl.Coefficient(solution._space.function_space)
    program = compile_expression(field(unknown), solution._cells, unknown)
    if any(len(leaf.axes) > 1 for leaf in program.leaves):
        raise InputError(f"the field {name!r} may hold u and ∇u, but no second derivative")
    return program


def _fields(solution: "Solution", tiles: Tiles) -> dict[str, np.ndarray]:
    """Of shape (tiles, points, components), with vectors in three dimensions."""
    components, dim = solution._space.components, solution._cells.dim
    width = max(components, 3) if solution._shape else 1
    whole, fe = np.zeros((2, *tiles.patch.weights.shape, width, 4))
    for padded, jets in ((whole, tiles.jets), (fe, solution._function.fe_jets(tiles.patch))):
        padded[:, :, :components, : 1 + dim] = to_numpy(jets.permute(0, 2, 3, 1))
    return {
        "u": whole[..., 0],
        "gradient": whole[..., 1:].reshape(*whole.shape[:2], -1),
        "neural": (whole - fe)[..., 0],
        "fe": fe[..., 0],
    }


def _grid(simplices: np.ndarray, parts: list[Part]) -> pyvista.UnstructuredGrid:
    order = np.argsort(np.concatenate([part.names for part in parts]), kind="stable")
    x = np.concatenate([part.x for part in parts])[order]
    corners = simplices.shape[1]
    connectivity = simplices + x.shape[1] * np.arange(len(x))[:, None, None]
    grid = pyvista.UnstructuredGrid(
        {_SIMPLICES[corners - 2]: connectivity.reshape(-1, corners)}, x.reshape(-1, 3)
    )
    for name in parts[0].at_points:
        values = np.concatenate([part.at_points[name] for part in parts])[order]
        grid.point_data[name] = values.reshape(grid.n_points, -1).squeeze()
    for name in parts[0].on_cells:
        values = np.concatenate([part.on_cells[name] for part in parts])[order]
        grid.cell_data[name] = values.repeat(len(simplices))
    return grid


def _gathered(comm: MPI.Comm, samples: Samples) -> Any:
    """The whole grid, on rank 0."""
    parts = comm.gather(samples.parts)
    return parts and _grid(samples.simplices, list(chain(*parts)))


def _save(grid: pyvista.UnstructuredGrid, path: Path) -> None:
    for name in list(grid.point_data) if path.suffix == ".vtu" else ():
        grid.GetPointData().GetArray(name).SetName(escape(name, {'"': "&quot;"}))  # VTK does not
    with replacing(path) as temporary:
        temporary.touch()  # VTK would only log a failure to open the file
        grid.save(temporary)


def write(solution: "Solution", path: Path, refine: int | None, derived: Derived) -> None:
    if path.suffix not in (".vtu", ".pvtu", ".vtk"):
        raise InputError(
            f"{path} must end in .vtu, .pvtu or .vtk; for DOLFINx's writers use "
            "solution.interpolate"
        )
    comm, samples = solution.mesh.comm, _sampled(solution, refine, derived)
    if path.suffix != ".pvtu":
        grid = _gathered(comm, samples)
        on_root(comm, lambda: _save(grid, path))
        return
    pieces = []
    with together(comm):
        if samples.parts:
            grid, piece = _grid(*samples), path.with_name(f"{path.stem}_{comm.rank}.vtu")
            pieces.append((piece.name, _array_types(grid)))
            _save(grid, piece)
    pieces = comm.allreduce(pieces)
    on_root(comm, lambda: _write_index(path, [name for name, _ in pieces], pieces[0][1]))


def _array_types(grid: pyvista.UnstructuredGrid) -> dict[str, list[dict[str, str]]]:
    """What a .pvtu file says of its pieces' arrays."""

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


def draw(
    solution: "Solution",
    path: Path,
    field: str | Callable[[Any], Any],
    title: str | None,
    cut: bool,
) -> None:
    derived: Derived = {}
    if not isinstance(field, str):
        derived = {DERIVED: field}
        field = DERIVED
    elif field not in FIELDS:
        raise InputError(f"unknown field {field!r}: use one of {', '.join(FIELDS)}, or a function")
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"{path} must end in .png or .jpg")
    name = "degree" if field == "marked" else field  # the picture of the degrees has them as dots
    grid = _gathered(solution.mesh.comm, _sampled(solution, None, derived))

    def save() -> None:
        with replacing(path) as temporary:
            temporary.touch()
            if solution._cells.dim == 1:
                _draw_curve(grid, temporary, name, title)
            else:
                _draw_field(grid, temporary, name, title, cut)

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


def _draw_field(grid: Any, path: Path, field: str, title: str | None, cut: bool) -> None:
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
            "cut" * cut,
        ]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)  # type: ignore[arg-type]
    if done.returncode:
        raise RuntimeError(
            f"PyVista could not draw. Without a screen it needs OSMesa (libosmesa6).\n{done.stderr}"
        )
