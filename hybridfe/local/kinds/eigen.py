"""Eigenpairs a(u, v) = λ m(u, v) on one space, with their estimates.

SLEPc finds the largest eigenvalues 1 / (λ − σ) of (K − σ M)⁻¹ M, with the coarse space's factors.
A mode u solves the source problem (K − σ M) w = (λ − σ) M u. For a σ below the spectrum, the energy
of that problem's error is the error of λ, up to terms of higher order. So each mode gets the usual
estimate, and the space is adapted to the largest of them on each leaf.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial, inf

import numpy as np
from torch import Tensor

from hybridfe.errors import InputError, SingularError
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import integrals_of
from hybridfe.forms.pointwise import PointwiseForm, applied
from hybridfe.local.adaptation.cost import Cost
from hybridfe.local.adaptation.plan import bisected
from hybridfe.local.blocks import BlockEquations
from hybridfe.local.estimate import ROUNDING, Estimate, estimate
from hybridfe.local.galerkin import Galerkin, galerkin_on
from hybridfe.local.kinds.modes import modes_result
from hybridfe.local.linearizer import Solved
from hybridfe.local.problem import LocalProblem
from hybridfe.local.solvers.inverses import Factorized, Iterated, iterated
from hybridfe.local.solvers.iterative import Tuning
from hybridfe.local.solvers.lanczos import ROUGH, Pencil, krylov_dimension
from hybridfe.local.spaces.function import LocalFunction
from hybridfe.local.spaces.space import LocalSpace
from hybridfe.local.step import UNSETTLED, Iterate, Kind, Spectrum, Task, too_singular
from hybridfe.parallel import added, anywhere, together
from hybridfe.problem import EigenProblem
from hybridfe.report import Result

# The first space has this many times as many functions as the Krylov space, and no higher degree.
RANK_FACTOR = 4
FIRST_DEGREE = 5
# With the direct solver, a search takes these nominal seconds, and as long as so many solves, by
# dimension; and as much again for each so many modes. Both spaces' factors are kept, which takes
# this many times the memory.
SEARCH_SECONDS = 0.3
SEARCH_SOLVES = {1: 2.0, 2: 2.0, 3: 0.7}
MODES_FOR_A_SEARCH = 20
KEPT_FACTORS = 1.5
# σ lies below the spectrum by this share of its least size: at first, of k / (ρ diameter²).
MARGIN = 0.1
# That k is the least, but no less than this share of the mean, whose rounding it must cover.
SOFTEST = 1e-6
# Errors are measured against λ − σ. So a search is repeated if its margin was this much too wide.
WIDEST_MARGIN = 30.0
# An eigenvalue below this share of the margin is that of a rigid mode.
RIGID = 1e-6
# While the equations are indefinite, σ falls by this factor, so many times at most.
SHIFT_GROWTH = 4.0
MOST_SHIFTS = 40
# `near` may be an eigenvalue itself. The shift lies this share beside it.
BESIDE = 1e-4
# SLEPc's residuals are this share of a step's goal, within these bounds.
RESIDUAL_SHARE = 0.003
ACCURACIES = (1e-13, 1e-5)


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

    def first_space(self, problem: LocalProblem) -> LocalSpace:
        """One in which M has a rank well above the dimension of SLEPc's Krylov space."""
        space = super().first_space(problem)
        compiled = problem.compiled
        wanted = RANK_FACTOR * krylov_dimension(self.count + 1) / compiled.components
        while True:
            mesh = space.mesh
            # About so many functions lie on each simplex that M covers.
            counts = np.zeros(mesh.dim + 1)
            for each in self.mass.jacobian:
                where = mesh.on_facets(each.where) if each.on_facets else each.where[mesh.parents]
                dim = mesh.dim - each.on_facets
                counts[dim] = max(counts[dim], np.count_nonzero(where) / factorial(dim))
            counts = added(mesh.comm, counts)
            degrees = np.arange(1, FIRST_DEGREE + 1)
            enough = np.polynomial.polynomial.polyval(degrees, counts) >= wanted
            if enough.any():
                return replace(space, degrees=np.maximum(space.degrees, degrees[enough][0]))
            if not counts[1:].any():
                raise InputError("the form m of an EigenProblem must not act on points alone")
            space = bisected(space, problem.vertices)

    def finished(self, result: Result, iterate: Iterate) -> Result:
        assert iterate.spectrum is not None
        values, errors, shares, _ = iterate.spectrum
        squares = np.zeros((len(result.indicators), self.count))
        np.add.at(squares, iterate.space.mesh.parents, shares)
        return modes_result(result, values, errors, np.sqrt(squares))

    def solve(
        self,
        problem: LocalProblem,
        task: Task,
        previous: Iterate | None,
        tol: float,
        heed: Callable[[], None],
    ) -> Iterate:
        galerkin = replace(galerkin_on(problem, task.space, None, None, heed), reusable=True)
        stiffness, mass = (_equations(galerkin, form) for form in (self.stiffness, self.mass))
        softest, mean = _usual_values(galerkin, mass)
        usual = MARGIN * max(softest, SOFTEST * mean)
        margin = usual
        lowest = 0.0
        if previous is not None and previous.spectrum is not None:
            margin = _margin_for(previous.spectrum.values, previous.spectrum.margin, usual)
            lowest = previous.spectrum.values.min()
        while True:
            definite, shift = _definite(galerkin, task, stiffness, mass, min(lowest, 0) - margin)
            of_values = [replace(each, tangent=each.tangent[:, :1, :1]) for each in mass]
            pencil = Pencil(definite.solver.system, galerkin.system(of_values), heed)
            if self.near is None:
                found = pencil.nearest(definite.coarse, self.count, _accuracy(task))
                values, modes = pencil.refined(found)
            else:
                target = self.near + BESIDE * max(abs(self.near), margin)
                equations = _shifted(stiffness, mass, target)
                values, modes = self._near(galerkin, task, pencil, equations, self.near - shift)
            fitting = _margin_for(values + shift, margin, usual)
            if margin <= WIDEST_MARGIN * fitting:
                break
            margin = fitting
            lowest = values.min() + shift
            del definite  # frees its factors

        solver = definite.solver
        missed = np.zeros(self.count)
        if self.near is None:
            missed = _missed(values, definite.beside(pencil, modes, values))
        coarse = galerkin.brought_home(modes)
        richer = galerkin.brought_home(definite.enriched(pencil, modes, values))
        lift = LocalFunction(task.space, problem.compiled.components, ())
        solved = Solved(galerkin, coarse, lift, _shifted(stiffness, mass, shift), solver, 0.0)
        estimates = [_estimate(solved, mass, richer, *each) for each in enumerate(values)]
        errors = np.array([(each.total * each.norm) ** 2 for each in estimates])
        missed *= missed > errors
        shares = np.column_stack([each.shares for each in estimates])
        shares += missed / values / task.space.mesh.total
        # Where a stiff part turns, its strain cancels only to rounding.
        errors += missed + ROUNDING * (values.max() + abs(shift) + mean * (lift.components > 1))
        spectrum = Spectrum(values + shift, errors, shares, margin)
        combined = _combined(galerkin, estimates, shares)
        stacked = solved.function([own.mT.flatten(2) for own in coarse])
        return Iterate(
            function=replace(stacked, components=self.count * lift.components),
            estimate=combined,
            parameters=np.zeros(0),
            unknowns=galerkin.unknowns,
            doubt=too_singular(task.space, combined) if solver.settled else UNSETTLED,
            iterations=solver.iterations,
            spectrum=spectrum,
        )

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
        values, modes = pencil.refined(pencil.nearest(inverse, self.count + 1, _accuracy(task)))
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


