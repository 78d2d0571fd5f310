"""Cleaning the arrays of a mesh on rank 0, and distributing them as a `Domain`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from hybridfe.mesh import compat
from hybridfe.mesh.cells import MISFITS
from hybridfe.mesh.domain import PERIODIC_FACETS, Domain, OverlappingTags
from hybridfe.mesh.inspection import OVERLAP
from hybridfe.mesh.periodic import Periodic
from hybridfe.mesh.readers.blocks import Block, facets_among, set_labels, vertex_count
from hybridfe.runtime.errors import InputError, place, warn
from hybridfe.runtime.parallel import together

# A file's extra coordinates may vary by this share of the mesh's extent, and still be dropped.
FLAT_ENOUGH = 1e-10


@dataclass
class RawMesh:
    """Nodes and cells in DOLFINx's order, as a file has them: with repeats and stray nodes.

    Attributes:
        x: The nodes, (nodes, coordinates).
        cells: The nodes of each cell as rows of `x`, (cells, nodes of a cell).
        groups: For cells and for facets, each tag's entities as rows of their vertices.
        names: For cells and for facets, the tag of each name.
        links: Periodic pairs of nodes, each (2, nodes).
        misfits: If the cells follow a true shape, how far each is from it: see `MISFITS`.
        remarks: The warnings to give to the user.
    """

    x: np.ndarray
    cells: np.ndarray
    cell: str
    degree: int = 1
    groups: tuple[dict[int, np.ndarray], dict[int, np.ndarray]] = field(
        default_factory=lambda: ({}, {})
    )
    names: tuple[dict[str, int], dict[str, int]] = field(default_factory=lambda: ({}, {}))
    links: list[np.ndarray] = field(default_factory=list)
    misfits: np.ndarray | None = None
    remarks: list[str] = field(default_factory=list)


def _facets(cell: str, cells: np.ndarray) -> np.ndarray:
    """Return the vertices of each facet of each cell, one facet to a row."""
    local = np.array(basix.topology(basix.CellType[cell])[-2])
    return cells[:, local].reshape(-1, local.shape[1])


class _Tagged(NamedTuple):
    """Entities in groups that may overlap. An *atom* is a set of groups, with a number of its own.

    Attributes:
        rows: The vertices of each tagged entity.
        atoms: The atom of each. An entity in just one group keeps that group's tag.
        members: The atoms that make up each group.
        tags: For each atom, the tag of its smallest group.
    """

    rows: np.ndarray
    atoms: np.ndarray
    members: dict[int, tuple[int, ...]]
    tags: dict[int, int]

    def emptied(self) -> "_Tagged":
        """Return a copy without entities, for the ranks that have not read the file."""
        return self._replace(rows=self.rows[:0], atoms=self.atoms[:0])


def _rows_in(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return, for each set of vertices, a row of the table with the same set, or −1."""
    labels = set_labels(np.vstack([table, rows]))
    position = np.full(labels.max() + 1, -1)
    position[labels[: len(table)]] = np.arange(len(table))
    return position[labels[len(table) :]]


def _overlaps(groups: dict[int, np.ndarray], table: np.ndarray) -> tuple[_Tagged, np.ndarray]:
    """Find the entities of some groups in a table of the vertices of all entities.

    Return the tagged entities, and a mask of the groups' rows that the table lacks.
    """
    if not groups:
        return _Tagged(table[:0], np.zeros(0, dtype=np.int32), {}, {}), np.zeros(0, dtype=bool)
    sizes = [len(rows) for rows in groups.values()]
    found = _rows_in(np.vstack([*groups.values()]), table)
    owners = np.repeat([*groups], sizes)
    entities, owners = np.unique(np.array([found, owners])[:, found >= 0], axis=1)
    tagged, starts, counts = np.unique(entities, return_index=True, return_counts=True)
    atoms = owners[starts]
    sets = {(tag,): tag for tag in np.unique(atoms[counts == 1]).tolist()}
    fresh = count(max(groups) + 1)
    for row in np.flatnonzero(counts > 1):
        own = tuple(owners[starts[row] : starts[row] + counts[row]].tolist())
        if own not in sets:
            sets[own] = next(fresh)
        atoms[row] = sets[own]
    members = defaultdict(list)
    for own, atom in sets.items():
        for tag in own:
            members[tag].append(atom)
    tags = {atom: min(own, key=lambda t: (len(groups[t]), t)) for own, atom in sets.items()}
    listed = {tag: tuple(members[tag]) for tag in sorted(members)}
    return _Tagged(table[tagged], atoms.astype(np.int32), listed, tags), found < 0


def _strays(raw: RawMesh, stray: np.ndarray) -> Iterator[str]:
    """Yield a warning for each facet group with `stray` rows, which are no facets of the mesh."""
    names = {tag: repr(name) for name, tag in raw.names[1].items()}
    for tag, rows in raw.groups[1].items():
        own, stray = np.split(stray, [len(rows)])
        if own.any():
            nodes = rows[own][0]
            where = f", as near {place(raw.x[nodes.max()])}" if nodes.max() >= 0 else ""
            yield (
                f"{own.sum()} of the {len(own)} elements of the group {names.get(tag, tag)} are "
                f"not facets of the mesh{where}, and are left out. Embed them (in gmsh, by Curve "
                "In Surface or Surface In Volume), or mesh the part that they bound"
            )


