"""Dirichlet data at the nodes of a Lagrange space, and the nodes at which they clash, or jump."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybridfe.fe.boundary import Boundary, Condition
from hybridfe.fe.jumps import BESIDE_VERTEX, LEAST_JUMP
from hybridfe.fe.space import Space
from hybridfe.mesh.rules import Rule, sample_rule
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import largest, together

# The difference, as a share of the largest Dirichlet value, above which values at a node clash.
CLASH = 1e-7
# The rounding of data that vanish on the boundary, such as sin πx, as a share of their size inside.
DATA_ROUNDING = 1e-11


@dataclass(frozen=True)
class NodalData:
    """The Dirichlet data of each local dof: whether it is fixed, to what, and whether they jump."""

    fixed: np.ndarray
    values: np.ndarray
    clashes: np.ndarray


def nodal_data(boundary: Boundary, space: Space) -> NodalData:
    """Return the Dirichlet data at the nodes. A jump gets the mean of its limits. Collective."""
    comm = space.cells.comm
    halo = space.halo
    with together(comm):
        nothing = np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
        dofs, at, near = map(np.concatenate, zip(nothing, *_samples(boundary, space), strict=True))
        at = np.where(np.isfinite(at), at, near)
        if not np.isfinite(at + near).all():
            raise InputError("the Dirichlet data are NaN or infinite on the boundary")
        inside = _sizes_inside(boundary)

    def total(values: np.ndarray | None) -> np.ndarray:
        return halo.sum(np.bincount(dofs, values, halo.size).astype(float))

    counts = total(None)
    means, limits = (total(values) / np.maximum(counts, 1) for values in (at, near))
    scale, rounding = np.zeros((2, len(dofs)))
    components = dofs % space.components
    for field in space.layout.slices:  # each field has its own unit
        own = (field.start <= components) & (components < field.stop)
        scale[own] = largest(comm, np.abs(at[own]))
        rounding[own] = DATA_ROUNDING * largest(comm, inside[field])
    disagree = np.abs(at - means[dofs]) > CLASH * scale + rounding
    disagree |= np.abs(near - limits[dofs]) > LEAST_JUMP * scale + rounding
    clashes = total(disagree) > 0
    return NodalData(counts > 0, np.where(clashes, limits, means), clashes)


def _samples(boundary: Boundary, space: Space) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield dofs, the data at their nodes, and the data's limits there from inside one facet."""
    cells = space.cells
    nodes = space.nodes.points

    dofs = space.dofs.reshape(cells.count, space.element.dim, space.components)
    for index, condition in enumerate(boundary.conditions):
        components = condition.components
        for owners, facet, both in _at_and_beside(condition, space):
            holds = boundary.ruling[owners, facet][:, None, components] == index
            own = dofs[owners][:, space.facet_nodes[facet]][..., components]
            holds, at, near = (np.broadcast_to(each, own.shape) for each in (holds, *both))
            yield own[holds], at[holds], near[holds]
        if condition.pins is not None and condition.pins.any():
            owners, vertices = np.nonzero(condition.pins)
            values = condition.evaluate(cells.scattered(owners, nodes[vertices])).ravel()
            yield dofs[owners, vertices][:, components].ravel(), values, values
        for edge, on_line in enumerate(() if condition.lines is None else condition.lines.T):
            inside = np.array(space.element.entity_dofs[1][edge], dtype=int)
            owners = np.flatnonzero(on_line)
            if len(owners) and len(inside):
                values = condition.evaluate(cells.batch(owners, sample_rule(nodes[inside]))).ravel()
                yield dofs[owners][:, inside][..., components].ravel(), values, values


def _at_and_beside(
    condition: Condition, space: Space
) -> Iterator[tuple[np.ndarray, int | None, list[np.ndarray]]]:
    """Yield cells, one of their facets, and the data at that facet's nodes and just beside them."""
    if isinstance(condition.value, np.ndarray):
        for facet, marked in enumerate(condition.sides.T):
            yield np.flatnonzero(marked), facet, [condition.value[condition.columns]] * 2
        return

    def rule_for(facet: int | None) -> Rule:
        own = space.nodes.points[space.facet_nodes[facet]]
        return sample_rule(np.vstack([own, own + BESIDE_VERTEX * (own.mean(axis=0) - own)]), facet)

    for batch in space.cells.batches_on(condition.sides, rule_for):
        yield batch.cells, batch.rule.facet, np.split(condition.evaluate(batch), 2, axis=1)


def _sizes_inside(boundary: Boundary) -> np.ndarray:
    """Return each component's largest finite datum at the centres of the boundary's cells."""
    cells = boundary.cells
    centre = sample_rule(cells.reference_centre[None])
    sizes = np.zeros(boundary.ruling.shape[2])
    for condition in boundary.conditions:
        if isinstance(condition.value, np.ndarray):  # a constant is the same on the boundary
            continue
        for batch in cells.batches_on(condition.sides.any(axis=1), lambda _: centre):
            values = np.nan_to_num(np.abs(condition.evaluate(batch)), posinf=0)
            np.maximum.at(sizes, condition.components, values.max(axis=(0, 1), initial=0))
    return sizes