def _usual_values(galerkin: Galerkin, mass: list[BlockEquations]) -> tuple[float, float]:
    """k / (ρ diameter²), for the least and for the mean k. Collective."""
    compiled = galerkin.problem.compiled
    total = 0.0
    for block, each in zip(galerkin.blocks, mass, strict=True):
        density = each.tangent[:, 0, 0].diagonal(0, 1, 2).mT
        total += -inf if (density < 0).any() else float(block.integral(density).sum())
    whole, total = added(galerkin.comm, np.array([compiled.conductivity @ compiled.volumes, total]))
    if not total > 0:
        raise InputError("the form m of an EigenProblem must be positive, as u * v * dx is")
    inertia = float(total) * compiled.cells.diameter**2 / compiled.components
    return compiled.least_conductivity * compiled.volume / inertia, float(whole) / inertia


def _margin_for(values: np.ndarray, margin: float, usual: float) -> float:
    """The one that fits some eigenvalues, which were found with another `margin`."""
    sizes = np.abs(values[np.abs(values) > RIGID * max(margin, usual)])
    return float(MARGIN * sizes.min()) if len(sizes) else usual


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
    return iterated(system, Tuning(task.cost.low, task.patient, 0.0), galerkin.heed)


def _definite(
    galerkin: Galerkin,
    task: Task,
    stiffness: list[BlockEquations],
    mass: list[BlockEquations],
    shift: float,
) -> tuple[Factorized | Iterated, float]:
    """The inverses of K − σ M, and a σ at or below this one that makes it positive definite."""
    for _ in range(MOST_SHIFTS):
        try:
            inverses = _inverses(galerkin, task, _shifted(stiffness, mass, shift))
            if inverses.coarse.is_definite():
                return inverses, shift
        except SingularError:
            pass
        shift *= SHIFT_GROWTH
    raise InputError(
        "no a + c m is positive definite: is a elliptic, and has each free part some mass?"
    )


def _missed(values: np.ndarray, further: float) -> np.ndarray:
    """How far each value would fall if the rich space's `further` one belonged among them."""
    further *= 1 + ROUGH
    return values - np.sort(np.append(values, further))[:-1]


def _estimate(
    solved: Solved, mass: list[BlockEquations], rich: list[Tensor], number: int, value: float
) -> Estimate:
    """That of the source problem of one of the modes. A mass that varies makes its load rough."""
    mode = [own[..., number] for own in solved.coefficients]
    equations = list(solved.equations)
    for place, (block, m, own) in enumerate(zip(solved.galerkin.blocks, mass, mode, strict=True)):
        if m.tangent.shape[-1] > 1:
            flux = -value * applied(m.tangent, block.jets(own))
            equations[place] = replace(equations[place], flux=flux)
    one = replace(solved, coefficients=mode, equations=equations)
    return estimate(one, [own[..., number] for own in rich], energy=value)


def _combined(galerkin: Galerkin, estimates: list[Estimate], shares: np.ndarray) -> Estimate:
    """On each leaf, that of the mode with the largest share."""
    worst = shares.argmax(axis=1)

    def chosen(name: str) -> np.ndarray:
        return np.array([getattr(each, name) for each in estimates])[worst, np.arange(len(worst))]

    largest = shares.max(axis=1)
    return Estimate(
        shares=largest,
        decays=chosen("decays"),
        probes=chosen("probes"),
        energies=np.max([each.energies for each in estimates], axis=0),
        floor=max(each.floor for each in estimates),
        norm=float(np.linalg.norm([each.norm for each in estimates])),
        total=float(np.sqrt(added(galerkin.comm, largest.sum()))),
    )