def _clean(raw: RawMesh) -> tuple[RawMesh, list[_Tagged]]:
    """Drop repeated cells, stray nodes and constant coordinates. Tag cells, facets and links."""
    topology = basix.topology(basix.CellType[raw.cell])
    dim = len(topology) - 1
    corners = len(topology[0])
    cells = raw.cells[np.sort(np.unique(set_labels(raw.cells[:, :corners]), return_index=True)[1])]
    used = np.unique(cells)
    x = raw.x[used]
    renumber = np.full(len(raw.x) + 1, -1)
    renumber[used] = np.arange(len(used))
    if not np.isfinite(x).all():
        raise InputError("the mesh has NaN or infinite coordinates")
    extent = np.ptp(x, axis=0)
    if (extent[dim:] > FLAT_ENOUGH * extent.max()).any():
        raise InputError(
            f"the mesh has {dim}D cells but is not flat along the first {dim} axes: surfaces and "
            "curves in space are not supported. For a solid, put the volume in a physical group "
            "and mesh it in 3D"
        )
    x = np.ascontiguousarray(x[:, :dim])
    cells = renumber[cells]
    facets = _facets(raw.cell, cells)
    require_manifold(raw.cell, x, cells)
    blocks = [Block(raw.cell, raw.degree, raw.cells)]
    linked = [facets_among(blocks, nodes)[0].rows for pair in raw.links for nodes in pair]
    kinds = zip(
        (*raw.groups, dict(enumerate(linked))),
        (cells[:, :corners], facets, facets),
        strict=True,
    )
    found = [_overlaps({t: renumber[r] for t, r in own.items()}, table) for own, table in kinds]
    remarks = [*raw.remarks, *_strays(raw, found[1][1])]
    cleaned = replace(raw, x=x, cells=cells, groups=({}, {}), links=[], remarks=remarks)
    return cleaned, [tagged for tagged, _ in found]


def require_manifold(cell: str, x: np.ndarray, cells: np.ndarray) -> None:
    """Refuse collapsed cells, vertices used as higher-order nodes, and facets of three cells.

    DOLFINx would fail on such a mesh, or abort.
    """
    corners = vertex_count(cell)
    facets = _facets(cell, cells)
    repeats = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    if repeats.any():
        raise InputError(
            f"the cell at {place(x[cells[repeats][0, 0]])} has a node twice: write collapsed "
            "cells as the wedges, pyramids or simplices that they are"
        )
    if np.isin(cells[:, corners:], cells[:, :corners]).any():
        raise InputError("a vertex of one cell is a further node of another: the mesh is damaged")
    labels = set_labels(facets)
    if len(crowded := facets[np.bincount(labels)[labels] > 2]):
        raise InputError(OVERLAP.format(place(x[crowded[0]].mean(axis=0))))


def distribute(comm: MPI.Comm, raw: RawMesh | None) -> Domain:
    """Build the domain of rank 0's mesh. Collective."""
    outline = None
    with together(comm):
        if raw is not None:
            raw, tagged = _clean(raw)
            empty = replace(raw, x=raw.x[:0], cells=raw.cells[:0])
            outline = empty, [each.emptied() for each in tagged]
    empty, untagged = comm.bcast(outline)
    if raw is None:
        raw = empty
        tagged = untagged
    for remark in raw.remarks:
        warn(remark)
    cell = basix.CellType[raw.cell]
    mesh = compat.create_mesh(comm, raw.cells.astype(np.int64), raw.x, cell, raw.degree)
    if raw.misfits is not None:
        MISFITS[mesh] = raw.misfits
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    cell_atoms, cell_tags = _mesh_tags(mesh, dim, tagged[0])
    facet_atoms, facet_tags = _mesh_tags(mesh, dim - 1, tagged[1])
    periodic = []
    if links := tagged[2].members:
        atoms = _mesh_tags(mesh, dim - 1, tagged[2])[0]
        PERIODIC_FACETS[mesh] = atoms.indices.copy()
        facets = {tag: atoms.indices[np.isin(atoms.values, own)] for tag, own in links.items()}
        periodic = [
            Periodic(facets[n + 1], facets[n]) for n in links if n % 2 == 0 and n + 1 in links
        ]
    return Domain(
        mesh=mesh,
        cell_tags=cell_tags,
        facet_tags=facet_tags,
        cell_names=empty.names[0],
        facet_names=empty.names[1],
        periodic=periodic,
        _atoms=(cell_atoms, facet_atoms),
        _members=(tagged[0].members, tagged[1].members),
    )


def _mesh_tags(mesh: dmesh.Mesh, dim: int, tagged: _Tagged) -> tuple[dmesh.MeshTags, ...]:
    """Return two `MeshTags` of the tagged entities: with their atoms, and with their tags."""
    atoms = compat.meshtags_from_nodes(mesh, dim, tagged.rows.astype(np.int64), tagged.atoms)
    if all(atom == tag for atom, tag in tagged.tags.items()):
        return atoms, atoms
    tags = np.array([tagged.tags[atom] for atom in atoms.values.tolist()], dtype=np.int32)
    partial = {t for t, own in tagged.members.items() if any(tagged.tags[a] != t for a in own)}
    return atoms, OverlappingTags(dmesh.meshtags(mesh, dim, atoms.indices, tags), partial)
