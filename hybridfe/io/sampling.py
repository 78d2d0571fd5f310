"""A solution sampled on small simplices, as a grid for VTK.

A *tile* is one of the smallest cells on which the solution is smooth. Each tile is cut into the
same small simplices. A *derived* field is a user's function of u.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pyvista
import ufl
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.space import Space
from hybridfe.forms.evaluate import Reader, compile_expression, padded_points, values_of
from hybridfe.forms.kernel import Kernel
from hybridfe.forms.mixed.layout import as_complex
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.drawing.patches import lattice, parts_for
from hybridfe.mesh.rules import sample_rule
from hybridfe.results.function import HybridFunction, Tiles
from hybridfe.results.functionals import in_components
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import to_numpy, together

FIELDS = ("u", "gradient", "neural", "fe", "indicator", "region", "degree", "marked")
# The name of a derived field in a picture.
DERIVED = "value"
# The share of the way to a tile's centre from which, and from twice which, the data of a derived
# field are extrapolated. So each side of an interface has its own material.
INWARD = 1e-5
# The growth from the further of those two points to the nearer, above which a field is infinite.
BLOWING_UP = 1.05
# The numbers that one small simplex takes in memory at the peak of writing, with all their copies.
NUMBERS_FOR_A_PIECE = 70
_SIMPLICES = (pyvista.CellType.LINE, pyvista.CellType.TRIANGLE, pyvista.CellType.TETRA)

type Derived = Mapping[str, Callable[[Any], Any]]


class Part(NamedTuple):
    """Some tiles with their points, (tiles, points, 3), and the fields there."""

    names: np.ndarray
    x: np.ndarray
    at_points: dict[str, np.ndarray]
    on_cells: dict[str, np.ndarray]


class Samples(NamedTuple):
    """A rank's sampled tiles in `parts`, and the small `simplices` that join each tile's points."""

    simplices: np.ndarray
    parts: list[Part]


def sample(result: Result, refine: int | None, derived: Derived, for_file: bool = False) -> Samples:
    """Sample all fields on this rank's tiles, with `refine` parts to an edge. Collective.

    Args:
        for_file: Whether each field of a mixed solution, and each part of a complex value, gets an
            array of its own.
    """
    cells = result.function.space.cells
    function = result.function
    if refine is None:
        refine = parts_for(cells.dim, function.tile_count)
    elif refine < 1:
        raise InputError(f"refine must be 1 or more, not {refine}")
    pieces = function.tile_count * float(refine) ** cells.dim
    require_room(f"refine={refine}", NUMBERS_FOR_A_PIECE * pieces, "lower it")
    reference, simplices = lattice(cells.dim, refine, function.has_simplices)
    at_corners = (reference == np.eye(2, cells.dim, -1)[:, None]).all(axis=2)
    kernels = {name: kernel_of(result, name, field) for name, field in derived.items()}
    inward = INWARD * (reference.mean(axis=0) - reference)
    copies = [function.tiles(reference + n * inward) for n in range(3 if kernels else 1)]
    parts = []
    with together(cells.comm):
        for tiles, *inner in zip(*copies, strict=True):
            batch = tiles.batch
            is_split = for_file and not function.space.layout.is_plain
            at_points = _by_field(function.space, tiles) if is_split else _fields(result, tiles)
            at_points["marked"] = (tiles.marked @ at_corners).astype(np.uint8)
            for name, kernel in kernels.items():
                nearby = [own.batch for own in inner], (own.jets for own in inner)
                values = to_numpy(limit_of(kernel, batch, tiles.jets, *nearby))
                if for_file and kernel.is_complex:
                    own = _parts_of(name, as_complex(values), kernel.shape)
                else:
                    own = {name: _padded(values, kernel.shape)}
                if own.keys() & at_points.keys():
                    raise InputError(f"{name!r} cannot name a field: it is taken")
                at_points |= own
            on_cells = {
                "indicator": result.indicators[batch.cells],
                "region": function.regions[batch.cells],
                "degree": tiles.degrees,
            }
            x = padded_points(batch).reshape(len(tiles.names), -1, 3)
            parts.append(Part(tiles.names, x, at_points, on_cells))
    return Samples(simplices, parts)


def limit_of(
    kernel: Kernel,
    batch: CellBatch,
    jets: Tensor,
    inner: list[CellBatch],
    inner_jets: Iterable[Tensor],
    infinite: bool = False,
) -> Tensor:
    """Return a field's limit from two `inner` batches of points.

    Where the field has no value, as u / r on an axis, or another one than that limit, u is taken at
    the inner points too. If a field without a value then grows without bound and `infinite` is set,
    the limit is infinite.
    """
    near, far = (values_of(kernel, Reader(own, jets)) for own in inner)
    limits = 2 * near - far
    exact = values_of(kernel, Reader(batch.on_axes(), jets))
    agrees = (exact - limits).abs() <= INWARD * limits.nan_to_num(0, 0, 0).abs().amax(1, True)
    if agrees.all():
        return limits
    near, far = (values_of(kernel, Reader(*own)) for own in zip(inner, inner_jets, strict=True))
    unbounded = (near.abs() > BLOWING_UP * far.abs()) & (near * far > 0) & ~exact.isfinite()
    return limits.where(agrees, (2 * near - far).where(~(unbounded & infinite), near * np.inf))


def field_at(
    kernel: Kernel, function: HybridFunction, batch: CellBatch, jets: Tensor, infinite: bool = False
) -> Tensor:
    """Return the `limit_of` a field from inside the cells of a batch, given the `jets` on it."""
    points = batch.rule.points
    inward = INWARD * (batch.owner.reference_centre - points)
    inner = [batch.owner.batch(batch.cells, sample_rule(points + n * inward)) for n in (1, 2)]
    return limit_of(kernel, batch, jets, inner, map(function.jets, inner), infinite)


def kernel_of(result: Result, name: str, field: Callable[[Any], Any]) -> Kernel:
    """Compile a user's function of u, after checking it and its name."""
    if name in FIELDS or not (isinstance(name, str) and name.isprintable() and name.strip()):
        raise InputError(f"{name!r} cannot name a field: it is taken, empty or not plain text")
    if not callable(field) or isinstance(field, ufl.core.expr.Expr):
        raise InputError(f"the field {name!r} must be a function of u, such as lambda u: grad(u)")
    space = result.function.space
    expression, unknown = in_components(field, space, None)
    kernel = compile_expression(expression, space.cells, unknown)
    if any(len(entry.axes) > 1 for entry in kernel.inputs):
        raise InputError(f"the field {name!r} may hold u and ∇u, but no second derivative")
    return kernel


