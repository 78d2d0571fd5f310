"""Supports on single points and lines, and what they carry.

Such a *pin* has no stiffness: it gives way ever more as the space grows. If it carries a load, the
gradient there is infinite. If nothing else stops a rigid motion that the loads drive, the solution
is infinite everywhere, and so is each goal that follows that motion.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.goals.residuals import state_of
from hybridfe.results.goals import GoalValue, infinite_value
from hybridfe.runtime.parallel import added, anywhere, gathered, largest, to_numpy

# A force below this share of all forces at the vertices is what an iteration leaves of zero.
SLIGHT_FORCE = 1e-3
# A rigid motion is free if the other supports feel less than this share of it, in the square.
FREE = 1e-12
CAUSE = (
    "only points or lines carry the load, and they give way without bound. Hold a patch of facets, "
    "or ask for a stress"
)


@dataclass(frozen=True)
class Pins:
    """The pins of a solution. Methods are collective.

    Attributes:
        held: The mask of the vertices' components that facets or Robin terms hold.
        pinned: The mask of those that only a pin holds.
        forces: The pins' forces, as shares of all forces at the vertices.
    """

    solved: Solved
    held: np.ndarray
    pinned: np.ndarray
    forces: np.ndarray

    @property
    def loaded(self) -> np.ndarray:
        """The mask of the vertices whose pins carry a load."""
        return np.asarray((np.abs(self.forces) > SLIGHT_FORCE).any(axis=1))

    def sinking(self, loads: list[Tensor], adjoint: list[Tensor]) -> GoalValue | None:
        """Return an infinite value if the body sinks, and a goal's `loads` follow that motion."""
        discrete = self.solved.discrete
        comm = discrete.comm
        mesh = discrete.space.mesh
        parts = zip(discrete.blocks, self.solved.equations, adjoint, strict=True)
        images = [
            block.images(each.tangent.permute(0, 2, 1, 4, 3, 5), own) for block, each, own in parts
        ]
        weights = _shares(discrete, _at_vertices(discrete, images), _at_vertices(discrete, loads))
        owned = mesh.shared_vertices.owned[:, None]
        motions = _rigid_motions(discrete)
        on_held = motions[self.held & owned]
        sizes, axes = np.linalg.eigh(added(comm, on_held.T @ on_held))
        free = motions[self.pinned & owned] @ axes[:, sizes <= FREE * sizes.max()]
        drives, follows = (
            added(comm, a[self.pinned & owned] @ free) for a in (self.forces, weights)
        )
        if not np.linalg.norm(drives) > SLIGHT_FORCE:
            return None
        # The pins are taken as springs of equal stiffness.
        motion = np.linalg.lstsq(added(comm, free.T @ free), drives)[0]
        growth = follows @ motion / np.linalg.norm(motion)
        if abs(growth) <= SLIGHT_FORCE:
            return None
        sizes = np.abs(self.forces).max(axis=1)
        return infinite_value(
            growth, gathered(comm, mesh.x[sizes == largest(comm, sizes)])[0], 0.0, CAUSE
        )


def pins_of(solved: Solved) -> Pins | None:
    """Return the pins of a solution, or None if it has none. Collective."""
    discrete = solved.discrete
    compiled = discrete.problem.compiled
    space = discrete.space
    mesh = space.mesh
    pins = [each.pins.any() for each in compiled.boundary.conditions if each.pins is not None]
    if (
        mesh.dim == 1
        or compiled.floating
        or compiled.needs_factors
        or not anywhere(compiled.comm, any(pins))
    ):
        return None
    held = np.zeros((len(mesh.x), compiled.components), dtype=bool)
    leaves, facets = space.geometry.facets_in(compiled.boundary.held)
    ruled = compiled.boundary.ruling[mesh.parents[leaves], mesh.sides[leaves, facets]] >= 0
    np.logical_or.at(held, space.facet_vertices(leaves, facets), ruled[:, None])
    pinned = discrete.data.fixed[: len(mesh.x)] & ~mesh.shared_vertices.combine(held, np.maximum)
    internal = []
    for block, each, own in zip(
        discrete.blocks, solved.equations, solved.coefficients, strict=True
    ):
        reacts = to_numpy(each.tangent[:, 0, 0].diagonal(0, 1, 2).any(dim=1))
        np.logical_or.at(held, block.numbers[:, : block.basis.dim + 1], reacts[:, None])
        flux = each.flux
        if compiled.linear:
            flux = flux + applied(each.tangent, state_of(solved, block, own))
        internal.append(block.tested(flux))
    held = mesh.shared_vertices.combine(held, np.maximum)
    # The loads of the form enter both arrays, and count towards the size of all forces.
    loads = _at_vertices(discrete, [each.load for each in solved.equations]) * ~held * ~pinned
    images = _at_vertices(discrete, internal) + loads
    forces = _shares(discrete, images, loads + discrete.forces[: len(mesh.x)])
    return Pins(solved, held, pinned, forces * pinned)


def _at_vertices(discrete: Discretization, loads: list[Tensor]) -> np.ndarray:
    """Return the blocks' loads on the vertices' hat functions, (vertices, components)."""
    mesh = discrete.space.mesh
    sums = np.zeros((len(mesh.x), discrete.forces.shape[1]))
    for block, load in zip(discrete.blocks, loads, strict=True):
        count = block.basis.dim + 1
        own = to_numpy(load[:, :count]).copy()
        own[:, 0] -= own[:, 1:].sum(axis=1)  # a leaf's first function is the constant
        np.add.at(sums, block.numbers[:, :count], own)
    return mesh.shared_vertices.combine(sums)


def _shares(discrete: Discretization, images: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Return the reactions at the vertices, as shares of all reactions and loads there."""
    size = np.abs(images - loads) + np.abs(loads)
    total = added(discrete.comm, size[discrete.space.mesh.shared_vertices.owned].sum())
    return np.asarray((images - loads) / (total or 1))


def _rigid_motions(discrete: Discretization) -> np.ndarray:
    """Return the shifts, and an elastic body's rotations, (vertices, components, motions)."""
    cells = discrete.problem.compiled.cells
    x = (discrete.space.mesh.x - (cells.low + cells.high) / 2) / cells.diameter
    components = discrete.forces.shape[1]
    motions = [np.broadcast_to(shift, (len(x), components)) for shift in np.eye(components)]
    for first, second in combinations(range(cells.dim), 2) if components == cells.dim else ():
        motions.append(np.zeros_like(x))
        motions[-1][:, [first, second]] = x[:, [second, first]] * [-1, 1]
    return np.stack(motions, axis=2)
