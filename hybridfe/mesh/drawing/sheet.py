"""Matplotlib figures that are saved to an image file, or shown in a notebook."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hybridfe.runtime.errors import InputError
from hybridfe.runtime.files import replacing

type ImagePath = str | PathLike[str] | None

DPI = 100


def _in_notebook() -> bool:
    """Tell whether this runs in a Jupyter kernel, which has always imported IPython."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def require_image(path: ImagePath) -> None:
    """Refuse a path that no picture can go to."""
    if path is None and not _in_notebook():
        raise InputError("outside a notebook, a picture needs a path, such as 'part.png'")
    if path is not None and Path(path).suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise InputError(f"{path} must end in .png or .jpg")


@contextmanager
def sheet(path: ImagePath, pixels: tuple[int, int], dpi: int = DPI) -> Iterator[Any]:
    """Yield an empty figure. Then save it if there is a path, and show it if in a notebook."""
    import matplotlib
    from matplotlib.figure import Figure

    # Users' text stays text, and their own settings must not move or crop the parts of a sheet.
    settings: Any = {"text.parse_math": False, "text.usetex": False, "savefig.bbox": None}
    with matplotlib.rc_context(settings):
        figure = Figure(figsize=(pixels[0] / dpi, pixels[1] / dpi), dpi=dpi)
        yield figure
        if path is not None:
            with replacing(Path(path)) as temporary:
                figure.savefig(temporary, dpi=dpi)
        if _in_notebook():
            figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
            display = sys.modules["IPython"].display
            display.display(display.Image(image.getvalue()))


def frame(figure: Any, image: np.ndarray, corner: tuple[int, int], pixels: tuple[int, int]) -> Any:
    """Put an image on a figure, and return axes on it whose unit is a pixel."""
    axes = figure.add_axes(np.divide([*corner, *pixels], np.tile(figure.bbox.size, 2)))
    axes.imshow(image, extent=(0, pixels[0], 0, pixels[1]))
    axes.set_axis_off()
    axes.autoscale(False)
    return axes


def add_triad(axes: Any, directions: np.ndarray, origin: tuple[int, int], length: int = 24) -> None:
    """Draw the directions of x, y and z, as a camera with these `directions` sees them."""
    for name, way in zip("xyz", directions[:2].T, strict=True):
        if np.linalg.norm(way) > 0.2:  # a shorter one points at the viewer
            axes.plot(*np.transpose([origin, origin + length * way]), "k", lw=1, clip_on=False)
            tip = origin + length * way + 8 * way / np.linalg.norm(way)
            axes.text(*tip, name, ha="center", va="center", fontsize=9)
