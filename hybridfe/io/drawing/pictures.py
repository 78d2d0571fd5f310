"""Pictures of a field on the whole domain: the options, the camera and the layers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pyvista

from hybridfe.io.drawing import flow, legend
from hybridfe.io.drawing.curves import draw_interval, label_of
from hybridfe.io.drawing.peaks import Extreme, Shown, extremes_of
from hybridfe.io.drawing.surfaces import Plane, Surfaces, kept, surfaces_of
from hybridfe.io.sampling import DERIVED, FIELDS, as_function, kernel_of, sample, whole_grid
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.drawing import scene
from hybridfe.mesh.drawing.sheet import ImagePath, require_image
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import on_root

type Field = str | Callable[[Any], Any]

# Two shares of the diameter. Unless a factor is given, the largest displacement is scaled to about
# the first. If it lies between the two, it is drawn as it is.
VISIBLE = (0.1, 0.5)
# The normal of the default cut through a solid: a little askew, to avoid the planes of its cells.
CUT_NORMAL = (1, 0.2, 0)
# The camera's offsets to the side and upwards, from the unit normal of a cut.
ASKANCE = (0.45, 0.4)
# The distance from the cut, as a share of the diameter, within which a peak lies on it and is
# drawn.
ON_THE_CUT = 1e-3
# The number of contour lines on a plane solution.
CONTOURS = 14
# The share of the scale by which drawn values may pass a clipped end. More would bleed into the
# cells nearby.
OVERSHOOT = 0.05
# The share of the scale by which drawn values stay inside an end that is not clipped, so that
# rounding gets no other colour.
INSIDE = 1e-4
# The distance from a point, as a share of the diameter, beyond which a surface can hide it.
CLEARANCE = 0.01


@dataclass(frozen=True)
class Style:
    """The options of `Solution.plot`."""

    title: str | None
    label: str | None
    range: Any
    view: Any
    mesh_lines: bool
    cut: Any
    deform: bool | float
    streamlines: bool = False
    arrows: bool = False


def draw(result: Result, path: ImagePath, field: Field, style: Style) -> None:
    """Draw one of `FIELDS`, or a function of u. Rank 0 gathers it and draws. Collective."""
    space = result.function.space
    cells = space.cells
    label = label_of(field) if style.label is None else str(style.label)
    is_phase = isinstance(field, str) and field == "phase"
    field = as_function(space, field)
    if isinstance(field, str) and field not in FIELDS:
        raise InputError(f"unknown field {field!r}: use one of {', '.join(FIELDS)}, or a function")
    on_root(cells.comm, lambda: require_image(path))
    plane = _plane(cells, style.cut)
    wanted = _ends(style.range)
    direction = scene.direction_of(style.view, cells.dim)
    if not (isinstance(style.deform, Real) and np.isfinite(style.deform)):
        raise InputError(f"deform must be True, False or a factor, not {style.deform!r}")
    has_vector = space.layout.fields[space.layout.first_vector(cells.dim)].shape == (cells.dim,)
    if style.deform and not (has_vector and cells.dim > 1):
        raise InputError("deform needs a displacement: a vector solution in 2D or 3D")
    if style.arrows and not (has_vector and cells.dim > 1):
        raise InputError("arrows need a vector solution in 2D or 3D")
    if style.streamlines and not (has_vector and cells.dim == 2):
        raise InputError(
            "streamlines need a vector solution in 2D. For a solid, use arrows. To draw them over "
            "a pressure, plot that as a function of the whole solution, such as lambda w: w[2]"
        )
    field = "degree" if field == "marked" else field  # the picture of the degrees has them as dots
    name = field if isinstance(field, str) else DERIVED
    shown = Shown(result, name, None if isinstance(field, str) else kernel_of(result, name, field))

    derived = {} if isinstance(field, str) else {name: field}
    if cells.dim == 1:
        grid = whole_grid(cells.comm, sample(result, None, derived))
        on_root(cells.comm, lambda: draw_interval(grid, path, shown, style.title, label, wanted))
        return
    surfaces = surfaces_of(shown, derived, plane)
    extremes = None if name == "degree" or is_phase else extremes_of(shown)

    def save() -> None:
        assert surfaces is not None
        if plane is not None and np.ptp(np.sign((surfaces.skin.points - plane[0]) @ plane[1])) < 2:
            raise InputError("the plane of cut= does not pass through the solid")
        factor = _factor(cells, surfaces.skin["u"]) if style.deform is True else float(style.deform)
        picture = _Picture(cells, surfaces, plane, factor, name, style)
        if extremes is None:
            degrees = surfaces.faces[0][DERIVED]
            ends = (-np.pi, np.pi) if is_phase else (degrees.min(), degrees.max())
            least, most = (Extreme(None, None, None, end) for end in ends)
        else:
            least, most = extremes
        scale = legend.scale_for(least, most, wanted)._replace(is_cyclic=is_phase)
        notes = (
            []
            if extremes is None
            else legend.notes_on(least, most, scale, cells.diameter, result.report)
        )
        notes += [f"Displacement × {factor:g}"] * bool(factor)
        if any(np.isnan(face[DERIVED]).any() for face in surfaces.faces if face.n_cells):
            notes.append("The field is NaN where it is black")
        peak = picture.place_of(most)
        beyond = 0.0 if plane is None or most.x is None else (most.x - plane[0]) @ plane[1]
        if beyond > ON_THE_CUT * cells.diameter:
            notes[0] += ", in the half that is cut away"
            peak = None
        camera = picture.camera(direction, peak, most.infinite_at is None)
        (image,) = scene.rendered([(picture.layers(camera, scale), camera)])
        marker = None if peak is None else (peak, picture.shows(peak, camera.axes[2]))
        legend.draw_sheet(path, image, camera, scale, (style.title or "", label, notes), marker)

    on_root(cells.comm, save)


@dataclass(frozen=True)
class _Picture:
    """The surfaces of a field, as they are cut by a `plane` and moved by a `factor` times u."""

    cells: Cells
    surfaces: Surfaces
    plane: Plane | None
    factor: float
    name: str
    style: Style

    def _moved(self, mesh: Any) -> Any:
        """Return a copy of a mesh, displaced by the factor times u."""
        moved = mesh.copy()
        if self.factor and mesh.n_cells:
            moved.points = moved.points + self.factor * mesh["u"]
            moved.point_data.pop("Normals", None)
        return moved

    @cached_property
    def _faces(self) -> list[Any]:
        return [self._moved(face) for face in self.surfaces.faces if face.n_cells]

    def place_of(self, extreme: Extreme) -> np.ndarray | None:
        """Return the point of the picture that has an extreme's finite value, if it has one."""
        if extreme.x is None or extreme.u is None:
            return None
        x = extreme.x + self.factor * extreme.u if self.factor else extreme.x
        return np.pad(x, (0, 3 - len(x)))

    def shows(self, x: np.ndarray, towards: np.ndarray) -> bool:
        """Tell whether a point can be seen from a direction."""
        ray = x + np.outer([CLEARANCE, 4], self.cells.diameter * towards / np.linalg.norm(towards))
        return self.cells.dim == 2 or not any(len(f.ray_trace(*ray)[1]) for f in self._faces)

    def camera(
        self, direction: np.ndarray | None, peak: np.ndarray | None, is_largest: bool
    ) -> scene.Camera:
        """Return the camera. Without a direction, it looks at the cut, or else at the peak."""
        if direction is None and self.plane is not None:
            right, up, normal = scene.camera_for(np.eye(3), self.plane[1], legend.FRAME).axes
            direction = normal + ASKANCE[0] * right + ASKANCE[1] * up
        if direction is None:
            views = [scene.CORNER_VIEW * (x, y, z) for z, x, y in product([1, -1], repeat=3)]
            # Only the largest value is worth a view from below.
            good = (
                view
                for view in views[: 8 if is_largest else 4]
                if peak is None or self.shows(peak, view)
            )
            direction = next(good, views[0])
        x = np.vstack([self.surfaces.skin.points, *(face.points for face in self._faces)])
        return scene.camera_for(x, direction, legend.FRAME)

    def layers(self, camera: scene.Camera, scale: legend.Scale) -> list[scene.Layer]:
        """Return the coloured faces, and all lines and dots."""
        is_solid = self.cells.dim == 3
        margins = np.ptp(scale.ends) * np.where(scale.clipped, OVERSHOOT, -INSIDE)
        colours: dict[str, Any] = legend.COLOURS | {
            "cmap": scale.colour_map,
            "interpolate_before_map": not scale.is_cyclic,  # a phase jumps, but its colour does not
            "scalars": DERIVED,
            "clim": list(map(float, scale.ends)),
        }
        colours |= scene.LIT if is_solid else {"lighting": False}
        layers = []
        for face in self._faces:
            face[DERIVED] = np.clip(face[DERIVED], *(scale.ends + margins * [-1, 1]))
            layers.append(scene.Layer(face, colours))
        skin = self.surfaces.skin
        outline = scene.creases(skin)
        if self.factor or self.plane is not None:  # the whole part, as it was
            layers.append(camera.lines(outline, 0.7, color="darkgrey"))
        layers.append(camera.lines(self._moved(kept(outline, self.plane)), 1))
        if self.style.mesh_lines:
            layers.append(camera.lines(self._moved(kept(scene.rims(skin), self.plane)), 0.6))
        face = self._faces[0]
        if not is_solid and self.name == "u" and face["u"].ndim == 1:
            lines = face.contour(CONTOURS, DERIVED)
            layers.append(camera.lines(lines, 1, color="white", opacity=0.45))
        if self.style.streamlines:
            layers.append(camera.lines(flow.streamlines(face), 0.8, color="white", opacity=0.8))
        if self.style.arrows:  # in a solid, the last face is the cut
            arrows = flow.arrows(self._faces[-1], self.cells.diameter, camera.axes[2])
            layers.append(camera.lines(arrows, 1, color="white"))
        if not is_solid and self.name == "degree":
            dots = pyvista.PolyData(face.points[face["marked"] > 0])
            layers.append(camera.lines(dots, 9, color="red", render_points_as_spheres=True))
        return layers


