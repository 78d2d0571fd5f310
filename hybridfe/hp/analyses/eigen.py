"""Eigenpairs a(u, v) = λ m(u, v) on one space, with their estimates.

SLEPc finds the largest eigenvalues 1 / (λ − σ) of (K − σ M)⁻¹ M, with the coarse space's factors.
K and M are the matrices of a and m. The shift σ lies a margin below the spectrum, as `shifts.py`
explains. With `near`, the search uses a second shift beside that value.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import check_elliptic, integrals_of
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.forms.problem import EigenProblem
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Eigenvalues, Iterate, without_estimate
from hybridfe.hp.adaptation.plan import bisected
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.first_spaces import own_space
from hybridfe.hp.analyses.modes import modes_result
from hybridfe.hp.analyses.shifts import RIGID, Gauge, gauge_of
from hybridfe.hp.analyses.static import iterate_of
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.discrete.problem import hp_problem
from hybridfe.hp.estimators.eigenvalues import (
    as_the_lowest,
    combined,
    errors_of,
    mode_estimate,
    of_rich_mode,
    with_rough_data,
)
from hybridfe.hp.estimators.estimate import ROUNDING, Estimate, Estimator, Needs, worst_of
from hybridfe.hp.estimators.goals.weighted import Primal
from hybridfe.hp.estimators.hidden import quadrature_errors
from hybridfe.hp.linalg.direct import DirectSolver
from hybridfe.hp.linalg.inverses import Factorized, Iterated, settled_modes
from hybridfe.hp.linalg.iterative import IterativeSolver, Tuning
from hybridfe.hp.linalg.lanczos import Pencil, krylov_dimension
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace, coarse_part
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError, SingularError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import anywhere, to_numpy
from hybridfe.singular.survey import survey_of

# In the first space, M has a rank of at least this many times the dimension of the Krylov space.
RANK_FACTOR = 3
# The highest degree to which leaves are raised for that rank. Beyond it they are bisected.
FIRST_DEGREE = 5
# A search is repeated if the margin between σ and the eigenvalues proves too wide by this factor.
WIDEST_MARGIN = 30.0
# While K − σ M is indefinite, the margin grows by `SHIFT_GROWTH`, for `MOST_SHIFTS` tries at most.
SHIFT_GROWTH = 4.0
MOST_SHIFTS = 40
# `near` may be an eigenvalue itself, so its shift lies beside it by this relative distance.
BESIDE = 1e-6
# SLEPc's tolerance is this share of a step's goal, within the bounds `ACCURACIES`.
RESIDUAL_SHARE = 0.003
ACCURACIES = (1e-13, 1e-5)


class _Found(NamedTuple):
    """The eigenpairs that a search has found, with the operators that it used.

    Attributes:
        operator: K − σ M, for the `shift` σ.
        definite: The inverses of that operator in the coarse and in the rich space.
        values: The eigenvalues less σ. Without `near`, there is one more than is wanted.
    """

    operator: Operator
    definite: Factorized | Iterated
    pencil: Pencil
    shift: float
    margin: float
    values: np.ndarray
    modes: list[Tensor]


@dataclass(frozen=True)
class Eigensolver(Analysis):
    """This analysis finds `count` eigenpairs of the forms `stiffness` and `mass`.

    They are the lowest ones, or the nearest to `near` if that is given.
    """

    stiffness: PointwiseForm
    mass: PointwiseForm
    count: int
    near: float | None

    @property
    def gives_rich_modes(self) -> bool:
        """Whether the result is the rich modes, as for the lowest values of a solid.

        The two degrees that this saves would cost a solid five times as much.
        """
        return self.power == 2 and self.near is None and self.problem.compiled.cells.dim == 3

    @property
    def pricing(self) -> Pricing:
        needs = Needs(rich_result=self.gives_rich_modes)
        return Pricing(modes=self.count, needs=needs, first_steps=1)

    def first_space(self, degree: int) -> HpSpace:
        """Return a space in which M has a rank well above the dimension of the Krylov space."""
        space = own_space(self.problem, degree)
        wanted = RANK_FACTOR * krylov_dimension(self.count + 1)
        before = 0
        while True:
            raised = space
            for least in range(2, FIRST_DEGREE + 2):
                rank, massive = self._rank(raised)
                if rank >= wanted:
                    return raised
                raised = replace(space, degrees=np.maximum(space.degrees, least * massive))
            if rank <= before:
                raise InputError(
                    "the form m of an EigenProblem must not act only at points, or where u is held"
                )
            before = rank
            space = bisected(space, self.problem.survey, massive)

    def _rank(self, space: HpSpace) -> tuple[int, np.ndarray]:
        """Return the number of unknowns on leaves and facets with mass, and those leaves' mask."""
        discrete = Discretization(self.problem, space)
        covered = np.zeros(len(discrete.free) + 1, dtype=bool)
        massive = np.zeros(len(space.mesh), dtype=bool)
        inside = 0
        for block, each in zip(
            discrete.blocks, symmetric_equations(discrete, self.mass), strict=True
        ):
            rows = to_numpy(each.tangent.flatten(1).any(dim=1))
            massive[block.leaves[rows]] = True
            numbers = block.numbers[rows]
            covered[numbers] = True
            inside += len(numbers) * int(coarse_part(block.basis)[numbers.shape[1] :].sum())
        counted = space.shared.combine(covered[:-1], np.maximum) & space.shared.owned
        own = int(discrete.free[counted].sum()) + inside * self.problem.compiled.components
        return int(discrete.comm.allreduce(own)), massive

    def finish(self, result: Result, iterate: Iterate) -> Result:
        """Return the result split into its modes, with their eigenvalues and errors."""
        assert iterate.eigenvalues is not None
        values, errors, shares, _ = iterate.eigenvalues
        squares = np.zeros((len(result.indicators), self.count))
        np.add.at(squares, iterate.space.mesh.parents, shares)
        return modes_result(result, values, errors, np.sqrt(squares))

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Find the eigenpairs on a task's space, and estimate the errors of all of them."""
        problem = self.problem
        discrete = Discretization(problem, task.space)
        low = task.cost.low
        tuning = None if low is None else Tuning(low, task.patient, 0.0, exact=True)
        settings = SolverSettings(tuning, watch.check).for_many_loads(self.gives_rich_modes)
        comm = discrete.comm
        forms = self.stiffness, self.mass
        stiffness, mass = (symmetric_equations(discrete, form) for form in forms)
        gauge = gauge_of(discrete, stiffness, mass)
        found = self._search(
            discrete, settings, accuracy_of(task), stiffness, mass, gauge, previous
        )
        operator, definite, pencil, shift, margin, values, modes = found
        coarse = operator.distribution.collect(modes)
        lift = HpFunction(task.space, problem.compiled.components, ())
        solved = Solved(discrete, coarse, lift, operator.equations, operator, 0.0)
        wanted = values[: self.count]
        if previous is None:
            even = np.full((len(task.space.mesh), self.count), 1 / task.space.mesh.total)
            unchecked = Eigenvalues(wanted + shift, np.abs(wanted), even, margin)
            watch.offer(without_estimate(discrete, self._stacked(solved), np.zeros(0), unchecked))
        weighed = pencil.weighed(modes)
        richer = definite.enriched(modes, weighed, values)
        further = definite.beside(pencil, modes, weighed, values) if self.near is None else None
        if self.gives_rich_modes:
            values, richer, unsettled = settled_modes(definite, pencil, richer, values, self.tol**2)
            wanted = values[: self.count]
            projected = operator.solver.apply(pencil.stiffened(richer), accuracy_of(task))
            coarse = operator.distribution.collect(projected)
            solved = solved.with_coefficients(coarse)
        richer = operator.distribution.collect(richer)

        # Where a stiff part turns, its strain cancels only to rounding.
        turning = gauge.mean * (lift.components > 1)
        rounding = ROUNDING * (values[self.count - 1] + abs(shift) + turning)
        tangents = [(a.tangent, m.tangent) for a, m in zip(stiffness, mass, strict=True)]
        by_rule = quadrature_errors(discrete, forms, tangents, coarse, values + shift, rounding)
        estimates = [
            mode_estimate(self.estimator, solved, mass, richer, *pair) for pair in enumerate(values)
        ]
        if self.gives_rich_modes:
            primal = Primal(solved, richer)
            estimates = [
                of_rich_mode(primal, *pair) for pair in zip(estimates, unsettled, strict=True)
            ]
            solved = solved.with_coefficients(richer)
        estimates = [
            with_rough_data(comm, *pair) for pair in zip(estimates, by_rule.T, strict=True)
        ]
        if further is not None:
            estimates, errors = as_the_lowest(solved, mass, estimates, values, further)
        else:
            errors = errors_of(estimates)
        shares = np.column_stack([each.shares for each in estimates])
        eigenvalues = Eigenvalues(wanted + shift, errors + rounding, shares, margin)
        return self.iterate_of(solved, estimates, eigenvalues)

    def _stacked(self, solved: Solved) -> HpFunction:
        """Return one function with the components of all wanted modes in turn."""
        stacked = solved.function(
            [own[..., : self.count].mT.flatten(2) for own in solved.coefficients]
        )
        return replace(stacked, components=self.count * solved.lift.components)

    def iterate_of(self, solved: Solved, estimates: list[Estimate], found: Eigenvalues) -> Iterate:
        """Return the iterate of the modes, judged by their errors or by those of their values."""
        comm = solved.discrete.comm
        if self.power == 1:
            whole = combined(comm, estimates)
        else:
            # A rigid mode's value is zero, and is compared with the margin of the shift.
            sizes = np.abs(found.values)
            sizes = np.where(
                sizes > RIGID * found.margin + found.errors, sizes, found.margin + sizes
            )
            pairs = zip(estimates, found.errors / sizes, strict=True)
            whole = worst_of(comm, [each.scaled_to(error**0.5) for each, error in pairs])
        iterate = iterate_of(solved, whole, np.zeros(0))
        unknowns = solved.discrete.rich_unknowns if whole.of_rich else iterate.unknowns
        return replace(
            iterate, function=self._stacked(solved), unknowns=unknowns, eigenvalues=found
        )

    def _search(
        self,
        discrete: Discretization,
        settings: SolverSettings,
        accuracy: float,
        stiffness: list[BlockEquations],
        mass: list[BlockEquations],
        gauge: Gauge,
        previous: Iterate | None,
    ) -> _Found:
        """Find the eigenpairs, and search again while the shift lies too far below them."""
        of_values = [replace(each, tangent=each.tangent[:, :1, :1]) for each in mass]
        masses = discrete.distribution(matrix_free=False).system(of_values)
        margin = gauge.usual
        lowest = gauge.origin
        if previous is not None and previous.eigenvalues is not None:
            margin = gauge.margin_for(previous.eigenvalues.values, previous.eigenvalues.margin)
            lowest = previous.eigenvalues.values.min()
        while True:
            lowest = min(lowest, gauge.origin)
            operator, definite, shift = _definite(
                discrete, settings, stiffness, mass, lowest, margin
            )
            pencil = Pencil(operator.system, masses, settings.check_cancelled)
            if self.near is None:
                vectors = pencil.nearest(definite.coarse, self.count, accuracy)
                values, modes = pencil.refined(vectors)
            else:
                target = self.near + BESIDE * max(abs(self.near - gauge.origin), margin)
                equations = _shifted(stiffness, mass, target)
                shifted = discrete.operator(equations, settings)
                values, modes = self._near(shifted, accuracy, pencil, self.near - shift)
                del shifted  # frees its factors
            fitting = gauge.margin_for(values[: self.count] + shift, margin)
            if margin <= WIDEST_MARGIN * fitting:
                return _Found(operator, definite, pencil, shift, margin, values, modes)
            margin = fitting
            lowest = values.min() + shift
            del operator, definite  # frees their factors

    def _near(
        self, shifted: Operator, accuracy: float, pencil: Pencil, near: float
    ) -> tuple[np.ndarray, list[Tensor]]:
        """Return the pairs that are nearest to a value, by an operator `shifted` to beside it."""
        inverse = _inverses(shifted).coarse
        # The shift lies beside `near`, so one more pair may be among the nearest.
        vectors = pencil.nearest(inverse, self.count + 1, accuracy)
        values, modes = pencil.refined(vectors[:, :-1])
        chosen = np.sort(np.argsort(np.abs(values - near))[: self.count])
        return values[chosen], [own[..., chosen.tolist()] for own in modes]


