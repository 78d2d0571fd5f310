"""The choice of the method that solves a problem, and the refusal of what none can solve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from hybridfe.driver import Driver
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.goals import Goal
from hybridfe.forms.problem import EigenProblem
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.loop import Adaptation
from hybridfe.hp.analyses.cases import load_cases
from hybridfe.hp.analyses.eigen.buckling import Buckling
from hybridfe.hp.analyses.eigen.vibration import Eigensolver, eigensolver
from hybridfe.hp.analyses.fitting.calibration import Calibration
from hybridfe.hp.analyses.fitting.fit import ConstantFit, FieldFit
from hybridfe.hp.analyses.goals import for_products, with_goals
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.analyses.time_step import is_time_step, time_step
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators import hierarchical
from hybridfe.models.network import Network
from hybridfe.neural.measurements.weak import Tests
from hybridfe.neural.training.choice import Features, start_fit
from hybridfe.neural.training.state import prepare_fit
from hybridfe.optimizers.base import Optimizer
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import anywhere
from hybridfe.singular.survey import survey_of

# The reasons to stop after which no other method may go on.
LIMITS = "time", "steps", "interrupted"
# Fields whose conductivities differ by less than this factor are taken to have one unit.
ONE_UNIT = 1e3


class Choices(NamedTuple):
    """The arguments of `solve` that choose its method.

    Attributes:
        is_default: Whether the user has left model, tests, optimizer and `hybrid` alone.
        is_list: Whether the user has given a list of experiments.
        has_goals: Whether there are `goals`, or an eigenvalue problem has the goal "values".
    """

    model: Network | Features | torch.nn.Module | None
    tests: Tests
    optimizer: Optimizer | None
    is_default: bool
    is_list: bool
    has_goals: bool
    goals: Mapping[str, Goal]


def run_method(
    experiments: list[CompiledProblem], choices: Choices, options: Options, driver: Driver
) -> Result:
    """Solve one problem, or fit several experiments, by the method that suits. Collective."""
    compiled = experiments[0]
    file = driver.checkpoint
    if feature := "a list of experiments" if choices.is_list else _calibration_feature(compiled):
        _require_calibration(experiments, feature, choices.is_default, file)
        return _calibrated(experiments, options, driver)
    feature = _hp_feature(compiled)
    if not feature and choices.is_default and (choices.has_goals or compiled.roles):
        feature = "a solve with goals" if choices.has_goals else "a mixed problem"
    if feature:
        _require_hp(compiled, feature, choices.is_default, file)
        if not (choices.goals or compiled.needs_factors or _suits_hp_solver(compiled, None)):
            raise InputError(
                f"{feature} can have no observations without unknowns, and in 3D no point "
                "loads or Dirichlet values that clash: spread such a load over a patch"
            )
        analysis = _analysis(compiled, options, driver)
        if choices.has_goals:
            analysis = (
                with_goals(analysis, choices.goals) if choices.goals else for_products(analysis)
            )
        return _adapted(analysis, options, driver, None)
    if choices.model is None and _suits_hp_solver(compiled, options.max_steps):
        features = _features_first(compiled, options, driver, choices.tests)
        if features and (features.report.converged or features.report.reason in LIMITS):
            return features
        return _adapted(_analysis(compiled, options, driver), options, driver, features)
    with_edges = file is None or file.knows_edges
    fitting = prepare_fit(compiled, options, driver.clock, choices.goals, with_edges)
    return driver.run(*start_fit(fitting, choices.model, choices.tests, choices.optimizer))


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
    if (roles := compiled.roles) is not None:
        if roles.layout.is_complex:
            return "a complex problem"
        if roles.is_pressure.any():
            return "a problem with a pressure, which is not coercive,"
        # The paper's hybrid has one norm for all fields, and needs it positive.
        if (roles.signs < 0).any() or roles.scales.max() > ONE_UNIT * roles.scales.min():
            return "a problem whose fields have different units or signs"
    if compiled.has_weak_conditions:
        return "a problem with gradients in a facet integral"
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


def _features_first(
    compiled: CompiledProblem, options: Options, driver: Driver, tests: Tests
) -> Result | None:
    """Return the features that come before the hp solver, if there are any. Collective.

    `hybrid=False` fits them. Otherwise only an older checkpoint holds some, which stay as saved.
    """
    file = driver.checkpoint
    is_resumed = file is not None and bool(file.content)
    if (file and is_resumed and file.holds_hp_solver) or (options.hybrid and not is_resumed):
        return None
    fit, first = start_fit(prepare_fit(compiled, options, driver.clock), None, tests, None)
    if file is None or not options.hybrid:
        return driver.run(fit, first)
    saved: Result = fit.result(file.resume(file.identity(fit, first), first))
    # Its reason only shows if it meets `tol`.
    return replace(saved, report=replace(saved.report, reason="converged"))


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
    if not (compiled.unknowns.size or compiled.needs_factors) and is_time_step(compiled):
        return time_step(compiled, estimator, options.tol)
    problem = hp_problem(compiled, survey_of(compiled))
    if compiled.unknowns.has_fields:
        resumes = bool(driver.checkpoint and driver.checkpoint.content)
        return FieldFit(problem, estimator, options.tol, driver.clock, options, resumes)
    return (ConstantFit if compiled.unknowns.size else Static)(problem, estimator, options.tol)
