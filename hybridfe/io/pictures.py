"""Pictures of a field on the whole domain. In 2D and 3D, PyVista draws them in a child process."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from hybridfe.errors import InputError
from hybridfe.io.archive import replacing
from hybridfe.io.curves import draw_interval, require_image
from hybridfe.io.sampling import DERIVED, FIELDS, Derived, sample, whole_grid
from hybridfe.mesh.cells import Cells
from hybridfe.parallel import on_root
from hybridfe.report import Result

# Unless a factor is given, the largest displacement is drawn as about the first of these shares of
# the diameter. If it lies between the two, it is drawn as it is.
VISIBLE = (0.1, 0.5)
# By default a solid is cut a little askew, so that the cut avoids the planes of its cells.
CUT_NORMAL = (1, 0.2, 0)


def draw(
    result: Result,
    path: Path,
    field: str | Callable[[Any], Any],
    title: str | None,
    cut: Any,
    deform: bool | float,
) -> None:
    """One of `FIELDS`, or a function of u. Rank 0 gathers it and draws. Collective."""
    space = result.function.space
    cells = space.cells
    derived: Derived = {}
    if not isinstance(field, str):
        derived = {DERIVED: field}
        field = DERIVED
    elif field not in FIELDS:
        raise InputError(f"unknown field {field!r}: use one of {', '.join(FIELDS)}, or a function")
    require_image(path)
    plane = _plane(cells, cut)
    if not (isinstance(deform, Real) and np.isfinite(deform)):
        raise InputError(f"deform must be True, False or a factor, not {deform!r}")
    if deform and not (space.shape == (cells.dim,) and cells.dim > 1):
        raise InputError("deform needs a displacement: a vector solution in 2D or 3D")
    name = "degree" if field == "marked" else field  # the picture of the degrees has them as dots
    grid = whole_grid(cells.comm, sample(result, None, derived))

    def save() -> None:
        if cells.dim == 1:
            return draw_interval(grid, path, name, title)
        if plane and np.ptp(np.sign((grid.points - plane[0]) @ plane[1])) < 2:
            raise InputError("the plane of cut= does not pass through the solid")
        factor = _factor(cells, grid["u"]) if deform is True else float(deform)
        view = {"field": name, "title": title or "", "plane": plane, "factor": factor}
        _draw_field(grid, path, view | {"facing": np.ndim(cut) > 0})

    on_root(cells.comm, save)


def _plane(cells: Cells, cut: Any) -> list[list[float]] | None:
    """A point and the normal, if the picture has a cut."""
    if np.isscalar(cut) or cut is None:
        centre = (cells.low + cells.high) / 2
        return [centre.tolist(), list(CUT_NORMAL)] if cut and cells.dim == 3 else None
    try:
        plane = np.array(cut, dtype=float)
    except (TypeError, ValueError):
        plane = np.zeros(0)
    if cells.dim < 3 or plane.shape != (2, 3) or not (np.isfinite(plane).all() and plane[1].any()):
        raise InputError("cut must be True, False or, for a solid, a plane as (point, normal)")
    return list(plane.tolist())


def _factor(cells: Cells, displacements: np.ndarray) -> float:
    share = np.linalg.norm(displacements, axis=1).max() / cells.diameter
    return (
        1.0 if not share or VISIBLE[0] < share < VISIBLE[1] else float(f"{VISIBLE[0] / share:.0e}")
    )


def _draw_field(grid: Any, path: Path, view: dict[str, Any]) -> None:
    with tempfile.TemporaryDirectory() as folder, replacing(path) as temporary:
        temporary.touch()
        source = Path(folder, "grid.vtu")
        grid.save(source)
        arguments = [Path(__file__).with_name("render.py"), source, temporary, json.dumps(view)]
        command = [sys.executable, "-P", *map(str, arguments)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(
                "PyVista could not draw. Without a screen it needs OSMesa (libosmesa6).\n"
                + done.stderr
            )
