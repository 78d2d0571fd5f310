"""The subdomain of an integral, as a factor for each cell or for each (cell, facet) pair.

DOLFINx takes a form's subdomain data from any one integral of each type. They are `MeshTags`, or
a list of tags with their entities.
"""

from typing import Any

import numpy as np

from hybridfe.mesh.cells import Cells
from hybridfe.mesh.domain import OverlappingTags
from hybridfe.runtime.errors import InputError, warn
from hybridfe.runtime.parallel import anywhere, gathered, together

# The count of numbers that name one entity in a list: a cell, a (cell, facet) pair, or two pairs.
_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4}


def support_of(integrals: list[Any], form: Any, cells: Cells) -> np.ndarray:
    """Return the factors of one integrand, summed over its `integrals` in a form. Collective."""
    kind = integrals[0].integral_type()
    if kind not in _WIDTHS:
        raise InputError(
            f"{kind} integrals are not supported: use dx, ds and dS, or hf.PointLoad for a point"
        )
    stated = (each.subdomain_data() for each in form.integrals_by_type(kind))
    shared = next((data for data in stated if data is not None), None)
    factors = _everywhere(kind, cells)
    where = np.zeros_like(factors)
    tagged = []
    for integral in integrals:
        ids = integral.subdomain_id()
        data = shared if integral.subdomain_data() is None else integral.subdomain_data()
        if ids in ("everywhere", "otherwise", ("otherwise",)):
            where += factors
            continue
        tagged += (ids := np.ravel(ids).tolist())
        if hasattr(data, "indices"):
            where += factors * _by_tags(data, ids, kind, cells)
        elif isinstance(data, list | tuple):
            where += _by_list(data, ids, kind, cells)
        else:
            raise InputError(
                f"an integral over subdomain {ids[0]} has no mesh tags: "
                "pass subdomain_data=<MeshTags> to its ufl.Measure"
            )
    if tagged and not anywhere(cells.comm, where.any()):
        wanted, other = ("boundary", "dS") if kind == "exterior_facet" else ("interior", "ds")
        raise InputError(
            f"the facets tagged {', '.join(map(str, tagged))} hold no {wanted} facet: use {other}"
        )
    return where


def _everywhere(kind: str, cells: Cells) -> np.ndarray:
    """Return the factors of an integral without tags.

    An interior facet is integrated from both sides, by half, so no ghost cells are needed.
    """
    if kind == "cell":
        return np.ones(cells.count)
    return 1.0 * cells.exterior if kind == "exterior_facet" else 0.5 * ~cells.exterior


def _require_some(cells: Cells, count: int, ids: list[int], tags: np.ndarray) -> None:
    """Refuse tags that select no entity on any rank. Collective."""
    if not anywhere(cells.comm, count):
        known = np.unique(gathered(cells.comm, np.unique(tags).astype(int))).tolist()
        raise InputError(f"no entity has the tag {ids[0]}; the known tags are {known}")


def _by_tags(tags: Any, ids: list[int], kind: str, cells: Cells) -> np.ndarray:
    """Return which cells or (cell, facet) pairs have one of the `ids` in `MeshTags`. Collective."""
    dim = cells.dim - (kind != "cell")
    if tags.dim != dim:
        raise InputError(f"an integral over entities of dimension {dim} has tags of {tags.dim}")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not cells.mesh.topology._cpp_object:
        raise InputError(
            "an integral's mesh tags belong to another mesh: make them anew on the problem's mesh"
        )
    if isinstance(tags, OverlappingTags) and (partial := tags.partial.intersection(ids)):
        warn(
            f"the group {min(partial)} overlaps with smaller ones, whose tags its entities have "
            "there: use domain.dx, domain.ds or domain.dS for the whole of it"
        )
    entities = tags.indices[np.isin(tags.values, ids)]
    _require_some(cells, len(entities), ids, tags.values)
    return np.isin(cells.all, entities) if kind == "cell" else cells.sides(entities)


def _by_list(data: Any, ids: list[int], kind: str, cells: Cells) -> np.ndarray:
    """Return the factors for the `ids` in a list of tags with their entities. Collective.

    As in DOLFINx, an entity counts as often as it is listed, and `ds` may take inner facets.
    """
    width = _WIDTHS[kind]
    topology = cells.mesh.topology
    ghosted = cells.count + topology.index_map(cells.dim).num_ghosts
    bounds = [ghosted, cells.facets.shape[1]] * 2
    with together(cells.comm):
        try:
            tags = np.array([int(tag) for tag, _ in data])
            parts = [np.ravel(own).astype(int) for tag, own in data if tag in ids]
            rows = np.concatenate([np.zeros(0, dtype=int), *parts]).reshape(-1, width)
            usable = bool(((rows >= 0) & (rows < bounds[:width])).all())
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"subdomain_data must be MeshTags, or pairs of a tag and its entities, with "
                f"{width} number(s) for each: see fem.compute_integration_domains"
            )
    _require_some(cells, len(rows), ids, tags)
    if kind == "interior_facet":
        facets = topology.connectivity(cells.dim, cells.dim - 1).array.reshape(ghosted, bounds[1])
        counts = np.bincount(facets[rows[:, 0], rows[:, 1]], minlength=cells.facet_halo.size)
        return 0.5 * cells.facet_halo.sum(counts.astype(float))[cells.facets]
    where = np.zeros((ghosted, bounds[1])[:width])
    np.add.at(where, tuple(rows.T), 1)
    return where[: cells.count]
