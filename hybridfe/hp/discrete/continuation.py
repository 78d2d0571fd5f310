"""Solving the equations of one space, by Newton's method and by continuation where that fails.

Continuation follows the solutions of R(u) = (1 − t) R(u₀) from the start u₀ at t = 0 to t = 1. The
Dirichlet values move from those of u₀ to the data in the same proportion. For a body at rest, that
applies its loads and its displacements in increments, and it needs no knowledge of the form.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

from torch import Tensor

from hybridfe.forms.evaluate import Constants
from hybridfe.hp.discrete.discretization import Galerkin
from hybridfe.hp.discrete.lifts import lift
from hybridfe.hp.discrete.linearizer import Linearizer, Residual, Solved, States
from hybridfe.hp.discrete.newton import Newton, start_states
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.runtime.errors import NewtonError, SingularError

# The first increment of t. One that fails is cut to a quarter, down to the least.
FIRST_INCREMENT = 0.25
LEAST_INCREMENT = 2.0**-10
MOST_INCREMENTS = 60
# An increment may take so many iterations. If it takes at most half of them, the next is doubled.
INCREMENT_ITERATIONS = 10
# Short of t = 1, a solution only has to be a good start for the next.
ON_THE_PATH = 1e-2


def solve(
    galerkin: Galerkin,
    constants: Constants,
    start: HpFunction | None,
    accuracy: float,
    last_resort: bool = False,
    observe: Callable[[Solved], None] = lambda _: None,
) -> Solved:
    """Solve the equations to an accuracy, from `start` or else from the user's guess. Collective.

    Args:
        last_resort: Whether no easier space is left to try, so that slow methods are worth it.
        observe: Is called with each iterate of Newton's method.
    """
    lifted = lift(galerkin.problem, galerkin.space, galerkin.data, constants)
    linearizer = Linearizer(galerkin, constants, lifted)
    if galerkin.problem.compiled.linear:
        return linearizer.solve(linearizer.residual([None] * len(galerkin.blocks)), accuracy)
    newton = partial(Newton, linearizer, observe=observe)
    # The way to a solution may lead uphill, as when a slender part turns far.
    methods = [newton(damps=True).run, newton(damps=False).run]
    if last_resort or start is None:
        methods.append(partial(continued, linearizer))
        methods += [newton(damps=damps, may_crawl=True).run for damps in (True, False)]
    states = start_states(galerkin, start)
    for method in methods[:-1]:
        with suppress(NewtonError):
            return method(states, accuracy)
    return methods[-1](states, accuracy)


def continued(linearizer: Linearizer, states: States, accuracy: float) -> Solved:
    """Return the solution at the end of the path from some states. Collective."""
    origin = linearizer.residual(states)
    reached = 0.0
    increment = FIRST_INCREMENT
    solves = 0
    for _ in range(MOST_INCREMENTS):
        share = min(reached + increment, 1.0)
        partway = linearizer if share == 1 else _partway(linearizer, origin, share)
        newton = Newton(partway, damps=False, iterations=INCREMENT_ITERATIONS)
        try:
            solved = newton.run(states, accuracy if share == 1 else ON_THE_PATH)
        except (NewtonError, SingularError):
            increment = (share - reached) / 4
            if increment < LEAST_INCREMENT:
                break
            continue
        solves += solved.solves
        if share == 1:
            return replace(solved, solves=solves)
        states = partway.states_of(solved)
        reached = share
        increment *= 2 if 2 * solved.solves <= INCREMENT_ITERATIONS else 1
    raise NewtonError()


@dataclass(frozen=True)
class _Partway(Linearizer):
    """The equations at t = `share`. Their unknown is u − (1 − t) u₀, with u₀ in the `origin`."""

    origin: Residual
    share: float

    @cached_property
    def lifts(self) -> list[Tensor | None]:
        rests = [(1 - self.share) * state for state in self.origin.states]
        pairs = zip(rests, map(self.lift_on, self.galerkin.blocks), strict=True)
        return [rest if own is None else rest + self.share * own for rest, own in pairs]

    def residual(self, states: States, averaged: bool = False) -> Residual:
        whole = super().residual(states, averaged)
        pairs = zip(whole.fluxes, self.origin.fluxes, strict=True)
        return replace(whole, fluxes=[own - (1 - self.share) * first for own, first in pairs])


def _partway(linearizer: Linearizer, origin: Residual, share: float) -> Linearizer:
    galerkin = linearizer.galerkin
    data = galerkin.data
    vertices = galerkin.problem.vertices
    galerkin = replace(
        galerkin,
        problem=replace(galerkin.problem, vertices=replace(vertices, loads=share * vertices.loads)),
        data=replace(data, coarse=share * data.coarse, rich=share * data.rich),
    )
    return _Partway(galerkin, linearizer.constants, linearizer.lift, origin, share)
