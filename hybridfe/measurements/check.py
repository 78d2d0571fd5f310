"""The error estimate: the residual on a richer space, with a quadrature of its own."""

from dataclasses import dataclass
from math import inf, isfinite

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import NewtonError, SingularError
from hybridfe.fe.testspace import TestSpace
from hybridfe.measurements.extra import ZoomRows
from hybridfe.measurements.trial import Trial
from hybridfe.models.base import Model
from hybridfe.parallel import summed, to_numpy


@dataclass
class Candidate:
    """A checked trial function. The `estimate` is the 2-norm of all ranks' `indicators`."""

    model: Model
    parameters: Tensor
    part: Tensor
    estimate: float
    indicators: np.ndarray
    norm: float  # the energy norm of the solution, which the estimate is relative to


def check(
    space: TestSpace, model: Model, parameters: Tensor, hybrid: bool, finite_energy: bool
) -> Candidate:
    trial, comm = Trial(space, model, hybrid), space.setting.comm
    failed = Candidate(
        model, parameters, space.galerkin, inf, np.full(space.setting.cells.count, inf), 1.0
    )
    try:
        state = trial.state(parameters)
        if not torch.isfinite(summed(comm, state.moments.sum() + state.mismatch.sum())):
            return failed
        if hybrid:
            trial.refreeze(state)
    except (NewtonError, SingularError):
        return failed
    error = space.error(state.moments, state.mismatch)
    squares = space.rows(error).square().sum(dim=(1, 2))
    if space.zoom:
        unseen = summed(
            comm, ZoomRows(space.zoom).residual(model, parameters, state.part).square().sum()
        )
        at_corners = torch.zeros_like(squares).index_fill_(0, space.zoom.cells, 1)
        shares = (squares + 1e-300) * at_corners
        squares += unseen * (shares / summed(comm, shares.sum()))
    if finite_energy:  # u − e is the best guess of the solution, however wrong u is
        pairs = zip(trial.jets(state), space.form.patches, strict=True)
        jets = [u - space.space.jets(error[..., 0], patch) for u, patch in pairs]
    else:
        jets = space.compensator.states(None, space.galerkin)
    # A trace of mass gives a constant solution a norm too.
    mass = 1e-8 * space.mass_density
    coefficients = [
        energy
        | {
            (0, i, 0, i): energy.get((0, i, 0, i), 0) + squares.new_full((), mass)
            for i in range(space.space.components)
        }
        if patch.rule.facet is None
        else energy
        for energy, patch in zip(space.energy_coefficients, space.form.patches, strict=True)
    ]
    norm = max(space.form.energy(coefficients, jets), 1e-300) ** 0.5
    estimate = float(summed(comm, squares.sum())) ** 0.5 / norm
    if not isfinite(estimate):
        return failed
    return Candidate(model, parameters, state.part, estimate, to_numpy(squares.sqrt()) / norm, norm)
