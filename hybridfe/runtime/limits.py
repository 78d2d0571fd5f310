"""What a solve aims at, and the limits that end it: time, steps, memory and Ctrl-C."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

from hybridfe.runtime.parallel import anywhere, largest

type Reason = Literal[
    "converged", "time", "steps", "memory", "rounding", "geometry", "stalled", "interrupted"
]


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that both methods use. `max_memory` is in bytes for each rank."""

    tol: float
    hybrid: bool | Literal["lagged", "alternating"]
    seed: int
    max_time: float
    max_steps: int | None
    max_memory: float
    keep: Literal["best", "last"]


@dataclass
class Clock:
    """The time since `solve` was called, and whether the user has interrupted it.

    Its methods are collective, so that all ranks stop together.
    """

    comm: MPI.Comm
    started: float
    signalled: bool = False

    def elapsed(self) -> float:
        """Return the seconds since the start, by the rank that has counted the most."""
        return largest(self.comm, time.perf_counter() - self.started)

    def interrupted(self) -> bool:
        """Tell whether any rank has received Ctrl-C."""
        return anywhere(self.comm, self.signalled)


def limit_reached(options: Options, clock: Clock, steps: int) -> Reason | None:
    """Return the limit that forbids another step after `steps` steps, or None. Collective."""
    if clock.interrupted():
        return "interrupted"
    if options.max_steps is not None and steps >= options.max_steps:
        return "steps"
    return "time" if clock.elapsed() >= options.max_time else None


def has_stalled(estimates: Sequence[float], steps: int, gain: float) -> bool:
    """Tell whether the last `steps` steps have cut the best estimate by a factor below `gain`."""
    return len(estimates) > steps and gain * min(estimates) > min(estimates[:-steps])