def eigensolver[E: Eigensolver](
    kind: type[E], compiled: CompiledProblem, estimator: Estimator, tol: float
) -> E:
    """Return an analysis of an `EigenProblem`, whose forms it checks first. Collective."""
    problem = compiled.problem
    assert isinstance(problem, EigenProblem)
    a, m = (integrals_of(form, compiled.cells) for _, form in problem.forms)
    check_elliptic(m)
    if compiled.sign < 0:
        raise InputError("the gradient term of a must be positive: change the signs of a and λ")
    if anywhere(compiled.comm, compiled.data.values.any()):
        raise InputError("the Dirichlet values of an EigenProblem must be zero")
    vectors = krylov_dimension(problem.count + 1)
    require_room(f"{problem.count} modes", RANK_FACTOR * vectors**2, "lower their count")
    forms = [PointwiseForm(problem, compiled.cells, [], own, 1.0) for own in (a, m)]
    # The quadrature must suit both forms, even if m is no part of the operator.
    both = replace(compiled, jacobian=a + m) if problem.buckles else compiled
    surveyed = hp_problem(both, survey_of(compiled))
    return kind(surveyed, estimator, tol, forms[0], forms[1], problem.count, problem.near)


def symmetric_equations(discrete: Discretization, form: PointwiseForm) -> list[BlockEquations]:
    """Return the equations of one of the two forms, which must be symmetric and finite."""
    equations = discrete.equations(form)
    is_fit = all(each.tangent.isfinite().all() and each.is_symmetric for each in equations)
    if anywhere(discrete.comm, not is_fit):
        raise InputError("the forms of an EigenProblem must be symmetric, and have no NaN")
    return equations


