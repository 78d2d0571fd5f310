"""Newton's method on one space, damped by the residual. A linear problem takes one solve.

The state is held as jets at the quadrature points. So it may start from any function, such as the
solution on the space before. The last linearization also gives the rich solution.

In 3D a tangent at every point costs twenty times the residual. So there it is taken once for each
leaf, for as long as the iteration contracts well with that.
"""

from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.fe.weak import Constants
from hybridfe.local.blocks import Block, applied
from hybridfe.local.function import LocalFunction
from hybridfe.local.galerkin import Galerkin, Linearizer, Solved
from hybridfe.local.space import coarse_part
from hybridfe.local.system import Unknowns
from hybridfe.parallel import added, to_numpy, to_tensor

# From far away, Newton gains about one unit of the argument of an exponential in each iteration.
MOST_ITERATIONS = 60
# A step that must be damped below this share is no way to a solution.
SHORTEST_STEP = 2.0**-24
# Armijo's constant: the share of the predicted fall of the residual that a step must achieve.
SUFFICIENT_FALL = 1e-4
# Steps below this share of the solution are taken whole: the residual there is mostly rounding.
SMALL_STEP = 1e-7
# An iterative solver cuts the error of the first step by this factor, and of later ones by that.
FIRST_FORCING = 3e-3
FORCING = 0.03
# It keeps its preconditioner after a step below this share of the solution.
ALIKE = 0.05
# Averaged tangents are given up if such a step shrinks by less than this, if any is damped so much,
# or after so many.
SLOW_CONTRACTION = 0.6
HEAVY_DAMPING = 2.0**-6
MOST_AVERAGED = 12
# With no more points than these, times pairs of components, exact tangents cost little.
FEW_POINTS = 2e5


def solve(
    galerkin: Galerkin, constants: Constants, start: LocalFunction | None, accuracy: float
) -> Solved:
    """Iterations aim at this accuracy. Newton's start from `start`, or from the user's guess."""
    linearizer = Linearizer(galerkin, constants)
    if galerkin.problem.setting.problem.linear:
        states = [None] * len(galerkin.blocks)
        return linearizer.solve(states, linearizer.fluxes(states), accuracy)
    return Newton(galerkin, linearizer).run(start, accuracy)


