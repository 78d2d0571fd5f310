"""Meshing gmsh's model with few cells that follow its true shape, and of which none folds.

gmsh drafts straight simplices. They are bent onto the shape with a low degree, and untangled. Where
a cell is still poor, the mesh size is halved and gmsh runs again. Then the degree is raised.
"""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import gmsh
import numpy as np

from hybridfe.mesh.cad.curving import Carrier, curved, facet_gaps
from hybridfe.mesh.cad.draft import Draft, Sizes, diameter, draft, first_sizes
from hybridfe.mesh.cad.simplices import CurvedMesh
from hybridfe.mesh.cad.splitting import caps, split
from hybridfe.mesh.cad.untangling import freedoms, qualities, untangled
from hybridfe.runtime.errors import InputError, place

# Arcs of 45° keep cells in shape, and the solver is the quickest on so few.
CELLS_ON_A_CIRCLE = 8
# By dimension: the degree that shows which cells are poor, and those that are then tried until all
# misfits are below the aim. A plane solve can reach rounding, and that of a solid about six digits.
ROUGH_DEGREE = {2: 4, 3: 3}
DEGREES = {2: (4, 7, 10), 3: (4, 6)}
AIMED_MISFIT = {2: 2e-14, 3: 1e-8}
# At best, each degree cuts an arc's gap by its angle times this. Hopeless degrees are skipped.
BEST_GAIN = 0.06
# Splines have knots, and cones have tips, which no degree follows. Cells whose gap exceeds
# LARGEST_GAP times the model's diameter are refined, in at most GAP_ROUNDS rounds. Both go by
# dimension.
LARGEST_GAP = {2: 1e-10, 3: 1e-5}
GAP_ROUNDS = {2: 2, 3: 1}
# A cell's quality is its least Jacobian over its largest. A cell below FAIR_QUALITY is untangled.
# Below POOR_QUALITY the stresses in its corners are unreliable, so it is refined, in at most
# QUALITY_ROUNDS rounds.
FAIR_QUALITY = 0.3
POOR_QUALITY = 0.1
UNTANGLING_PASSES = 2
QUALITY_ROUNDS = 6
# Where faces meet in a cusp, the true Jacobian vanishes. The cusp is opened to this quality.
CUSP_QUALITY = 1e-3


class Meshed(NamedTuple):
    """A curved draft, with the largest distance of each cell's facets from the true shape."""

    draft: Draft
    gaps: np.ndarray

    @property
    def misfits(self) -> np.ndarray:
        """Each cell's gap from the true shape, over the geometric mean of its length and height."""
        mesh = self.draft.mesh
        return self.gaps / np.sqrt(np.abs(mesh.determinants) / mesh.sizes ** (mesh.dim - 2))


def exact_mesh(dim: int, bodies: list[int]) -> Meshed:
    """Mesh some of the surfaces or volumes of gmsh's model."""
    for name, value in ("ElementOrder", 1), ("RecombineAll", 0), ("SubdivisionAlgorithm", 0):
        gmsh.option.setNumber(f"Mesh.{name}", value)
    given = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", max(given, CELLS_ON_A_CIRCLE))
    sizes = first_sizes(dim)
    meshed = _followed(_best_draft(dim, bodies, sizes, True))
    for _ in range(GAP_ROUNDS[dim]):
        distant = meshed.gaps > LARGEST_GAP[dim] * diameter()
        if not distant.any():
            break
        _refine(sizes, meshed.draft.mesh, distant)
        with suppress(InputError):  # gmsh may fail on a finer tip
            meshed = _followed(_best_draft(dim, bodies, sizes, False))
    return meshed


def _refine(sizes: Sizes, mesh: CurvedMesh, cells: np.ndarray) -> None:
    """Ask for about half the size of some cells, at their vertices and their centres."""
    corners = mesh.x[mesh.cells[cells]]
    first, second = np.triu_indices(mesh.dim + 1, 1)
    halves = np.median(np.linalg.norm(corners[:, first] - corners[:, second], axis=2), axis=1) / 2
    points = np.hstack([corners, corners.mean(axis=1, keepdims=True)])
    sizes.add(points.reshape(-1, 3), halves.repeat(mesh.dim + 2))
    gmsh.model.mesh.removeConstraints()  # a transfinite curve would ignore the sizes


