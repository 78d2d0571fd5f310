"""What one step of the adaptive loop gives: a solution on one space, with its estimate."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from hybridfe.hp.adaptation.marking import DEEPEST_MARK
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.estimators.estimate import Estimate, unknown_error
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.parallel import added, gathered, largest

# The estimate is in doubt if this share of the squared error lies in the probes of vertices whose
# powers can start no lower, since more error may lie below the probes.
DOUBTFUL_SHARE = 0.1


class Status(Enum):
    """The status tells how a step ended. Its value is what the user is told, and what is saved."""

    COMPLETE = ""
    ITERATION_FAILED = "the iterative solver did not converge"
    FIT_CUT_SHORT = "the fit to the observations was cut short"
    FIT_UNSETTLED = "the fit to the observations has not settled. Try nearer first guesses"
    NO_ESTIMATE = "the first step was cut short, so nothing is known of the error"
    DATA_MISSED = (
        "the fit has not matched the observations to their noise. Check the model, the first "
        "guesses, and the noise= of the observations"
    )


class Eigenvalues(NamedTuple):
    """The eigenvalues of an iterate, with their estimated errors.

    Attributes:
        shares: The squared relative error of each mode on each leaf, (leaves, modes).
        margin: How far below the eigenvalues the shift σ was placed.
    """

    values: np.ndarray
    errors: np.ndarray
    shares: np.ndarray
    margin: float


@dataclass(frozen=True)
class Iterate:
    """An iterate is the solution on one space.

    Attributes:
        parameters: The fitted parameters of the problem's unknowns.
        unknowns: The number of unknowns of the coarse space on all ranks.
        singularity: A message if some place is more singular than the space can tell.
        solves: The number of linear solves that the step took.
        iterations: The iterations of the last solve, with each rich one counted as several.
        eigenvalues: The eigenvalues, if there are any. The function then holds all modes in turn.
        jacobian: The derivative of the misfit by the `parameters`, if a fit has found it.
    """

    function: HpFunction
    estimate: Estimate
    parameters: np.ndarray
    unknowns: int
    status: Status = Status.COMPLETE
    singularity: str = ""
    solves: int = 1
    iterations: int = 0
    eigenvalues: Eigenvalues | None = None
    jacobian: np.ndarray | None = None

    @property
    def space(self) -> HpSpace:
        return self.function.space

    @property
    def warning(self) -> str:
        """The reason why the estimate cannot be trusted, in words; empty if it can."""
        return self.status.value or self.singularity

    @property
    def is_unfinished(self) -> bool:
        """Whether a resumed solve should go on with the same space."""
        return self.status in (Status.FIT_CUT_SHORT, Status.NO_ESTIMATE)


def without_estimate(
    discrete: Discretization,
    function: HpFunction,
    parameters: np.ndarray,
    eigenvalues: Eigenvalues | None = None,
) -> Iterate:
    """Return an iterate with no estimate, for a solve that has to end early. Collective."""
    error = unknown_error(discrete.space.mesh)
    status = Status.NO_ESTIMATE
    return Iterate(function, error, parameters, discrete.unknowns, status, eigenvalues=eigenvalues)


def too_singular(space: HpSpace, estimate: Estimate) -> str:
    """Return a message that names a place too singular for the powers, or "". Collective."""
    mesh = space.mesh
    below = estimate.shares * estimate.probes * (space.marks[mesh.vertices[:, 0]] == DEEPEST_MARK)
    if added(mesh.comm, below.sum()) <= DOUBTFUL_SHARE * estimate.total**2:
        return ""
    worst = mesh.x[mesh.vertices[below == largest(mesh.comm, below), 0]]
    x = gathered(mesh.comm, worst)[0]
    return f"the solution at {x.tolist()} is too singular, and its energy may be infinite"
