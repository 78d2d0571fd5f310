"""The response of a linear or nonlinear boundary value problem.

Its outputs are those of the Galerkin solution in the rich space, as the goals of a solve are. That
solution is exact but for rounding, so on one space the outputs are smooth functions of the inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import Any

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms import goals
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.goals import with_goals
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.discretization import Discretization, offset_of
from hybridfe.hp.discrete.linearizer import Solved, linearizer_on
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.estimate import FLAT, ROUNDING, Estimate, Estimator, Needs, worst_of
from hybridfe.hp.estimators.hierarchical import EnergyEstimator
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.functionals import AtPoint, Largest, Sum, at_points, functional_of
from hybridfe.results.goals import naming
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import TINY, added, anywhere, summed, to_numpy
from hybridfe.singular.survey import survey_of
from hybridfe.studies.adjoint import Evaluation, present_data
from hybridfe.studies.inputs import Inputs
from hybridfe.studies.outputs import Output, Outputs, shape_of
from hybridfe.studies.study import Study

# A goal depends on a free level if its net load exceeds this share of its loads' sizes.
NET_LOAD = 1e-8


@dataclass(frozen=True)
class _Resumed(Static):
    """A static analysis that starts from an earlier function's space, and keeps its last solve."""

    earlier: HpFunction | None
    last: list[Solved] = field(default_factory=list)

    @property
    def pricing(self) -> Pricing:
        return Pricing(direct_bonus=inf, needs=self.estimator.needs)

    def first_space(self, degree: int) -> HpSpace:
        return super().first_space(degree) if self.earlier is None else self.earlier.space

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        settings = SolverSettings(None, watch.check, may_be_singular=previous is None)
        start = self.earlier if previous is None else None
        iterate, solved = self.solve_with(settings, task, previous, watch, start)
        self.last[:] = [solved]
        return iterate