class Newton:
    """The iteration for one problem on one space."""

    def __init__(self, galerkin: Galerkin, linearizer: Linearizer) -> None:
        self._galerkin = galerkin
        self._linearizer = linearizer
        self._blocks = galerkin.blocks
        self._comm = galerkin.comm

    def _averaging_pays(self) -> bool:
        setting = self._galerkin.problem.setting
        points = sum(len(block.leaves) * len(block.element.points) for block in self._blocks)
        entries = self._comm.allreduce(points) * setting.components**2
        return bool(setting.cells.dim == 3 and entries > FEW_POINTS)

    def run(self, start: LocalFunction | None, accuracy: float) -> Solved:
        linearizer = self._linearizer
        linearizer.averaged = self._averaging_pays()
        states = [self._start_on(block, start) for block in self._blocks]
        fluxes = linearizer.fluxes(states)
        size, before = np.inf, 0.0
        whole = False  # whether the states lie in the space and meet the Dirichlet data
        for iteration in range(MOST_ITERATIONS):
            arguments = states, fluxes, FORCING if iteration else FIRST_FORCING, size < ALIKE
            try:
                solved = linearizer.solve(*arguments)
            except SingularError:  # as u³ or a p-Laplacian is at u = 0
                solved = linearizer.solve(*arguments, stiffened=True)
            if not solved.solver.settled:
                return solved
            steps, size, wild = self._steps(solved, states)
            solved.unconverged = size * min(size / (before - size), 1) if size < before else size
            slow = 0 < SLOW_CONTRACTION * before < size < ALIKE
            at_rounding = slow and size < SMALL_STEP and not linearizer.averaged
            if solved.unconverged <= accuracy or at_rounding:
                solved.unconverged = float(np.hypot(solved.unconverged, wild))
                solved.solves = iteration + 1
                return solved
            # An inexact step need not lower the residual, so small ones are judged by their size.
            small = size < (ALIKE if linearizer.averaged else SMALL_STEP)
            share, states, fluxes = self._damped(states, steps, solved, whole, small)
            telling = share == 1 and (whole or (small and linearizer.averaged))
            before = size if telling else 0.0
            whole |= share == 1
            if linearizer.averaged and (
                slow or share <= HEAVY_DAMPING or iteration == MOST_AVERAGED
            ):
                linearizer.averaged, size, before = False, np.inf, 0.0
                fluxes = linearizer.fluxes(states)
        raise NewtonError()

    def _start_on(self, block: Block, start: LocalFunction | None) -> Tensor:
        problem, sample = self._galerkin.problem, block.sample
        jets = problem.guess(sample) if start is None else start.jets(sample.patch).mT
        assert jets is not None
        return jets[:, : block.streams].contiguous()

    def _steps(self, solved: Solved, states: list[Tensor]) -> tuple[list[Tensor], float, float]:
        """Also their relative size in H¹, and that of the states' wild part."""
        # Values count as gradients across the domain.
        diameter = self._galerkin.problem.setting.cells.diameter
        steps, squares = [], np.zeros((2, 2))
        for block, coefficients, lift, state in zip(
            self._blocks, solved.coefficients, self._linearizer.lifts, states, strict=True
        ):
            target = block.jets(coefficients)
            steps.append(target - state if lift is None else target + lift - state)
            for row, jets in zip(squares, (steps[-1], target), strict=True):
                streams = to_numpy(block.integral(jets.square()).sum(dim=(0, 2)))
                row += 0 if block.on_facets else [streams[0] / diameter**2, streams[1:].sum()]
        step, (level, slope) = added(self._comm, squares)
        # An offset must not make steps look small, but its rounding is there to stay.
        size = slope + SMALL_STEP**2 * level
        if not size > 0:
            return steps, float(step.sum() != 0), 0.0
        wild = self._comm.allreduce(self._linearizer.wild)
        return steps, float(np.sqrt(step.sum() / size)), float(np.sqrt(wild / size))

    def _damped(
        self, states: list[Tensor], steps: list[Tensor], solved: Solved, whole: bool, small: bool
    ) -> tuple[float, list[Tensor], list[Tensor]]:
        """The largest of 1, 1/2, ... by which a step lowers the residual; its states and fluxes."""
        forces = self._galerkin.forces
        allowed = np.inf if small else self._norm([each.flux for each in solved.equations], forces)
        if not whole:  # the residual may then rise by what it takes to meet the data
            changes = [applied(e.tangent, s) for e, s in zip(solved.equations, steps, strict=True)]
            allowed = max(allowed, self._norm(changes, None))
        share = 1.0
        while share >= SHORTEST_STEP:
            moved = [
                state.add(step, alpha=share) for state, step in zip(states, steps, strict=True)
            ]
            fluxes = self._linearizer.fluxes(moved)
            norm = self._norm(fluxes, forces)
            given_up = self._linearizer.averaged and share <= HEAVY_DAMPING and np.isfinite(norm)
            if norm <= (1 - SUFFICIENT_FALL * share) * allowed or given_up:
                return share, moved, fluxes
            share /= 2
        raise NewtonError()

    def _norm(self, fluxes: list[Tensor], forces: np.ndarray | None) -> float:
        """The norm of a residual's coarse entries; with no `forces`, before they are added up."""
        outer, inside = [np.zeros(0)], 0.0
        for block, flux in zip(self._blocks, fluxes, strict=True):
            tested = block.tested(flux) * to_tensor(coarse_part(block.basis), flux.device)[:, None]
            count = block.numbers.shape[1]
            outer.append(to_numpy(tested[:, :count]).ravel())
            inside += float(torch.square(tested[:, count:]).sum())
        entries = np.concatenate(outer)
        if forces is None:
            return float(np.sqrt(added(self._comm, inside + entries @ entries)))
        unknowns, differences = self._unknowns
        vector = unknowns.collect(differences.T @ entries) - unknowns.entries(forces)
        return float(np.sqrt(added(self._comm, inside + vector @ vector)))

    @cached_property
    def _unknowns(self) -> tuple[Unknowns, csr_array]:
        unknowns = Unknowns.of(self._galerkin.space.shared, self._galerkin.free)
        numbers, dims = [b.numbers for b in self._blocks], [b.basis.dim for b in self._blocks]
        return unknowns, unknowns.differences(numbers, dims)
