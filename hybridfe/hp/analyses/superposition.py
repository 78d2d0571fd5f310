"""Sums of multiples of the solutions of some load cases, with a bound of their errors."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import TINY, added


@dataclass(frozen=True, eq=False)
class Superposition:
    """The solutions of all cases of one solve, with all that a sum of them needs.

    Attributes:
        errors: The absolute error in energy of each case in each of this rank's cells.
        works: The products in energy of the cases, without the solution that all of them share.
        shared: The energy of that solution, which the Dirichlet values and the point loads cause.
        base: The problem without a load form.
        problems: The problem of each case. Its residual goes on from that of the `base`.
    """

    results: list[Result]
    errors: np.ndarray
    works: np.ndarray
    shared: float
    base: CompiledProblem
    problems: list[CompiledProblem]

    def parts(self) -> list["Sum"]:
        """Return each case as a sum of one term."""
        pairs = zip(self.results, np.eye(len(self.results)), strict=True)
        return [Sum(**vars(result), whole=self, weights=weights) for result, weights in pairs]

    def sum(self, weights: np.ndarray) -> "Sum":
        """Return the sum of the cases times some weights, which has no goals. Collective."""
        first = self.results[0]
        assert isinstance(first.function, HpSolution)
        functions = [r.function.local for r in self.results if isinstance(r.function, HpSolution)]
        energy = abs(weights @ self.works @ weights) + self.shared * weights.sum() ** 2
        indicators = np.abs(weights) @ self.errors / np.sqrt(max(energy, TINY))
        estimate = float(np.sqrt(added(self.base.comm, indicators @ indicators)))
        # The errors add up, though the solutions may cancel. No further step was refused.
        report = replace(first.report, estimate=estimate, goals={}, reason=None)
        function = replace(first.function, local=_sum_of(functions, weights))
        return Sum(function, indicators, report, whole=self, weights=weights, is_derived=True)

    def problem(self, weights: np.ndarray) -> CompiledProblem:
        """Return the problem whose residual belongs to the sum with some weights."""
        residual = list(self.base.residual)
        for weight, case in zip(weights, self.problems, strict=True):
            terms = case.residual[len(self.base.residual) :]
            residual += [replace(each, where=weight * each.where) for each in terms if weight]
        forces = self.base.loads.values
        loads = self.base.loads._replace(values=None if forces is None else weights.sum() * forces)
        return replace(self.base, residual=residual, loads=loads)


def _sum_of(functions: list[HpFunction], weights: np.ndarray) -> HpFunction:
    pieces = []
    for own in zip(*(function.pieces for function in functions), strict=True):
        terms = [float(w) * piece.coefficients for w, piece in zip(weights, own, strict=True)]
        pieces.append(replace(own[0], coefficients=sum(terms[1:], terms[0])))
    return replace(functions[0], pieces=tuple(pieces))


@dataclass(frozen=True, kw_only=True)
class Sum(Result):
    """The result that is the sum of the cases of a `whole`, times some `weights`.

    It `is_derived` unless it is one of the cases that were solved for.
    """

    whole: Superposition
    weights: np.ndarray
    is_derived: bool = False


@dataclass(frozen=True, kw_only=True)
class CasesResult(Result):
    """The result of a problem with a list of loads. As a `Result`, it has the worst estimate."""

    cases: list[Sum]


def combination(results: list[Result], factor: float) -> Sum:
    """Return the sum of some load cases of one solve, times a factor. Collective."""
    sums = [each for each in results if isinstance(each, Sum)]
    if len(sums) < len(results) or any(each.whole is not sums[0].whole for each in sums):
        raise InputError(
            "only the solutions of one solve with a list of loads can be added and scaled, and not "
            "after they were saved. In a form, use their `expression`"
        )
    if not (isinstance(factor, Real) and np.isfinite(factor)):
        raise InputError(
            f"a solution can be multiplied by a real, finite number only, not {factor!r}. For a "
            "sum with phases, put it into the list as one more load"
        )
    return sums[0].whole.sum(factor * np.sum([each.weights for each in sums], axis=0))
