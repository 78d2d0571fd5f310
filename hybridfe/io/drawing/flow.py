"""Streamlines and arrows of the vectors `u` on the surfaces of a picture, as meshes of lines."""

from typing import Any

import numpy as np
import pyvista
from matplotlib.figure import Figure

# Streamlines are traced on a grid with this many points along the longer side of the domain.
GRID_POINTS = 600
# Matplotlib's density of streamlines along that side, and the least along the other.
DENSITIES = (2.5, 0.8)
# The number of arrows along the diameter.
ARROWS = 32
# The length and the half-width of an arrow's head, as shares of the arrow's length.
HEAD = (0.3, 0.12)


def streamlines(face: Any) -> Any:
    """Return evenly spaced streamlines of a plane face."""
    low, high = np.reshape(face.bounds, (3, 2))[:2].T
    shares = (high - low) / (high - low).max()
    x, y = map(np.linspace, low, high, 2 + (GRID_POINTS * shares).astype(int))
    grid = pyvista.RectilinearGrid(x, y, face.points[:1, 2]).sample(face)
    is_outside = grid["vtkValidPointMask"] == 0
    u, v = (np.ma.array(own, mask=is_outside).reshape(len(y), -1) for own in grid["u"].T[:2])
    density = np.maximum(DENSITIES[0] * shares, DENSITIES[1])
    paths = Figure().subplots().streamplot(x, y, u, v, density=density).lines.get_segments()
    pairs = [np.zeros((0, 2, 2)), *(np.stack([own[:-1], own[1:]], axis=1) for own in paths)]
    return _segments(np.pad(np.concatenate(pairs), ((0, 0), (0, 0), (0, 1))))


def arrows(face: Any, diameter: float, towards: np.ndarray) -> Any:
    """Return evenly spaced arrows on a face, whose heads open across the direction `towards`."""
    spacing = diameter / ARROWS
    # Each box of a grid gets one arrow, at the point that is nearest to its centre.
    boxes, offsets = np.divmod((face.points - face.points.min(axis=0)) / spacing, 1)
    order = np.argsort(np.square(offsets - 0.5).sum(axis=1))
    chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
    vectors = np.nan_to_num(face["u"][chosen])
    vectors = vectors * spacing / (np.linalg.norm(vectors, axis=1).max() or 1)
    tips = face.points[chosen] + vectors
    across = HEAD[1] * np.cross(vectors, towards)
    tails = [tips - vectors, *(tips - HEAD[0] * vectors + side * across for side in (1, -1))]
    return _segments(np.concatenate([np.stack([tail, tips], axis=1) for tail in tails]))


def _segments(ends: np.ndarray) -> Any:
    """Return the mesh of some line segments, (segments, 2, 3)."""
    lines = np.column_stack([np.full(len(ends), 2), np.arange(2 * len(ends)).reshape(-1, 2)])
    return (
        pyvista.PolyData(ends.reshape(-1, 3), lines=lines.ravel())
        if len(ends)
        else pyvista.PolyData()
    )
