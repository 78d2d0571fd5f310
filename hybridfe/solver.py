"""The function `solve`, which checks its arguments, compiles the problem, and runs a method."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import torch

from hybridfe.advice import complaint
from hybridfe.arguments import check_choices, check_goals, check_numbers, check_problems
from hybridfe.driver import Driver, progress_bar, running_clock
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms.goals import Goal
from hybridfe.forms.problem import EigenProblem, NonlinearProblem, Problem
from hybridfe.hp.analyses.fitting.calibration import CalibrationResult
from hybridfe.io.checkpoints import Method, open_checkpoint
from hybridfe.models.network import Network
from hybridfe.modes import Modes, infinite_goals, wrapped
from hybridfe.neural.measurements.weak import DualNorm, Mode, Tests
from hybridfe.neural.training.choice import Features
from hybridfe.optimizers.base import Optimizer
from hybridfe.results.extrapolation import warn_of_extrapolation
from hybridfe.results.reactions import equations_of
from hybridfe.results.report import Result
from hybridfe.routes import Choices, run_method
from hybridfe.runtime.errors import ConvergenceWarning, warn
from hybridfe.runtime.hardware import choose_device, memory_share, shared_cores
from hybridfe.runtime.limits import Options
from hybridfe.solution import Solution


class _Keywords(TypedDict, total=False):
    """The keyword arguments of `solve` whose types are the same for every kind of problem."""

    tol: float
    model: Network | Features | torch.nn.Module | None
    tests: Tests | None
    optimizer: Optimizer | None
    hybrid: Mode
    seed: int
    device: str | torch.device
    max_time: float | None
    max_steps: int | None
    max_memory: float | None
    keep: Literal["best", "last"]
    checkpoint: str | PathLike[str] | None
    progress: bool | None


@overload
def solve(
    problem: Problem | NonlinearProblem,
    *,
    goals: Mapping[str, Goal] | None = None,
    callback: Callable[[Solution], object] | None = None,
    **keywords: Unpack[_Keywords],
) -> Solution: ...


@overload
def solve(
    problem: EigenProblem,
    *,
    goals: Literal["values"] | None = None,
    callback: Callable[[Modes], object] | None = None,
    **keywords: Unpack[_Keywords],
) -> Modes: ...


@overload
def solve(
    problem: Sequence[Problem | NonlinearProblem],
    *,
    callback: Callable[[list[Solution]], object] | None = None,
    **keywords: Unpack[_Keywords],
) -> list[Solution]: ...


def solve(
    problem: Problem | NonlinearProblem | EigenProblem | Sequence[Problem | NonlinearProblem],
    *,
    tol: float = 1e-9,
    goals: Mapping[str, Goal] | Literal["values"] | None = None,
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
    callback: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Solve a problem until its estimated error meets `tol`, or a limit is reached. Collective.

    The default method is the hp solver: finite elements of adaptive degree, with powers of r at
    singular vertices and edges. A `model`, an `optimizer`, `tests` other than `DualNorm`, or a
    `hybrid` other than True selects the paper's hybrid instead: the problem's finite element space
    plus a global network.

    A solve that ends above `tol` gives a `ConvergenceWarning`, and returns the best solution that
    it saw. `Solution.reason` says why it ended.

    Args:
        problem: The problem to solve; or a list of experiments, whose unknowns are fitted together.
        tol: The target for the estimated error in the energy norm, relative to the solution.
            With 0 the solve runs to another limit, and gives no warning.
        goals: The numbers that are wanted, by name: `Integral`, `PointValue`, `Peak`, `Reaction`
            and `Intensity` objects. `tol` is then the relative error of each, and `Solution.goals`
            has their values and errors. For an `EigenProblem`, "values" does so for its
            eigenvalues.
        model: The global network. Without one, the paper's hybrid trains `Network()` if it has an
            `optimizer`. Otherwise the hp solver serves where it can, and else `Features` of a
            size that suits `tol`. With `hybrid=False` those come first.
        tests: How the paper's hybrid measures the residual; `DualNorm()` by default.
        optimizer: The optimizer that trains the model; `LevenbergMarquardt()` by default.
        hybrid: False is the pure neural method, if there is a `model`. "lagged" and "alternating"
            are ablations.
        seed: The seed of everything random in the model and the optimizer.
        device: The torch device. "auto" takes a CUDA GPU if there is one, and one for each rank
            if there are several.
        max_time: Seconds for the solve; None for no limit. Some first solution is always found.
        max_steps: The most steps to take; None for no limit.
        max_memory: Bytes for each rank. The default is the rank's share of 60% of the memory of
            the machine, the container or the GPU, whichever is least.
        keep: "last" returns the last iterate, even if an earlier one, or the Galerkin solution
            in the problem's own space, was better.
        checkpoint: A file that the solve is saved to as it goes, and resumes from if it exists.
        callback: A function that is called on every rank with each intermediate `Solution`, or
            `Modes`, that has an estimate.
        progress: Whether to show a progress bar on rank 0; by default only on a terminal.

    Returns:
        The `Solution` of a `Problem` or a `NonlinearProblem`, or the `Modes` of an `EigenProblem`.
        A `Problem` with a list of loads gives a list of solutions, and so does a list of
        experiments.

    Raises:
        InputError: If an argument is invalid, the problem is not elliptic or is singular, the
            chosen method cannot solve it, or Newton's method finds no first solution.

    Example:
        >>> import hybridfe as hf
        >>> solution = hf.solve(hf.gallery.get("L").problem, tol=1e-3)
        >>> solution.reason, bool(solution.estimate <= 1e-3)
        ('converged', True)
    """
    started = time.perf_counter()
    is_list = isinstance(problem, list | tuple)
    first, *others = check_problems(problem)
    check_choices(first, model, tests, optimizer, hybrid, keep)
    check_numbers(tol, seed, max_time=max_time, max_steps=max_steps, max_memory=max_memory)
    wanted = check_goals(goals, first)
    hybrid = hybrid if isinstance(hybrid, str) else bool(hybrid)
    by_hp = model is None and tests is None and optimizer is None and hybrid is True
    tests = tests or DualNorm()
    needs_network = not isinstance(tests, DualNorm) or isinstance(hybrid, str)
    is_default = model is None
    if is_default and (needs_network or optimizer is not None or (wanted and not by_hp)):
        model = Network()
    comm = first.space.mesh.comm
    device = choose_device(device, comm)
    options = Options(
        tol=float(tol),
        hybrid=hybrid,
        seed=int(seed),
        max_time=inf if max_time is None else max_time,
        max_steps=max_steps,
        max_memory=memory_share(comm, device) if max_memory is None else max_memory,
        keep=keep,
    )

    def shown(result: Result) -> Any:
        if not isinstance(result, CalibrationResult):
            return wrapped(result, equations[0])
        solutions = list(map(Solution, result.experiments, equations))
        return solutions if is_list else solutions[0]

    with (
        shared_cores(comm),
        torch.enable_grad(),
        running_clock(comm, started, saves=checkpoint is not None) as clock,
        progress_bar(comm, progress, max_steps) as bar,
    ):
        experiments = [compile_problem(each, device) for each in (first, *others)]
        compiled = experiments[0]
        equations = list(map(equations_of, experiments))
        file = None
        if checkpoint is not None:
            method = Method(model, is_default, tests, optimizer, [*wanted])
            file = open_checkpoint(Path(checkpoint), compiled, options, method)
            model = file.model
        driver = Driver(clock, bar, file, callback and (lambda result: callback(shown(result))))
        choices = Choices(model, tests, optimizer, by_hp, is_list, bool(goals), wanted)
        result = run_method(experiments, choices, options, driver)
    if not result.report.converged and tol > 0:
        text = complaint(compiled, result, time.perf_counter() - started)
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    for name, note in infinite_goals(result):
        warn(f"the goal {name!r} is {note}")
    for own, each in zip(experiments, getattr(result, "experiments", [result]), strict=True):
        warn_of_extrapolation(own, each)
    return shown(result)
