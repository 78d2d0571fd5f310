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
    """Mesh tags of overlapping groups. A tag is `partial` if it has lost entities to another."""

    def __init__(self, tags: dmesh.MeshTags, partial: set[int]) -> None:
        super().__init__(tags._cpp_object)
        self.partial = partial


class _GroupMeasure(ufl.Measure):
    """A UFL measure for overlapping groups: called with a tag, it covers that whole group.

    Its subdomain data give each distinct overlap of groups a tag of its own, an *atom*. `members`
    lists the atoms of each group.
    """

    members: dict[int, tuple[int, ...]]

    def __call__(self, *details: Any, **named: Any) -> Any:
        plain = super().__call__(*details, **named)
        if plain.subdomain_data() is not self.subdomain_data():
            return plain
        return _GroupMeasure.of(plain, self.members)

    @classmethod
    def of(cls, plain: ufl.Measure, members: dict[int, tuple[int, ...]]) -> Self:
        """Return a plain measure as a group measure, with each tag replaced by its atoms."""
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
    """A mesh with named groups of cells and facets, as `read_mesh` returns it.

    The methods take a *group*: a name, a tag, or a list of names and tags. An entity that is in
    several groups has the tag of the smallest in `cell_tags` or `facet_tags`, but the methods find
    it in all of its groups.

    Attributes:
        mesh: The DOLFINx mesh.
        cell_tags: One tag for each tagged cell.
        facet_tags: One tag for each tagged facet.
        cell_names: The tag of each named group of cells.
        facet_names: The tag of each named group of facets.
        periodic: A `Periodic` condition for each periodic link of a gmsh mesh.

    Example:
        >>> from pathlib import Path
        >>> import hybridfe as hf
        >>> _ = Path("plate.geo").write_text('''
        ... SetFactory("OpenCASCADE");
        ... Rectangle(1) = {0, 0, 0, 2, 1};
        ... Physical Surface("steel", 1) = {1};
        ... Physical Curve("left", 7) = {4};
        ... Physical Curve("right", 8) = {2};
        ... ''')
        >>> plate = hf.read_mesh("plate.geo")
        >>> plate.facet_names
        {'left': 7, 'right': 8}
        >>> plate.pick((2, 0.5))
        [8]
        >>> clamped = hf.Dirichlet(0.0, plate.facets("left"))
        >>> loaded = plate.ds("right")
    """

    mesh: dmesh.Mesh
    cell_tags: dmesh.MeshTags
    facet_tags: dmesh.MeshTags
    cell_names: dict[str, int]
    facet_names: dict[str, int]
    # For cells and for facets: a tag for each distinct overlap, and the overlaps of each group.
    _atoms: tuple[dmesh.MeshTags, dmesh.MeshTags] = field(repr=False)
    _members: tuple[dict[int, tuple[int, ...]], dict[int, tuple[int, ...]]] = field(repr=False)
    periodic: list[Periodic] = field(default_factory=list, repr=False)

    def _ids(self, group: Group, facets: bool) -> tuple[int, ...]:
        """Return the atoms that make up a group of cells or of facets."""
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
        """Return the message for an unknown group, which lists the groups that the mesh has."""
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
        """Return the UFL measure of a group of cells.

        Args:
            group: A name, a tag, or a list of them; None for all cells.

        Raises:
            InputError: If the mesh has no such group of cells.
        """
        return self._measure("dx", group)

    def ds(self, group: Group | None = None) -> ufl.Measure:
        """Return the UFL measure of a group of boundary facets.

        Args:
            group: A name, a tag, or a list of them; None for the whole boundary.

        Raises:
            InputError: If the mesh has no such group of facets.
        """
        return self._measure("ds", group)

    def dS(self, group: Group | None = None) -> ufl.Measure:
        """Return the UFL measure of a group of interior facets.

        Args:
            group: A name, a tag, or a list of them; None for all interior facets.

        Raises:
            InputError: If the mesh has no such group of facets.
        """
        return self._measure("dS", group)

    def _entities(self, group: Group, facets: bool) -> np.ndarray:
        atoms = self._atoms[facets]
        return np.asarray(atoms.indices[np.isin(atoms.values, self._ids(group, facets))])

    def cells(self, group: Group) -> np.ndarray:
        """Return the indices of this rank's cells in a group.

        Args:
            group: A name, a tag, or a list of them.

        Raises:
            InputError: If the mesh has no such group of cells.
        """
        return self._entities(group, False)

    def facets(self, group: Group | None = None) -> np.ndarray:
        """Return the indices of this rank's facets in a group.

        Args:
            group: A name, a tag, or a list of them; None for the whole boundary.

        Raises:
            InputError: If the mesh has no such group of facets.
        """
        if group is None:
            return dmesh.exterior_facet_indices(self.mesh.topology)
        return self._entities(group, True)

    def pick(self, *points: ArrayLike, cells: bool = False) -> list[int]:
        """Return the tag of the face that is nearest to each point; in 2D, that of the curve.

        The list serves as a group: `part.facets(part.pick((0, 0, 5)))`. Each face of a CAD file
        has a tag of its own. In other meshes, a face has that of its smallest group. Collective.

        Args:
            *points: The points, each as a tuple of coordinates.
            cells: Whether to pick the solid, or the group of cells, that holds each point instead.

        Returns:
            One tag for each point, the same on every rank.

        Raises:
            InputError: If a point is malformed, or if the mesh is 1D or has no tagged facets. With
                `cells`, if a point is malformed or lies in no tagged cell.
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

        Raises:
            InputError: If the mesh is 1D, the view is invalid, or the path is missing outside a
                notebook, has another suffix or cannot be written.
        """
        draw_faces(cells_of(self.mesh, HOST), self.facet_tags, self.facet_names, path, view)
