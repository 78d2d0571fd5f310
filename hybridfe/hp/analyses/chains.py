"""A solution as data in another problem, and what that problem's solve takes over from it.

Data are smooth on their own leaves only, so a solve starts from their subdivision. If it is for a
function of the same shape, as in time stepping, it starts from their space. And if it has the same
walls and matrices there, it needs no new survey and no new factorization.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.evaluated import Evaluated
from hybridfe.hp.adaptation import marking, ridges
from hybridfe.hp.adaptation.tasks import Iterate, Kind, Task, galerkin_for, solve_on
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.direct import DirectSolver
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.hp.spaces.space import HpSpace, padded, space_on
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.geometry import LeafBatch
from hybridfe.mesh.refinement import isolate
from hybridfe.results.function import HybridFunction
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, smallest, to_tensor
from hybridfe.singular.regions import wall_labels
from hybridfe.singular.vertices import Vertices, has_plain_data, kinked_data, penalties, survey

# In a leaf's coordinates, a vertex this near to it lies in it, and one this near to 0 or 1 is that.
ON_LEAF = 1e-9
# A factorization that further solves may use again is worth this many times an iteration's seconds.
REUSED_BONUS = 4.0


class Handover(NamedTuple):
    """A solve's last `solver`, and its survey with the `facts` that it was made from."""

    solver: DirectSolver
    vertices: Vertices
    facts: list[np.ndarray]


class SolutionData(Evaluated):
    """It holds the function alone, so a chain of solves keeps none of its earlier links alive.

    Attributes:
        handover: That of its solve, if it left one. The next solve takes it away.
    """

    def __init__(self, function: HybridFunction, handover: list[Handover]) -> None:
        super().__init__(function.space.cells.mesh, function.space.shape)
        self.function = function
        self.handover = handover

    def jets(self, batch: CellBatch) -> Tensor:
        function = self.function
        if batch.x.device != function.space.cells.device:
            device = function.space.cells.device
            raise InputError(f"the form holds a solution on {device}: solve on that device too")
        if isinstance(function, HpSolution) and isinstance(batch, LeafBatch):
            jets = _on_leaves(function.local, batch)
            if jets is not None:
                return jets
        regions = batch.owner.with_regions(function.regions)
        return function.jets(replace(batch, owner=regions))


def _on_leaves(function: HpFunction, batch: LeafBatch) -> Tensor | None:
    """Where each of a batch's leaves lies in one of the function's, no digit of r is lost."""
    theirs = function.space.mesh
    corners = batch.mesh.reference[batch.leaves]
    leaves = theirs.locate(batch.cells, corners.mean(axis=1))[0]
    within = (corners - theirs.reference[leaves, :1]) @ theirs.inverse_frames[leaves]
    if within.min() < -ON_LEAF or within.sum(axis=2).max() > 1 + ON_LEAF:
        return None
    within = np.where(np.abs(within - within.round()) < ON_LEAF, within.round(), within)
    if (within == np.eye(theirs.dim + 1, theirs.dim, -1)).all():
        jets = function.local_jets(leaves, batch.local, element=batch.element)
    else:
        edges = within[:, 1:] - within[:, :1]
        jets = function.local_jets(leaves, within[:, :1] + batch.local @ edges)
    frames = to_tensor(theirs.inverse_frames[leaves], jets.device)
    jets[:, 1:] = torch.einsum("cde,cemq->cdmq", frames, jets[:, 1:])
    return batch.to_physical(jets.mT)


def latest_data(compiled: CompiledProblem) -> SolutionData | None:
    """Of the hp solver's solutions in a problem, the last that was made data."""
    kernels = [each.kernel for each in compiled.residual]
    kernels += [each.kernel for each in compiled.boundary.conditions if each.kernel]
    terminals = {entry.terminal for kernel in kernels for entry in kernel.inputs}
    found = [t for t in terminals if isinstance(t, SolutionData)]
    local = [data for data in found if isinstance(data.function, HpSolution)]
    return max(local, key=lambda data: data.count(), default=None)


