"""Finding meshes that are not what their user thinks: folded, overlapping, or not glued.

In a sound mesh, det J keeps its sign within each cell, the two cells at a facet lie on its two
sides, each cell on the boundary is alone at its centre, and just beyond the boundary is nothing.
"""

from weakref import WeakSet

import basix
import numpy as np
from dolfinx import mesh as dmesh

from hybridfe.mesh.cells import BATCH_POINTS, Cells
from hybridfe.mesh.locate import SLACK, cells_near
from hybridfe.mesh.rules import Rule, facet_vertices, sample_rule
from hybridfe.runtime.errors import InputError, place, warn
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import added, anywhere, gathered, to_numpy

# Where det J has the wrong sign by less than this share of its largest value, it only vanishes, as
# in a quarter-point cell.
VANISHING = 1e-8
# det J is sampled on a lattice with at most the cell's degree plus EXTRA_PARTS parts an edge.
EXTRA_PARTS = 6
# The two unit normals at a facet should cancel. If their sum is longer than UNCANCELLED, both cells
# lie on one side.
UNCANCELLED = 0.5
# The probes of the boundary lie BEYOND times a cell's size outside it: at each facet's centre, and
# TOWARDS_VERTEX of the way from the centre to each vertex.
BEYOND = 1e-6
TOWARDS_VERTEX = 0.9
# A mesh whose whole boundary lies on its bounding box covers the box a whole number of times. A
# volume below TWICE times the box's means once.
TWICE = 1.5

OVERLAP = (
    "cells overlap near {}: two surfaces or volumes lie on top of each other, or the mesh is "
    "tangled. Cut one out of the other, or join them (in gmsh, by BooleanFragments)"
)
# The meshes that have passed the inspection, and need no second one.
INSPECTED: WeakSet[dmesh.Mesh] = WeakSet()
# The inspected meshes that have folded cells.
FOLDED: WeakSet[dmesh.Mesh] = WeakSet()


def inspect(cells: Cells, glued: bool = False) -> None:
    """Refuse overlapping cells, and warn of folds and of parts that are not glued. Collective.

    Each mesh is inspected once. `glued` says that hybridfe has joined the parts itself, so that the
    boundary needs no check.
    """
    if not anywhere(cells.comm, cells.mesh not in INSPECTED):
        return
    if len(folded := gathered(cells.comm, cells.centres[_folded(cells)])):
        FOLDED.add(cells.mesh)
        warn(
            f"{len(folded)} cell(s) fold over, as that at {place(folded[0])} does: their Jacobian "
            "changes sign, so the results there are wrong. Refine the mesh, or untangle it (in "
            "gmsh, by Mesh.HighOrderOptimize = 2)"
        )
    else:
        _check_sides(cells)
        if not glued:
            _check_boundary(cells)
    INSPECTED.add(cells.mesh)


def folds(cells: Cells) -> bool:
    """Tell whether the inspection has found folded cells. Collective."""
    return anywhere(cells.comm, cells.mesh in FOLDED)


def _folded(cells: Cells) -> np.ndarray:
    """Return a mask of the cells in which det J changes sign.

    For a quadrilateral of degree 1, the corners decide.
    """
    parts = min(4 * cells.element.degree - 3, cells.element.degree + EXTRA_PARTS)
    lattice = basix.create_lattice(cells.type, parts, basix.LatticeType.equispaced, True)
    curved = np.flatnonzero(~cells.straight)
    folded = np.zeros(cells.count, dtype=bool)
    for run in tiles(len(curved), len(lattice), BATCH_POINTS):
        volumes = np.linalg.det(cells.map(curved[run], np.asarray(lattice))[1])
        least = VANISHING * np.abs(volumes).max(axis=1)
        folded[curved[run]] = (volumes.min(axis=1) < -least) & (volumes.max(axis=1) > least)
    return folded


def _check_sides(cells: Cells) -> None:
    """Raise an `InputError` if the two cells at a facet lie on the same side of it."""
    outward = np.asarray(basix.cell.facet_outward_normals(cells.type))
    normals = np.zeros((*cells.facets.shape, cells.dim))
    for batch in cells.batches(cells.all, sample_rule(facet_vertices(cells.type).mean(axis=1))):
        inverse = to_numpy(batch.inverse)
        mapped = outward @ inverse[:, 0] if cells.affine else (outward[:, None] @ inverse)[:, :, 0]
        normals[batch.cells] = mapped / np.sqrt(np.einsum("cfd,cfd->cf", mapped, mapped))[..., None]
    halo = cells.facet_halo
    squares = np.zeros(halo.size)
    for part in normals.reshape(-1, cells.dim).T:
        squares += halo.sum(np.bincount(cells.facets.ravel(), part, halo.size).astype(float)) ** 2
    wrong = ((squares > UNCANCELLED**2)[cells.facets] & ~cells.exterior).any(axis=1)
    if len(found := gathered(cells.comm, cells.centres[wrong][:1])):
        raise InputError(OVERLAP.format(place(found[0])))


def _volume(cells: Cells) -> float:
    """Return the volume of an affine mesh, summed over all ranks."""
    own = float(cells.at_centres.weights.sum()) if cells.count else 0.0
    return float(basix.cell.volume(cells.type) * cells.comm.allreduce(own))


def _check_boundary(cells: Cells) -> None:
    """Refuse boundary cells that overlap others, and warn of cells just beyond the boundary."""

    def probes(facet: int | None) -> Rule:
        vertices = facet_vertices(cells.type)[facet]
        centre = vertices.mean(axis=0)
        return sample_rule(
            np.vstack([centre, centre + TOWARDS_VERTEX * (vertices - centre)]), facet
        )

    beyond = [np.zeros((0, cells.dim))]
    for batch in cells.batches_on(cells.exterior, probes):
        assert batch.normals is not None
        steps = BEYOND * cells.sizes[batch.cells, None, None] * to_numpy(batch.normals)
        beyond.append((to_numpy(batch.x) + steps).reshape(-1, cells.dim))
    x = np.vstack(beyond)
    x = gathered(cells.comm, x[((x > cells.low) & (x < cells.high)).all(axis=1)])
    if cells.affine and not len(x) and _volume(cells) < TWICE * np.prod(cells.high - cells.low):
        return
    centres = gathered(cells.comm, cells.centres[cells.exterior.any(axis=1)])
    points = np.vstack([centres, x])
    rows, _, _, depths = cells_near(cells, points)
    holders = added(cells.comm, np.bincount(rows[depths > -SLACK], minlength=len(points)))
    if len(shared := centres[holders[: len(centres)] > 1]):
        raise InputError(OVERLAP.format(place(shared[0])))
    if len(touching := x[holders[len(centres) :] > 0]):
        warn(
            f"parts of the mesh touch or overlap near {place(touching[len(touching) // 2])}, but "
            "are not glued, so nothing passes between them. Unless that is a crack, give them "
            "common nodes (in gmsh, by BooleanFragments or Coherence)"
        )
