"""A mesh with named groups of cells and facets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from os import PathLike
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike

from hybridfe.mesh.cells import cells_of
from hybridfe.mesh.drawing.faces import draw_faces, holding_tags, nearest_tags
from hybridfe.mesh.locate import as_points
from hybridfe.mesh.periodic import Periodic
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import HOST

type Group = str | int | Sequence[str | int]

# For a mesh from a file, this rank's facets that the file links periodically.
PERIODIC_FACETS: WeakKeyDictionary[dmesh.Mesh, np.ndarray] = WeakKeyDictionary()


class OverlappingTags(dmesh.MeshTags):
    """Tags that know which of them are `partial`: others have taken some of their entities."""

    def __init__(self, tags: dmesh.MeshTags, partial: set[int]) -> None:
        super().__init__(tags._cpp_object)
        self.partial = partial


class _GroupMeasure(ufl.Measure):
    """A measure on the tags that tell all overlaps apart. Called with a tag, it takes its group."""

    members: dict[int, tuple[int, ...]]

    def __call__(self, *details: Any, **named: Any) -> Any:
        plain = super().__call__(*details, **named)
        if plain.subdomain_data() is not self.subdomain_data():
            return plain
        return _GroupMeasure.of(plain, self.members)

    @classmethod
    def of(cls, plain: ufl.Measure, members: dict[int, tuple[int, ...]]) -> Self:
        ids = plain.subdomain_id()
        if not isinstance(ids, str):
            atoms = {a for tag in np.ravel(ids).tolist() for a in members.get(tag, [tag])}
            ids = tuple(sorted(atoms)) if len(atoms) != 1 else atoms.pop()
        details = plain.ufl_domain(), ids, plain.metadata(), plain.subdomain_data()
        measure = cls(plain.integral_type(), *details)
        measure.members = members
        return measure


@dataclass(frozen=True)
class Domain:
    """What `read_mesh` returns. A group is a name, a tag, or a list of them.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags, facet_tags: One tag for each tagged entity. An entity that is in several groups
            has the tag of the smallest here, and is in all of them for the methods below.
        cell_names, facet_names: The tag of each name.
        periodic: A `Periodic` condition for each periodic link of a gmsh mesh.
    """

    mesh: dmesh.Mesh
    cell_tags: dmesh.MeshTags
    facet_tags: dmesh.MeshTags
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    # For cells and facets: tags that tell all overlaps apart, and those that make up each group.
    _atoms: tuple[dmesh.MeshTags, dmesh.MeshTags] = field(repr=False)
    _members: tuple[dict[int, tuple[int, ...]], dict[int, tuple[int, ...]]] = field(repr=False)
    periodic: list[Periodic] = field(default_factory=list, repr=False)

    def _ids(self, group: Group, facets: bool) -> tuple[int, ...]:
        """The tags that make up a group."""
        names = self.facet_names if facets else self.cell_names
        members = self._members[facets]
        listed: Any = [group] if isinstance(group, str | Integral) else group
        found: set[int] = set()
        for one in listed:
            tag: Any = names.get(one) if isinstance(one, str) else one
            if tag not in members:
                raise InputError(self._no_such(one, facets))
            found.update(members[tag])
        return tuple(sorted(found))

    def _no_such(self, group: str | int, facets: bool) -> str:
        names = self.facet_names if facets else self.cell_names
        members = self._members[facets]
        known = [f"{name!r} ({tag})" for name, tag in names.items() if tag in members]
        known += [str(tag) for tag in members if tag not in names.values()]
        kind, other = ("facet", "cell") if facets else ("cell", "facet")
        text = f"the mesh has no {kind} group {group!r}; it has {', '.join(known) or 'none'}"
        if group in (self.cell_names if facets else self.facet_names):
            return f"{text}; {group!r} is a group of {other}s"
        return text

    def _measure(self, kind: str, group: Group | None) -> ufl.Measure:
        facets = kind != "dx"
        measure = ufl.Measure(kind, domain=self.mesh, subdomain_data=self._atoms[facets])
        if group is not None:
            measure = measure(self._ids(group, facets))
        return _GroupMeasure.of(measure, self._members[facets])

    def dx(self, group: Group | None = None) -> ufl.Measure:
        """The measure of a group of cells, or of all."""
        return self._measure("dx", group)

    def ds(self, group: Group | None = None) -> ufl.Measure:
        """The measure of a group of boundary facets, or of all."""
        return self._measure("ds", group)

    def dS(self, group: Group | None = None) -> ufl.Measure:
        """The measure of a group of interior facets, or of all."""
        return self._measure("dS", group)

    def _entities(self, group: Group, facets: bool) -> np.ndarray:
        atoms = self._atoms[facets]
        return np.asarray(atoms.indices[np.isin(atoms.values, self._ids(group, facets))])

    def cells(self, group: Group) -> np.ndarray:
        """This rank's cells of a group."""
        return self._entities(group, False)

    def facets(self, group: Group | None = None) -> np.ndarray:
        """This rank's facets of a group, or of the whole boundary."""
        if group is None:
            return dmesh.exterior_facet_indices(self.mesh.topology)
        return self._entities(group, True)

    def pick(self, *points: ArrayLike, cells: bool = False) -> list[int]:
        """Return the tag of the face that is nearest to each point; in 2D, that of the curve.

        The list serves as a group: `part.facets(part.pick((0, 0, 5)))`. Each face of a CAD file
        has a tag of its own. In other meshes, a face has that of its smallest group. Collective.

        Args:
            cells: Return the tag of the solid, or the group of cells, that holds each point.
        """
        own = cells_of(self.mesh, HOST)
        if not points or any(np.isscalar(point) for point in points):
            raise InputError("pick takes each point as a tuple: pick((0, 0, 5), (10, 0, 5))")
        x = np.vstack([as_points(own, point) for point in points])
        if cells:
            return holding_tags(own, self.cell_tags, x)
        return nearest_tags(own, self.facet_tags, x)

    def plot(
        self, path: str | PathLike[str] | None = None, *, view: str | ArrayLike | None = None
    ) -> None:
        """Draw the mesh, with the tag and the name of each face or curve. Collective.

        Args:
            path: A .png or .jpg file. In a notebook the picture also shows inline, and needs none.
            view: The side from which a solid is seen: an axis such as "-y", or a vector. By
                default, it is seen from two opposite corners.
        """
        draw_faces(cells_of(self.mesh, HOST), self.facet_tags, self.facet_names, path, view)