class Chained(Kind):
    """A boundary value problem with some `data`."""

    def __init__(self, data: SolutionData, compiled: CompiledProblem) -> None:
        self._data = data
        self._repeats = compiled.has_fixed_operator and data.ufl_shape == compiled.space.shape
        self._handover: list[Handover] = []
        if self._repeats:
            self.bonus = REUSED_BONUS
            self._handover += data.handover
            data.handover.clear()

    def surveyed(self, compiled: CompiledProblem) -> Vertices:
        for _, vertices, facts in self._handover:
            found = _facts(compiled, vertices)
            if not anywhere(compiled.comm, not all(map(np.array_equal, facts, found))):
                return vertices
        return survey(compiled)

    def first_space(self, problem: HpProblem, degree: int) -> HpSpace:
        own = super().first_space(problem, degree)
        return _inherited_space(self._data, problem.compiled, problem.vertices, own)

    def solve(
        self,
        problem: HpProblem,
        task: Task,
        previous: Iterate | None,
        tol: float,
        watch: Watch[Iterate],
    ) -> Iterate:
        # Only the first space can be the earlier one. After that, its factors would waste memory.
        earlier = self._handover.pop() if self._handover else None
        earlier = earlier if previous is None else None
        galerkin = galerkin_for(problem, task, previous, watch.check)
        galerkin = replace(galerkin, reusable=self._repeats, earlier=earlier and earlier.solver)
        iterate, solver = solve_on(galerkin, task, previous, tol, watch)
        if self._repeats and isinstance(solver, DirectSolver):
            vertices = problem.vertices
            same = earlier is not None and earlier.vertices is vertices
            facts = earlier.facts if earlier and same else _facts(problem.compiled, vertices)
            idle = solver.reloaded(solver.system, lambda: None)
            self._handover.append(Handover(idle, vertices, facts))
        return iterate

    def finished(self, result: Result, iterate: Iterate) -> Result:
        return replace(result, handover=self._handover)


def _facts(compiled: CompiledProblem, vertices: Vertices) -> list[np.ndarray]:
    """All that the survey of a linear problem depends on, to the extent that arrays show it."""
    loads = compiled.problem.point_loads
    seams = np.zeros(0) if compiled.seams is None else compiled.seams.shifts
    return [
        compiled.cells.nodes,
        compiled.sign * compiled.conductivity,
        compiled.loads.points,
        np.array([np.ravel(load.value) for load in loads]),
        seams,
        *vars(compiled.data).values(),
        kinked_data(compiled),
        np.array(has_plain_data(compiled)),
        penalties(compiled),
        wall_labels(compiled, vertices.geometry.mesh),
    ]


def _inherited_space(
    data: SolutionData, compiled: CompiledProblem, vertices: Vertices, own: HpSpace
) -> HpSpace:
    """The data's space, with what the problem's `own` first space has. Collective."""
    assert isinstance(data.function, HpSolution)
    theirs = data.function.local.space
    first = vertices.geometry.mesh
    mesh = theirs.mesh
    count = len(first.x)
    # Point loads and periodic conditions give a problem other vertices to begin with.
    alike = np.array_equal(mesh.names[:count], first.names) and mesh.copies == first.copies
    if anywhere(mesh.comm, not (alike and np.array_equal(mesh.x[:count], first.x))):
        return own
    least = int(smallest(mesh.comm, own.degrees))
    same_shape = data.ufl_shape == compiled.space.shape
    degrees = np.maximum(theirs.degrees * same_shape, least)
    if mesh.dim == 3:
        kept = ridges.singular_in(theirs, vertices)
        edges = np.maximum(kept.ridges, ridges.first_marks(vertices))
        same = np.array_equal(edges, kept.ridges) and theirs.bounded == vertices.bounded
        degrees = np.maximum(degrees, 2 * (theirs.leaf_kinds > 0))
    else:
        marked = marking.first_marks(vertices)
        marks = np.maximum(
            theirs.marks * ~vertices.graded(len(mesh.x)), padded(marked, len(mesh.x))
        )
        same = np.array_equal(marks, theirs.marks)
        degrees = np.maximum(degrees, 2 * (marks[mesh.vertices] > 0).any(axis=1))
    if not anywhere(mesh.comm, not (same and np.array_equal(degrees, theirs.degrees))):
        return theirs
    mesh = replace(mesh, stretches=first.stretches)
    if mesh.dim == 3:
        return ridges.space_for(vertices, mesh, degrees, kept._replace(ridges=edges))
    mesh, origins = isolate(mesh, np.flatnonzero(marks))
    return space_on(vertices.geometry.on(mesh), degrees[origins], marks)
