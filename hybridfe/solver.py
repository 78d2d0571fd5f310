"""The function `solve`, which checks its arguments, compiles the problem, and chooses a method."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
import torch
from dolfinx import fem

from hybridfe.arguments import check_choices, check_goals, check_numbers, check_problems
from hybridfe.driver import Driver, progress_bar, running_clock
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms.goals import Goal
from hybridfe.forms.integrals import laws_in
from hybridfe.forms.problem import BaseProblem, EigenProblem, NonlinearProblem, Problem
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.loop import Adaptation
from hybridfe.hp.analyses.cases import load_cases
from hybridfe.hp.analyses.eigen.buckling import Buckling
from hybridfe.hp.analyses.eigen.vibration import Eigensolver, eigensolver
from hybridfe.hp.analyses.fitting.calibration import Calibration, CalibrationResult
from hybridfe.hp.analyses.fitting.fit import ConstantFit, FieldFit
from hybridfe.hp.analyses.goals import for_products, with_goals
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.analyses.time_step import is_time_step, time_step
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators import hierarchical
from hybridfe.io.checkpoints import Method, open_checkpoint
from hybridfe.models.network import Network
from hybridfe.modes import Modes, infinite_goals, wrapped
from hybridfe.neural.measurements.weak import DualNorm, Mode, Tests
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.neural.training.choice import Features, start_fit
from hybridfe.neural.training.state import prepare_fit
from hybridfe.optimizers.base import Optimizer
from hybridfe.results.extrapolation import warn_of_extrapolation
from hybridfe.results.reactions import equations_of
from hybridfe.results.report import Result
from hybridfe.runtime.errors import ConvergenceWarning, InputError, place, warn
from hybridfe.runtime.hardware import choose_device, memory_share, shared_cores
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import anywhere, gathered
from hybridfe.singular.survey import survey_of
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
        hybrid: False is the pure neural method; "lagged" and "alternating" are ablations.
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
        if feature := "a list of experiments" if is_list else _calibration_feature(compiled):
            _require_calibration(experiments, feature, by_hp, checkpoint)
            result = _calibrated(experiments, options, driver)
        elif feature := _hp_feature(compiled) or "a solve with goals" * bool(goals and by_hp):
            _require_hp(compiled, feature, by_hp, checkpoint)
            if not (wanted or _suits_hp_solver(compiled, None)):
                raise InputError(
                    f"{feature} can have no observations without unknowns, and in 3D no point "
                    "loads or Dirichlet values that clash: spread such a load over a patch"
                )
            analysis = _analysis(compiled, options, driver)
            if goals:
                analysis = with_goals(analysis, wanted) if wanted else for_products(analysis)
            result = _adapted(analysis, options, driver, None)
        elif model is None and _suits_hp_solver(compiled, max_steps):
            result = _run_hp(compiled, options, driver, tests)
        else:
            fitting = prepare_fit(compiled, options, clock, wanted, not file or file.knows_edges)
            result = driver.run(*start_fit(fitting, model, tests, optimizer))
    if not result.report.converged and tol > 0:
        advice = _advice(first) if isinstance(result.function, ModelFunction) else ""
        advice += _law_advice(compiled)
        text = result.report.complaint(time.perf_counter() - started, _narrow_support(compiled))
        warnings.warn(text + advice, ConvergenceWarning, stacklevel=2)
    for name, note in infinite_goals(result):
        warn(f"the goal {name!r} is {note}")
    for own, each in zip(experiments, getattr(result, "experiments", [result]), strict=True):
        warn_of_extrapolation(own, each)
    return shown(result)


def _suits_hp_solver(compiled: CompiledProblem, max_steps: int | None) -> bool:
    """Tell whether the hp solver can take a problem. Collective.

    `max_steps=0` asks for the Galerkin solution in the user's space. Only a network can bend to
    observations that no unknown explains. In 3D the hp space has no lifts for data of infinite
    energy: point loads, and Dirichlet values that jump.
    """
    problem = compiled.problem
    assimilates = problem.observations and not problem.unknowns
    unbounded = problem.point_loads or anywhere(compiled.comm, compiled.data.clashes.any())
    return max_steps != 0 and not assimilates and not (compiled.cells.dim == 3 and unbounded)


def _hp_feature(compiled: CompiledProblem) -> str:
    """Return words for the feature of a problem that only the hp solver supports, or ""."""
    if isinstance(compiled.problem, EigenProblem):
        return "an EigenProblem"
    if compiled.problem.cases is not None:
        return "a problem with a list of loads"
    if compiled.unknowns.has_fields:
        return "a problem with an unknown Field"
    if compiled.unknowns.in_conditions:
        return "a problem with an unknown Dirichlet value"
    return "a periodic problem" if compiled.seams else ""


def _calibration_feature(compiled: CompiledProblem) -> str:
    """Return words for the feature of a single problem that calls for a `Calibration`, or ""."""
    if compiled.unknowns.has_laws:
        return "a problem with an unknown Law"
    has_goals = any(each.goal for each in compiled.problem.observations)
    return "a problem with an observed goal" if has_goals else ""


def _require_calibration(
    experiments: list[CompiledProblem], what: str, by_default: bool, checkpoint: Any
) -> None:
    """Refuse what rules out a `Calibration`, which the feature `what` needs. Collective."""
    _require_hp(experiments[0], what, by_default, None)
    if checkpoint is not None:
        raise InputError(f"{what} has no checkpoint: save its solutions from a callback")
    if not all(_suits_hp_solver(each, None) for each in experiments):
        raise InputError(
            f"in 3D, {what} can have no point loads or Dirichlet values that clash: spread such a "
            "load over a patch"
        )


def _calibrated(experiments: list[CompiledProblem], options: Options, driver: Driver) -> Result:
    """Fit the unknowns of some experiments together."""
    problems = [hp_problem(each, survey_of(each)) for each in experiments]
    calibration = Calibration(problems, hierarchical.EnergyEstimator(), options, driver.clock)
    return driver.run_unsaved(calibration, calibration.start())


def _require_hp(compiled: CompiledProblem, what: str, by_default: bool, checkpoint: Any) -> None:
    """Refuse the arguments that rule out the hp solver, which the feature `what` needs."""
    if not by_default:
        raise InputError(
            f"{what} needs the default solver: drop model, tests, optimizer and hybrid"
        )
    problem = compiled.problem
    if checkpoint is not None and isinstance(problem, EigenProblem):
        raise InputError(
            "an EigenProblem has no checkpoint: save its modes from a callback instead"
        )
    if checkpoint is not None and problem.cases is not None:
        raise InputError("a list of loads has no checkpoint: save its solutions from a callback")


def _run_hp(compiled: CompiledProblem, options: Options, driver: Driver, tests: Tests) -> Result:
    """Run the hp solver, unless features meet `tol`: with `hybrid=False`, or in an older file."""
    file = driver.checkpoint
    saved = None
    has_features = not file.holds_hp_solver if file and file.content else not options.hybrid
    if has_features:
        fit, first = start_fit(prepare_fit(compiled, options, driver.clock), None, tests, None)
        if file and options.hybrid:
            state = file.resume(file.identity(fit, first), first)
            saved = fit.result(replace(state, reason="converged"))
        else:
            saved = driver.run(fit, first)
        if saved.report.converged or saved.report.reason in ("time", "steps", "interrupted"):
            return saved
    return _adapted(_analysis(compiled, options, driver), options, driver, saved)


def _adapted(analysis: Analysis, options: Options, driver: Driver, saved: Result | None) -> Result:
    """Run the hp solver's adaptive loop. An older `saved` result stands until it is beaten."""
    adaptation = Adaptation(analysis, options, driver.clock)
    return driver.run(adaptation, adaptation.start(), saved)


