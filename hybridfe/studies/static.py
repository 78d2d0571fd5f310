"""The response of a linear or nonlinear boundary value problem.

Its outputs are those of the Galerkin solution in the rich space, as the goals of a solve are. That
solution is exact but for rounding, so on one space the outputs are smooth functions of the inputs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import inf, prod
from typing import Any

import numpy as np
import torch
import ufl
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms import goals
from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.mixed.layout import as_pairs
from hybridfe.forms.pointwise import applied
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.goals import with_goals
from hybridfe.hp.analyses.static import Static
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization, offset_of
from hybridfe.hp.discrete.linearizer import Solved, linearizer_on
from hybridfe.hp.discrete.operator import SolverSettings
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.estimate import ROUNDING, Estimate, Estimator, Needs, worst_of
from hybridfe.hp.estimators.goals.readings import surveyed_for
from hybridfe.hp.estimators.hierarchical import EnergyEstimator
from hybridfe.hp.linalg.system import on_leaves
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.integration import moments
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.function import Part
from hybridfe.results.functionals import AtPoint, Largest, Sum, at_points, functional_of
from hybridfe.results.goals import naming
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import TINY, anywhere, summed, to_tensor, together
from hybridfe.singular.survey import survey_of
from hybridfe.studies.adjoint import Evaluation, present_data
from hybridfe.studies.inputs import Inputs
from hybridfe.studies.outputs import Output, Outputs, shape_of
from hybridfe.studies.study import Evaluated, Study

NOT_ELLIPTIC = (
    "the form is not elliptic for these inputs: the coefficient of its gradient term vanishes or "
    "changes sign"
)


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
        if previous is None:  # a call needs a whole solve, however late it is
            watch = Watch(bool)
        settings = SolverSettings(None, watch.check, may_be_singular=previous is None)
        start = self.earlier if previous is None else None
        iterate, solved = self.solve_with(settings, task, previous, watch, start)
        self.last[:] = [solved]
        return iterate


@dataclass
class _WithField:
    """The estimator of some goals, of values at many points, and maybe of the whole field.

    So many values would take too many adjoints. Their largest change from the coarse to the rich
    solution counts as their error, and the errors in energy say where to refine.

    Attributes:
        weight: The factor with which the relative error in energy counts as that of a goal.
        in_energy: That error in the last estimate.
    """

    of_goals: Estimator
    at_points: Mapping[str, Output]
    level: Sum | None
    weight: float
    in_energy: float = 0.0

    @property
    def needs(self) -> Needs:
        return self.of_goals.needs

    def __call__(self, solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
        comm = solved.discrete.comm
        lift = solved.lift
        of_goals = self.of_goals(solved, rich)
        of_field = EnergyEstimator()(solved, rich)
        self.in_energy = of_field.total
        error = self.weight * of_field.total
        for name, functional in self.at_points.items():
            outputs = Outputs(solved.discrete, {name: functional}, self.level)
            coarse, fine = (
                summed(comm, outputs.values(outputs.terms, outputs.centred(own, lift), lift))
                for own in (solved.coefficients, rich)
            )
            error = max(error, float((fine - coarse).abs().max() / (fine.abs().max() + TINY)))
        both = [of_goals, of_field.scaled_to(error**0.5)]
        return replace(worst_of(comm, both), of_rich=True, goals=of_goals.goals)


@dataclass(frozen=True)
class _Kept:
    """The space of a response, with all that its calls share, and the last solution there."""

    discrete: Discretization
    outputs: Outputs
    function: HpFunction


class StaticStudy(Study):
    """The study of a `Problem` or a `NonlinearProblem`.

    Attributes:
        field_tol: The relative error in energy that the space must reach too, if there is one.
        field_error: That error in the last call that estimated it.
    """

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
        self._wanted = wanted
        self.field_tol: float | None = None
        self.field_error = 0.0
        self._trials: dict[Any, Any] = {}
        self._kept: _Kept | None = None
        self._goals = {name: goal for name, goal in wanted.items() if not _has_rows(goal)}
        self.functionals = {name: self._functional(name, goal) for name, goal in wanted.items()}
        self._level = _level_of(compiled, self._trials)
        kernels = [each.kernel for each in compiled.boundary.conditions if each.kernel]
        self._varies_data = any(k.reads(each) for k in kernels for each in inputs.terminals)
        # Between two calls, the user may also change what is no input.
        given = (each.value for each in compiled.problem.bcs if isinstance(each, Dirichlet))
        self._refits_data = any(isinstance(each, ufl.core.expr.Expr) for each in given)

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

    def fresh(self) -> "StaticStudy":
        return StaticStudy(self._compiled, self._wanted, self._inputs, self.options)

    @property
    def is_linear(self) -> bool:
        return self._compiled.linear

    @property
    def has_fixed_data(self) -> bool:
        """Whether the problem is linear, with no point loads and no input in a Dirichlet value."""
        return self.is_linear and not (self._varies_data or len(self._compiled.loads.points))

    def linear_equations(self) -> list[BlockEquations]:
        """Return the equations of a linear problem on the kept space."""
        linearizer = linearizer_on(self._discretization(), SolverSettings())
        return linearizer.equations(linearizer.residual([None] * len(linearizer.lifts)))[0]

    def defect(self, solved: Solved) -> tuple[list[Tensor], list[Tensor]]:
        """Return a rich solution with the present Dirichlet values, and its load −R then."""
        discrete = self._discretization()
        change = discrete.data.fixed * (discrete.data.rich - solved.discrete.data.rich)
        form = discrete.problem.form
        moved, defects = [], []
        with together(discrete.comm):
            for block, own in zip(discrete.blocks, solved.coefficients, strict=True):
                held = to_tensor(on_leaves(change, block.numbers, block.basis.dim), own.device)
                moved.append(
                    torch.cat([own[:, : held.shape[1]] + held, own[:, held.shape[1] :]], 1)
                )
                state, batch = block.jets(moved[-1]), block.sample.batch
                flux = form.flux(batch, None if self.is_linear else state, {})
                if self.is_linear:
                    flux = flux + applied(form.tangent(batch, None, {}), state)
                defects.append(-block.tested(flux))
        return moved, defects

    def outputs_of(self, coefficients: list[Tensor]) -> Tensor:
        """Return this rank's share of the outputs for a function without a lift. Collective."""
        assert self._kept is not None
        outputs = self._kept.outputs
        lift = replace(self._kept.function, pieces=())
        return outputs.values(outputs.terms, outputs.centred(coefficients, lift), lift)

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        return {name: shape_of(each) for name, each in self.functionals.items()}

    @property
    def complex_goals(self) -> set[str]:
        return {name for name, each in self.functionals.items() if each.is_complex}

    def adapted(self) -> tuple[Evaluation, np.ndarray]:
        kept = self._kept
        # The singular places, and the checks of the form, depend on the inputs.
        compiled = compile_problem(self._compiled.problem, self._compiled.device)
        if compiled.sign != self._compiled.sign:
            raise InputError(NOT_ELLIPTIC)
        problem = hp_problem(compiled, survey_of(compiled))
        if self._varies_data and anywhere(compiled.comm, problem.survey.data.clashes.any()):
            raise InputError("Dirichlet values that hold an input must not jump")
        rows = {name: own for name, own in self.functionals.items() if name not in self._goals}
        for functional in rows.values():
            problem = replace(problem, survey=surveyed_for(functional, problem))
        earlier = kept.function if kept else None
        analysis = with_goals(
            _Resumed(problem, EnergyEstimator(), self.options.tol, earlier), self._goals
        )
        weight = self.options.tol / max(self.field_tol, TINY) if self.field_tol is not None else 0.0
        estimator = _WithField(analysis.estimator, rows, self._level, weight)
        if rows or weight:
            analysis = replace(analysis, estimator=estimator)
        assert isinstance(analysis, _Resumed)
        iterate = self._run(analysis)
        for name, goal in iterate.estimate.goals.items():
            if goal.note:
                raise InputError(f"the goal {name!r} is {goal.note}")
        (solved,) = analysis.last
        self.field_error = estimator.in_energy
        if kept is None or kept.discrete.space is not iterate.space:
            discrete = Discretization(problem, iterate.space, offset_of(iterate.function))
            outputs = Outputs(discrete, self.functionals, self._level)
            kept = _Kept(discrete, outputs, iterate.function)
        discrete = kept.discrete.of(problem).with_data(solved.discrete.data)
        self._kept = _Kept(discrete, kept.outputs, iterate.function)
        if compiled.linear:
            rich = solved.with_coefficients(solved.operator.rich_solution())
            evaluation = self._evaluation(rich, is_rich=True)
        else:
            evaluation = self.frozen()
        return evaluation, self._errors(iterate, self._evaluation(solved, False), evaluation)

    def _errors(self, iterate: Iterate, coarse: Evaluation, rich: Evaluation) -> np.ndarray:
        """Return the errors of all outputs: the goals' own, and else the change from `coarse`."""
        ends = np.cumsum([prod(shape) for shape in self.shapes.values()])[:-1]
        values = dict(zip(self.shapes, np.split(rich.values, ends), strict=True))
        errors = {}
        for name, goal in iterate.estimate.goals.items():
            # The estimator has read the goal by other means, such as an adaptive quadrature.
            value, error = np.ravel(goal.value), np.ravel(goal.error)
            if goal.is_complex:
                value, error = as_pairs(value), (error / np.sqrt(2)).repeat(2)
            errors[name] = error + np.abs(values[name] - value)
        if len(errors) < len(values):
            changes = np.split(np.abs(rich.values - coarse.values), ends)
            errors = dict(zip(self.shapes, changes, strict=True)) | errors
        return np.concatenate([errors[name] for name in self.shapes])

    def frozen(self) -> Evaluation:
        return self._solved(is_rich=True)

    def rivals(self, found: Evaluated) -> Iterator[Evaluation]:
        assert isinstance(found, Evaluation)
        yield self._solved(is_rich=False)
        yield from found.neighbours(self.options.max_memory)

    def _discretization(self) -> Discretization:
        """Return the kept space's discretization for the values that the inputs have now."""
        assert self._kept is not None
        problem = self._kept.discrete.problem
        # A new form has tabulated nothing for the inputs of the call before.
        discrete = self._kept.discrete.of(replace(problem, form=replace(problem.form)))
        return discrete.with_data(present_data(discrete)) if self._refits_data else discrete

    def _solved(self, is_rich: bool) -> Evaluation:
        """Solve in the rich or in the coarse part of the kept space."""
        kept = self._kept
        assert kept is not None
        settings = SolverSettings(reusable=True, is_rich=is_rich)
        linearizer = linearizer_on(self._discretization(), settings)
        solved = continuation.solve(linearizer, kept.function, ROUNDING, last_resort=True)
        if self.is_linear:
            _require_elliptic(solved)
        else:
            self._kept = replace(kept, function=solved.function())
        return self._evaluation(solved, is_rich)

    def _evaluation(self, solved: Solved, is_rich: bool) -> Evaluation:
        assert self._kept is not None
        return Evaluation(solved, is_rich, self._kept.outputs, self._inputs, self._trials)


