"""What makes a problem hard for iterations and for linear cells: thin shapes, and rubber.

A problem's *hardness* is the factor by which it takes more iterations than a fair one.
"""

from typing import NamedTuple

import numpy as np
import torch

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.mesh.simplex import inverted
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import added

# Leaves up to this many times as long as wide take no more iterations.
FAIR_STRETCH = 2.5
# Nor does a material up to this `stiffness_ratio`. Steel has 3.5, and rubber thousands.
FAIR_RATIO = 5.0
# With a low level of this degree, bending is no harder on flat leaves than diffusion is.
BENDING_DEGREE = 4
# If this share of a solid's vertices lies on its surface, its walls are one or two cells thick.
THIN_WALLED = 0.75
# Above this hardness, the cells are so flat or the material is so incompressible that they lock.
LOCKING = 4.0


class Hardness(NamedTuple):
    """The hardness that the `shapes` of the leaves imply, and that of the `material`.

    A solid `bends` if its unknown is a displacement. Flat leaves of a low degree resist that.
    """

    shapes: float
    material: float
    bends: bool

    def with_low(self, low: int) -> float:
        """Return the hardness if the functions up to the degree `low` are factorized."""
        return float(self.material * self.shapes ** (BENDING_DEGREE / low if self.bends else 1))


def hardness_of(problem: HpProblem, mesh: Subdivision) -> Hardness:
    """Return the hardness of a problem on a subdivision. Collective."""
    material = max(problem.material.stiffness_ratio / FAIR_RATIO, 1) ** 0.5
    return Hardness(_stretch(mesh), material, problem.compiled.components == mesh.dim == 3)


def _stretch(mesh: Subdivision) -> float:
    """Return the factor by which stretched leaves raise the iterations. Collective.

    Iterations grow in proportion to the leaves' lengths over their heights, in the material's
    metric.
    """
    corners = mesh.x[mesh.vertices]
    edges = (corners[:, 1:] - corners[:, :1]) @ mesh.stretches[mesh.parents]
    slopes = inverted(torch.from_numpy(edges))[0].numpy()
    ratios = np.einsum("cij,cij->c", edges, edges) * np.einsum("cij,cij->c", slopes, slopes)
    # The ratios are squared. Their root mean square lets the worst leaves count most.
    typical = (added(mesh.comm, ratios @ ratios) / mesh.total) ** 0.25 / mesh.dim
    return max(float(typical) / FAIR_STRETCH, 1.0)


def is_elastic_solid(compiled: CompiledProblem) -> bool:
    """Tell whether a problem is linear, and seeks a displacement on tetrahedra."""
    cells = compiled.cells
    is_plain = compiled.linear and compiled.roles is None
    return is_plain and cells.are_simplices and compiled.components == cells.dim == 3


def locks(problem: HpProblem) -> bool:
    """Tell whether linear cells are too stiff to tell anything of an elastic solid. Collective."""
    compiled = problem.compiled
    mesh = problem.survey.geometry.mesh
    facets = mesh.on_facets(compiled.cells.exterior)
    # A leaf's facet has the number of the vertex opposite it.
    on_surface = mesh.at_vertices(facets.sum(axis=1, keepdims=True) > facets)
    owned = mesh.shared_vertices.owned
    outside, total = added(mesh.comm, np.array([on_surface[owned].sum(), owned.sum()]))
    return bool(outside > THIN_WALLED * total) or hardness_of(problem, mesh).with_low(1) > LOCKING
