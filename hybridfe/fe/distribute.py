"""From the arrays of a mesh on rank 0 to a distributed `Domain`."""

from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from hybridfe.errors import InputError
from hybridfe.fe import compat
from hybridfe.fe.domain import Domain
from hybridfe.parallel import together


@dataclass
class RawMesh:
    """Nodes and cells in DOLFINx's order, as a file has them: with repeats and stray nodes.

    `groups` holds, for cells and for facets, each tag's entities as rows of their vertices.
    """

    x: np.ndarray
    cells: np.ndarray
    cell: str
    degree: int = 1
    groups: tuple[dict[int, np.ndarray], dict[int, np.ndarray]] = field(
        default_factory=lambda: ({}, {})
    )
    names: tuple[dict[str, int], dict[str, int]] = field(default_factory=lambda: ({}, {}))


def _rows_in(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each set of vertices, a row of the table that has the same; -1 if none has."""
    both = np.sort(np.vstack([table, rows]), axis=1)
    labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    position = np.full(labels.max() + 1, -1)
    position[labels[: len(table)]] = np.arange(len(table))
    return position[labels[len(table) :]]


def _overlaps(
    groups: dict[int, np.ndarray], table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict, dict]:
    """The tagged rows of a table of entities, and their atoms; each group's atoms; each atom's tag.

    An atom is a set of groups. Entities in just one group keep its tag as their atom.
    """
    tags = sorted(groups, key=lambda tag: (len(groups[tag]), tag))
    if not tags:
        return table[:0], np.zeros(0, dtype=np.int32), {}, {}
    member = np.zeros((len(table) + 1, len(tags)), dtype=bool)  # the last row takes the strays
    owners = np.repeat(np.arange(len(tags)), [len(groups[tag]) for tag in tags])
    member[_rows_in(np.vstack([groups[tag] for tag in tags]), table), owners] = True
    tagged = np.flatnonzero(member[:-1].any(axis=1))
    patterns, which = np.unique(member[tagged], axis=0, return_inverse=True)
    first = np.array(tags)[patterns.argmax(axis=1)]
    atoms = np.where(patterns.sum(axis=1) == 1, first, max(tags) + 1 + np.arange(len(patterns)))
    members = {
        tag: tuple(atoms[own].tolist())
        for tag, own in zip(tags, patterns.T, strict=True)
        if own.any()
    }
    return (
        table[tagged],
        atoms[which.ravel()].astype(np.int32),
        dict(sorted(members.items())),
        dict(zip(atoms.tolist(), first.tolist(), strict=True)),
    )


def _clean(raw: RawMesh) -> tuple[np.ndarray, np.ndarray, list[tuple]]:
    """Drop repeated cells, stray nodes and constant coordinates."""
    topology = basix.topology(basix.CellType[raw.cell])
    dim, corners = len(topology) - 1, len(topology[0])
    first = np.unique(np.sort(raw.cells[:, :corners], axis=1), axis=0, return_index=True)[1]
    cells = raw.cells[np.sort(first)]
    used = np.unique(cells)
    x, renumber = raw.x[used], np.full(len(raw.x), -1)
    renumber[used] = np.arange(len(used))
    if not np.isfinite(x).all():
        raise InputError("the mesh has NaN or infinite coordinates")
    extent = np.ptp(x, axis=0)
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise InputError(
            f"the mesh has {dim}D cells but is not flat along the first {dim} axes: surfaces and "
            "curves in space are not supported. For a solid, put the volume in a physical group "
            "and mesh it in 3D"
        )
    cells = renumber[cells]
    facets = cells[:, np.array(topology[-2])].reshape(-1, len(topology[-2][0]))
    tables = cells[:, :corners], facets
    tagged = [
        _overlaps({tag: renumber[rows] for tag, rows in groups.items()}, table)
        for groups, table in zip(raw.groups, tables, strict=True)
    ]
    return np.ascontiguousarray(x[:, :dim]), cells, tagged


def distribute(comm: MPI.Comm, raw: RawMesh | None) -> Domain:
    """Build the domain of rank 0's mesh."""
    outline = None
    with together(comm):
        if raw is not None:
            x, cells, tagged = _clean(raw)
            outline = (
                raw.cell,
                raw.degree,
                raw.names,
                x[:0],
                cells[:0],
                [(r[:0], v[:0], m, t) for r, v, m, t in tagged],
            )
    cell, degree, names, *empty = comm.bcast(outline)
    if raw is None:
        x, cells, tagged = empty
    mesh = compat.create_mesh(comm, cells.astype(np.int64), x, basix.CellType[cell], degree)
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    mesh.topology.create_connectivity(dim - 1, dim)
    atoms, plain = [], []
    for own_dim, (rows, values, _, tag_of) in zip((dim, dim - 1), tagged, strict=True):
        tags = compat.meshtags_from_nodes(mesh, own_dim, rows.astype(np.int64), values)
        first = np.array([tag_of[atom] for atom in tags.values.tolist()], dtype=np.int32)
        atoms.append(tags)
        overlap = any(atom != tag for atom, tag in tag_of.items())
        plain.append(dmesh.meshtags(mesh, own_dim, tags.indices, first) if overlap else tags)
    return Domain(
        mesh,
        plain[0],
        plain[1],
        names[0],
        names[1],
        (atoms[0], atoms[1]),
        (tagged[0][2], tagged[1][2]),
    )
