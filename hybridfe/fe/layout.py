"""Where the solution is smooth and where it is not, read from the mesh and the form alone."""

from dataclasses import dataclass
from fractions import Fraction

import basix
import numpy as np

from hybridfe.fe import coefficients as co
from hybridfe.fe.corners import Corner, find_corners
from hybridfe.fe.locate import cells_near
from hybridfe.fe.outline import Outline
from hybridfe.fe.regions import MAX_REGIONS, connected_regions, mix, region_boxes, signature
from hybridfe.fe.roughness import kinks
from hybridfe.fe.rules import facet_vertices, sample_rule
from hybridfe.fe.setting import Setting
from hybridfe.parallel import anywhere, gathered, to_numpy

MAX_POINTS = 16  # more infinite data than this are no isolated points
MAX_SLOT_REGIONS = 12


@dataclass
class Spot:
    """A point load or another singular point, with the regions that touch it.

    `exponent` is the power of r that infinite data force on the solution, if they follow one.
    """

    x: np.ndarray
    tensors: dict[int, np.ndarray]
    loaded: bool
    exponent: float | None


class Layout:
    """The regions (stored in the setting's cells), corners and spots of a problem."""

    def __init__(self, setting: Setting) -> None:
        self.setting, cells = setting, setting.cells
        self._fixed = setting.boundary.ruling >= 0
        clashes = setting.data.clashes[setting.space.dofs]
        self._walls, labels = self._find_walls()
        self.corners: list[Corner] = []
        if cells.dim == 2:
            rough = self._rough_vertices(clashes)
            self.corners = find_corners(cells, labels, self._fixed, rough, setting.tensors_at)
            if self._split_at_tips() | self._split_at_slots():
                self.corners = find_corners(cells, labels, self._fixed, rough, setting.tensors_at)
        self.boxes = region_boxes(cells, self.region_count)
        self.spots = [self._spot(x, True) for x in setting.load_points]
        known = [spot.x for spot in self.spots] + [c.x for c in self.corners if c.strong]
        for x in [*self._infinite_data(), *self._reentrant_vertices()]:
            if not any((x == other).all() for other in known):
                known.append(x)
                self.spots.append(self._spot(x, False))
        self.finite_energy = not (
            anywhere(cells.comm, clashes.any()) or (len(setting.load_points) and cells.dim > 1)
        )

    def _find_walls(self) -> tuple[np.ndarray, np.ndarray]:
        """Set the regions. Returns the interior walls, and a label for the kind of every wall."""
        setting, cells = self.setting, self.setting.cells
        volume = [term for term in setting.sources if not term.on_facets]
        sides = [term for term in setting.sources if term.on_facets]
        lines = self._fixed.any(axis=2) & ~cells.exterior
        for term in sides:
            lines |= (term.where != 0) & term.interior
        plain = np.zeros(cells.count, dtype=np.int64)
        for with_data in (True, False):
            parts = ((term.where, term.program if with_data else None) for term in volume)
            walls = lines | cells.differs_across(signature(cells, parts, plain))
            cells.regions, self.region_count = connected_regions(cells, walls)
            if self.region_count <= MAX_REGIONS:
                break
        else:
            walls, cells.regions, self.region_count = np.zeros_like(walls), plain, 1
        labels = signature(cells, setting.facet_data(), cells.exterior.astype(np.int64))
        return walls, np.where(walls | cells.exterior, 1 + labels, 0)

    def _rough_vertices(self, clashes: np.ndarray) -> np.ndarray:
        """For each (cell, vertex): whether the Dirichlet data jump; whether their slope does."""
        setting, cells = self.setting, self.setting.cells
        nodes = clashes.reshape(cells.count, setting.space.element.dim, setting.components)
        ruling = setting.boundary.ruling
        varying = [
            (condition.evaluate, (ruling == index).any(axis=2))
            for index, condition in enumerate(setting.boundary.conditions)
            if not isinstance(condition.value, np.ndarray) and cells.element.degree == 1
        ]
        return np.stack([nodes[:, : len(cells.corners)].any(axis=2), kinks(cells, varying)], axis=2)

    def _split_at_tips(self) -> bool:
        """Part the regions along cracks and lines that end inside, to make room for branch cuts."""
        cells = self.setting.cells
        tips = [(c.x, s) for c in self.corners for s in c.sectors if s.opening > 1.97 * np.pi]
        if not tips:
            return False
        sides = np.zeros(cells.count, dtype=np.int64)
        for x, sector in tips:
            angle = sector.start + sector.opening / 2
            above = (cells.centres - x) @ [-np.sin(angle), np.cos(angle)] > 1e-9 * cells.sizes
            sides = mix(sides, above & (cells.regions == sector.region))
        regions, count = connected_regions(cells, self._walls | cells.differs_across(sides))
        if count <= MAX_REGIONS:
            cells.regions, self.region_count = regions, count
        return count <= MAX_REGIONS

    def _split_at_slots(self) -> bool:
        """Part the two sides of each narrow gap: one smooth function cannot serve them both."""
        before = self.region_count
        while self.region_count < MAX_SLOT_REGIONS:
            outline = Outline(self.setting.cells)
            if not any(
                self._split_along(region, *line)
                for region in range(self.region_count)
                for line in outline.slots(region)[:8]
            ):
                break
        return self.region_count > before

    def _split_along(self, region: int, point: complex, normal: complex) -> bool:
        """Cut a region along a line, unless that leaves a piece too small to hold its tests."""
        cells = self.setting.cells
        ahead = ((cells.centres @ [1, 1j] - point) / normal).real > 1e-9 * cells.sizes
        inside = cells.regions == region
        walls = self._walls | cells.differs_across(2 * cells.regions + (ahead & inside))
        regions, count = connected_regions(cells, walls)
        sizes = cells.comm.allreduce(np.bincount(regions[inside], minlength=count))
        if not self.region_count < count <= MAX_SLOT_REGIONS or sizes[sizes > 0].min() < 6:
            return False
        cells.regions, self.region_count = regions, count
        return True

    def _spot(self, x: np.ndarray, loaded: bool) -> Spot:
        cells = self.setting.cells
        _, near, reference, depth = cells_near(cells, x[None])
        near, reference = near[depth > -1e-8], reference[depth > -1e-8]
        inside = reference + 1e-12 * (cells.reference_centre - reference)
        tensors = self.setting.tensors_at(cells.scattered(near, inside))
        local = dict(zip(cells.regions[near].tolist(), tensors, strict=True))
        merged = {region: t for part in cells.comm.allgather(local) for region, t in part.items()}
        exponent = None if loaded else self._forced_exponent(near, reference)
        return Spot(x, dict(sorted(merged.items())), loaded, exponent)

    def _forced_exponent(self, near: np.ndarray, reference: np.ndarray) -> float | None:
        """Read off how fast the data grow towards a point, along a ray in each cell at it."""
        setting, cells, samples = self.setting, self.setting.cells, []
        for share in 0.5 ** np.arange(22, 25):
            patch = cells.scattered(near, reference + share * (cells.reference_centre - reference))
            flux = co.flux_of(setting.sources, setting.reader(patch), setting.components)
            samples.append(gathered(cells.comm, to_numpy(flux[:, :, 0])))
        outer, inner = np.diff(samples, axis=0)  # differences cancel the smooth part
        with np.errstate(all="ignore"):
            powers = np.log2(outer / inner)
        # A source lies two derivatives from the solution, and a flux one.
        orders = np.array([2, *[1] * cells.dim])[:, None]
        exponents = (powers + orders)[(powers < -0.01) & (powers + orders > 1 - cells.dim / 2)]
        if not len(exponents):
            return None
        exponent = float(np.median(exponents))
        simple = float(Fraction(exponent).limit_denominator(200))
        return simple if abs(simple - exponent) < 5e-6 else exponent

    def _few(self, points: np.ndarray) -> np.ndarray:
        unique = np.unique(gathered(self.setting.comm, points), axis=0)
        return unique if len(unique) <= MAX_POINTS else unique[:0]

    def _infinite_data(self) -> np.ndarray:
        """The vertices at which the load has no finite value."""
        setting, cells = self.setting, self.setting.cells
        found = [np.zeros((0, cells.dim))]
        for patch in cells.patches(cells.all, sample_rule(cells.corners)):
            flux = co.flux_of(setting.sources, setting.reader(patch), setting.components)
            found.append(cells.vertex_x[patch.cells][~np.isfinite(to_numpy(flux.sum(dim=(1, 3))))])
        return self._few(np.concatenate(found) if setting.problem.linear else found[0])

    def _reentrant_vertices(self) -> np.ndarray:
        """The vertices of a 3D boundary at which three faces meet and the domain is concave."""
        cells = self.setting.cells
        if cells.dim != 3:
            return np.zeros((0, cells.dim))
        faces, ends = np.array(basix.topology(cells.type)[2]), facet_vertices(cells.type)
        # For each vertex, summed over its faces: n nᵀ, n, and the direction in which the face runs.
        moments = np.zeros((cells.vertex_halo.size, 5, 3))
        for patch in cells.patches_on(cells.exterior, lambda f: sample_rule(ends[f], f)):
            assert patch.normals is not None
            x = to_numpy(patch.x)[:, :, None]
            normals = np.broadcast_to(to_numpy(patch.normals)[:, :, None], x.shape)
            along = x.mean(axis=1, keepdims=True) - x
            along /= np.linalg.norm(along, axis=3, keepdims=True)
            parts = np.concatenate([normals.swapaxes(2, 3) * normals, normals, along], axis=2)
            np.add.at(moments, cells.vertices[patch.cells][:, faces[patch.rule.facet]], parts)
        total = cells.vertex_halo.sum(moments)[cells.vertices]
        spread = np.linalg.eigvalsh(total[..., :3, :])
        pointed = spread[..., 0] > 0.1 * spread[..., 2]
        # At a concave vertex the faces run out on the side that their normals point to.
        concave = (total[..., 3, :] * total[..., 4, :]).sum(axis=-1) > 0
        return self._few(cells.vertex_x[pointed & concave])
