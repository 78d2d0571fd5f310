"""`render.py GRID IMAGE VIEW` draws a 2D or 3D field of a VTK file, as some JSON describes.

It runs as a process of its own. The software renderer loads LLVM, and crashes any process that
later loads torch's Triton, which carries another LLVM.
"""

import json
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pyvista
from vtkmodules.vtkRenderingCore import vtkTextRenderer

# A stress is infinite at a singular edge. This share of the points may lie beyond a colour scale.
OUTLIERS = 0.01
# The window in pixels, and its colour bar.
WINDOW = [900, 720]
COLOUR_BAR = {
    "vertical": True,
    "position_x": 0.87,
    "position_y": 0.15,
    "height": 0.7,
    "width": 0.04,
    "fmt": "%.4g",
    "label_font_size": 16,
    "title_font_size": 18,
}
# VTK's own font drops all but Latin letters.
TITLE_FONT = str(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))
# A solid is lit, and its cut is seen this much from the side and from above.
LIGHTING = {"lighting": True, "ambient": 0.5, "diffuse": 0.6}
ASKANCE = (25, 20)
# A plane field gets contour lines. Half the window spans these shares of its height or its width,
# and it stands off centre, beside the colour bar.
CONTOURS = 14
CONTOUR_STYLE = {"color": "white", "opacity": 0.45, "line_width": 1}
VIEW_SHARES = (0.58, 0.52)
VIEW_CENTRE = (0.14, 0)


def _clipped(values: np.ndarray) -> np.ndarray:
    """Sizes without the outliers, which would bleed into the cells round them."""
    sizes = np.linalg.norm(values, axis=1) if values.ndim > 1 else values
    return np.clip(sizes, *np.nanquantile(sizes, [OUTLIERS, 1 - OUTLIERS]))


def render(
    source: str,
    image: str,
    field: str,
    title: str,
    plane: list[list[float]] | None,
    facing: bool,
    factor: float,
) -> None:
    """Cut along a `plane`, maybe `facing` it, and move the points by a `factor` times u."""
    # The other backend would typeset text between dollar signs, and split it at bars.
    pyvista.Text()  # loads the backends
    vtkTextRenderer.GetInstance().SetDefaultBackend(vtkTextRenderer.FreeType)
    grid = pyvista.read(source)
    if field == "value":  # a derived field
        grid[field] = _clipped(grid[field])
    solid = grid.celltypes[0] == pyvista.CellType.TETRA
    plotter = pyvista.Plotter(off_screen=True, window_size=WINDOW)
    if plane or factor:
        plotter.add_mesh(grid.outline(), color="grey")
    if plane:
        grid = grid.clip(origin=plane[0], normal=plane[1])  # the boundary alone shows only the data
    if factor:
        grid.points += factor * grid["u"]
        plotter.add_text(f"displacement × {factor:g}", position="lower_left", font_size=9)
    bar = {"title": f"{field}\n"} | COLOUR_BAR
    light = LIGHTING if solid else {"lighting": False}
    plotter.add_mesh(grid, scalars=field, cmap="viridis", scalar_bar_args=bar, **light)
    if plane and facing:
        upright = np.argmax(np.abs(plane[1])) != 2
        plotter.view_vector(plane[1], viewup=(0, 0, 1) if upright else (0, 1, 0))
        plotter.camera.Azimuth(ASKANCE[0])
        plotter.camera.Elevation(ASKANCE[1])
    if not solid:
        if field == "u" and grid["u"].ndim == 1 and (lines := grid.contour(CONTOURS, "u")).n_points:
            plotter.add_mesh(lines, **CONTOUR_STYLE)
        if field == "degree" and len(marked := grid.points[grid["marked"] > 0]):
            plotter.add_points(marked, color="red", point_size=9, render_points_as_spheres=True)
        plotter.view_xy()
        plotter.enable_parallel_projection()
        left, right, bottom, top = plotter.bounds[:4]
        plotter.camera.parallel_scale = max(np.multiply(VIEW_SHARES, (top - bottom, right - left)))
        plotter.camera.SetWindowCenter(*VIEW_CENTRE)
    if title:
        plotter.add_text(title, font_size=11, font_file=TITLE_FONT)
    plotter.screenshot(image)
    plotter.close()


if __name__ == "__main__":
    render(sys.argv[1], sys.argv[2], **json.loads(sys.argv[3]))
