"""A function of the hp solver as plain data, in no particular partition.

The description holds the whole subdivision, the degrees and the marks, and a list of pieces. Each
piece names its basis by its degree and its units, so that it never depends on how they were chosen.
A *leaf* is a simplex of the subdivision, the *units* are a basis's radial functions, and a vertex's
*mark* says how low its powers of r start.
"""

from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
from mpi4py import MPI

from hybridfe.hp.adaptation.iterate import Iterate, Status
from hybridfe.hp.estimators.estimate import Estimate
from hybridfe.hp.spaces.basis import Basis, basis_for
from hybridfe.hp.spaces.function import HpFunction, Piece
from hybridfe.hp.spaces.joins import Join, join_for
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.io import archive, goals
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.periodic import SHIFTS
from hybridfe.mesh.sharing import places_among_all
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.models.powers import Logarithm, Powers, SolidPowers
from hybridfe.models.sigmoids import Sigmoids
from hybridfe.runtime.parallel import offset, to_numpy, to_tensor

LOGARITHM = "logarithm"
# A file adds this number to the mark of a corner.
CORNER = 16
# No file has a degree as high as this.
DEGREES = 128
# The saved fields of an `Estimate`: those with an entry for each leaf, and the single numbers.
LEAFWISE = ("shares", "decays", "probes", "energies")
NUMBERS = ("floor", "norm", "least_norm", "misfit", "stuck", "stuck_misfit")


def describe(function: HpFunction) -> dict[str, Any]:
    """Return a function as plain data. Collective, and whole on rank 0 only.

    The leaves are listed rank by rank.
    """
    space = function.space
    comm = function.space.mesh.comm
    start = offset(comm, len(space.mesh))
    own = [(p.basis, start + p.leaves, to_numpy(p.coefficients)) for p in function.pieces]
    by_basis: dict[Basis, list[list[np.ndarray]]] = {}
    for basis, *arrays in chain(*comm.gather(own) or []):
        by_basis.setdefault(basis, []).append(arrays)
    pieces = []
    for basis, parts in by_basis.items():
        leaves, coefficients = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(leaves)
        pieces.append(
            _describe_basis(basis) | {"leaves": leaves[order], "coefficients": coefficients[order]}
        )
    mesh, marks = _describe_mesh(space)
    degrees = _joined(comm, space.degrees)
    return {
        "mesh": mesh,
        "degrees": degrees,
        "marks": marks,
        "bounded": space.bounded,
        "pieces": pieces,
    }