def shown_components(space: Space) -> slice:
    """Return the components that stand for u in a picture: the real part of one vector field."""
    layout = space.layout
    own = layout.slices[layout.first_vector(space.cells.dim)]
    return slice(own.start, own.stop, layout.per_entry)


def as_function(space: Space, field: str | Callable[[Any], Any]) -> str | Callable[[Any], Any]:
    """Return the name of a part of a mixed or complex solution as a function of u.

    It stands for the first field. Any other name, and any function, is returned as it is.
    """
    layout = space.layout
    if layout.is_plain or not isinstance(field, str):
        return field
    parts: dict[str, Callable[[Any], Any]] = {"u": lambda u: u, "gradient": ufl.grad}
    if layout.is_complex:
        parts |= {"modulus": abs, "real": ufl.real, "imag": ufl.imag}
        parts["phase"] = lambda u: ufl.atan2(ufl.imag(u), ufl.real(u))
    if field in ("neural", "fe") or (
        field == "phase" and layout.is_complex and layout.fields[0].shape
    ):
        raise InputError(f"this solution has no field {field!r}: give a function of u")
    return (lambda w: parts[field](layout.field_of(w, 0))) if field in parts else field


def _padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a plane vector with a third component, since ParaView takes no other for a vector."""
    return np.pad(values, ((0, 0), (0, 0), (0, shape == (2,))))


def _parts_of(name: str, values: np.ndarray, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the real arrays that show some values, each with its name."""
    parts: dict[str, Any] = {
        "_real": np.real,
        "_imag": np.imag,
        "_modulus": np.abs,
        "_phase": np.angle,
    }
    if not np.iscomplexobj(values):
        return {name: _padded(values, shape)}
    return {name + suffix: _padded(part(values), shape) for suffix, part in parts.items()}