@dataclass(frozen=True)
class _WithPoints:
    """The estimator of some goals and of values at many points, which would take too many adjoints.

    The largest change of those values from the coarse to the rich solution counts as their error,
    and the errors in energy say where to refine.
    """

    of_goals: Estimator
    at_points: Mapping[str, Output]

    @property
    def needs(self) -> Needs:
        return self.of_goals.needs

    def __call__(self, solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
        comm = solved.discrete.comm
        of_goals = self.of_goals(solved, rich)
        error = 0.0
        for name, functional in self.at_points.items():
            outputs = Outputs(solved.discrete, {name: functional})
            terms = outputs.terms_for(solved)
            coarse, fine = (
                summed(comm, outputs.values(terms, own, solved.lift))
                for own in (solved.coefficients, rich)
            )
            error = max(error, float((fine - coarse).abs().max() / (fine.abs().max() + TINY)))
        of_points = EnergyEstimator()(solved, rich).scaled_to(error**0.5)
        return replace(worst_of(comm, [of_goals, of_points]), of_rich=True, goals=of_goals.goals)


@dataclass(frozen=True)
class _Kept:
    """The space of a response, with all that its calls share, and the last solution there."""

    discrete: Discretization
    outputs: Outputs
    function: HpFunction


class StaticStudy(Study):
    """The study of a `Problem` or a `NonlinearProblem`."""

    def __init__(
        self,
        compiled: CompiledProblem,
        wanted: Mapping[str, goals.Goal],
        inputs: Inputs,
        options: Options,
    ) -> None:
        super().__init__(options)
        self._compiled = compiled
        self._inputs = inputs
        self._trials: dict[Any, Any] = {}
        self._kept: _Kept | None = None
        self._goals = {name: goal for name, goal in wanted.items() if not _has_rows(goal)}
        self._functionals = {name: self._functional(name, goal) for name, goal in wanted.items()}
        kernels = [each.kernel for each in compiled.boundary.conditions if each.kernel]
        self._varies_data = any(k.reads(each) for k in kernels for each in inputs.terminals)

    def _functional(self, name: str, goal: goals.Goal) -> Output:
        """Compile a goal, so that it reads the inputs from `_trials` while those are set."""
        with naming(name):
            if isinstance(goal, goals.Intensity):
                raise InputError("a Response has no gradient of an Intensity")
            if isinstance(goal, goals.PointValue) and _has_rows(goal):
                return at_points(goal, self._compiled, self._trials)
            functional = functional_of(goal, self._compiled, None, self._trials)
            if not isinstance(functional, Sum | AtPoint | Largest):
                raise InputError("it is infinite, since the Dirichlet values jump")
            return functional

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        return {name: shape_of(each) for name, each in self._functionals.items()}

    def adapted(self) -> tuple[Evaluation, np.ndarray]:
        kept = self._kept
        # The singular places, and the checks of the form, depend on the inputs.
        compiled = compile_problem(self._compiled.problem, self._compiled.device)
        problem = hp_problem(compiled, survey_of(compiled))
        if self._varies_data and anywhere(compiled.comm, problem.survey.data.clashes.any()):
            raise InputError("Dirichlet values that hold an input must not jump")
        earlier = kept.function if kept else None
        analysis = with_goals(
            _Resumed(problem, EnergyEstimator(), self.options.tol, earlier), self._goals
        )
        if rows := {n: f for n, f in self._functionals.items() if n not in self._goals}:
            analysis = replace(analysis, estimator=_WithPoints(analysis.estimator, rows))
        assert isinstance(analysis, _Resumed)
        iterate = self._run(analysis)
        for name, goal in iterate.estimate.goals.items():
            if goal.note:
                raise InputError(f"the goal {name!r} is {goal.note}")
        (solved,) = analysis.last
        is_new = kept is None or kept.discrete.space is not iterate.space
        if kept is None or is_new:
            discrete = Discretization(problem, iterate.space, offset_of(iterate.function))
            kept = _Kept(discrete, Outputs(discrete, self._functionals), iterate.function)
        self._kept = replace(kept, function=iterate.function)
        if compiled.linear:
            rich = solved.with_coefficients(solved.operator.rich_solution())
            evaluation = self._evaluation(rich, is_rich=True)
        else:
            evaluation = self.frozen()
        if compiled.floating and is_new:
            _require_free_of_level(evaluation)
        return evaluation, self._errors(iterate, self._evaluation(solved, False), evaluation)

    def _errors(self, iterate: Iterate, coarse: Evaluation, rich: Evaluation) -> np.ndarray:
        """Return the errors of all outputs: the goals' own, and else the change from `coarse`."""
        sizes = [prod(shape) for shape in self.shapes.values()]
        errors = np.split(np.zeros(sum(sizes)), np.cumsum(sizes)[:-1])
        if len(self._goals) < len(sizes):
            errors = np.split(np.abs(rich.values - coarse.values), np.cumsum(sizes)[:-1])
        for name, own in zip(self.shapes, errors, strict=True):
            if name in self._goals:
                own[:] = np.ravel(iterate.estimate.goals[name].error)
        return np.concatenate(errors)

    def frozen(self) -> Evaluation:
        return self._solved(is_rich=True)

    def rival(self) -> Evaluation:
        return self._solved(is_rich=False)

    def _solved(self, is_rich: bool) -> Evaluation:
        """Solve in the rich or in the coarse part of the kept space."""
        kept = self._kept
        assert kept is not None
        problem = kept.discrete.problem
        # A new form has tabulated nothing for the inputs of the call before.
        discrete = kept.discrete.of(replace(problem, form=replace(problem.form)))
        if self._varies_data:
            discrete = discrete.with_data(present_data(discrete))
        linearizer = linearizer_on(discrete, SolverSettings(reusable=True, is_rich=is_rich))
        solved = continuation.solve(linearizer, kept.function, ROUNDING, last_resort=True)
        if problem.compiled.linear:
            _require_elliptic(solved)
        else:
            self._kept = replace(kept, function=solved.function())
        return self._evaluation(solved, is_rich)

    def _evaluation(self, solved: Solved, is_rich: bool) -> Evaluation:
        assert self._kept is not None
        return Evaluation(solved, is_rich, self._kept.outputs, self._inputs, self._trials)


def _has_rows(goal: goals.Goal) -> bool:
    """Tell whether a goal asks for the values at a list of points."""
    return isinstance(goal, goals.PointValue) and np.ndim(goal.point) == 2


def _require_elliptic(solved: Solved) -> None:
    """Refuse linear equations whose gradient term has lost its sign somewhere. Collective."""
    diagonals = (
        each.tangent[:, 1:, 1:].diagonal(0, 1, 2).diagonal(0, 1, 2) for each in solved.equations
    )
    is_lost = any(own.shape[2] and bool((own.sum(dim=(2, 3)) <= 0).any()) for own in diagonals)
    if anywhere(solved.discrete.comm, is_lost):
        raise InputError(
            "the form is not elliptic for these inputs: the coefficient of its gradient term "
            "vanishes or changes sign"
        )


def _require_free_of_level(evaluation: Evaluation) -> None:
    """Refuse goals that change with a level of the solution that no condition fixes. Collective."""
    compiled = evaluation.solved.discrete.problem.compiled
    cotangent = np.cos(np.arange(len(evaluation.values))) / (np.abs(evaluation.values) + FLAT)
    sums = np.zeros((2, compiled.components))
    for load in map(to_numpy, evaluation.loads(cotangent)):
        sums += [load[:, 0].sum(axis=0), np.abs(load).sum(axis=(0, 1))]
    net, size = added(compiled.comm, sums)
    if (np.abs(net) > NET_LOAD * size)[compiled.floats].any():
        raise InputError(
            "no condition fixes the level of this solution, so the goals of its Response may only "
            "hold its gradient"
        )
