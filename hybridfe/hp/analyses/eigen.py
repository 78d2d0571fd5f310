"""Eigenpairs a(u, v) = λ m(u, v) on one space, with their estimates.

SLEPc finds the largest eigenvalues 1 / (λ − σ) of (K − σ M)⁻¹ M, with the coarse space's factors.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import integrals_of
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.forms.problem import EigenProblem
from hybridfe.hp.adaptation.cost import Cost
from hybridfe.hp.adaptation.plan import bisected
from hybridfe.hp.adaptation.tasks import (
    UNSETTLED,
    Iterate,
    Kind,
    Spectrum,
    Task,
    cut_short,
    too_singular,
)
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.modes import modes_result
from hybridfe.hp.analyses.shifts import Gauge, gauge_of
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Galerkin, galerkin_on
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.estimators.eigenvalues import (
    as_the_lowest,
    combined,
    errors_of,
    mode_estimate,
    with_rough_data,
)
from hybridfe.hp.estimators.hidden import quadrature_errors
from hybridfe.hp.estimators.hierarchical import ROUNDING
from hybridfe.hp.linalg.inverses import Factorized, Iterated
from hybridfe.hp.linalg.iterative import Tuning, iterative_solver
from hybridfe.hp.linalg.lanczos import Pencil, krylov_dimension
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace, coarse_part
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError, SingularError
from hybridfe.runtime.hardware import require_room
from hybridfe.runtime.parallel import anywhere, to_numpy, together

# The first space has this many times as many functions as the Krylov space, and no higher degree.
RANK_FACTOR = 3
FIRST_DEGREE = 5
# With the direct solver, a search takes these nominal seconds, and as long as so many solves, by
# dimension; and as much again for each so many modes. Both spaces' factors are kept, which takes
# this many times the memory.
SEARCH_SECONDS = 0.3
SEARCH_SOLVES = {1: 2.0, 2: 2.0, 3: 0.7}
MODES_FOR_A_SEARCH = 20
KEPT_FACTORS = 1.5
# A search is repeated if the margin between σ and the values proves this much too wide.
WIDEST_MARGIN = 30.0
# While the equations are indefinite, that margin grows by this factor, so many times at most.
SHIFT_GROWTH = 4.0
MOST_SHIFTS = 40
# `near` may be an eigenvalue itself. The shift lies this share beside it.
BESIDE = 1e-6
# SLEPc's residuals are this share of a step's goal, within these bounds.
RESIDUAL_SHARE = 0.003
ACCURACIES = (1e-13, 1e-5)


class _Found(NamedTuple):
    """The `values` count from the `shift`. Without `near`, they have one more than is wanted."""

    definite: Factorized | Iterated
    pencil: Pencil
    shift: float
    margin: float
    values: np.ndarray
    modes: list[Tensor]


@dataclass(frozen=True)
class Eigensolver(Kind):
    """For an `EigenProblem` with the forms `stiffness` and `mass`. Made by `eigensolver`."""

    stiffness: PointwiseForm
    mass: PointwiseForm
    count: int
    near: float | None
    dim: int

    @property
    def modes(self) -> int:
        return self.count

    def priced(self, cost: Cost) -> Cost:
        effort = 1 + self.count / MODES_FOR_A_SEARCH
        if cost.low is not None:  # its iterations count the modes already
            return replace(cost, memory=effort * cost.memory)
        seconds = effort * (SEARCH_SECONDS + SEARCH_SOLVES[self.dim] * cost.seconds)
        return replace(cost, seconds=seconds, memory=effort * KEPT_FACTORS * cost.memory)

    def is_slow_to_start(self, problem: HpProblem) -> bool:
        return True

    def first_space(self, problem: HpProblem, degree: int) -> HpSpace:
        """One in which M has a rank well above the dimension of SLEPc's Krylov space."""
        space = super().first_space(problem, degree)
        wanted = RANK_FACTOR * krylov_dimension(self.count + 1)
        before = 0
        while True:
            raised = space
            for least in range(2, FIRST_DEGREE + 2):
                rank, massive = self._rank(problem, raised)
                if rank >= wanted:
                    return raised
                raised = replace(space, degrees=np.maximum(space.degrees, least * massive))
            if rank <= before:
                raise InputError(
                    "the form m of an EigenProblem must not act only at points, or where u is held"
                )
            before = rank
            space = bisected(space, problem.vertices, massive)

    def _rank(self, problem: HpProblem, space: HpSpace) -> tuple[int, np.ndarray]:
        """The unknowns of the leaves and facets that have some mass, and which leaves those are."""
        galerkin = galerkin_on(problem, space, None, None, lambda: None)
        covered = np.zeros(len(galerkin.free) + 1, dtype=bool)
        massive = np.zeros(len(space.mesh), dtype=bool)
        inside = 0
        for block, each in zip(galerkin.blocks, _equations(galerkin, self.mass), strict=True):
            rows = to_numpy(each.tangent.flatten(1).any(dim=1))
            massive[block.leaves[rows]] = True
            numbers = block.numbers[rows]
            covered[numbers] = True
            inside += len(numbers) * int(coarse_part(block.basis)[numbers.shape[1] :].sum())
        counted = space.shared.combine(covered[:-1], np.maximum) & space.shared.owned
        own = int(galerkin.free[counted].sum()) + inside * problem.compiled.components
        return int(galerkin.comm.allreduce(own)), massive

    def finished(self, result: Result, iterate: Iterate) -> Result:
        assert iterate.spectrum is not None
        values, errors, shares, _ = iterate.spectrum
        squares = np.zeros((len(result.indicators), self.count))
        np.add.at(squares, iterate.space.mesh.parents, shares)
        return modes_result(result, values, errors, np.sqrt(squares))

    def solve(
        self,
        problem: HpProblem,
        task: Task,
        previous: Iterate | None,
        tol: float,
        watch: Watch[Iterate],
    ) -> Iterate:
        galerkin = galerkin_on(problem, task.space, None, None, watch.check)
        galerkin = replace(galerkin, reusable=True)
        comm = galerkin.comm
        forms = self.stiffness, self.mass
        stiffness, mass = (_equations(galerkin, form) for form in forms)
        gauge = gauge_of(galerkin, stiffness, mass)
        found = self._search(galerkin, task, stiffness, mass, gauge, previous)
        definite, pencil, shift, margin, values, modes = found
        coarse = galerkin.brought_home(modes)
        solver = definite.solver
        lift = HpFunction(task.space, problem.compiled.components, ())
        solved = Solved(galerkin, coarse, lift, _shifted(stiffness, mass, shift), solver, 0.0)
        stacked = solved.function([own[..., : self.count].mT.flatten(2) for own in coarse])
        stacked = replace(stacked, components=self.count * lift.components)
        wanted = values[: self.count]
        if previous is None:
            even = np.full((len(task.space.mesh), self.count), 1 / task.space.mesh.total)
            unchecked = Spectrum(wanted + shift, np.abs(wanted), even, margin)
            watch.offer(cut_short(galerkin, stacked, np.zeros(0), unchecked))
        weighed = pencil.weighed(modes)
        richer = galerkin.brought_home(definite.enriched(modes, weighed, values))

        # Where a stiff part turns, its strain cancels only to rounding.
        turning = gauge.mean * (lift.components > 1)
        rounding = ROUNDING * (values[self.count - 1] + abs(shift) + turning)
        tangents = [(a.tangent, m.tangent) for a, m in zip(stiffness, mass, strict=True)]
        by_rule = quadrature_errors(galerkin, forms, tangents, coarse, values + shift, rounding)
        estimates = [
            with_rough_data(comm, mode_estimate(solved, mass, richer, n, value), by_rule[:, n])
            for n, value in enumerate(values)
        ]
        if self.near is None:
            further = definite.beside(pencil, modes, weighed, values)
            estimates, errors = as_the_lowest(solved, mass, estimates, values, further)
        else:
            errors = errors_of(estimates)
        shares = np.column_stack([each.shares for each in estimates])
        whole = combined(comm, estimates)
        return Iterate(
            function=stacked,
            estimate=whole,
            parameters=np.zeros(0),
            unknowns=galerkin.unknowns,
            doubt=too_singular(task.space, whole) if solver.settled else UNSETTLED,
            iterations=solver.iterations,
            spectrum=Spectrum(wanted + shift, errors + rounding, shares, margin),
        )

    def _search(
        self,
        galerkin: Galerkin,
        task: Task,
        stiffness: list[BlockEquations],
        mass: list[BlockEquations],
        gauge: Gauge,
        previous: Iterate | None,
    ) -> _Found:
        """With a shift that fits the values that it finds."""
        of_values = [replace(each, tangent=each.tangent[:, :1, :1]) for each in mass]
        masses = galerkin.system(of_values)
        margin = gauge.usual
        lowest = gauge.origin
        if previous is not None and previous.spectrum is not None:
            margin = gauge.margin_for(previous.spectrum.values, previous.spectrum.margin)
            lowest = previous.spectrum.values.min()
        while True:
            lowest = min(lowest, gauge.origin)
            definite, shift = _definite(galerkin, task, stiffness, mass, lowest, margin)
            pencil = Pencil(definite.solver.system, masses, galerkin.check_cancelled)
            if self.near is None:
                vectors = pencil.nearest(definite.coarse, self.count, _accuracy(task))
                values, modes = pencil.refined(vectors)
            else:
                target = self.near + BESIDE * max(abs(self.near - gauge.origin), margin)
                equations = _shifted(stiffness, mass, target)
                values, modes = self._near(galerkin, task, pencil, equations, self.near - shift)
            fitting = gauge.margin_for(values[: self.count] + shift, margin)
            if margin <= WIDEST_MARGIN * fitting:
                return _Found(definite, pencil, shift, margin, values, modes)
            margin = fitting
            lowest = values.min() + shift
            del definite  # frees its factors

    def _near(
        self,
        galerkin: Galerkin,
        task: Task,
        pencil: Pencil,
        equations: list[BlockEquations],
        near: float,
    ) -> tuple[np.ndarray, list[Tensor]]:
        """A pencil's pairs that are nearest to a value, from `equations` shifted to beside it."""
        inverse = _inverses(galerkin, task, equations).coarse
        # One more makes good what the shift has moved.
        vectors = pencil.nearest(inverse, self.count + 1, _accuracy(task))
        values, modes = pencil.refined(vectors[:, :-1])
        chosen = np.sort(np.argsort(np.abs(values - near))[: self.count])
        return values[chosen], [own[..., chosen.tolist()] for own in modes]