def _ends(given: Any) -> tuple[float | None, float | None]:
    """Return the ends of the scale that a user's `range` fixes."""
    try:
        low, high = (None, None) if given is None else (e if e is None else float(e) for e in given)
    except (TypeError, ValueError):
        low = high = np.nan
    ends = [end for end in (low, high) if end is not None]
    if not (np.isfinite(ends).all() and (np.diff(ends) > 0).all()):
        raise InputError(f"range must be (low, high), of which one may be None; not {given!r}")
    return low, high


def _plane(cells: Cells, cut: Any) -> Plane | None:
    """Return the plane that a user's `cut` names, if the picture has one."""
    if isinstance(cut, Real | np.bool_) or cut is None:
        centre = (cells.low + cells.high) / 2
        return np.array([centre, CUT_NORMAL]) if cut and cells.dim == 3 else None
    try:
        plane = np.array(cut, dtype=float)
    except (TypeError, ValueError):
        plane = np.zeros(0)
    if cells.dim < 3 or plane.shape != (2, 3) or not (np.isfinite(plane).all() and plane[1].any()):
        raise InputError("cut must be True, False or, for a solid, a plane as (point, normal)")
    return plane


def _factor(cells: Cells, displacements: np.ndarray) -> float:
    """Return a round factor that makes the displacements visible, or 1 if they are already."""
    share = np.linalg.norm(displacements, axis=1).max() / cells.diameter
    return (
        1.0 if not share or VISIBLE[0] < share < VISIBLE[1] else float(f"{VISIBLE[0] / share:.0e}")
    )
