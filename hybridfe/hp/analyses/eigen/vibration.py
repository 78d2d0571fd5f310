"""Eigenpairs a(u, v) = λ m(u, v) on one space, with their estimates.

`search.py` finds them in the coarse space. One solve in the rich space shows the error of each.
For the values of a solid, the modes are then settled in the rich space, and are the result.
"""

from dataclasses import dataclass, replace

import numpy as np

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
from hybridfe.hp.analyses.eigen.modes import modes_result
from hybridfe.hp.analyses.eigen.search import Search
from hybridfe.hp.analyses.eigen.shifts import RIGID, gauge_of
from hybridfe.hp.analyses.first_spaces import own_space
from hybridfe.hp.analyses.static import iterate_of
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.operator import SolverSettings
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
from hybridfe.hp.estimators.rounding import lost_in_modes
from hybridfe.hp.linalg.eigen.inverses import Iterated
from hybridfe.hp.linalg.eigen.lanczos import krylov_dimension
from hybridfe.hp.linalg.eigen.rich import rich_space
from hybridfe.hp.linalg.iterative import Tuning
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace, coarse_part
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import anywhere, largest, to_numpy
from hybridfe.singular.survey import survey_of

# In the first space, M has a rank of at least this many times the dimension of the Krylov space.
RANK_FACTOR = 3
# The highest degree to which leaves are raised for that rank. Beyond it they are bisected.
FIRST_DEGREE = 5
# SLEPc's tolerance is this share of a step's goal, within the bounds `ACCURACIES`.
RESIDUAL_SHARE = 0.003
ACCURACIES = (1e-13, 1e-5)
# Coarse modes that only start the search for rich ones are found to this tolerance. That search
# takes so many spare modes along, whose distance sets its speed.
STARTING_ACCURACY = 1e-3
SPARE_MODES = 2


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
    def judges_values(self) -> bool:
        """Whether `tol` bounds the errors of the eigenvalues, and not those of the modes."""
        return self.power == 2

    @property
    def gives_rich_modes(self) -> bool:
        """Whether the result is the rich modes, as for the lowest values of a solid.

        The two degrees that this saves would cost a solid five times as much.
        """
        return self.judges_values and self.near is None and self.problem.compiled.cells.dim == 3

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
        if low is None and self.gives_rich_modes:  # `rich_space` factorizes it, in less memory
            low = int(largest(discrete.comm, task.space.degrees))
        tuning = None if low is None else Tuning(low, task.patient, 0.0, exact=True)
        settings = SolverSettings(tuning, watch.check).for_many_loads(self.gives_rich_modes)
        comm = discrete.comm
        forms = self.stiffness, self.mass
        stiffness, mass = (symmetric_equations(discrete, form) for form in forms)
        gauge = gauge_of(discrete, stiffness, mass)
        accuracy = STARTING_ACCURACY if self.gives_rich_modes else accuracy_of(task)
        search = Search(discrete, settings, stiffness, mass, gauge, accuracy)
        count = self.count + SPARE_MODES * self.gives_rich_modes
        found = search.run(count, self.near, previous.eigenvalues if previous else None)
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
        further: float | None
        if self.gives_rich_modes:
            assert isinstance(definite, Iterated)
            space = rich_space(definite.solver, pencil, is_factorized=task.cost.low is None)
            further = space.next_value(weighed, values, self.tol**2)
            values, richer, projected, unsettled = space.lowest_pairs(
                weighed, values, self.count + 1, self.tol**2
            )
            del space, weighed, modes
            wanted = values[: self.count]
            coarse = operator.distribution.collect(projected)
            solved = solved.with_coefficients(coarse)
        else:
            richer = definite.enriched(modes, weighed, values)
            further = (
                definite.next_value(pencil, modes, weighed, values) if self.near is None else None
            )
        richer = operator.distribution.collect(richer)

        rounding = lost_in_modes(solved, richer, self.count)
        rounding += ROUNDING * (values[self.count - 1] + abs(shift))
        tangents = [(a.tangent, m.tangent) for a, m in zip(stiffness, mass, strict=True)]
        of_quadrature = quadrature_errors(
            discrete, forms, tangents, coarse, values + shift, rounding.max()
        )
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
            with_rough_data(comm, *pair) for pair in zip(estimates, of_quadrature.T, strict=True)
        ]
        if further is not None:
            estimates, errors = as_the_lowest(solved, mass, estimates, values, further)
        else:
            errors = errors_of(estimates)
        shares = np.column_stack([each.shares for each in estimates])
        eigenvalues = Eigenvalues(wanted + shift, errors + rounding, shares, margin)
        return self.iterate_of(solved, estimates, eigenvalues, rounding)

    def _stacked(self, solved: Solved) -> HpFunction:
        """Return one function with the components of all wanted modes in turn."""
        stacked = solved.function(
            [own[..., : self.count].mT.flatten(2) for own in solved.coefficients]
        )
        return replace(stacked, components=self.count * solved.lift.components)

    def iterate_of(
        self, solved: Solved, estimates: list[Estimate], found: Eigenvalues, rounding: np.ndarray
    ) -> Iterate:
        """Return the iterate of the modes, judged by their errors or by those of their values.

        `rounding` is the part of each value's error that no better space removes.
        """
        comm = solved.discrete.comm
        if not self.judges_values:
            whole = combined(comm, estimates)
        else:
            # A rigid mode's value is zero, and is compared with the margin of the shift.
            sizes = np.abs(found.values)
            sizes = np.where(
                sizes > RIGID * found.margin + found.errors, sizes, found.margin + sizes
            )
            relative = np.sqrt([found.errors / sizes, rounding / sizes]).T
            scaled = []
            for each, (total, floor) in zip(estimates, relative, strict=True):
                own = each.scaled_to(total)
                scaled.append(replace(own, floor=max(own.floor, floor)))
            whole = worst_of(comm, scaled)
        iterate = iterate_of(solved, whole, np.zeros(0))
        unknowns = solved.discrete.rich_unknowns if whole.of_rich else iterate.unknowns
        return replace(
            iterate, function=self._stacked(solved), unknowns=unknowns, eigenvalues=found
        )


def eigensolver[E: Eigensolver](
    kind: type[E], compiled: CompiledProblem, estimator: Estimator, tol: float
) -> E:
    """Return an analysis of an `EigenProblem`, whose forms it checks first. Collective."""
    problem = compiled.problem
    assert isinstance(problem, EigenProblem)
    a, m = (integrals_of(form, compiled.cells) for _, form in problem.forms)
    check_elliptic(m, compiled.weak, compiled.comm)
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
