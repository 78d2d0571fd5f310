"""Finding the faces of a part: by points near them, or in a picture that names each."""

from collections import defaultdict
from textwrap import fill
from typing import Any

import numpy as np
from dolfinx import mesh as dmesh

from hybridfe.mesh.cells import Cells
from hybridfe.mesh.drawing.patches import Patches
from hybridfe.mesh.drawing.sheet import ImagePath, add_triad, frame, require_image, sheet
from hybridfe.mesh.locate import locate
from hybridfe.runtime.errors import InputError, place, warn
from hybridfe.runtime.parallel import anywhere, gathered, on_root, smallest, to_numpy

# Two faces tie if their distances from a point differ by less than this share of the diameter.
TIE = 1e-7
# A point that is more than FAR diameters from the part is probably given in another unit.
FAR = 3.0
# The pixels of one view, and of the margins above and below it.
VIEW = (700, 620)
MARGIN = 50
# The tag of facets that have none.
UNTAGGED = np.iinfo(np.int32).min
# A face must show with a disc of this radius, in pixels, to get a label.
LEAST_RADIUS = 1.0
LABEL = {
    "ha": "center",
    "va": "center",
    "fontsize": 9,
    "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.85, "linewidth": 0},
}


def _tags_on(cells: Cells, tags: dmesh.MeshTags) -> np.ndarray:
    """Return the tag of each (cell, facet) pair. Collective."""
    if cells.dim == 1:
        raise InputError("a 1D mesh has no faces or curves: its ends are in facet_tags")
    found = np.full(cells.facet_halo.size, UNTAGGED, dtype=np.int64)
    found[tags.indices] = tags.values
    return np.asarray(cells.facet_halo.maximum(found)[cells.facets])


def nearest_tags(cells: Cells, tags: dmesh.MeshTags, points: np.ndarray) -> list[int]:
    """Return the tag of the tagged facet that is nearest to each point. Collective."""
    on_facets = _tags_on(cells, tags)
    if not anywhere(cells.comm, (on_facets != UNTAGGED).any()):
        raise InputError(
            "the mesh has no tagged facets to pick from: read a CAD file, or a .geo file with "
            "exact=True or with physical groups"
        )
    patches = Patches.on(cells, on_facets != UNTAGGED).among(slice(None))
    reference = patches.lattice()[0]
    x = cells.map(patches.owners, reference)[0]
    found = []
    for point in points:
        if np.linalg.norm(point - point.clip(cells.low, cells.high)) > FAR * cells.diameter:
            warn(
                f"the point {place(point)} is far from the part, which reaches from "
                f"{place(cells.low)} to {place(cells.high)}: are both in the same unit?"
            )
        distances = np.linalg.norm(x - point, axis=2)
        reach = smallest(cells.comm, distances) + cells.sizes[patches.owners] / patches.parts
        rows = np.flatnonzero(distances.min(axis=1) <= reach)
        near = patches.among(rows)
        least = _distances(near, reference[rows, distances[rows].argmin(axis=1)], point)
        tied = least <= smallest(cells.comm, least) + TIE * cells.diameter
        found.append(int(smallest(cells.comm, on_facets[near.owners, near.facets][tied])))
    return found


def holding_tags(cells: Cells, tags: dmesh.MeshTags, points: np.ndarray) -> list[int]:
    """Return the tag of the cell that holds each point. Collective."""
    held = locate(cells, points)
    known = dict(zip(tags.indices.tolist(), tags.values.tolist(), strict=True))
    own = [
        [row, known.get(cell, UNTAGGED)] for row, cell in zip(held.rows, held.cells, strict=True)
    ]
    found = [tag for _, tag in sorted(cells.comm.allreduce(own))]
    if UNTAGGED in found:
        raise InputError(f"the cell at {place(points[found.index(UNTAGGED)])} has no tag")
    return found


