"""Curves by Matplotlib: a field on an interval or along a line, and the convergence of a solve."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridfe.io.drawing.peaks import Shown
from hybridfe.io.sampling import DERIVED, as_function, field_at, kernel_of
from hybridfe.mesh.drawing.sheet import ImagePath, require_image, sheet
from hybridfe.mesh.locate import as_points, locate
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, on_root, to_numpy, together

# The size of a picture in pixels, and its pixels per inch.
PIXELS = (910, 585)
DPI = 130
# The number of samples along a line: about one for each pixel.
LINE_POINTS = 800


def label_of(field: str | Callable[[Any], Any]) -> str:
    """Return a field's label: its name, or "value" for a function that has none."""
    name = field if isinstance(field, str) else getattr(field, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else DERIVED


@contextmanager
def _axes(path: ImagePath, title: str | None) -> Iterator[Any]:
    """Yield the axes of a new figure, and save the figure afterwards."""
    with sheet(path, PIXELS, DPI) as figure:
        figure.set_layout_engine("constrained")
        axes = figure.subplots()
        yield axes
        axes.set_title(title or "")


def _draw_components(axes: Any, x: np.ndarray, values: np.ndarray, is_complex: bool) -> None:
    parts = ["real part", "imaginary part"] if is_complex else [""]
    count = values.shape[1] // len(parts)
    entries = [f"component {number}" for number in range(count)] if count > 1 else [""]
    for column, words in zip(values.T, product(entries, parts), strict=False):
        axes.plot(x, column, label=", ".join(filter(None, words)))
    if values.shape[1] > 1:
        axes.legend()


def draw_interval(
    grid: Any,
    path: ImagePath,
    shown: Shown,
    title: str | None,
    label: str,
    ends: tuple[float | None, float | None],
) -> None:
    """Draw a 1D solution from its grid, piece by piece, so that a jump is a vertical line."""
    field = shown.name
    is_complex = shown.kernel is not None and shown.kernel.is_complex
    pieces = grid.cell_connectivity.reshape(-1, 2)
    x = grid.points[:, 0]
    order = np.argsort(x[pieces].sum(axis=1))
    rows = pieces[order].ravel()
    values = np.asarray(grid[field])[rows if field in grid.point_data else order.repeat(2)]
    values = values.reshape(len(rows), -1)
    with _axes(path, title) as axes:
        _draw_components(
            axes, x[rows], values[:, :1] if field == "gradient" else values, is_complex
        )
        for vertex in x[grid["marked"] > 0] if field == "degree" else ():
            axes.axvline(vertex, color="red", linestyle=":")
        axes.set(xlabel="x", ylabel=label, ylim=ends)


def along_line(
    result: Result, start: ArrayLike, end: ArrayLike, field: str | Callable[[Any], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return distances along a line, and a field's components there. Collective.

    The components are NaN outside the domain.
    """
    function = result.function
    cells = function.space.cells
    first, last = (as_points(cells, point) for point in (start, end))
    if len(first) != 1 or len(last) != 1 or (first == last).all():
        raise InputError("a line needs two different points, its start and its end")
    field = as_function(function.space, field)
    parts = {"u": function.jets, "neural": function.neural_jets, "fe": function.fe_jets}
    if isinstance(field, str) and field not in (*parts, "gradient"):
        raise InputError(f"along a line, plot u, gradient, neural, fe or a function, not {field!r}")
    kernel = None if isinstance(field, str) else kernel_of(result, DERIVED, field)
    shares = np.linspace(0, 1, LINE_POINTS)
    held = locate(cells, first + shares[:, None] * (last - first), strict=False)
    width = function.space.components * (cells.dim if field == "gradient" else 1)
    values = np.zeros((LINE_POINTS, 1 + (len(kernel.outputs) if kernel else width)))
    with together(cells.comm):
        if len(held.rows):
            batch = cells.scattered(held.cells, held.reference)
            jets = (function.jets if kernel else parts.get(str(field), function.jets))(batch)
            own = jets[:, 1:, 0].mT if field == "gradient" else jets[:, 0]
            own = field_at(kernel, function, batch, jets) if kernel else own
            values[held.rows] = np.pad(
                to_numpy(own.flatten(1)), ((0, 0), (1, 0)), constant_values=1
            )
    values = added(cells.comm, values)
    if not values[:, 0].any():
        raise InputError("the line lies outside the domain")
    return shares * np.linalg.norm(last - first), np.where(values[:, :1], values[:, 1:], np.nan)


def draw_line(
    result: Result,
    path: ImagePath,
    ends: tuple[ArrayLike, ArrayLike],
    field: str | Callable[[Any], Any],
    title: str | None,
    label: str | None,
) -> None:
    """Draw a field along the line between two points. Collective."""
    on_root(result.function.space.cells.comm, lambda: require_image(path))
    distances, values = along_line(result, *ends, field)
    own = as_function(result.function.space, field)
    is_complex = not isinstance(own, str) and kernel_of(result, DERIVED, own).is_complex

    def draw() -> None:
        with _axes(path, title) as axes:
            _draw_components(axes, distances, values, is_complex)
            axes.set(xlabel="distance", ylabel=label or label_of(field))

    on_root(result.function.space.cells.comm, draw)


def draw_convergence(result: Result, path: ImagePath, title: str | None) -> None:
    """Draw the estimates over time, labelled with the unknowns where those change. Collective."""
    on_root(result.function.space.cells.comm, lambda: require_image(path))
    report = result.report
    steps = [step for step in report.history if step.estimate and np.isfinite(step.estimate)]

    def draw() -> None:
        with _axes(path, title) as axes:
            points = np.array([(step.seconds, step.estimate) for step in steps]).reshape(-1, 2)
            curves = axes.semilogy(*points.T, "o-", color="black" if report.goals else None)
            labels = ["largest" if report.goals else "estimate"]
            for number, name in enumerate(report.goals):
                known = [(s.seconds, s.errors[number]) for s in steps if any(s.errors[number:][:1])]
                if known:
                    curves += axes.semilogy(*np.transpose(known), ".:")
                    labels.append(name)
            sizes = [report.fe_unknowns + step.parameters for step in steps]
            for point, size, before in zip(points, sizes, [None, *sizes], strict=False):
                if size != before:
                    axes.annotate(f"{size:,}", point, xytext=(5, 5), textcoords="offset points")
            if report.tol:
                curves.append(axes.axhline(report.tol, color="grey", linestyle="--"))
                labels.append("tol")
            measure = "of the goals" if report.goals else "in energy"
            axes.set(xlabel="seconds", ylabel=f"relative error {measure}")
            axes.margins(0.1)
            axes.legend(curves, labels, title="labels: unknowns")

    on_root(result.function.space.cells.comm, draw)
