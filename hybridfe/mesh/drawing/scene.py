"""Cameras in parallel projection, and what PyVista sees through them. All text is Matplotlib's."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyvista

from hybridfe.runtime.errors import InputError

# A scene is drawn with this many times the pixels along each axis, which smooths its edges.
OVERSAMPLING = 2
# The part fills this share of its frame.
FILL = 0.94
# Lines float this share of the frame in front of their surface, which would hide half of them.
FLOAT = 2e-3
# A solid is seen from a corner. This one keeps the edges of a cube from covering each other.
CORNER_VIEW = np.array([1.0, -1.4, 0.9])
# PyVista's settings for a lit, matt surface.
LIT: dict[str, Any] = {"lighting": True, "ambient": 0.45, "diffuse": 0.6, "specular": 0.0}
# Faces that meet at more than this angle, in degrees, get a line.
CREASE_ANGLE = 25
# Points of two patches are one if they lie within this share of the diameter.
SAME_POINT = 1e-7


class Layer(NamedTuple):
    """A PyVista mesh, and the arguments of `add_mesh` for it."""

    mesh: Any
    style: dict[str, Any]


@dataclass(frozen=True)
class Camera:
    """A camera in parallel projection, as `camera_for` aims it.

    Attributes:
        axes: The unit vectors to the right, upwards, and towards the viewer.
        pixels: The frame's width and height.
        unit: The length that one pixel spans.
    """

    axes: np.ndarray
    centre: np.ndarray
    pixels: tuple[int, int]
    unit: float

    def pixel_of(self, x: np.ndarray) -> np.ndarray:
        """Return where points appear, from the frame's lower left corner."""
        return np.asarray(
            (x - self.centre) @ self.axes[:2].T / self.unit + np.divide(self.pixels, 2)
        )

    def lines(self, mesh: Any, width: float, **style: Any) -> Layer:
        """Return a layer of lines or points that lie on a surface."""
        lifted = mesh.copy()
        lifted.points = mesh.points + FLOAT * self.unit * self.pixels[1] * self.axes[2]
        sizes = dict.fromkeys(["line_width", "point_size"], OVERSAMPLING * width)
        return Layer(lifted, {"color": "black", "lighting": False} | sizes | style)

    def settings(self) -> dict[str, Any]:
        """Return the camera as `render.py` takes it."""
        eye = self.centre + 4 * self.unit * max(self.pixels) * self.axes[2]
        return {
            "pixels": [OVERSAMPLING * count for count in self.pixels],
            "position": [eye.tolist(), self.centre.tolist(), self.axes[1].tolist()],
            "scale": self.unit * self.pixels[1] / 2,
        }


def direction_of(view: Any, dim: int) -> np.ndarray | None:
    """Return the direction from the part to the viewer that a user's `view` names, if any."""
    if view is None:
        return np.eye(3)[2] if dim < 3 else None
    named = {
        sign + axis: -row if sign == "-" else row
        for sign in ("", "+", "-")
        for axis, row in zip("xyz", np.eye(3), strict=True)
    }
    try:
        direction = named[view] if isinstance(view, str) else np.array(view, dtype=float)
    except (KeyError, TypeError, ValueError):
        direction = np.zeros(0)
    if dim < 3 or direction.shape != (3,) or not (np.isfinite(direction).all() and direction.any()):
        raise InputError(
            "view is for a solid: the side from which it is seen, such as '-y' or (1, 1, 0.5); "
            f"not {view!r}"
        )
    return direction


def camera_for(x: np.ndarray, direction: np.ndarray, pixels: tuple[int, int]) -> Camera:
    """Return a camera that frames some points from a direction, with z upwards if it can be."""
    towards = direction / np.linalg.norm(direction)
    right = np.cross((0, 0, 1) if towards[:2].any() else (0, 1, 0), towards)
    right /= np.linalg.norm(right)
    axes = np.array([right, np.cross(towards, right), towards])
    seen = x @ axes.T
    centre = (seen.min(axis=0) + seen.max(axis=0)) / 2 @ axes
    return Camera(axes, centre, pixels, float((np.ptp(seen[:, :2], axis=0) / pixels).max() / FILL))


def surface_of(x: np.ndarray, normals: np.ndarray, simplices: np.ndarray) -> Any:
    """Return the triangles of some patches, (patches, points, 3), lit by their true normals."""
    triangles = (simplices + x.shape[1] * np.arange(len(x))[:, None, None]).reshape(-1, 3)
    x, normals = x.reshape(-1, 3), normals.reshape(-1, 3)
    sides = x[triangles[:, 1:]] - x[triangles[:, :1]]
    inverted = (np.cross(sides[:, 0], sides[:, 1]) * normals[triangles[:, 0]]).sum(axis=1) < 0
    triangles[inverted] = triangles[inverted, ::-1]
    surface = pyvista.PolyData.from_regular_faces(x, triangles)
    surface.point_data.active_normals = normals
    return surface


def creases(surface: Any) -> Any:
    """Return the lines along which a surface of separate patches ends, or bends sharply."""
    joined = surface.clean(tolerance=SAME_POINT, absolute=False)
    return joined.extract_feature_edges(CREASE_ANGLE, manifold_edges=False)


def rims(surface: Any) -> Any:
    """Return the outline of each of a surface's separate patches."""
    patches = surface.regular_faces
    sides = np.sort(patches[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    keys, counts = np.unique(sides @ [surface.n_points, 1], return_counts=True)
    ends = np.column_stack(np.divmod(keys[counts == 1], surface.n_points))
    lines = pyvista.PolyData(
        surface.points, lines=np.pad(ends, ((0, 0), (1, 0)), constant_values=2)
    )
    lines.point_data.update(surface.point_data)
    return lines


def rendered(shots: list[tuple[list[Layer], Camera]]) -> list[np.ndarray]:
    """Return the pixels of some layers through each camera, with the top row first."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scene = []
        for number, (layers, camera) in enumerate(shots):
            entries: list[dict[str, Any]] = []
            for mesh, style in (layer for layer in layers if layer.mesh.n_cells):
                entries.append({"file": f"{number}-{len(entries)}.vtp", "style": style})
                mesh.save(folder / entries[-1]["file"])
            scene.append({"layers": entries, "camera": camera.settings()})
        (folder / "scene.json").write_text(json.dumps(scene))
        command = [sys.executable, "-P", str(Path(__file__).with_name("render.py")), name]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(
                "PyVista could not draw. Without a screen it needs a software renderer: "
                "Debian's libosmesa6, or conda-forge's mesa-llvmpipe.\n" + done.stderr
            )
        with np.load(folder / "pixels.npz") as found:
            return list(found.values())
