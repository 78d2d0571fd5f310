"""The pieces of the domain on which the data, and so the solution, are smooth."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hybridfe.fe.cells import Cells
from hybridfe.fe.evaluate import Reader, is_cellwise
from hybridfe.fe.program import Program
from hybridfe.fe.rules import Rule, facet_vertices, sample_rule
from hybridfe.parallel import anywhere, gathered, to_numpy

MAX_REGIONS = 40  # each has its own output weights; beyond this, data count as one rough medium


def mix(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Labels that differ where the old labels or the values do: a hash that fits in a float."""
    bits = (np.asarray(values, dtype=np.float32) + np.float32(0)).view(np.uint32)
    mixed = (labels.astype(np.uint64) * np.uint64(31) + bits) * np.uint64(0x9E3779B97F4A7C15)
    return (mixed >> np.uint64(12)).astype(np.int64)


def _inner_samples(cells: Cells, facet: int | None) -> Rule:
    corners = cells.corners if facet is None else facet_vertices(cells.type)[facet]
    centre = corners.mean(axis=0)
    return sample_rule(np.vstack([centre, centre + 0.999 * (corners - centre)]), facet)


def signature(
    cells: Cells, parts: Iterable[tuple[np.ndarray, Program | None]], labels: np.ndarray
) -> np.ndarray:
    """Refine labels of cells, or of sides, by the support, branches and cellwise data of programs.

    A switch that flips inside a cell does not follow the mesh, and is ignored.
    """
    for where, program in parts:
        labels = mix(labels, where)
        if program is None:
            continue
        jumping = [leaf for leaf in program.leaves if is_cellwise(leaf.terminal) and not leaf.axes]
        count = program.switch_count + len(jumping)
        values, uneven = np.zeros((count, *where.shape)), np.zeros(count, dtype=bool)
        for patch in cells.patches_on(where, partial(_inner_samples, cells)) if count else ():
            reader = Reader(patch)
            switches = [*program.branches(reader, patch.weights), *map(reader, jumping)]
            found = to_numpy(torch.stack([s.expand_as(patch.weights).double() for s in switches]))
            uneven |= ~np.isclose(found, found[..., :1], rtol=1e-9, atol=0).all(axis=(1, 2))
            own = values if patch.rule.facet is None else values[..., patch.rule.facet]
            own[:, patch.cells] = found[..., 0]
        for switch, flips in zip(values, uneven, strict=True):
            if not anywhere(cells.comm, flips):
                labels = mix(labels, switch)
    return labels


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """Component numbers of `count` items, where items that touch the same key are joined."""
    keys = count + np.unique(second, return_inverse=True)[1]
    size = int(keys.max(initial=count - 1)) + 1
    graph = coo_array((np.ones(len(first)), (first, keys)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1][:count]
    return np.unique(labels, return_inverse=True)[1]


def connected_regions(cells: Cells, walls: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the sets of cells that no wall separates, alike for any partition."""
    comm = cells.comm
    owners, local = np.nonzero(~walls & ~cells.exterior)
    facets = cells.facets[owners, local]
    pieces = _components(owners, facets, cells.count)
    first_cell = np.full(pieces.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_cell, pieces, cells.input_index)
    pieces = pieces + (comm.exscan(len(first_cell)) or 0)
    first_cell = gathered(comm, first_cell)
    shared = np.bincount(facets, minlength=1)[facets] == 1  # the other cell is on another rank
    links = np.column_stack([pieces[owners], cells.facet_halo.indices[facets]])[shared]
    links = gathered(comm, links)
    merged = _components(links[:, 0], links[:, 1], len(first_cell))
    first_of_region = np.full(merged.max() + 1, np.iinfo(np.int64).max)
    np.minimum.at(first_of_region, merged, first_cell)
    return first_of_region.argsort().argsort()[merged][pieces], len(first_of_region)


def region_boxes(cells: Cells, count: int) -> np.ndarray:
    """The bounding boxes, of shape (regions, 2, dim)."""
    nodes = (cells.nodes[cells.regions == region] for region in range(count))
    return np.array([cells.bounds(x.reshape(-1, cells.dim)) for x in nodes])