def _by_field(space: Space, tiles: Tiles) -> dict[str, np.ndarray]:
    """Return the point fields of a mixed or complex solution: each field and its gradient."""
    layout = space.layout
    jets = layout.values(to_numpy(tiles.jets)).transpose(0, 2, 3, 1)
    jets = np.pad(jets, ((0, 0), (0, 0), (0, 0), (0, 3 - space.cells.dim)))
    arrays: dict[str, np.ndarray] = {}
    for number, (field, entries) in enumerate(zip(layout.fields, layout.entries, strict=True)):
        suffix = str(number) if layout.is_mixed else ""
        own = jets[:, :, entries]
        slopes = np.pad(own[..., 1:], ((0, 0), (0, 0), (0, field.shape == (2,)), (0, 0)))
        arrays |= _parts_of(f"u{suffix}", own[..., 0], field.shape)
        arrays |= _parts_of(f"gradient{suffix}", slopes.reshape(*own.shape[:2], -1), ())
    return arrays


def _fields(result: Result, tiles: Tiles) -> dict[str, np.ndarray]:
    """Return the built-in point fields, (tiles, points, components), with vectors padded to 3D."""
    space = result.function.space
    dim = space.cells.dim
    shown = shown_components(space)
    shape = space.layout.fields[space.layout.first_vector(dim)].shape
    components = prod(shape)
    whole, fe = np.zeros((2, *tiles.batch.weights.shape, max(components, 3) if shape else 1, 4))
    for padded, jets in ((whole, tiles.jets), (fe, result.function.fe_jets(tiles.batch))):
        padded[:, :, :components, : 1 + dim] = to_numpy(jets[..., shown].permute(0, 2, 3, 1))
    return {
        "u": whole[..., 0],
        "gradient": whole[..., 1:].reshape(*whole.shape[:2], -1),
        "neural": (whole - fe)[..., 0],
        "fe": fe[..., 0],
    }


def _oriented(cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Reorder simplices in place to positive volumes, which VTK's integrals and normals rely on."""
    inverted = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def grid_of(simplices: np.ndarray, parts: list[Part]) -> pyvista.UnstructuredGrid:
    """Return the grid of some parts, with the tiles sorted by name so that no partition matters."""
    order = np.argsort(np.concatenate([part.names for part in parts]), kind="stable")
    x = np.concatenate([part.x for part in parts])[order]
    corners = simplices.shape[1]
    connectivity = simplices + x.shape[1] * np.arange(len(x))[:, None, None]
    x = x.reshape(-1, 3)
    cells = _oriented(connectivity.reshape(-1, corners), x[:, : corners - 1])
    grid = pyvista.UnstructuredGrid({_SIMPLICES[corners - 2]: cells}, x)
    for name in parts[0].at_points:
        values = np.concatenate([part.at_points[name] for part in parts])[order]
        grid.point_data[name] = values.reshape(grid.n_points, -1).squeeze()
    for name in parts[0].on_cells:
        values = np.concatenate([part.on_cells[name] for part in parts])[order]
        grid.cell_data[name] = values.repeat(len(simplices))
    return grid


def whole_grid(comm: MPI.Comm, samples: Samples) -> Any:
    """Return the grid of all ranks' samples on rank 0, and None on the others. Collective."""
    parts = comm.gather(samples.parts)
    return parts and grid_of(samples.simplices, list(chain(*parts)))
