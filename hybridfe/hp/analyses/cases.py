"""Several loads on one operator, solved on one space that is adapted to all of them.

The *base* is the solution for the Dirichlet values and the point loads, which all cases share. Each
case adds the solution for its own load, and one factorization serves them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import Integral, integrals_of
from hybridfe.hp.adaptation.analysis import Analysis
from hybridfe.hp.adaptation.cost import Pricing
from hybridfe.hp.adaptation.iterate import Iterate, without_estimate
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.first_spaces import inherited_space, own_space
from hybridfe.hp.analyses.static import accuracy_for, iterate_of, plain_share, settings_for
from hybridfe.hp.analyses.superposition import CasesResult, Superposition
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Linearizer, Solved, linearizer_on
from hybridfe.hp.discrete.problem import HpProblem, hp_problem
from hybridfe.hp.estimators import hierarchical
from hybridfe.hp.estimators.estimate import Estimate, Estimator, worst_of
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.integration import centred
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.results.report import Result
from hybridfe.runtime.parallel import added, to_numpy


@dataclass(frozen=True, kw_only=True)
class CasesIterate(Iterate):
    """The iterate of all cases. As an `Iterate`, it has the first case's function.

    Attributes:
        estimates: Each case's estimate, by the analysis's estimator.
        in_energy: Each case's estimate in the energy norm, which bounds that of a sum.
        works: The work of each case's load on each case's own part of the solution.
    """

    functions: list[HpFunction]
    estimates: list[Estimate]
    in_energy: list[Estimate]
    works: np.ndarray


@dataclass(frozen=True)
class LoadCases(Analysis):
    """This analysis solves the `cases` of a linear problem, whose `base` has no load form.

    Attributes:
        estimators: The estimator of each case, since a goal may hold its load.
    """

    base: HpProblem
    cases: list[HpProblem]
    estimators: Sequence[Estimator]

    @property
    def pricing(self) -> Pricing:
        needs = self.estimator.needs
        return Pricing(cases=len(self.cases), needs=needs, plain_share=plain_share(needs))

    def first_space(self, degree: int) -> HpSpace:
        return inherited_space(self.problem, own_space(self.problem, degree))

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Solve all cases on a task's space, and return them with the worst of their estimates."""
        discrete = Discretization(self.problem, task.space)
        for_goals = self.estimator.needs.rich_result
        # The norm of one case says nothing of another's.
        settings = replace(settings_for(task, None, watch), may_be_singular=previous is None)
        linearizer = linearizer_on(discrete.of(self.base), settings.for_many_loads(for_goals))
        accuracy = accuracy_for(task, self.tol)
        base = linearizer.solve(linearizer.residual([None] * len(discrete.blocks)), accuracy)
        cases = [self._loaded(linearizer, base, case) for case in self.cases]
        loads = [
            torch.stack([case.equations[n].load - each.load for case in cases], dim=3)
            for n, each in enumerate(base.equations)
        ]
        coarse = base.operator.solve(loads, reduction=accuracy)
        works = np.zeros((len(cases), len(cases)))
        for load, response in zip(loads, coarse, strict=True):
            works += to_numpy(load.flatten(0, 2).T @ response.flatten(0, 2))
        works = added(discrete.comm, works)
        solved = [
            case.with_coefficients(_plus(base.coefficients, coarse, number))
            for number, case in enumerate(cases)
        ]
        functions = [each.function() for each in solved]
        if task.may_be_cut and not for_goals:
            plain = without_estimate(discrete, functions[0], np.zeros(0))
            unknown = [plain.estimate] * len(cases)
            watch.offer(
                CasesIterate(
                    **vars(plain),
                    functions=functions,
                    estimates=unknown,
                    in_energy=unknown,
                    works=works,
                )
            )

        rich_base = base.operator.rich_solution()
        rich = base.operator.solve_rich(loads, coarse)
        estimates, in_energy = [], []
        for number, (case, estimator) in enumerate(zip(solved, self.estimators, strict=True)):
            watch.check()
            own = _plus(rich_base, rich, number)
            estimates.append(estimator(case, own))
            in_energy.append(hierarchical.estimate(case, own) if for_goals else estimates[-1])
            if for_goals:
                functions[number] = case.function(own)
        whole = iterate_of(base, worst_of(discrete.comm, estimates), np.zeros(0))
        unknowns = discrete.rich_unknowns if for_goals else whole.unknowns
        return CasesIterate(
            **vars(replace(whole, function=functions[0], unknowns=unknowns)),
            functions=functions,
            estimates=estimates,
            in_energy=in_energy,
            works=works,
        )

    def _loaded(self, linearizer: Linearizer, base: Solved, case: HpProblem) -> Solved:
        """Return the base's solution with the equations of a case, which have its tangents."""
        own = replace(
            linearizer, discrete=base.discrete.of(replace(case, survey=self.problem.survey))
        )
        residual = own.residual([None] * len(base.equations))
        equations, imbalance = own.equations(residual, tangents=[e.tangent for e in base.equations])
        return replace(base, discrete=own.discrete, equations=equations, imbalance=imbalance)

    def finish(self, result: Result, iterate: Iterate) -> Result:
        """Return the result split into its cases."""
        assert isinstance(iterate, CasesIterate) and isinstance(result.function, HpSolution)
        compiled = self.problem.compiled
        parents = iterate.space.mesh.parents

        def indicators(estimate: Estimate) -> np.ndarray:
            return np.sqrt(np.bincount(parents, estimate.shares, compiled.cells.count))

        results = []
        for local, estimate in zip(iterate.functions, iterate.estimates, strict=True):
            error = max(estimate.total, estimate.stuck) ** self.power
            function = replace(result.function, local=centred(local, compiled, error))
            report = replace(result.report, estimate=error, goals=estimate.goals)
            results.append(
                Result(function, indicators(estimate) * estimate.total ** (self.power - 1), report)
            )
        norms = np.array([each.norm for each in iterate.in_energy])
        errors = np.array([each.norm * indicators(each) for each in iterate.in_energy])
        # Each case's energy less its own work is that of the base. The least cancels the least.
        of_base = float(np.min(norms**2 - np.abs(iterate.works.diagonal())).clip(min=0))
        is_zero = not compiled.problem.point_loads and self.problem.survey.has_zero_data
        cases = [case.compiled for case in self.cases]
        whole = Superposition(
            results, errors, iterate.works, of_base * (not is_zero), self.base.compiled, cases
        )
        return CasesResult(**vars(result), cases=whole.parts())


def _plus(base: list[Tensor], columns: list[Tensor], number: int) -> list[Tensor]:
    return [first + second[..., number] for first, second in zip(base, columns, strict=True)]


def load_cases(problem: HpProblem, estimator: Estimator, tol: float) -> LoadCases:
    """Return the analysis of a problem that has a list of loads. Collective."""
    compiled = problem.compiled
    stated = compiled.problem
    assert stated.cases is not None
    operator = integrals_of(stated.tangent, compiled.cells, stated.unknown)

    def under(load: list[Integral]) -> HpProblem:
        residual = operator + [replace(each, where=-1.0 * each.where) for each in load]
        own: CompiledProblem = replace(compiled, residual=residual)
        return hp_problem(own, problem.survey)

    loads = [
        [] if L is None else integrals_of(L, compiled.cells, stated.unknown) for L in stated.cases
    ]
    cases = [under(load) for load in loads]
    return LoadCases(problem, estimator, tol, under([]), cases, [estimator] * len(cases))