def accuracy_of(task: Task) -> float:
    """Return the relative residual at which a search for eigenpairs ends."""
    return float(np.clip(RESIDUAL_SHARE * task.goal, *ACCURACIES))


def _shifted(
    stiffness: list[BlockEquations], mass: list[BlockEquations], shift: float
) -> list[BlockEquations]:
    """Return the equations of K − σ M on each block, for the `shift` σ."""
    pairs = zip(stiffness, mass, strict=True)
    return [replace(k, tangent=k.tangent - shift * m.tangent) for k, m in pairs]


def _inverses(operator: Operator) -> Factorized | Iterated:
    """Return an operator's inverses in the coarse and in the rich space."""
    if isinstance(operator.solver, DirectSolver):
        return Factorized(operator.solver)
    assert isinstance(operator.solver, IterativeSolver)
    return Iterated(operator.solver)


def _definite(
    discrete: Discretization,
    settings: SolverSettings,
    stiffness: list[BlockEquations],
    mass: list[BlockEquations],
    lowest: float,
    margin: float,
) -> tuple[Operator, Factorized | Iterated, float]:
    """Return K − σ M, its inverses, and a σ that makes it definite, a margin below `lowest`."""
    for growth in SHIFT_GROWTH ** np.arange(MOST_SHIFTS):
        shift = float(lowest - growth * margin)
        try:
            operator = discrete.operator(_shifted(stiffness, mass, shift), settings)
            inverses = _inverses(operator)
            if inverses.coarse.is_definite():
                return operator, inverses, shift
        except SingularError:
            pass
    raise InputError(
        "no a + c m is positive definite: is a elliptic, and has each free part some mass?"
    )