def _joined(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return the rows of all ranks on rank 0, and no rows on the others."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def _describe_mesh(space: HpSpace) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the arrays of the whole subdivision, and its marks. Collective, whole on rank 0 only.

    Vertices are numbered by their names, and the roots of the trees by their cells.
    """
    mesh = space.mesh
    cells = space.geometry.cells
    numbers = space.geometry.numbers
    branches = len(mesh.children) - cells.count
    start = cells.total + offset(mesh.comm, branches)
    nodes = np.concatenate([numbers, start + np.arange(branches), [-1]])

    def placed(places: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Gather rows on rank 0, one for each distinct place, in the order of the places."""
        places = _joined(mesh.comm, places)
        rows = _joined(mesh.comm, rows)
        return rows[np.unique(places, return_index=True)[1]]

    dense = places_among_all(mesh.comm, mesh.names) if mesh.is_periodic else mesh.names
    leafwise = {
        "vertices": dense[mesh.vertices],
        "parents": numbers[mesh.parents],
        "reference": mesh.reference,
        "sides": mesh.sides,
        "nodes": nodes[mesh.nodes],
    }
    whole = {name: _joined(mesh.comm, rows) for name, rows in leafwise.items()}
    whole["x"] = placed(mesh.names, mesh.x)
    whole["planes"] = placed(nodes[:-1], mesh.planes)
    whole["children"] = placed(nodes[:-1], nodes[mesh.children])
    whole["stretches"] = placed(numbers, mesh.stretches)
    if mesh.is_periodic:
        whole["names"] = placed(mesh.names, mesh.names)
    return whole, placed(mesh.names, space.marks + CORNER * space.corners)


def _describe_basis(basis: Basis) -> dict[str, Any]:
    def units(radial: Any) -> Any:
        return LOGARITHM if isinstance(radial, Logarithm) else radial and asdict(radial)

    description = {"degree": basis.degree, "radial": units(basis.radial)}
    if isinstance(basis, Join):
        description |= {"far": units(basis.far), "ridge": basis.ridge}
    return description


def _rebuild_basis(entry: dict[str, Any], dim: int) -> Basis:
    def units(fields: Any) -> Any:
        if fields is None or fields == LOGARITHM:
            return fields and Logarithm()
        kind: Any = Sigmoids if "units" in fields else SolidPowers if dim == 3 else Powers
        return kind(**{k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()})

    if "ridge" in entry:
        radial = units(entry["radial"])
        far = units(entry["far"])
        return join_for(dim, entry["degree"], radial, far, entry["ridge"])
    return basis_for(dim, entry["degree"], units(entry["radial"]))


def _own_leaves(description: dict[str, Any], numbers: np.ndarray) -> np.ndarray:
    """Return the indices of the saved leaves that lie in the cells with these `numbers`."""
    return np.flatnonzero(np.isin(description["mesh"]["parents"], numbers))


def _rebuild_mesh(
    whole: dict[str, np.ndarray], cells: Cells, numbers: np.ndarray, leaves: np.ndarray
) -> Subdivision:
    """Return the part of a saved subdivision that lies in this rank's cells."""
    children = whole["children"]
    # A child comes after its parent, so every search of the tree ends.
    later = (children < 0) | (children > np.arange(len(children)))
    archive.require(later.all())
    archive.require(np.array_equal(np.unique(whole["parents"]), np.arange(cells.total)))
    generations = [numbers]
    while len(first := np.unique(children[generations[-1]][children[generations[-1]] >= 0])):
        generations.append(np.concatenate([first, first + 1]))
    nodes = np.concatenate([numbers, np.setdiff1d(np.concatenate(generations), numbers)])
    places = np.full(len(children) + 1, -1)
    places[nodes] = np.arange(len(nodes))
    rows = np.unique(whole["vertices"][leaves])
    return Subdivision(
        comm=cells.comm,
        names=whole["names"][rows] if "names" in whole else rows,
        copies=SHIFTS if "names" in whole else 1,
        x=whole["x"][rows],
        vertices=np.searchsorted(rows, whole["vertices"][leaves]),
        parents=places[whole["parents"][leaves]],
        reference=whole["reference"][leaves],
        sides=whole["sides"][leaves],
        nodes=places[whole["nodes"][leaves]],
        planes=whole["planes"][nodes],
        children=places[children[nodes]],
        stretches=whole["stretches"][numbers],
    )


def _check(description: dict[str, Any], cells: Cells) -> None:
    """Require that the arrays of a saved space fit each other and the cells."""
    whole = description["mesh"]
    dim = cells.dim
    leaves, vertices, nodes = (len(whole[name]) for name in ("parents", "x", "children"))
    for array, shape, within in (
        (whole["x"], (vertices, dim), None),
        (whole["vertices"], (leaves, dim + 1), (0, vertices)),
        (whole["parents"], (leaves,), (0, cells.total)),
        (whole["reference"], (leaves, dim + 1, dim), None),
        (whole["sides"], (leaves, dim + 1), (-1, len(cells.facet_incidence))),
        (whole["nodes"], (leaves,), (0, nodes)),
        (whole["planes"], (nodes, dim + 1), None),
        (whole["children"], (nodes,), (-1, nodes - 1)),
        (whole["stretches"], (cells.total, dim, dim), None),
        (description["degrees"], (leaves,), (1, DEGREES)),
        (description["marks"], (vertices,), (0, 2 * CORNER)),
    ):
        archive.require_array(array, shape, within)
    if "names" in whole:
        archive.require_array(whole["names"], (vertices,), (0, np.iinfo(np.int64).max))
        archive.require((np.diff(whole["names"]) > 0).all())
    edges = whole["reference"][:, 1:] - whole["reference"][:, :1]
    archive.require(np.linalg.det(edges).all())


def rebuild(
    description: dict[str, Any], cells: Cells, numbers: np.ndarray, components: int
) -> HpFunction:
    """Return a saved function on this rank's cells, which have these `numbers` in the file."""
    whole = description["mesh"]
    own = _own_leaves(description, numbers)
    _check(description, cells)
    mesh = _rebuild_mesh(whole, cells, numbers, own)
    degrees = description["degrees"][own]
    corners, marks = np.divmod(description["marks"][np.unique(whole["vertices"][own])], CORNER)
    geometry = Geometry(cells, numbers, mesh)
    space = HpSpace(geometry, degrees, marks, corners > 0, description["bounded"])
    pieces = []
    for entry in description["pieces"]:
        leaves = entry["leaves"]
        coefficients = entry["coefficients"]
        archive.require(0 < entry["degree"] < min(coefficients.shape[1], DEGREES))
        for units in filter(lambda each: isinstance(each, dict), map(entry.get, ("radial", "far"))):
            counts = [value for value in units.values() if isinstance(value, int)]
            archive.require(max(counts, default=0) <= coefficients.shape[1] + DEGREES)
        basis = _rebuild_basis(entry, cells.dim)
        archive.require_array(coefficients, (len(leaves), basis.size, components))
        archive.require_array(leaves, (-1,), (0, len(whole["parents"])))
        if (ours := np.isin(leaves, own)).any():
            rows = np.searchsorted(own, leaves[ours])
            pieces.append(Piece(basis, rows, to_tensor(coefficients[ours], cells.device)))
    return HpFunction(space, components, tuple(pieces))


def describe_iterate(iterate: Iterate) -> dict[str, Any]:
    """Return a function and its estimate as plain data. Collective, and whole on rank 0 only."""
    comm = iterate.space.mesh.comm
    estimate = iterate.estimate
    arrays = {name: _joined(comm, getattr(estimate, name)) for name in LEAFWISE}
    return {
        "function": describe(iterate.function),
        "estimate": arrays | {name: getattr(estimate, name) for name in NUMBERS},
        "parameters": iterate.parameters,
        "jacobian": iterate.jacobian,
        "unknowns": iterate.unknowns,
        "doubt": iterate.warning,
        "goals": goals.describe(estimate.goals),
    }


def rebuild_iterate(description: dict[str, Any], geometry: Geometry, components: int) -> Iterate:
    """Return the part of a saved iterate that lies in the cells of a `geometry`."""
    function = rebuild(description["function"], geometry.cells, geometry.numbers, components)
    saved = description["estimate"]
    own = _own_leaves(description["function"], geometry.numbers)
    arrays = {name: saved[name][own] for name in LEAFWISE}
    estimate = Estimate(**saved | arrays, total=float(np.sqrt(saved["shares"].sum())))
    values = goals.rebuild(description.get("goals", []))
    estimate = replace(estimate, goals=values, of_rich=bool(values))
    doubt = description["doubt"]
    status, singularity = (Status(doubt), "") if doubt in Status else (Status.COMPLETE, doubt)
    sizes = description["parameters"], description["unknowns"]
    return Iterate(
        function, estimate, *sizes, status, singularity, jacobian=description.get("jacobian")
    )
