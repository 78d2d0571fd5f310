"""The one call."""

import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch

from hybridfe.adaptive import AdaptiveRun
from hybridfe.errors import ConvergenceWarning, InputError
from hybridfe.fe.setting import Setting
from hybridfe.hardware import choose_device, shared_cores
from hybridfe.measurements.weak import DualNorm, Mode, Tests
from hybridfe.models.network import Network
from hybridfe.optimizers.base import Optimizer
from hybridfe.options import Options
from hybridfe.parallel import anywhere
from hybridfe.problem import BaseProblem, NonlinearProblem, Problem
from hybridfe.solution import Solution
from hybridfe.strategy import plans
from hybridfe.strategy.plans import Features
from hybridfe.strategy.run import Run


def solve(
    problem: Problem | NonlinearProblem,
    *,
    tol: float = 1e-9,
    model: Network | Features | torch.nn.Module | None = None,
    tests: Tests | None = None,
    optimizer: Optimizer | None = None,
    hybrid: Mode = True,
    seed: int = 0,
    device: str | torch.device = "auto",
    max_time: float | None = 60.0,
    max_steps: int | None = None,
    max_memory: float | None = None,
    keep: Literal["best", "last"] = "best",
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem. Collective.

    The default is the local hybrid: finite elements of adaptive degree, with powers of r at
    singular vertices and edges. A `model`, `tests`, an `optimizer`, or a `hybrid` other than True
    gives the paper's hybrid instead: the problem's finite element space plus a global network.

    A solve that ends above `tol` gives a `ConvergenceWarning`, and returns the best solution that
    it saw. `Solution.reason` says why it ended.

    Args:
        problem: What to solve.
        tol: The aim for the estimated error in the energy norm, relative to the solution.
        model: The global network. Without one, the paper's hybrid grows features by itself.
        tests: How the residual is measured; `DualNorm()` by default.
        optimizer: What trains hidden layers; `LevenbergMarquardt()` by default.
        hybrid: False is the pure neural method; "lagged" and "alternating" are ablations.
        seed: Of everything random in the model and the optimizer.
        device: "auto" takes a CUDA GPU if there is one, and one for each rank if there are several.
        max_time: Seconds for the solve; None for no limit. The first solution is always found.
        max_steps: The most steps to take.
        max_memory: Bytes for each rank; by default its share of 60% of the machine's, or of
            its container's.
        keep: "last" returns the last iterate, even if an earlier one, or u_n, was better.
        checkpoint: A file that the fit is saved to as it goes, and resumes from if it exists.
        callback: Called on every rank with each intermediate solution that has an estimate.
        progress: Show a bar on rank 0; by default only on a terminal.
    """
    started = time.perf_counter()
    _require(
        isinstance(problem, BaseProblem), "problem", problem, "an hf.Problem or hf.NonlinearProblem"
    )
    _require(isinstance(tol, Real) and tol >= 0, "tol", tol, "a number >= 0")
    _require(
        isinstance(model, Network | Features | torch.nn.Module | None),
        "model",
        model,
        "an hf.Network, hf.Features or torch.nn.Module",
    )
    _require(isinstance(tests, Tests | None), "tests", tests, "an object such as hf.DualNorm()")
    _require(
        isinstance(optimizer, Optimizer | None),
        "optimizer",
        optimizer,
        "an object such as hf.LevenbergMarquardt()",
    )
    _require(
        hybrid in (True, False, "lagged", "alternating"),
        "hybrid",
        hybrid,
        "True, False, 'lagged' or 'alternating'",
    )
    _require(isinstance(seed, Integral) and seed >= 0, "seed", seed, "an integer >= 0")
    _require(keep in ("best", "last"), "keep", keep, "'best' or 'last'")
    for name, limit in (
        ("max_time", max_time),
        ("max_steps", max_steps),
        ("max_memory", max_memory),
    ):
        _require(
            limit is None or (isinstance(limit, Real) and limit >= 0),
            name,
            limit,
            "a number >= 0, or None",
        )
    by_default = model is None and tests is None and optimizer is None and hybrid in (True,)
    tests = tests or DualNorm()
    degree = problem.space.ufl_element().degree
    _require(
        tests.degree is None or tests.degree > degree,
        "the degree of the tests",
        tests.degree,
        f"above {degree}, that of the space",
    )
    hybrid = hybrid if isinstance(hybrid, str) else bool(hybrid)
    if model is None and (not isinstance(tests, DualNorm) or isinstance(hybrid, str)):
        model = Network()
    path = None if checkpoint is None else Path(checkpoint)
    method = ", ".join(map(_named, (model, tests, optimizer, hybrid, keep)))
    options = Options(
        float(tol),
        hybrid,
        int(seed),
        max_time,
        max_steps,
        max_memory,
        keep,
        path,
        callback,
        progress,
        model,
        method,
    )
    comm = problem.space.mesh.comm
    with shared_cores(comm), torch.enable_grad():
        setting = Setting(problem, choose_device(device, comm))
        local = by_default and _suits_local_hybrid(setting, max_steps)
        if local:
            adaptive = AdaptiveRun(setting, options, started)
            with _interruptible(adaptive), adaptive.bar:
                adaptive.run()
            solution = adaptive.finish()
        else:
            solution = _fit(Run(setting, options, started), tests, optimizer)
    if not solution.converged and tol > 0:
        text = solution._report.complaint() + ("" if local else _advice(problem))
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return solution


def _advice(problem: BaseProblem) -> str:
    """A global model cannot follow data that are only piecewise polynomials."""
    data = [c for _, form in problem.forms for c in form.coefficients() if c is not problem.unknown]
    interpolated = any(not c.ufl_element().discontinuous for c in data) or any(
        hasattr(getattr(bc, "g", None), "function_space") for bc in problem.bcs
    )
    if not interpolated:
        return ""
    return (
        ". Data given as a fem.Function have a kink at every facet, which limits the digits: "
        "pass a UFL expression instead, or hf.Dirichlet(callable, facets)"
    )


def _suits_local_hybrid(setting: Setting, max_steps: int | None) -> bool:
    """No steps ask for u_n itself; and only a model can bend to data that no constant explains.

    In 3D the local space has no lifts for what has infinite energy.
    """
    problem = setting.problem
    assimilates = problem.observations and not problem.unknowns
    unbounded = problem.point_loads or anywhere(setting.comm, setting.data.clashes.any())
    return max_steps != 0 and not assimilates and not (setting.cells.dim == 3 and unbounded)


def _fit(run: Run, tests: Tests, optimizer: Optimizer | None) -> Solution:
    """The paper's hybrid."""
    model = run.options.model
    with _interruptible(run), run.bar:
        if isinstance(model, Features):
            plans.fixed_features(run, model, tests, optimizer)
        elif model is not None:
            plans.given_model(run, model, tests, optimizer)
        else:
            assert isinstance(tests, DualNorm)
            plans.automatic(run, tests, optimizer)
        run.save(now=True)
    assert run.best is not None
    return run.solution(run.best, run.reason())


def _require(holds: bool, name: str, value: object, wanted: str) -> None:
    if not holds:
        raise InputError(f"{name} must be {wanted}, not {value!r}")


def _named(choice: Any) -> str:
    """A description without memory addresses, by which a checkpoint knows its method."""
    if is_dataclass(choice):
        return f"{type(choice).__name__}{[_named(getattr(choice, f.name)) for f in fields(choice)]}"
    if isinstance(choice, list | tuple):
        return str([_named(item) for item in choice])
    return repr(choice) if isinstance(choice, Real | str | None) else type(choice).__name__


@contextmanager
def _interruptible(run: Run | AdaptiveRun) -> Iterator[None]:
    """Let the first Ctrl-C end the fit after its present step, on all ranks together."""

    def stop(*_: object) -> None:
        run.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    on_main_thread = threading.current_thread() is threading.main_thread()
    ours = on_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, stop)
    try:
        yield
    except KeyboardInterrupt:
        if run.best is None or run.comm.size > 1:
            raise
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