def _analysis(compiled: CompiledProblem, options: Options, driver: Driver) -> Analysis:
    """Return the analysis of the hp solver that suits a problem. Collective."""
    estimator = hierarchical.EnergyEstimator()
    if isinstance(compiled.problem, EigenProblem):
        kind = Buckling if compiled.problem.buckles else Eigensolver
        return eigensolver(kind, compiled, estimator, options.tol)
    if compiled.problem.cases is not None:
        return load_cases(hp_problem(compiled, survey_of(compiled)), estimator, options.tol)
    if not compiled.unknowns.size and is_time_step(compiled):
        return time_step(compiled, estimator, options.tol)
    problem = hp_problem(compiled, survey_of(compiled))
    if compiled.unknowns.has_fields:
        resumes = bool(driver.checkpoint and driver.checkpoint.content)
        return FieldFit(problem, estimator, options.tol, driver.clock, options, resumes)
    return (ConstantFit if compiled.unknowns.size else Static)(problem, estimator, options.tol)


def _narrow_support(compiled: CompiledProblem) -> str:
    """Return words for a support on single vertices or edges, if there is one. Collective."""
    cells = compiled.cells
    pinned = np.zeros(cells.vertices.shape, dtype=bool)
    for condition in compiled.boundary.conditions:
        pinned |= condition.pins is not None and condition.pins
    found = gathered(cells.comm, cells.vertex_x[pinned][:1])
    if cells.dim == 1 or compiled.floating or not len(found):
        return ""
    return (
        f"The support at {place(found[0])} is only a point or a line. If it carries a load, the "
        "solution has infinite energy, and no time helps: hold a patch of facets instead"
    )


def _advice(problem: BaseProblem) -> str:
    """Return advice against interpolated data, whose kinks a global model cannot follow, or ""."""
    data = [c for _, form in problem.forms for c in form.coefficients() if c is not problem.unknown]
    functions = [c for c in data if isinstance(c, fem.Function)]
    interpolated = any(not c.ufl_element().discontinuous for c in functions)
    interpolated |= any(hasattr(getattr(bc, "g", None), "function_space") for bc in problem.bcs)
    if not interpolated:
        return ""
    return (
        ". Data given as a fem.Function have a kink at every facet, which limits the digits: "
        "pass a UFL expression instead, or hf.Dirichlet(callable, facets)"
    )


def _law_advice(compiled: CompiledProblem) -> str:
    """Return advice for a problem with observations and a law that has not converged, or ""."""
    if not (compiled.problem.observations and laws_in(compiled.residual)):
        return ""
    if not compiled.unknowns.has_laws:
        return ". The Law in the form is fixed: to fit it, list it in unknowns="
    return (
        ". A Law turns rough if it fits noise, and stays stiff if its inputs fill little of its "
        "ranges: check noise= and ranges="
    )
