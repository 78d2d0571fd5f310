"""Newton's method on one space, damped by the residual.

The state is held as values and gradients at the quadrature points. So the iteration may start from
any function, such as the solution on the space before. The last linearization also gives the rich
solution.

In 3D a tangent at every point costs twenty times the residual. So there it is *averaged*: taken
once for each leaf, at the mean state, for as long as the iteration still contracts well.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from scipy.sparse import csr_array
from torch import Tensor

from hybridfe.fe.factorization import NO_WORSE, STIFFENINGS
from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import hosted
from hybridfe.hp.discrete.couplings import couplings_of, field_sizes
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Linearizer, Residual, Solved, States
from hybridfe.hp.discrete.neumann import require_balance, solve_at_mean
from hybridfe.hp.discrete.operator import Operator
from hybridfe.hp.linalg.system import Unknowns, members
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.sharing import Shared
from hybridfe.runtime.errors import NewtonError, SingularError
from hybridfe.runtime.limits import has_stalled
from hybridfe.runtime.parallel import TINY, added, to_numpy, to_tensor

# The limit of the iterations is generous: from far away, each gains only about one unit of the
# argument of an exponential.
MOST_ITERATIONS = 60
# The iteration crawls if this many damped steps add up to one whole step at most, and hardly
# shrink.
CRAWLING_STEPS = 4
# An undamped iteration is lost if this many steps hardly shrink.
WANDERING_STEPS = 8
# A step that must be damped below this share is no way to a solution.
SHORTEST_STEP = 2.0**-24
# Armijo's constant: the share of the predicted fall of the residual that a step must achieve.
SUFFICIENT_FALL = 1e-4
# Steps below this share of the solution are taken whole: the residual there is mostly rounding.
SMALL_STEP = 1e-7
# The factors by which an iterative solver cuts the error of the first step, and of each later one.
FIRST_FORCING = 3e-3
FORCING = 0.03
# An iterative solver keeps its preconditioner after a step below this share of the solution.
ALIKE = 0.05
# A step hardly shrinks if it exceeds this share of the step before. Averaged tangents are given up
# if a step below `ALIKE` hardly shrinks.
SLOW_CONTRACTION = 0.6
# Averaged tangents are also given up if a step is damped to `HEAVY_DAMPING` of its length, and
# after `MOST_AVERAGED` iterations.
HEAVY_DAMPING = 2.0**-6
MOST_AVERAGED = 12
# Exact tangents cost little while the points times the pairs of components are at most this many.
FEW_POINTS = 2e5
# A field may be zero. So it is measured by a share of the size that the others would give it, if
# that is larger: one that keeps their rounding below `SMALL_STEP`, or a larger one for a pressure.
SMALL_FIELD = 1e-8
SMALL_PRESSURE = 1e-3
# After a step below `CHORD_STEP`, several fields keep their tangent and its factors, for as long as
# each step is below the share `CHORD_CONTRACTION` of the one before.
CHORD_STEP = 0.02
CHORD_CONTRACTION = 0.2


class _Step(NamedTuple):
    """A step of Newton's method, which has the `changes` of the states on each block.

    Attributes:
        size, overshoot: The relative size of the step in H¹, and that of the overshoot.
        weights: The weight of each component's equations in the norm of the residual.
    """

    changes: list[Tensor]
    size: float
    overshoot: float = 0.0
    weights: np.ndarray | float = 1.0


def start_states(discrete: Discretization, start: HpFunction | None) -> list[Tensor]:
    """Return the jets of a function on each block; without one, those of the user's guess."""
    states = []
    for block in discrete.blocks:
        sample = block.sample
        jets = discrete.problem.guess(sample) if start is None else start.jets(sample.batch).mT
        assert jets is not None
        states.append(jets[:, : block.streams].contiguous())
    return states