def _level_of(compiled: CompiledProblem, trials: dict[Any, Any]) -> Sum | None:
    """Return the functional of a solution's `moments`, if no condition fixes its level."""
    if not compiled.floating:
        return None
    part = Part(moments(compiled, trials), np.ones(compiled.cells.count))
    width = 1 + compiled.components
    return Sum(lambda _: ([part], np.zeros(width)), (width,))


def _has_rows(goal: goals.Goal) -> bool:
    """Tell whether a goal asks for the values at a list of points."""
    return isinstance(goal, goals.PointValue) and np.ndim(goal.point) == 2


def _require_elliptic(solved: Solved) -> None:
    """Refuse linear equations whose gradient term has lost its sign somewhere. Collective."""
    roles = solved.discrete.problem.compiled.roles
    tangents = [
        e.tangent
        for b, e in zip(solved.discrete.blocks, solved.equations, strict=True)
        if not b.on_facets
    ]
    if roles is not None:
        elliptic = np.flatnonzero(~roles.is_pressure).tolist()
        tangents = [roles.norm_tangent(own, field) for own in tangents for field in elliptic]
    diagonals = (own[:, 1:, 1:].diagonal(0, 1, 2).diagonal(0, 1, 2) for own in tangents)
    is_lost = any(bool((own.sum(dim=(2, 3)) <= 0).any()) for own in diagonals)
    if anywhere(solved.discrete.comm, is_lost):
        raise InputError(NOT_ELLIPTIC)
