"""Several modes on one space: as one function with all their components, and one by one."""

from dataclasses import dataclass, replace

import numpy as np

from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.results.report import Result


@dataclass(frozen=True, kw_only=True)
class ModesResult(Result):
    """The result of an eigenvalue problem.

    As a `Result`, it has the first mode's function, and the estimate that covers all modes.

    Attributes:
        stacked: One function with the components of all modes in turn.
        values: The eigenvalues.
        errors: The estimated absolute error of each eigenvalue.
        modes: The result of each mode on its own.
    """

    stacked: HpFunction
    values: np.ndarray
    errors: np.ndarray
    modes: list[Result]


def modes_result(
    whole: Result, values: np.ndarray, errors: np.ndarray, indicators: np.ndarray
) -> ModesResult:
    """Split the result of the stacked function into its modes. Collective.

    The `indicators` have the shape (cells, modes).
    """
    function = whole.function
    assert isinstance(function, HpSolution)
    stacked = function.local
    width = function.space.components
    squares = function.space.cells.comm.allreduce(np.square(indicators).sum(axis=0))
    modes = []
    for number, own in enumerate(indicators.T):
        columns = slice(number * width, (number + 1) * width)
        pieces = [replace(p, coefficients=p.coefficients[..., columns]) for p in stacked.pieces]
        local = HpFunction(stacked.space, width, tuple(pieces))
        report = replace(whole.report, estimate=float(np.sqrt(squares[number])))
        modes.append(Result(replace(function, local=local), own, report))
    details = modes[0].function, whole.indicators, whole.report
    return ModesResult(*details, stacked=stacked, values=values, errors=errors, modes=modes)