def eigensolver(compiled: CompiledProblem) -> Eigensolver:
    """Refuses what is no such problem. Collective."""
    problem = compiled.problem
    assert isinstance(problem, EigenProblem)
    a, m = (integrals_of(form, compiled.cells) for _, form in problem.forms)
    if any(axes for each in m for _, _, axes in each.kernel.slots):
        raise InputError("the form m of an EigenProblem must have no derivatives, as u * v * dx")
    if compiled.sign < 0:
        raise InputError("the gradient term of a must be positive: change the signs of a and λ")
    if anywhere(compiled.comm, compiled.data.values.any()):
        raise InputError("the Dirichlet values of an EigenProblem must be zero")
    vectors = krylov_dimension(problem.count + 1)
    require_room(f"{problem.count} modes", RANK_FACTOR * vectors**2, "lower their count")
    forms = [PointwiseForm(problem, compiled.cells, [], own, 1.0) for own in (a, m)]
    return Eigensolver(forms[0], forms[1], problem.count, problem.near, compiled.cells.dim)


def _equations(galerkin: Galerkin, form: PointwiseForm) -> list[BlockEquations]:
    components = galerkin.problem.compiled.components
    equations = []
    with together(galerkin.comm):
        for block in galerkin.blocks:
            tangent = form.tangent(block.sample.batch, None, {})
            zero = tangent.new_zeros((len(tangent), block.streams, components, 1))
            equations.append(BlockEquations(tangent, zero, block.tested(zero)))
            if not (tangent.isfinite().all() and equations[-1].is_symmetric):
                raise InputError("the forms of an EigenProblem must be symmetric, and have no NaN")
    return equations


