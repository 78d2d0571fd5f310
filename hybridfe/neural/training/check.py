"""The error estimate of a fit: its residual on a richer space, with a quadrature of its own.

The estimate is ‖e‖ / ‖u − e‖, where e is the error function on that space: u − e is the best guess
of the solution, however wrong u is. Where the energy is infinite, u_n stands in for the solution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import hypot, inf, isfinite

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms import coefficients as co
from hybridfe.models.base import Model
from hybridfe.neural.measurements.extra import VertexRows
from hybridfe.neural.projection.bubbles import BubbleTests
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.neural.projection.trial import Trial, TrialState
from hybridfe.neural.training.goals import Comparison
from hybridfe.neural.training.spaces import Spaces
from hybridfe.results.functionals import Functional
from hybridfe.results.goals import GoalValue
from hybridfe.runtime.errors import NewtonError, SingularError
from hybridfe.runtime.parallel import TINY, summed, to_numpy

# The norm has a mass term, this share of the screening reaction, so that a constant solution has a
# positive norm too.
TRACE_OF_MASS = 1e-8


@dataclass(frozen=True)
class Candidate:
    """A trial function with its error estimate.

    Attributes:
        fitted: The parameters of the unknown constants.
        indicators: The error in each of this rank's cells. Their 2-norm over all ranks is the
            `estimate`.
        norm: The energy norm of the solution, to which the indicators and the estimate are
            relative.
        within: The estimate from the check's space alone, by which a checkpoint knows its problem.
    """

    function: ModelFunction
    fitted: Tensor
    estimate: float
    indicators: np.ndarray
    norm: float
    within: float = 0.0
    goals: Mapping[str, GoalValue] = field(default_factory=dict)

    @property
    def error(self) -> float:
        """The error that `tol` bounds: the largest relative one of the goals, or the `estimate`."""
        return max((goal.relative for goal in self.goals.values()), default=self.estimate)


def check(
    spaces: Spaces,
    model: Model,
    parameters: Tensor,
    hybrid: bool,
    finite_energy: bool,
    goals: Mapping[str, Functional],
    tol: float,
) -> Candidate:
    """Estimate the error of the trial function at these parameters. Collective.

    A trial function that has no finite residual gets an infinite estimate.
    """
    checks = spaces.checks
    compiled = spaces.checks.compiled
    weights, fitted = compiled.unknowns.split(parameters)
    order = checks.space.degree + 1
    function = ModelFunction(
        compiled.space, checks.galerkin, model, weights, spaces.singular, order
    )
    failed = Candidate(function, fitted, inf, np.full(compiled.cells.count, inf), 1.0)
    trial = Trial(checks, model, hybrid)
    try:
        state = trial.state(parameters)
        if not torch.isfinite(summed(compiled.comm, state.moments.sum() + state.mismatch.sum())):
            return failed
        if hybrid:
            trial = trial.measured_at(state)
    except (NewtonError, SingularError):
        return failed
    error = trial.tests.error(state.moments, state.mismatch)
    squares = _squares(trial, state, error)
    unseen = _beyond(spaces.bubbles, trial, state, error[..., 0])
    within, beyond = (
        summed(compiled.comm, torch.stack([squares.sum(), unseen.sum()])).sqrt().tolist()
    )
    norm = _norm(trial, state, error[..., 0] if finite_energy else None)
    # What only the bubbles see is missing from the norm too.
    whole = hypot(norm, beyond)
    estimate = hypot(within, beyond) / whole
    if not isfinite(estimate):
        return failed
    indicators = to_numpy((squares + unseen).sqrt()) / whole
    function = replace(function, part=state.part)
    values = {}
    if goals:
        part = state.part @ checks.space.interpolation_from(compiled.space).T - error[..., 0]
        comparison = Comparison(function, replace(function, space=checks.space, part=part), tol)
        # An error that the check's space misses may be in any goal.
        values = {name: comparison.value_of(own, beyond / whole) for name, own in goals.items()}
    return Candidate(function, fitted, estimate, indicators, norm, within / norm, values)


def _beyond(bubbles: BubbleTests, trial: Trial, state: TrialState, error: Tensor) -> Tensor:
    """Return each cell's squared error that the bubbles find in u less its `error` function."""
    compiled = trial.compiled
    weights, fitted = compiled.unknowns.split(state.parameters)
    states = [
        trial.model.jets(weights, batch.points, 1)
        + compiled.space.jets(state.part, batch)
        - trial.tests.space.jets(error, batch)
        for batch in bubbles.form.batches
    ]
    return bubbles.squares(states, compiled.unknowns.values(fitted))


def _squares(trial: Trial, state: TrialState, error: Tensor) -> Tensor:
    """Return each cell's squared error. Cells at singular vertices share the vertex rows."""
    comm = trial.compiled.comm
    at_vertices = trial.tests.vertex_tests
    squares = trial.tests.rows(error).square().sum(dim=(1, 2))
    if at_vertices is None:
        return squares
    rows = VertexRows(at_vertices).residual(trial.model, state.parameters, state.part)
    shares = torch.zeros_like(squares)
    shares[at_vertices.cells] = squares[at_vertices.cells] + TINY
    return squares + summed(comm, rows.square().sum()) * (shares / summed(comm, shares.sum()))


def _norm(trial: Trial, state: TrialState, error: Tensor | None) -> float:
    """Return the energy norm of u minus its `error`, or of u_n if the error is None."""
    checks = trial.tests
    form = trial.tests.form
    if error is None:
        jets = checks.compensator.states(None, checks.galerkin)
    else:
        pairs = zip(trial.jets(state), form.batches, strict=True)
        jets = [u - checks.space.jets(error, batch) for u, batch in pairs]
    mass = form.screened_laplacian(0.0, TRACE_OF_MASS * trial.compiled.screening)
    coefficients = list(map(co.plus, checks.norm.coefficients, mass))
    return float(max(form.energy(coefficients, jets), TINY) ** 0.5)
