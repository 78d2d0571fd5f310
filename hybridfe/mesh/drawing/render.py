"""`render.py FOLDER` draws the scene that `scene.json` describes there, and saves its pixels.

It runs as a process of its own. The software renderer loads LLVM, and crashes any process that
later loads torch's Triton, which carries another LLVM.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista


def _pixels(folder: Path, layers: list[dict[str, Any]], camera: dict[str, Any]) -> np.ndarray:
    """Render some layers off screen through a camera, and return the image."""
    plotter = pyvista.Plotter(off_screen=True, window_size=camera["pixels"])
    plotter.disable_anti_aliasing()
    for layer in layers:
        actor = plotter.add_mesh(
            pyvista.read(folder / layer["file"]), show_scalar_bar=False, **layer["style"]
        )
        actor.prop.interpolation = "phong"  # by the normals that a mesh brings, if any
    plotter.enable_parallel_projection()
    plotter.camera_position = camera["position"]
    plotter.camera.parallel_scale = camera["scale"]
    plotter.reset_camera_clipping_range()
    pixels = np.asarray(plotter.screenshot(return_img=True))
    plotter.close()
    return pixels


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    shots = json.loads((folder / "scene.json").read_text())
    np.savez(folder / "pixels.npz", *(_pixels(folder, **shot) for shot in shots))