def _accuracy(task: Task) -> float:
    return float(np.clip(RESIDUAL_SHARE * task.goal, *ACCURACIES))


def _shifted(
    stiffness: list[BlockEquations], mass: list[BlockEquations], shift: float
) -> list[BlockEquations]:
    pairs = zip(stiffness, mass, strict=True)
    return [replace(k, tangent=k.tangent - shift * m.tangent) for k, m in pairs]


def _inverses(
    galerkin: Galerkin, task: Task, equations: list[BlockEquations]
) -> Factorized | Iterated:
    system = galerkin.system(equations)
    if task.cost.low is None:
        return Factorized(galerkin.direct_solver(system))
    tuning = Tuning(task.cost.low, task.patient, 0.0)
    galerkin.check_cancelled()
    return Iterated(
        iterative_solver(system, tuning, galerkin.check_cancelled, None, False, exact=True)
    )


def _definite(
    galerkin: Galerkin,
    task: Task,
    stiffness: list[BlockEquations],
    mass: list[BlockEquations],
    lowest: float,
    margin: float,
) -> tuple[Factorized | Iterated, float]:
    """The inverses of K − σ M, and a σ at least a margin below a value that makes it definite."""
    for growth in SHIFT_GROWTH ** np.arange(MOST_SHIFTS):
        shift = float(lowest - growth * margin)
        try:
            inverses = _inverses(galerkin, task, _shifted(stiffness, mass, shift))
            if inverses.coarse.is_definite():
                return inverses, shift
        except SingularError:
            pass
    raise InputError(
        "no a + c m is positive definite: is a elliptic, and has each free part some mass?"
    )
