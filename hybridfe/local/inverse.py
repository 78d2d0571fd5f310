"""Unknown constants, fitted to observations by Gauss–Newton, with the PDE solved for each trial.

The constants are few, so differences of whole solves give their derivatives. Those also follow a
lift, or a nonlinear form, as it changes with the constants.
"""

import numpy as np
from scipy.optimize import least_squares
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.forms.observations import observed
from hybridfe.local.estimate import ROUNDING
from hybridfe.local.function import LocalFunction
from hybridfe.local.galerkin import Galerkin, Solved
from hybridfe.parallel import added, to_numpy, to_tensor

# The step of the differences by which the estimate follows the constants. It needs few digits.
DIFFERENCE = 1e-6
# The fit goes this far below the tolerance, so that its own error does not count.
FIT_MARGIN = 1e-2


def fit(
    galerkin: Galerkin, parameters: np.ndarray, start: LocalFunction | None, tol: float
) -> tuple[np.ndarray, Solved, list[Tensor]]:
    """The parameters of the constants, the coarse solution, and the rich one with its own fit."""
    setting = galerkin.problem.setting
    cells = setting.cells
    sets = [
        (observed(cells, o, setting.components), o.weight) for o in setting.problem.observations
    ]
    largest = max(np.abs(values).max() for (_, values), _ in sets) or 1.0

    def solve(trial: np.ndarray) -> Solved:
        return galerkin.solve(
            setting.unknowns.values(to_tensor(trial, cells.device)), start, ROUNDING
        )

    def misfit(function: LocalFunction) -> np.ndarray:
        parts = []
        for (held, values), weight in sets:
            found = np.zeros_like(values)
            if len(held.rows):
                patch = cells.scattered(held.cells, held.reference)
                found[held.rows] = to_numpy(function.jets(patch)[:, 0, 0])
            parts.append(weight / held.total**0.5 * (added(cells.comm, found) - values).ravel())
        return np.concatenate(parts) / largest

    def residual(trial: np.ndarray) -> np.ndarray:
        try:
            return misfit(solve(trial).function())
        except (NewtonError, SingularError):  # the trust region shrinks
            return np.full(len(first), np.inf)

    guessed = solve(parameters).function()
    first = misfit(guessed)
    start = None if setting.problem.linear else guessed
    accuracy = max(FIT_MARGIN * tol, ROUNDING)
    result = least_squares(residual, parameters, "3-point", xtol=accuracy, ftol=accuracy, gtol=None)
    solved = solve(result.x)
    # One more step for the rich solution shows what the discretization does to the constants.
    change = misfit(solved.function(solved.rich)) - result.fun
    steps = np.linalg.lstsq(result.jac, -change)[0]
    rich = solved.rich
    for step, direction in zip(steps, np.eye(len(steps)), strict=True):
        moved = solve(result.x + DIFFERENCE * direction).coefficients
        triples = zip(rich, moved, solved.coefficients, strict=True)
        rich = [fine + step / DIFFERENCE * (there - here) for fine, there, here in triples]
    if not result.success:
        solved.unconverged = 1.0
    return result.x, solved, rich