def _best_draft(dim: int, bodies: list[int], sizes: Sizes, is_first: bool) -> Draft:
    """Return a roughly curved mesh, refined at its poor cells for as long as that helps."""
    best = None
    least_flaw = np.inf
    for _ in range(QUALITY_ROUNDS):
        try:
            latest = _roughly_curved(draft(dim, bodies, sizes, is_first and best is None))
        except InputError:
            if best is None:
                raise
            break
        quality = qualities(latest.mesh)
        flaw = (POOR_QUALITY - quality).clip(min=0).sum()
        if flaw < least_flaw:
            best = latest
            least_flaw = flaw
        elif best is not None and qualities(best.mesh).min() > -POOR_QUALITY:
            break  # at a cusp, nothing helps
        if not flaw:
            break
        _refine(sizes, latest.mesh, quality < POOR_QUALITY)
    assert best is not None
    return best


def _roughly_curved(straight: Draft) -> Draft:
    """Bend a draft with a low degree, and mend its cells as far as that needs no new draft."""
    mesh, bodies, carriers, links = straight
    if all(carrier.is_flat for carrier in carriers):
        return straight
    mesh = curved(mesh, carriers, ROUGH_DEGREE[mesh.dim])
    mesh, origins = split(mesh, carriers, caps(mesh, carriers) & (qualities(mesh) < FAIR_QUALITY))
    pinned = np.hstack([np.zeros((2, 0), dtype=np.int64), *links]).ravel()
    mesh = _improved(mesh, freedoms(mesh, carriers, pinned), FAIR_QUALITY)
    return Draft(mesh, bodies[origins], carriers, links)


def _followed(rough: Draft) -> Meshed:
    """Raise the degree until the mesh follows the shape, or else to the highest."""
    mesh = rough.mesh
    if mesh.degree == 1:
        return Meshed(rough, np.zeros(len(mesh.cells)))
    edges = mesh.entities[2].rows
    chords = np.linalg.norm(mesh.x[edges[:, 0]] - mesh.x[edges[:, 1]], axis=1)
    gain = BEST_GAIN * (np.linalg.norm(mesh.bends[2][:, 0], axis=1) / chords).max()
    *lower, highest = DEGREES[mesh.dim]
    for degree in *(p for p in lower if gain**p < AIMED_MISFIT[mesh.dim]), highest:
        mesh = curved(mesh, rough.carriers, degree)
        meshed = Meshed(rough._replace(mesh=mesh), _gaps(mesh, rough.carriers))
        if meshed.misfits.max() < AIMED_MISFIT[mesh.dim]:
            break
    poor = qualities(mesh) < POOR_QUALITY
    if not poor.any():
        return meshed
    # At a tip, a high degree oscillates. The gaps that are left here count in the estimate.
    mesh = _unfolded(mesh.with_bends_of(rough.mesh, poor & (qualities(rough.mesh) > POOR_QUALITY)))
    return Meshed(rough._replace(mesh=mesh), _gaps(mesh, rough.carriers))


def _gaps(mesh: CurvedMesh, carriers: list[Carrier]) -> np.ndarray:
    """Return the largest distance of each cell's facets from the true shape."""
    gaps = facet_gaps(mesh, carriers)
    slots = combinations(range(mesh.dim + 1), mesh.dim)
    return np.max([gaps[mesh.entities[mesh.dim].find(mesh.cells[:, own])] for own in slots], axis=0)


def _improved(mesh: CurvedMesh, projectors: np.ndarray, below: float) -> CurvedMesh:
    """Untangle the cells below a quality, and then the neighbours that this has spoiled."""
    for _ in range(UNTANGLING_PASSES):
        poor = qualities(mesh) < below
        if not poor.any():
            break
        mesh = untangled(mesh, poor, projectors, 2 * below)
    return mesh


def _unfolded(mesh: CurvedMesh) -> CurvedMesh:
    """Bend the edges of folded cells off the true shape, as a last resort."""
    anywhere = np.tile(np.eye(mesh.dim), (len(mesh.x) + len(mesh.entities[2].rows), 1, 1))
    anywhere[: len(mesh.x)] = 0
    mesh = _improved(mesh, anywhere, CUSP_QUALITY)
    folded = qualities(mesh) <= 0
    if folded.any():
        where = place(mesh.x[mesh.cells[folded][0]].mean(axis=0)[: mesh.dim])
        raise InputError(
            f"curved cells fold over near {where}, however they are refined: remove the sliver or "
            "the cusp that the shape has there, or try another size="
        )
    return mesh