@dataclass(frozen=True)
class Newton:
    """Newton's iteration on one space, which raises a `NewtonError` if it finds no solution.

    Attributes:
        damps: Whether steps must lower the residual. Otherwise it only steps back from NaN.
        may_crawl: Whether the iteration goes on while it makes little headway.
        observe: Is called with the end of each step before damping, and the step's relative size.
    """

    linearizer: Linearizer
    damps: bool
    may_crawl: bool = False
    iterations: int = MOST_ITERATIONS
    observe: Callable[[Solved, float], None] = lambda *_: None

    @property
    def discrete(self) -> Discretization:
        return self.linearizer.discrete

    def _averaging_pays(self) -> bool:
        """Tell whether the iteration should start with one tangent for each leaf."""
        compiled = self.discrete.problem.compiled
        points = sum(
            len(block.leaves) * len(block.element.points) for block in self.discrete.blocks
        )
        entries = compiled.comm.allreduce(points) * compiled.components**2
        return bool(
            self.damps
            and compiled.cells.dim == 3
            and not compiled.needs_factors
            and entries > FEW_POINTS
        )

    def run(self, states: States, accuracy: float) -> Solved:
        """Iterate until the error that the steps' contraction predicts is below `accuracy`."""
        compiled = self.discrete.problem.compiled
        residual = self.linearizer.residual(states, self._averaging_pays())
        operator = None
        size = np.inf
        before = 0.0  # the size of the step before, if it tells the rate of contraction
        whole = False  # whether the states lie in the space and meet the Dirichlet data
        stiffenings = list(STIFFENINGS)
        is_chord = False
        sizes: list[float] = []
        shares: list[float] = []
        for iteration in range(self.iterations):
            try:
                solved = self._linear_solve(residual, operator, size, 0.0, is_chord)
                stiffening = 0.0
            except SingularError:  # as u³ or a p-Laplacian is at u = 0
                stiffening = stiffenings.pop(0) if stiffenings else STIFFENINGS[-1]
                solved = self._linear_solve(residual, operator, size, stiffening)
            if not iteration and compiled.floating and compiled.roles is None:
                require_balance(solved)
            operator = solved.operator
            averaged = residual.averaged
            if not solved.solver.settled:
                return solved
            step = self._step(solved, residual)
            size, overshoot = step.size, step.overshoot
            self.observe(solved, size)
            left = size * min(size / (before - size), 1) if size < before else size
            slow = 0 < SLOW_CONTRACTION * before < size < ALIKE
            at_rounding = slow and size < SMALL_STEP and not averaged
            telling = stiffening <= STIFFENINGS[-1] or not size
            if telling and (left <= accuracy or at_rounding):
                return replace(
                    solved, unconverged=float(np.hypot(left, overshoot)), solves=iteration + 1
                )
            # An inexact step need not lower the residual, so small ones are judged by their size.
            small = size < (ALIKE if averaged else SMALL_STEP)
            share, residual = self._damped(residual, step, solved, whole, small, stiffening)
            before = size if share == 1 and (whole or (small and averaged)) else 0.0
            whole |= share == 1
            sizes.append(size)
            shares.append(share)
            contracts = not is_chord or size < CHORD_CONTRACTION * sizes[-2]
            is_chord = compiled.roles is not None and size < CHORD_STEP and contracts
            is_chord &= share == 1 and not stiffening
            if not self.may_crawl and self._crawls(sizes, shares):
                break
            if averaged and (slow or share <= HEAVY_DAMPING or iteration == MOST_AVERAGED):
                residual = self.linearizer.residual(residual.states)
                size = np.inf
                before = 0.0
        raise NewtonError()

    def _linear_solve(
        self,
        residual: Residual,
        earlier: Operator | None,
        size: float,
        stiffening: float,
        is_chord: bool = False,
    ) -> Solved:
        """Solve the equations at a residual, given the relative `size` of the step before."""
        if self.discrete.problem.compiled.keeps_mean:
            return solve_at_mean(self.linearizer, residual, stiffening)
        forcing = FIRST_FORCING if earlier is None else FORCING
        return self.linearizer.solve(residual, forcing, earlier, size < ALIKE, stiffening, is_chord)

    def _crawls(self, sizes: list[float], shares: list[float]) -> bool:
        """Tell from the steps' sizes and their damping `shares` whether headway is poor."""
        if not self.damps and has_stalled(sizes, WANDERING_STEPS, 1 / SLOW_CONTRACTION):
            return True
        held_back = len(shares) >= CRAWLING_STEPS and sum(shares[-CRAWLING_STEPS:]) <= 1
        return held_back and sizes[-1] > SLOW_CONTRACTION * sizes[-CRAWLING_STEPS]

    def _step(self, solved: Solved, residual: Residual) -> _Step:
        """Return the step from a residual's states to the solution of its equations."""
        if self.discrete.problem.compiled.roles is not None:
            return self._step_of_fields(solved, residual)
        discrete = self.discrete
        # Values count as gradients across the domain.
        diameter = discrete.problem.compiled.cells.diameter
        steps = []
        squares = np.zeros((2, 2))
        parts = discrete.blocks, solved.coefficients, self.linearizer.lifts, residual.states
        for block, coefficients, lifted, state in zip(*parts, strict=True):
            target = block.jets(coefficients)
            steps.append(target - state if lifted is None else target + lifted - state)
            for row, jets in zip(squares, (steps[-1], target), strict=True):
                streams = to_numpy(block.integral(jets.square()).sum(dim=(0, 2)))
                row += 0 if block.on_facets else [streams[0] / diameter**2, streams[1:].sum()]
        step, (level, slope) = added(discrete.comm, squares)
        if not np.isfinite([*step, level, slope]).all():
            raise NewtonError()
        # An offset must not make steps look small, but its rounding is there to stay.
        size = slope + SMALL_STEP**2 * level
        if not size > 0:
            return _Step(steps, float(step.sum() != 0))
        overshoot = discrete.comm.allreduce(residual.overshoot)
        return _Step(steps, float(np.sqrt(step.sum() / size)), float(np.sqrt(overshoot / size)))

    def _step_of_fields(self, solved: Solved, residual: Residual) -> _Step:
        """Return a step of several fields, each of which is measured by its own size."""
        compiled = self.discrete.problem.compiled
        blocks = self.discrete.blocks
        targets = self.linearizer.states_of(solved.coefficients)
        changes = [target - state for target, state in zip(targets, residual.states, strict=True)]
        sizes, levels = field_sizes(compiled, blocks, targets)
        lengths = np.hypot(*field_sizes(compiled, blocks, changes))
        if not np.isfinite([sizes, lengths]).all():
            raise NewtonError()
        couplings = couplings_of(compiled, blocks, solved.equations)
        shares = np.where(couplings.roles.is_pressure, SMALL_PRESSURE, SMALL_FIELD)
        sizes = np.max([sizes, SMALL_STEP * levels, shares * couplings.induced(sizes)], axis=0)
        terms = couplings.terms(np.maximum(sizes, lengths))
        weights = np.divide(1, terms, out=np.zeros_like(terms), where=terms > 0)
        size = np.max(lengths / np.maximum(sizes, SMALL_FIELD * lengths + TINY))
        return _Step(changes, float(size), weights=weights[couplings.roles.fields])

    def _damped(
        self,
        residual: Residual,
        step: _Step,
        solved: Solved,
        whole: bool,
        small: bool,
        stiffening: float,
    ) -> tuple[float, Residual]:
        """Return the largest of 1, 1/2, ... of a step that lowers the residual, and that residual.

        Args:
            whole: Whether the states lie in the space and meet the Dirichlet data.
            small: Whether the step is so small that any finite residual is accepted.
        """
        steps = step.changes
        forces = self.discrete.forces
        norm_of = partial(self._norm, weights=step.weights)
        allowed = np.inf if small or not self.damps else norm_of(residual.fluxes, forces)
        if not whole:  # the residual may then rise by what it takes to meet the data
            changes = [applied(e.tangent, s) for e, s in zip(solved.equations, steps, strict=True)]
            allowed = max(allowed, norm_of(changes, None))
        share = 1.0
        while share >= SHORTEST_STEP:
            pairs = zip(residual.states, steps, strict=True)
            states = [state.add(change, alpha=share) for state, change in pairs]
            moved = self.linearizer.residual(states, residual.averaged)
            norm = norm_of(moved.fluxes, forces)
            given_up = residual.averaged and share <= HEAVY_DAMPING and np.isfinite(norm)
            factor = NO_WORSE if stiffening else 1 - SUFFICIENT_FALL * share
            if (norm <= factor * allowed and np.isfinite(norm)) or given_up:
                return share, moved
            share /= 2
        raise NewtonError()

    def _norm(self, fluxes: list[Tensor], forces: np.ndarray | None, weights: Any) -> float:
        """Return the norm of a residual's entries in the coarse space, with `weights` by component.

        With `forces`, the entries are assembled, and only the free ones count. Without, each leaf's
        entries count on their own.
        """
        blocks = self.discrete.blocks
        loads = [block.tested(flux) for block, flux in zip(blocks, fluxes, strict=True)]
        outer = [np.zeros(0)]
        inside = 0.0
        for block, load in zip(blocks, hosted(blocks, loads), strict=False):
            spare = block.basis.coarse_degree - block.basis.levels
            factors = weights * members(
                spare, self.discrete.problem.compiled.pressures, is_rich=False
            )
            tested = load * to_tensor(factors, load.device)
            count = block.numbers.shape[1]
            outer.append(to_numpy(tested[:, :count]).ravel())
            inside += float(torch.square(tested[:, count:]).sum())
        entries = np.concatenate(outer)
        if forces is not None:
            shared = self.discrete.space.shared
            sums = shared.combine((self._differences.T @ entries).reshape(forces.shape))
            sums -= weights * forces
            entries = sums[self.discrete.free & shared.owned[:, None]]
        with np.errstate(over="ignore"):  # a step that overshoots so far is damped
            return float(np.sqrt(added(self.discrete.comm, inside + entries @ entries)))

    @cached_property
    def _differences(self) -> csr_array:
        """The matrix P of `linalg.system`, from all numbered coefficients to the leaves' own."""
        everything = np.ones_like(self.discrete.free)
        unknowns = Unknowns.of(Shared(MPI.COMM_SELF, np.arange(len(everything))), everything)
        blocks = [each for each in self.discrete.blocks if each.host is None]
        return unknowns.differences([b.numbers for b in blocks], [b.basis.dim for b in blocks])