def _distances(patches: Patches, start: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the distance from a point to each patch, searching from the reference `start`."""

    def nearness(reference: np.ndarray) -> np.ndarray:
        return -np.linalg.norm(patches.cells.map(patches.owners, reference)[0] - point, axis=2)

    return -patches.climb(start, nearness)[1]


def draw_faces(
    cells: Cells, tags: dmesh.MeshTags, names: dict[str, int], path: ImagePath, view: Any
) -> None:
    """Draw a mesh with the tag and the names of each of its faces or curves. Collective."""
    from hybridfe.mesh.drawing.scene import direction_of  # PyVista takes a second to load

    on_root(cells.comm, lambda: require_image(path))
    direction = direction_of(view, cells.dim)
    on_facets = _tags_on(cells, tags)
    patches = Patches.on(cells, cells.exterior | (on_facets != UNTAGGED) | (cells.dim == 2))
    reference, simplices = patches.lattice()
    x, normals = (gathered(cells.comm, own) for own in points_and_normals(patches, reference))
    own = gathered(cells.comm, on_facets[patches.owners, patches.facets])
    labels = defaultdict(str, {tag: str(tag) for tag in np.unique(own[own != UNTAGGED]).tolist()})
    for name, tag in names.items():
        if tag in labels:
            labels[tag] += f" {name}"
    if cells.dim == 2:
        on_root(cells.comm, lambda: _draw_curves(path, x, own, labels))
    else:
        on_root(
            cells.comm, lambda: _draw_solid(path, (x, normals, simplices), own, labels, direction)
        )


def points_and_normals(patches: Patches, reference: np.ndarray) -> np.ndarray:
    """Return the positions of some points on each facet, and the outward normals there."""
    parts = [np.zeros((2, 0, *reference.shape[1:]))]
    for batch in patches.batches(reference):
        assert batch.normals is not None
        parts.append(np.array([to_numpy(batch.x), to_numpy(batch.normals.expand_as(batch.x))]))
    return np.concatenate(parts, axis=1)


def _colours(count: int) -> np.ndarray:
    """Return light colours whose hues follow the golden angle, so that neighbours differ."""
    from matplotlib.colors import hsv_to_rgb

    hues = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return np.asarray(hsv_to_rgb(np.column_stack([hues, 0 * hues + 0.5, 0 * hues + 0.92])))


def _draw_curves(path: ImagePath, x: np.ndarray, tags: np.ndarray, labels: dict[int, str]) -> None:
    """Draw the edges of a plane mesh, with a colour and a label for each tagged curve."""
    from matplotlib.collections import LineCollection

    with sheet(path, (900, 720)) as figure:
        axes = figure.subplots()
        axes.add_collection(LineCollection(list(x), colors="0.75", linewidths=0.5))
        for (tag, label), colour in zip(labels.items(), _colours(len(labels)), strict=True):
            own = x[tags == tag]
            axes.add_collection(LineCollection(list(own), colors=0.8 * colour, linewidths=3))
            points = own.reshape(-1, 2)
            axes.text(
                *points[np.linalg.norm(points - points.mean(0), axis=1).argmin()], label, LABEL
            )
        axes.autoscale()
        axes.set(aspect="equal", xlabel="x", ylabel="y")


def _draw_solid(
    path: ImagePath,
    patches: tuple[np.ndarray, ...],
    tags: np.ndarray,
    labels: dict[int, str],
    direction: np.ndarray | None,
) -> None:
    """Draw a solid from a direction, or else from two opposite corners."""
    from hybridfe.mesh.drawing import scene

    surface = scene.surface_of(*patches)
    numbers = np.searchsorted([*labels], tags, side="right").repeat(len(patches[2]))
    colours = np.vstack([[0.85] * 3, _colours(len(labels))])
    surface.cell_data["colour"] = (255 * colours).astype(np.uint8)[numbers]
    # A second picture has each face's number in the place of its colour.
    surface.cell_data["number"] = (255 - (numbers[:, None] >> [0, 8, 16] & 255)).astype(np.uint8)
    directions = [scene.CORNER_VIEW, -scene.CORNER_VIEW] if direction is None else [direction]
    cameras = [scene.camera_for(surface.points, each, VIEW) for each in directions]
    shots = []
    for camera in cameras:
        faces = scene.Layer(surface, {"scalars": "colour", "rgb": True} | scene.LIT)
        lines = camera.lines(scene.rims(surface), 0.5, color="dimgrey")
        shots.append(([faces, lines, camera.lines(scene.creases(surface), 1)], camera))
        plain = {"scalars": "number", "rgb": True, "lighting": False}
        shots.append(([scene.Layer(surface, plain)], camera))
    images = scene.rendered(shots)
    hidden = dict(enumerate(labels.values(), start=1))
    with sheet(path, (len(cameras) * VIEW[0], VIEW[1] + 2 * MARGIN)) as figure:
        for column, camera in enumerate(cameras):
            axes = frame(figure, images[2 * column], (column * VIEW[0], 2 * MARGIN), VIEW)
            add_triad(axes, camera.axes, (40, -10))
            step = scene.OVERSAMPLING
            seen = (255 - images[2 * column + 1][::-step, ::step].astype(int)) @ [1, 2**8, 2**16]
            for number, spot in _spots(seen, len(labels)).items():
                axes.text(*spot, [*labels.values()][number - 1], LABEL)
                hidden.pop(number, None)
        if hidden:
            text = fill(
                "Not in view: " + ", ".join(hidden.values()), 95 * len(cameras), max_lines=3
            )
            figure.text(0.02, 0.01, text, fontsize=9, va="bottom")


def _spots(seen: np.ndarray, count: int) -> dict[int, np.ndarray]:
    """Return the pixel that lies deepest in each face, from an image of the faces' numbers."""
    from scipy import ndimage

    spots = {}
    for number, box in enumerate(ndimage.find_objects(seen, count), start=1):
        if box is not None:
            depths = ndimage.distance_transform_edt(np.pad(seen[box] == number, 1))
            row, column = np.unravel_index(depths.argmax(), depths.shape)
            if depths.max() > LEAST_RADIUS:
                spots[number] = np.array([box[1].start + column, box[0].start + row])
    return spots
