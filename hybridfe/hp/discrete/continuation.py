"""Solving the equations of one space, by Newton's method and by continuation where that fails.

Continuation follows the solutions of R(u) = (1 − t) R(u₀) from the start u₀ at t = 0 to t = 1. The
Dirichlet values move from those of u₀ to the data in the same proportion. For a body at rest, that
applies its loads and its displacements in increments, and it needs no knowledge of the form.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Linearizer, Residual, Solved, States, lift_on
from hybridfe.hp.discrete.newton import Newton, start_states
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.runtime.errors import NewtonError, SingularError

# The first and the least increment of t, and the most increments that are tried. An increment that
# fails is cut to a quarter.
FIRST_INCREMENT = 0.25
LEAST_INCREMENT = 2.0**-10
MOST_INCREMENTS = 60
# The most Newton iterations for one increment. If half of them suffice, the next increment is
# doubled.
INCREMENT_ITERATIONS = 10
# The accuracy of the solutions short of t = 1, which only have to be good starts for the next.
ON_THE_PATH = 1e-2
# A relative step below this size shows that Newton's method is not diverging: a diverging iteration
# takes steps nearly as large as its iterates.
TELLING_STEP = 0.5


def solve(
    linearizer: Linearizer,
    start: HpFunction | None,
    accuracy: float,
    last_resort: bool = False,
    observe: Callable[[Solved], None] = lambda _: None,
) -> Solved:
    """Solve the equations to an accuracy, from `start` or else from the user's guess. Collective.

    Args:
        last_resort: Whether no easier space is left to try, so that slow methods are worth it.
        observe: Is called with the first iterate of Newton's method, and then with each that a
            shorter step has reached, which is thus likely to be the best so far.
    """
    discrete = linearizer.discrete
    if discrete.problem.compiled.linear:
        return linearizer.solve(linearizer.residual([None] * len(discrete.blocks)), accuracy)
    least = np.inf

    def observe_if_nearer(solved: Solved, step: float) -> None:
        nonlocal least
        if step < least:
            least = min(step, TELLING_STEP)
            observe(solved)

    newton = partial(Newton, linearizer, observe=observe_if_nearer)
    methods = [
        newton(damps=True).run,
        # The way to a solution may lead uphill, as when a slender part turns far.
        newton(damps=False).run,
    ]
    if last_resort or start is None:
        methods.append(partial(continued, linearizer))
    # The first two methods give up when headway is poor. A flow then gains more by a finer space.
    if (last_resort or start is None) and not discrete.problem.compiled.pressures.any():
        methods += [newton(damps=damps, may_crawl=True).run for damps in (True, False)]
    states = start_states(discrete, start)
    for method in methods[:-1]:
        with suppress(NewtonError):
            return method(states, accuracy)
    return methods[-1](states, accuracy)


def continued(linearizer: Linearizer, states: States, accuracy: float) -> Solved:
    """Return the solution that continuation reaches from some states. Collective."""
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
        states = partway.states_of(solved.coefficients)
        reached = share
        increment *= 2 if 2 * solved.solves <= INCREMENT_ITERATIONS else 1
    raise NewtonError()


@dataclass(frozen=True)
class _Partway(Linearizer):
    """The equations at t = `share`, on the path from the states u₀ of the `origin`.

    The Dirichlet values there are (1 − t) u₀ + t g, but u₀ need not lie in this space. So
    (1 − t) u₀ is carried as a lift, and the rest has the values t g.
    """

    origin: Residual
    share: float

    @cached_property
    def lifts(self) -> list[Tensor | None]:
        rests = [(1 - self.share) * state for state in self.origin.states]
        pairs = zip(rests, (lift_on(self.lift, b) for b in self.discrete.blocks), strict=True)
        return [rest if own is None else rest + self.share * own for rest, own in pairs]

    def residual(self, states: States, averaged: bool = False) -> Residual:
        whole = super().residual(states, averaged)
        pairs = zip(whole.fluxes, self.origin.fluxes, strict=True)
        return replace(whole, fluxes=[own - (1 - self.share) * first for own, first in pairs])


def _partway(linearizer: Linearizer, origin: Residual, share: float) -> Linearizer:
    """Return the equations at t = `share`, with Dirichlet data and point loads scaled by t."""
    discrete = linearizer.discrete
    data = discrete.data
    data = replace(data, coarse=share * data.coarse, rich=share * data.rich)
    scaled = discrete.with_data(data, share * discrete.forces)
    return _Partway(
        scaled, linearizer.settings, linearizer.constants, linearizer.lift, origin, share
    )
