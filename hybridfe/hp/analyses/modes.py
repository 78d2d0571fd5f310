"""Several modes on one space: as one function with all their components, and one by one."""

from dataclasses import dataclass, replace

import numpy as np

from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.results.report import Result


@dataclass(frozen=True, kw_only=True)
class ModesResult(Result):
    """As a `Result`, it has the first mode's function, and the estimate that covers all.

    Attributes:
        stacked: The components of all modes in turn.
        values, errors: The eigenvalues, and the estimates of their errors.
    """

    stacked: HpFunction
    values: np.ndarray
    errors: np.ndarray
    modes: list[Result]


def modes_result(
    whole: Result, values: np.ndarray, errors: np.ndarray, indicators: np.ndarray
) -> ModesResult:
    """From the result of the stacked function, and `indicators` (cells, modes). Collective."""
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
