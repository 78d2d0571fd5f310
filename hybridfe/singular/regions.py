"""The pieces of the domain on which the data, and so the solution, are smooth.

*Borders* separate these regions: the boundary, interfaces, and facets with loads or conditions.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.data import is_cellwise
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.kernel import Kernel
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.rules import Rule, facet_vertices, sample_rule
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import anywhere, gathered, offset, to_numpy

# Data are compared at a cell's centre, and this share of the way to each of its vertices.
NEAR_VERTICES = 0.999
# Data count as constant on a cell if their samples agree to this relative tolerance.
EVEN = 1e-9
# Knuth's multiplier: 2⁶⁴ over the golden ratio.
HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


class Regions(NamedTuple):
    """The `numbers` of the regions of this rank's cells, and their `total` on all ranks."""

    numbers: np.ndarray
    total: int


def mix(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Hash values into labels, so that the results differ where the labels or the values do.

    The results are small enough for a float to hold them exactly.
    """
    bits = (np.asarray(values, dtype=np.float32) + np.float32(0)).view(np.uint32)
    mixed = (labels.astype(np.uint64) * np.uint64(31) + bits) * HASH_FACTOR
    return (mixed >> np.uint64(12)).astype(np.int64)


def _inner_samples(cells: Cells, facet: int | None) -> Rule:
    """Return sample points in a cell or on a facet: its centre, and one near each vertex."""
    corners = cells.corners if facet is None else facet_vertices(cells.type)[facet]
    centre = corners.mean(axis=0)
    return sample_rule(np.vstack([centre, centre + NEAR_VERTICES * (corners - centre)]), facet)


def signature(
    cells: Cells, parts: Iterable[tuple[np.ndarray, Kernel | None]], labels: np.ndarray
) -> np.ndarray:
    """Refine labels of cells, or of sides, by the support, branches and cellwise data of kernels.

    A conditional that flips inside a cell does not follow the mesh, and is ignored.
    """
    for where, kernel in parts:
        labels = mix(labels, where)
        if kernel is None:
            continue
        jumping = [
            entry for entry in kernel.inputs if is_cellwise(entry.terminal) and not entry.axes
        ]
        count = len(kernel.switches) + len(jumping)
        values = np.zeros((count, *where.shape))
        uneven = np.zeros(count, dtype=bool)
        for batch in cells.batches_on(where, partial(_inner_samples, cells)) if count else ():
            reader = Reader(batch)
            switches = [*kernel.branches(reader, batch.weights), *map(reader, jumping)]
            found = to_numpy(torch.stack([s.expand_as(batch.weights).double() for s in switches]))
            uneven |= ~np.isclose(found, found[..., :1], rtol=EVEN, atol=0).all(axis=(1, 2))
            own = values if batch.rule.facet is None else values[..., batch.rule.facet]
            own[:, batch.cells] = found[..., 0]
        for switch, flips in zip(values, uneven, strict=True):
            if not anywhere(cells.comm, flips):
                labels = mix(labels, switch)
    return labels


def border_labels(compiled: CompiledProblem, mesh: Subdivision) -> np.ndarray:
    """Label each (cell, facet) pair by its kind of border, which is zero off the borders."""
    cells = compiled.cells
    volume = [(each.where, each.kernel) for each in compiled.residual if not each.on_facets]
    materials = signature(cells, volume, np.zeros(cells.count, dtype=np.int64))
    kinds = compiled.facet_data()
    outer = cells.exterior if compiled.seams is None else cells.exterior & ~compiled.seams.sides
    borders = outer | cells.differs_across(materials)
    if mesh.is_periodic and mesh.dim > 1:
        own = materials[mesh.parents]
        facets = mesh.entities[:, -1 - mesh.dim :]
        # Across a seam, it is enough that one side is a border.
        differs = (mesh.at_entities(own)[facets] > own[:, None]) & (mesh.sides >= 0)
        leaves, sides = np.nonzero(differs)
        borders[mesh.parents[leaves], mesh.sides[leaves, sides]] = True
    for where, _ in kinds:
        borders = borders | (where != 0)
    return np.where(borders, 1 + signature(cells, kinds, outer.astype(np.int64)), 0)


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Number the connected components of `count` items, joining items that share a key.

    Item `first[k]` has the key `second[k]`.
    """
    keys = count + np.unique(second, return_inverse=True)[1]
    size = int(keys.max(initial=count - 1)) + 1
    graph = coo_array((np.ones(len(first)), (first, keys)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1][:count]
    return np.unique(labels, return_inverse=True)[1]


def connected_regions(cells: Cells, borders: np.ndarray) -> Regions:
    """Number the sets of cells that no border separates, alike for any partition."""
    comm = cells.comm
    owners, local = np.nonzero(~borders & ~cells.exterior)
    facets = cells.facets[owners, local]
    pieces = _components(owners, facets, cells.count)
    first_cell = np.full(pieces.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_cell, pieces, cells.input_index)
    pieces = pieces + offset(comm, len(first_cell))
    first_cell = gathered(comm, first_cell)
    shared = np.bincount(facets, minlength=1)[facets] == 1  # the other cell is on another rank
    links = np.column_stack([pieces[owners], cells.facet_halo.indices[facets]])[shared]
    links = gathered(comm, links)
    merged = _components(links[:, 0], links[:, 1], len(first_cell))
    first_of_region = np.full(merged.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_of_region, merged, first_cell)
    return Regions(first_of_region.argsort().argsort()[merged][pieces], len(first_of_region))
