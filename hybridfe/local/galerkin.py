"""Galerkin's equations on one space: one solve if they are linear, and else Newton's method.

Newton's state is held as jets at the quadrature points. So it may start from any function, such as
the solution on the space before. Its last linearization also gives the rich solution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.fe.weak import Constants
from hybridfe.local.blocks import Block, Linearization, applied, blocks_of, linearize
from hybridfe.local.condensation import Condensed, condense
from hybridfe.local.dirichlet import dirichlet_data
from hybridfe.local.function import LocalFunction, Piece
from hybridfe.local.lifts import lift
from hybridfe.local.problem import LocalProblem
from hybridfe.local.skeleton import Skeleton, differences
from hybridfe.local.space import LocalSpace, coarse_part, padded
from hybridfe.parallel import added, anywhere, to_numpy, to_tensor, together

# From far away, Newton gains about one unit of the argument of an exponential in each iteration.
MOST_ITERATIONS = 60
# A step that must be damped below this share is no way to a solution.
SHORTEST_STEP = 2.0**-24
# Armijo's constant: the share of the predicted fall of the residual that a step must achieve.
SUFFICIENT_FALL = 1e-4
# Steps below this share of the solution are taken whole: the residual there is mostly rounding.
SMALL_STEP = 1e-7


@dataclass
class Solved:
    """The coarse solution on each block, with all that the estimate needs.

    Attributes:
        noise: The energy of the error that rounding leaves in the linear solve.
        unconverged: The relative error that Newton's method leaves.
        imbalance: For pure Neumann data, the sum of all loads, which was taken off evenly.
    """

    galerkin: "Galerkin"
    coefficients: list[Tensor]
    lift: LocalFunction
    equations: list[Linearization]
    rich_parts: list[Condensed]
    symmetric: bool
    noise: float
    imbalance: float
    unconverged: float = 0.0

    @cached_property
    def rich(self) -> list[Tensor]:
        """The solution of the same equations in the rich space."""
        galerkin = self.galerkin
        skeleton = galerkin.skeleton(self.rich_parts, ~galerkin.data.fixed, self.symmetric)
        return galerkin.solve_with(skeleton, galerkin.data.rich)[0]

    def function(self, coefficients: list[Tensor] | None = None) -> LocalFunction:
        """The coarse solution, or that with other coefficients, with the lift."""
        pairs = zip(self.galerkin.blocks, coefficients or self.coefficients, strict=True)
        pieces = [Piece(b.basis, b.leaves, own) for b, own in pairs if not b.on_facets]
        return LocalFunction(self.lift.space, self.lift.components, (*pieces, *self.lift.pieces))


class Galerkin:
    """A problem on one space.

    Args:
        previous: The solution on the space before, if there is one.
        heed: Is called before each phase, and may raise to end the work.
    """

    def __init__(
        self,
        problem: LocalProblem,
        space: LocalSpace,
        previous: LocalFunction | None,
        heed: Callable[[], None],
    ) -> None:
        self.problem = problem
        self.space = space
        self.comm = problem.setting.comm
        self.data = dirichlet_data(problem.setting, problem.vertices, space)
        self.blocks = blocks_of(problem, space)
        self.forces = padded(problem.vertices.loads, len(space.is_coarse))
        self.free = ~self.data.fixed & space.is_coarse[:, None]
        self._heed = heed
        self._first = previous is None
        self._level = np.zeros(problem.setting.components) if previous is None else _level(previous)

    def skeleton(self, parts: list[Condensed], free: np.ndarray, symmetric: bool) -> Skeleton:
        self._heed()
        options = self.problem.setting.problem.petsc_options
        return Skeleton(self.comm, parts, free, options, symmetric)

    def solve_with(self, skeleton: Skeleton, given: np.ndarray) -> tuple[list[Tensor], float]:
        """`Skeleton.solve` for the solution less its level, with that level put back."""
        vertices = slice(len(self.space.mesh.x))
        given = given.copy()
        given[vertices] -= self._level * self.data.fixed[vertices]
        coefficients, noise = skeleton.solve(given, self.forces)
        for own in coefficients:
            own[:, 0] += to_tensor(self._level, own.device)
        return coefficients, noise

    def solve(self, constants: Constants, start: LocalFunction | None, accuracy: float) -> Solved:
        """Newton's method starts from `start` or the user's guess, and aims at this accuracy."""
        lifted = lift(self.problem, self.space, self.data, constants)
        lifts = [self._lift_on(block, lifted) for block in self.blocks]
        if self.problem.setting.problem.linear:
            return self._solve_linearized([None] * len(lifts), lifted, lifts, constants)
        states = [self._start_on(block, start) for block in self.blocks]
        before = 0.0
        whole = False  # whether the states lie in the space and meet the Dirichlet data
        for _ in range(MOST_ITERATIONS):
            try:
                solved = self._solve_linearized(list(states), lifted, lifts, constants)
            except SingularError:  # as u³ or a p-Laplacian is at u = 0
                solved = self._solve_linearized(list(states), lifted, lifts, constants, True)
            targets = [b.jets(c) for b, c in zip(self.blocks, solved.coefficients, strict=True)]
            steps = [
                target - state if own is None else target + own - state
                for target, own, state in zip(targets, lifts, states, strict=True)
            ]
            size = self._relative(steps, targets)
            solved.unconverged = size * size / before if size < before else size
            if solved.unconverged <= accuracy or (0 < before <= 2 * size and size < SMALL_STEP):
                return solved
            share = 1.0
            if not size < SMALL_STEP:
                share = self._damping(states, steps, solved, whole, constants)
            states = [state + share * step for state, step in zip(states, steps, strict=True)]
            before = size if share == 1 and whole else 0.0
            whole |= share == 1
        raise NewtonError()

    def _lift_on(self, block: Block, lifted: LocalFunction) -> Tensor | None:
        if not any((piece.rows(block.leaves) >= 0).any() for piece in lifted.pieces):
            return None
        jets = lifted.local_jets(
            block.leaves, block.sample.local, None if block.on_facets else block.element.rule
        )
        return block.sample.to_physical(jets[:, : block.streams])

    def _start_on(self, block: Block, start: LocalFunction | None) -> Tensor:
        jets = (
            self.problem.guess(block.sample) if start is None else start.jets(block.sample.patch).mT
        )
        assert jets is not None
        return jets[:, : block.streams]

    def _solve_linearized(
        self,
        states: list[Tensor | None],
        lifted: LocalFunction,
        lifts: list[Tensor | None],
        constants: Constants,
        stiffened: bool = False,
    ) -> Solved:
        self._heed()
        level = to_tensor(self._level, self.problem.setting.device)
        with together(self.comm):
            equations = [
                linearize(self.problem, *arguments, constants, level, stiffened)
                for arguments in zip(self.blocks, states, lifts, strict=True)
            ]
            if not all(each.load.sum().isfinite() for each in equations):
                raise NewtonError()
        imbalance = self._balance(equations) if self.problem.setting.floating else 0.0
        with together(self.comm):
            both = list(map(condense, self.blocks, equations))
        symmetric = not anywhere(self.comm, not all(each.is_symmetric for each in equations))
        skeleton = self.skeleton([coarse for coarse, _ in both], self.free, symmetric)
        if self._first:
            skeleton.require_regular()
        coefficients, noise = self.solve_with(skeleton, self.data.coarse)
        rich = [rich for _, rich in both]
        return Solved(self, coefficients, lifted, equations, rich, symmetric, noise, imbalance)

    def _balance(self, equations: list[Linearization]) -> float:
        """Take the net load off evenly, so that the pinned vertex feels no point load."""
        cells = [(b, e) for b, e in zip(self.blocks, equations, strict=True) if not b.on_facets]
        net = sum(float(each.load[:, 0].sum()) for each in equations)
        volume = sum(float(block.masses[:, 0].sum()) for block, _ in cells)
        net, volume = added(self.comm, np.array([net, volume]))
        net += self.forces.sum()
        for block, each in cells:
            each.load -= net / volume * block.masses
        return float(net)

    def _relative(self, steps: list[Tensor], targets: list[Tensor]) -> float:
        """The size of a step in H¹, where values count as gradients across the domain."""
        diameter = self.problem.setting.cells.diameter
        squares = np.zeros((2, 2))
        for block, *both in zip(self.blocks, steps, targets, strict=True):
            for row, jets in zip(squares, both, strict=True):
                streams = to_numpy(block.integral(jets.square()).sum(dim=(0, 2)))
                row += 0 if block.on_facets else [streams[0] / diameter**2, streams[1:].sum()]
        step, (level, slope) = added(self.comm, squares)
        # An offset must not make steps look small, but its rounding is there to stay.
        size = slope + SMALL_STEP**2 * level
        return float(np.sqrt(step.sum() / size)) if size > 0 else float(step.sum() != 0)

    def _damping(
        self,
        states: list[Tensor],
        steps: list[Tensor],
        solved: Solved,
        whole: bool,
        constants: Constants,
    ) -> float:
        """The largest of 1, 1/2, 1/4, ... by which a step lowers the residual."""
        allowed = self._norm([each.flux for each in solved.equations], self.forces)
        if not whole:  # the residual may then rise by what it takes to meet the data
            changes = [applied(e.tangent, s) for e, s in zip(solved.equations, steps, strict=True)]
            allowed = max(allowed, self._norm(changes, None))
        share = 1.0
        while share >= SHORTEST_STEP:
            fluxes = [
                self.problem.form.flux(block.sample.patch, state + share * step, constants)
                for block, state, step in zip(self.blocks, states, steps, strict=True)
            ]
            if self._norm(fluxes, self.forces) <= (1 - SUFFICIENT_FALL * share) * allowed:
                return share
            share /= 2
        raise NewtonError()

    def _norm(self, fluxes: list[Tensor], forces: np.ndarray | None) -> float:
        """The norm of a residual's coarse entries; with no `forces`, before they are added up."""
        outer, inside = [np.zeros(0)], 0.0
        for block, flux in zip(self.blocks, fluxes, strict=True):
            tested = block.tested(flux) * to_tensor(coarse_part(block.basis), flux.device)[:, None]
            count = block.numbers.shape[1]
            outer.append(to_numpy(tested[:, :count]).ravel())
            inside += float(torch.square(tested[:, count:]).sum())
        entries = np.concatenate(outer)
        if forces is None:
            return float(np.sqrt(added(self.comm, inside + entries @ entries)))
        kept = [np.arange(block.numbers.shape[1]) for block in self.blocks]
        vector = added(self.comm, differences(self.blocks, kept, self.free.shape).T @ entries)
        vector = (vector - forces.ravel())[self.free.ravel()]
        return float(np.sqrt(added(self.comm, np.array(inside)) + vector @ vector))


def _level(function: LocalFunction) -> np.ndarray:
    """Each component's offset, if that exceeds its range, as with temperatures in kelvin.

    A Robin or reaction term would bring the offset's rounding into the loads of all functions.
    """
    firsts = [to_numpy(piece.coefficients[:, 0]) for piece in function.without_lifts().pieces]
    values = np.vstack([np.zeros((0, function.components)), *firsts])
    low, high = function.space.geometry.cells.bounds(values)
    middle = (low + high) / 2
    return np.where(np.abs(middle) > high - low, middle, 0)
