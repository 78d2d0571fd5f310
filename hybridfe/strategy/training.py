"""The second stage, and the way of a user's own model: step an optimizer, and check as it goes."""

from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.measurements.weak import DualNorm, Tests
from hybridfe.models.base import Model
from hybridfe.optimizers.base import Optimizer
from hybridfe.parallel import agreed, to_numpy, to_tensor
from hybridfe.strategy.run import Run

CHECK_EVERY = 10


def train(
    run: Run,
    model: Model,
    start: Tensor,
    tests: Tests,
    optimizer: Optimizer,
    degree: int,
    coarsest: float = 0.0,
) -> Iterator[list[float]]:
    """Take steps until the run is over or the optimizer is done. Yields the estimates so far."""
    setting, options = run.setting, run.options
    first = {
        "parameters": to_numpy(start),
        "memory": {},
        "step": 0,
        "degree": degree,
        "estimates": [],
        "checked": inf,
    }
    state: dict[str, Any] = run.state.setdefault("training", first)
    parameters, memory = to_tensor(state["parameters"], setting.device), state["memory"]
    objective = None
    while not memory.get("done") and not run.over():
        if run.use_spaces(state["degree"], [], coarsest) or objective is None:
            objective = tests.objective(run.tests, model, options.hybrid)
        step = state["step"]
        try:
            objective.begin_step(parameters, step)
            following, loss = optimizer.step(
                objective, parameters, memory, np.random.default_rng([options.seed, step])
            )
        except (torch.linalg.LinAlgError, NewtonError, SingularError):
            following, loss = parameters, inf
        following, state["memory"] = agreed(run.comm, following), (memory := run.comm.bcast(memory))
        if not (loss < inf and torch.isfinite(following).all()):  # NaN: keep what we have
            following, memory["done"] = parameters, True
        parameters = following
        state.update(parameters=to_numpy(parameters), step=step + 1)
        assert run.best is not None
        seen = abs(loss) ** 0.5 / run.best.norm if isinstance(tests, DualNorm) else loss
        ending = memory.get("done") or run.over(after=1)
        promising = isinstance(tests, DualNorm) and seen <= run.aim
        candidate = None
        if ending or promising or step % CHECK_EVERY == 0 or 0 < loss < state["checked"] / 100:
            candidate, state["checked"] = run.check(model, parameters), loss
            state["estimates"].append(candidate.estimate)
            if tests == DualNorm() and candidate.estimate > max(2 * seen, options.tol, 1e-11):
                _enrich(run, state, model.size)
        run.record("training", seen, candidate, len(parameters))
        run.save()
        if candidate is not None:
            yield state["estimates"]


def _enrich(run: Run, state: dict[str, Any], size: int) -> None:
    """The model has learnt to hide its error from the tests: raise their degree."""
    resolution = run.resolution
    higher = min(resolution.highest, state["degree"] + max(1, state["degree"] // 4))
    if higher > state["degree"] and resolution.memory(higher, size) <= resolution.max_memory:
        state["degree"] = higher
        state["memory"].pop("done", None)


def stalled(estimates: list[float], checks: int, gain: float) -> bool:
    """Whether the last checks have gained less than a factor."""
    return len(estimates) > checks and gain * min(estimates) > min(estimates[:-checks])
