"""The flaws of a mesh as the picture of a part: it only stands in for a curve, or it folds.

Where facets of degree g follow a smooth curve, they meet at slight angles θ. If each turns by α
in all, its mean distance from the curve is about θ α / (12 g²) of the curve's radius. Integrals of
the solution are off by about that share. Its gradients on the curve are off by a few times θ.
"""

from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.mesh.geometry import Geometry
from hybridfe.mesh.inspection import folds
from hybridfe.mesh.simplex import facet_slots
from hybridfe.runtime.parallel import added, anywhere, largest
from hybridfe.singular import apexes
from hybridfe.singular.first import first_geometry
from hybridfe.singular.regions import border_labels

# The largest turns at which straight and curved facets may stand for a curve. gmsh draws a small
# circle as a heptagon, and curved facets follow it far better. A turn θ is given as 2 sin(θ / 2).
SLIGHT_STRAIGHT = 2 * np.sin(np.radians(52) / 2)
SLIGHT_CURVED = 2 * np.sin(np.radians(15) / 2)
# A turn between straight facets below this angle is the rounding of a single-precision mesh file.
LEAST_STRAIGHT = 1e-4
# A turn by θ gives r^(1 ± θ/π), so gradients near it are off by about this many times θ.
GRADIENT_PER_TURN = 3.0
# A corner of a curved cell that is this near to a right angle was meant to be one.
NEARLY_RIGHT = np.radians(6)
# From this relative error on, the message gives no figure, since a figure would say nothing.
NO_DIGIT = 0.5
# A relative distance from the curve below this bound is lost in the rounding of a solve.
NEGLIGIBLE = 1e-13


class Flaws(NamedTuple):
    """The messages about a mesh's flaws, each empty if it does not apply.

    Attributes:
        stand_in: A note that the mesh seems only to stand in for a curved part.
        warning: A reason why results on the mesh cannot be trusted.
    """

    stand_in: str
    warning: str


def flaws_of(
    compiled: CompiledProblem, geometry: Geometry, borders: apexes.BorderSides, turns: np.ndarray
) -> Flaws:
    """Judge a mesh by its folds, and by the `turns` of its boundary and interfaces. Collective."""
    cells = compiled.cells
    note = "" if cells.is_exact or cells.dim == 1 else _stand_in(geometry, borders, turns)
    return Flaws(note, "cells of the mesh fold over" if folds(cells) else "")


def flaws_for_model(compiled: CompiledProblem, tol: float) -> Flaws:
    """Judge a mesh for the paper's hybrid, whose estimate does not count misfits. Collective."""
    cells = compiled.cells
    geometry = first_geometry(compiled)[0]
    borders, turns = apexes.true_turns(geometry, border_labels(compiled, geometry.mesh))
    flaws = flaws_of(compiled, geometry, borders, turns)
    error = np.sqrt(added(cells.comm, cells.misfit_shares.sum()) / cells.total)
    if flaws.warning or not 0 < tol < error:
        return flaws
    return flaws._replace(warning=f"the cells miss the true shape by about {error:.0e}")


def _stand_in(geometry: Geometry, borders: apexes.BorderSides, turns: np.ndarray) -> str:
    """Return a note if the boundary or an interface looks like a curve's facets, else nothing."""
    mesh = geometry.mesh
    cells = geometry.cells
    degree = cells.element.degree
    bulges = np.zeros(len(turns))
    if degree > 1:
        bulges = apexes.at_apexes(
            mesh, (cells.bulges / cells.sizes * ~cells.straight)[mesh.parents]
        )
    curved = bulges > 0
    least = np.where(curved, apexes.STRAIGHT, LEAST_STRAIGHT)
    slight = (turns > least) & (turns < np.where(curved, SLIGHT_CURVED, SLIGHT_STRAIGHT))
    if not anywhere(mesh.comm, slight.any()):
        return ""
    # A chamfer is one such facet between plain ones. On a curve, they follow each other.
    bent = slight if mesh.dim == 2 else mesh.at_vertices_of_edges(slight)
    opposite = apexes.apexes_of(mesh).other[borders.slots, 1 - borders.ends]
    corners = mesh.vertices[borders.leaves[:, None], facet_slots(mesh.dim)[opposite]]
    shared = apexes.apexes_of(mesh).shared
    chords = shared.combine(np.bincount(borders.apexes, bent[corners].all(axis=1), len(turns)))
    counted = (slight & (chords == 2))[borders.apexes]
    chosen = borders.apexes[counted]
    # An arc that turns by α bulges by α / 8 of its length.
    gaps = turns[chosen] * (turns[chosen] + 8 * bulges[chosen])
    gaps /= 12 * np.where(curved[chosen], degree, 1) ** 2
    edges = mesh.x[corners[counted, 1:]] - mesh.x[corners[counted, :1]]
    areas = np.sqrt(np.linalg.det(edges @ edges.mT))
    sums = np.array([areas @ gaps, areas @ (gaps * curved[chosen]), areas.sum()])
    gap, of_curved, area = added(mesh.comm, sums)
    if gap <= NEGLIGIBLE * area:
        return ""
    worst = GRADIENT_PER_TURN * largest(mesh.comm, turns[chosen])
    # Where a curve meets a symmetry plane, its facet misses the right angle.
    plain = apexes.turns_of_borders(geometry, borders._replace(labels=np.ones_like(borders.labels)))
    tilts = np.abs(2 * np.arcsin(plain[curved].clip(max=2) / 2) - np.pi / 2)
    worst = max(worst, GRADIENT_PER_TURN * largest(mesh.comm, tilts[tilts < NEARLY_RIGHT]))
    gradients = f"to about {worst:.0e}" if worst < NO_DIGIT else "may have no right digit"
    kind = "faceted" if 2 * of_curved < gap else "quadratic" if degree == 2 else "polynomial"
    return (
        f"looks like a {kind} stand-in for a curve. If it is one, the geometry limits the result "
        f"to about {gap / area:.0e}, and gradients on the curve {gradients}. Read the "
        "part from a CAD file, or from a .geo file with exact=True"
    )
