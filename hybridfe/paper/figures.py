"""The paper's figures, from stored runs. Every rank computes; rank 0 writes."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpi4py import MPI

import hybridfe as hf
from hybridfe.forms.evaluate import compile_with_gradient, jets_of
from hybridfe.gallery import meshes
from hybridfe.gallery.case import Case
from hybridfe.mesh import compat
from hybridfe.mesh.cells import cells_of
from hybridfe.paper import published
from hybridfe.paper.baseline import standalone
from hybridfe.paper.presets import paper_setup
from hybridfe.paper.runs import PAPER_FE, Record, fe_case, median, stored
from hybridfe.runtime.parallel import on_root


def _grid(rows: int, columns: int, height: float = 3.0) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.5 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _band(axes: Any, records: list[Record], x: int, y: int, label: str) -> None:
    """Draw the median of the seeds' curves, with its interquartile band.

    `x` and `y` pick columns of a curve: step, seconds, L² error, H¹ error. A run that has ended
    stays level.
    """
    if not records:
        return
    curves = [np.array(record["curve"]) for record in records]
    grid = np.unique(np.concatenate([curve[:, x] for curve in curves]))
    logs = [np.interp(grid, curve[:, x], np.log10(curve[:, y])) for curve in curves]
    low, middle, high = 10 ** np.percentile(logs, [25, 50, 75], axis=0)
    (line,) = axes.semilogy(grid, middle, label=f"{label} (n = {len(records)})")
    axes.fill_between(grid, low, high, alpha=0.25, color=line.get_color())
    axes.set(
        xlabel=("step", "seconds")[x], ylabel=("relative L² error", "relative H¹ error")[y - 2]
    )


def _smooth_convergence(folder: Path) -> Figure:
    """Draw the errors of each method on the cubic smooth benchmark, over steps and over time."""
    figure, axes = _grid(2, 2)
    for label, method, *_ in published.SMOOTH:
        for x, y in np.ndindex(2, 2) if method.problem == "smooth-cubic" else ():
            _band(axes[y, x], stored(folder, method), x, 2 + y, label)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("The cubic smooth benchmark")
    return figure


def _hats_convergence(folder: Path) -> Figure:
    """Draw the errors of the pure and the hybrid method with random hats, for each problem."""
    figure, axes = _grid(2, 4)
    for column, problem in enumerate(published.PROBLEMS):
        for label, row in published.HATS.items():
            for y in (0, 1):
                _band(axes[y, column], stored(folder, row[problem][0]), 0, 2 + y, label)
        axes[0, column].set_title(f"{problem}, random hats")
        if axes[0, column].lines:
            axes[0, column].legend()
    return figure


def _meshes() -> Figure:
    """Draw the meshes of the hybrid's finite element spaces."""
    figure, (axes,) = _grid(1, 3, 3.5)
    alone = MPI.COMM_SELF
    axes[0].plot(np.linspace(0, 1, 17), np.zeros(17), "|-", color="k")
    axes[0].set(title="MS", yticks=[])
    for own, title, domain in zip(
        axes[1:],
        ("JF and LS", "RC"),
        (meshes.paper_square(16, 12, alone), meshes.paper_fan(14, 32, 2, alone)),
        strict=True,
    ):
        own.triplot(
            *domain.mesh.geometry.x.T[:2], compat.cell_nodes(domain.mesh), color="k", linewidth=0.4
        )
        own.set(title=title, aspect="equal")
    return figure


def _representative(folder: Path, problem: str) -> hf.Solution | None:
    """Load the hybrid run whose H¹ error is nearest to the median, or return None without runs."""
    method = published.GENERAL["Best hybrid"][problem][0]
    records = stored(folder, method)
    if not records:
        return None
    seed = min(records, key=lambda record: abs(record["h1"] - median(records, "h1")))["seed"]
    return hf.load(
        folder / "runs" / f"{method.name}_{seed}.hfe", model=paper_setup(problem)[1]["model"]
    )


def _exact(case: Case, on: hf.Solution, points: np.ndarray) -> np.ndarray:
    """Evaluate a case's exact solution at points, which are located on a solution's mesh."""
    kernel = compile_with_gradient(case.exact, cells_of(case.problem.space.mesh, on._cells.device))
    return on._at(points, lambda batch: jets_of(kernel, batch))[:, 0, 0]


def _multiscale(solution: hf.Solution) -> Figure:
    """Draw the errors and the finite element part of an MS solution, and the baseline's error."""
    figure, axes = _grid(2, 2)
    case = fe_case("MS", *PAPER_FE["MS"])
    x = np.linspace(0, 1, 1501)[1:-1, None]
    exact = _exact(case, solution, x)
    panels = {
        "hybrid error": solution(x) - exact,
        "error of the network alone": solution.neural_part(x) - exact,
        "compensator": solution.fe_part(x),
        "error of P4 on 96 cells": standalone(case).solution(x) - exact,
    }
    for own, (title, values) in zip(axes.ravel(), panels.items(), strict=True):
        own.semilogy(x, np.maximum(np.abs(values), 1e-18), linewidth=0.7)
        own.set(title=f"MS: {title}", xlabel="x")
    return figure


def _corner(solution: hf.Solution) -> tuple[Figure, Figure]:
    """Draw an RC solution with its finite element part, and zooms of its error at the corner."""
    mesh = meshes.paper_fan(70, 96, 2.5, MPI.COMM_SELF).mesh
    x = mesh.geometry.x[:, :2]
    triangles = Triangulation(x[:, 0], x[:, 1], compat.cell_nodes(mesh))
    exact = _exact(fe_case("RC", 1, 2, 6, 1), solution, x)
    hybrid = solution(x)
    part = solution.fe_part(x)

    def panel(
        axes: Any, values: np.ndarray, title: str, window: float = 1.0, **colours: Any
    ) -> Any:
        axes.set(title=title, aspect="equal", xlim=(-window, window), ylim=(-window, window))
        return axes.tripcolor(triangles, values, shading="gouraud", **colours)

    decomposition, (axes,) = _grid(1, 3)
    for own, title, values in zip(
        axes[:2], ("exact solution", "hybrid solution"), (exact, hybrid), strict=True
    ):
        decomposition.colorbar(panel(own, values, title, vmin=0, vmax=exact.max()))
    bound = np.abs(part).max()
    decomposition.colorbar(
        panel(axes[2], part, "compensator", cmap="RdBu_r", vmin=-bound, vmax=bound)
    )
    zoom, axes = _grid(2, 4)
    for row, title, values in zip(
        axes, ("hybrid − exact", "compensator"), (hybrid - exact, part), strict=True
    ):
        bound = np.abs(values).max()
        for own, window in zip(row, (1, 0.35, 0.12, 0.05), strict=True):
            image = panel(own, values, title, window, cmap="RdBu_r", vmin=-bound, vmax=bound)
        zoom.colorbar(image, ax=row)
    return decomposition, zoom


def draw(folder: Path) -> list[str]:
    """Write the figures for which there are runs, and return the names of their files."""
    figures = {
        "smooth-convergence": _smooth_convergence(folder),
        "hats-convergence": _hats_convergence(folder),
        "meshes": _meshes(),
    }
    if solution := _representative(folder, "MS"):
        figures["ms-diagnostics"] = _multiscale(solution)
    if solution := _representative(folder, "RC"):
        figures["rc-decomposition"], figures["rc-corner"] = _corner(solution)
    for name, figure in figures.items():
        on_root(MPI.COMM_WORLD, partial(figure.savefig, folder / f"{name}.png", dpi=90))
    return [f"{name}.png" for name in figures]
