"""The misfit of the observations as a function of the unknown constants, fields and laws.

Let R(u, θ; v) = 0 be the equations, and K = ∂R/∂u their operator. Then ∂u/∂θ = −K⁻¹ ∂R/∂θ. A few
constants take one solve with K each. A network has too many parameters for that, so each
observation u(xᵢ) gets the adjoint solution zᵢ of its point load, and ∂u(xᵢ)/∂θ = −∂R/∂θ (zᵢ).
An observed goal has its own derivative by u as that load. All those solves share one factorization.

For a network, ∂R/∂θ is a sum of its tangents over the quadrature points. For a constant it is a
central difference of residuals, which also follows the Dirichlet values and the lifts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.fe.nodal import nodal_data
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants, Reader
from hybridfe.forms.inverse.taps import Tap, Taps
from hybridfe.forms.inverse.unknowns import UnknownLaw
from hybridfe.hp.analyses.fitting.misfit import Misfit
from hybridfe.hp.analyses.fitting.observed_goals import Weighted
from hybridfe.hp.discrete import continuation
from hybridfe.hp.discrete.blocks import Block
from hybridfe.hp.discrete.dirichlet import dirichlet_data
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Linearizer, Solved, linearizer_on
from hybridfe.hp.discrete.newton import Newton, start_states
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.estimators.estimate import ROUNDING
from hybridfe.hp.linalg.system import on_leaves
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.models.laws import Axes
from hybridfe.optimizers.base import Linearization, Objective
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import MEMORY_TILE, tiles
from hybridfe.runtime.parallel import agreed, summed, to_tensor

# The relative step of the central differences, which are then good to ten digits.
DIFFERENCE = 1e-5
# The most coefficients that the adjoints of one batch of observations may have together.
LARGEST_TILE = 8 * MEMORY_TILE
# The bytes that the products with a network's tangents take for each coefficient of the adjoints.
BYTES_FOR_AN_ADJOINT = 200


class TimeIsOver(Exception):
    """This exception ends a Jacobian for which there is no time left."""


class _Frozen(NamedTuple):
    """The values of a solution whose free coefficients are held, or their derivatives.

    Attributes:
        defect: The load that the solution leaves unbalanced on each block, which is −R.
        coefficients: The solution's coefficients on each block, which follow the Dirichlet values.
        misfit: The solution's misfit.
    """

    defect: list[Tensor]
    coefficients: list[Tensor]
    misfit: np.ndarray


class Slopes(NamedTuple):
    """The derivatives by each parameter, for a problem whose unknown data are all constants.

    Attributes:
        misfit: The Jacobian, (values, parameters).
        coefficients: The derivatives of the solution's coefficients on each block,
            (leaves, functions, components, parameters).
    """

    misfit: np.ndarray
    coefficients: list[Tensor]


@dataclass
class Forward(Objective):
    """The forward map takes parameters to the misfit. Every rank holds all of its rows.

    Attributes:
        settings: The settings of the solver, whose factors must be reusable.
        start: The function that Newton's method sets out from.
        tile: The most coefficients that the adjoints of one batch of observations may have.
        is_late: Tells whether the time is over, so that a Jacobian is given up. Collective.
        accuracy: The relative error at which Newton's method stops.
        iterations: The most that it may take; None to try all methods until one succeeds.
        latest: The parameters that were tried last, with their solution.
        solves: The number of parameter sets that have been solved for.
    """

    discrete: Discretization
    settings: SolverSettings
    misfit: Misfit
    start: HpFunction | None
    tile: int = LARGEST_TILE
    is_late: Callable[[], bool] = bool
    accuracy: float = ROUNDING
    iterations: int | None = None
    latest: tuple[Tensor, Solved] | None = None
    solves: int = 0
    comm = MPI.COMM_SELF

    def solved(self, parameters: Tensor) -> Solved:
        """Return the solution of the PDE for some parameters."""
        parameters = agreed(self.discrete.comm, parameters)
        if self.latest is None or not torch.equal(self.latest[0], parameters):
            self.latest = None  # frees its factors
            linearizer = self._linearizer(parameters)
            if self.iterations is None or self.discrete.problem.compiled.linear:
                solved = continuation.solve(linearizer, self.start, self.accuracy)
            else:
                newton = Newton(linearizer, damps=True, iterations=self.iterations)
                solved = newton.run(start_states(self.discrete, self.start), self.accuracy)
            self.latest = parameters, solved
            self.solves += 1
        return self.latest[1]

    def residual(self, parameters: Tensor) -> Tensor:
        """Return the misfit for some parameters; infinite where the PDE cannot be solved."""
        try:
            return parameters.new_tensor(self.misfit(self.solved(parameters)))
        except InputError:  # the form is singular there, or overflows
            return parameters.new_full((self.misfit.size,), inf)

    def slopes(self, parameters: Tensor) -> Slopes:
        """Return the derivatives by unknown constants, from one solve for each parameter."""
        solved, operator = self._linearized(parameters)
        frozen = [self._frozen_slope(solved, parameters, n) for n in range(len(parameters))]
        changes = operator.solve(_stacked([each.defect for each in frozen]))
        direct = np.column_stack([each.misfit for each in frozen])
        through_u = [
            self.misfit.change(solved.function([own[..., n] for own in changes]).without_lifts())
            for n in range(len(parameters))
        ]
        pairs = zip(changes, _stacked([each.coefficients for each in frozen]), strict=True)
        return Slopes(direct + np.column_stack(through_u), [free + held for free, held in pairs])

    def linearize(
        self, parameters: Tensor, of_laws: Callable[[slice, Weighted], None] | None = None
    ) -> Linearization:
        """Return the misfit and its Jacobian, from one adjoint solve for each observed value.

        Args:
            of_laws: Is handed the terms of some rows that belong to a law, which then stay out of
                the Jacobian.
        """
        solved, operator = self._linearized(parameters)
        discrete = self.discrete
        unknowns = discrete.problem.compiled.unknowns
        residual = self.residual(parameters)
        jacobian = parameters.new_zeros((len(residual), len(parameters)))

        def add(rows: slice, sums: Weighted) -> None:
            network = unknowns.networks[sums.terminal]
            columns = unknowns.columns[sums.terminal]
            if of_laws is not None and isinstance(network, UnknownLaw):
                of_laws(rows, sums)
            else:
                jacobian[rows, columns] += network.contracted(parameters[columns], *sums[1:])

        constants = np.flatnonzero(unknowns.is_constant).tolist()
        frozen = {n: self._frozen_slope(solved, parameters, n) for n in constants}
        fluxes = [self._flux_slopes(block, solved.constants) for block in discrete.blocks]
        goals = [goal.measured(solved) for goal in self.misfit.goals]
        for goal, rows in zip(goals, self.misfit.goal_rows, strict=True):
            factors = parameters.new_tensor(self.misfit.rows.factors[rows])
            for sums in goal.direct:
                add(rows, sums._replace(weights={a: w * factors for a, w in sums.weights.items()}))
        size = discrete.comm.allreduce(sum(own.numel() for own in solved.coefficients), MPI.MAX)
        for rows in tiles(len(residual), size, self.tile):
            if self.is_late():
                raise TimeIsOver
            adjoints = operator.solve(self.misfit.loads(discrete, rows, goals), adjoint=True)
            for block, taps, adjoint in zip(discrete.blocks, fluxes, adjoints, strict=True):
                for tap, slopes in taps:
                    weights = {a: _weights(block, -slope, adjoint) for a, slope in slopes.items()}
                    add(rows, Weighted(tap.terminal, tap.x.flatten(0, 1), weights))
            for column, slope in frozen.items():
                for defect, adjoint in zip(slope.defect, adjoints, strict=True):
                    jacobian[rows, column] += defect.flatten() @ adjoint.flatten(0, 2)
        jacobian = summed(discrete.comm, jacobian)
        for column, slope in frozen.items():
            jacobian[:, column] += parameters.new_tensor(slope.misfit)
        return Linearization(self.squared(residual), residual, jacobian)

    def _linearizer(self, parameters: Tensor) -> Linearizer:
        constants = self.discrete.problem.compiled.unknowns.values(parameters)
        return trial_linearizer(self.discrete, self.settings, constants)

    def _linearized(self, parameters: Tensor) -> tuple[Solved, Operator]:
        """Return the solution for some parameters, and the exact operator K there."""
        solved = self.solved(parameters)
        self.start = solved.function()
        if self.discrete.problem.compiled.linear:
            return solved, solved.operator
        # The last tangent of Newton's method may have been averaged or stiffened.
        linearizer = self._linearizer(parameters)
        residual = linearizer.residual(linearizer.states_of(solved.coefficients))
        return solved, linearizer.discrete.operator(
            linearizer.equations(residual)[0], self.settings
        )

    def _frozen_slope(self, solved: Solved, parameters: Tensor, column: int) -> _Frozen:
        """Return the derivatives by one constant's parameter, with the free coefficients held."""
        shift = torch.zeros_like(parameters)
        shift[column] = step = DIFFERENCE * max(abs(float(parameters[column])), 1)
        ahead, behind = (self._frozen(solved, parameters + sign * shift) for sign in (1, -1))
        defect, coefficients = (
            [(first - second) / (2 * step) for first, second in zip(*pair, strict=True)]
            for pair in ((ahead.defect, behind.defect), (ahead.coefficients, behind.coefficients))
        )
        return _Frozen(defect, coefficients, (ahead.misfit - behind.misfit) / (2 * step))

    def _frozen(self, solved: Solved, parameters: Tensor) -> _Frozen:
        """Return the defect and the misfit for other parameters, with free coefficients held."""
        linearizer = self._linearizer(parameters)
        discrete = linearizer.discrete
        change = discrete.data.fixed * (discrete.data.coarse - solved.discrete.data.coarse)
        coefficients = [own.clone() for own in solved.coefficients]
        for block, own in zip(discrete.blocks, coefficients, strict=True):
            held = on_leaves(change, block.numbers, block.basis.dim)
            own[:, : held.shape[1]] += to_tensor(held, own.device)
        is_linear = discrete.problem.compiled.linear
        states = [None] * len(coefficients) if is_linear else linearizer.states_of(coefficients)
        equations = linearizer.equations(linearizer.residual(states))[0]
        defect = []
        for block, each, own in zip(discrete.blocks, equations, coefficients, strict=True):
            unknown = own.clone()
            unknown[:, 0] -= to_tensor(discrete.offset, own.device)
            defect.append(each.load - block.images(each.tangent, unknown))
        moved = replace(solved, lift=linearizer.lift, constants=linearizer.constants)
        return _Frozen(defect, coefficients, self.misfit(moved, coefficients))

    def _flux_slopes(self, block: Block, trials: Constants) -> list[tuple[Tap, dict[Axes, Tensor]]]:
        """Return each evaluation of a network on a block, with the flux's derivatives by it."""
        compiled = self.discrete.problem.compiled
        batch = block.sample.batch
        assert self.start is not None
        jets = self.start.local_jets(block.leaves, batch.local, element=batch.element)
        taps = Taps(trials)
        reader = Reader(batch, block.sample.to_physical(jets).mT, taps.constants)
        flux = compiled.sign * co.flux_of(compiled.residual, reader, compiled.components)
        entries = flux[:, : block.streams].transpose(1, 2).flatten(2)
        return [
            (tap, {a: own.mT.unflatten(1, (block.streams, -1)) for a, own in slopes.items()})
            for tap, slopes in taps.slopes(entries)
        ]


def trial_linearizer(
    discrete: Discretization, settings: SolverSettings, constants: Constants
) -> Linearizer:
    """Return the equations for trial values of the unknowns, with their own Dirichlet data."""
    compiled = discrete.problem.compiled
    if compiled.unknowns.in_conditions:
        boundary = compiled.boundary.with_trials(constants)
        tried = replace(compiled, boundary=boundary, data=nodal_data(boundary, compiled.space))
        survey = discrete.problem.survey.with_values_of(tried)
        discrete = discrete.with_data(dirichlet_data(tried, survey, discrete.space))
    return linearizer_on(discrete, settings, constants)


def adjoint_tile(memory: float) -> int:
    """Return the `tile` of a forward map that may use some bytes of memory."""
    return int(min(LARGEST_TILE, memory / BYTES_FOR_AN_ADJOINT))


def _stacked(columns: list[list[Tensor]]) -> list[Tensor]:
    """Join several lists of tensors, block by block, along a new last axis."""
    return [torch.stack(own, dim=-1) for own in zip(*columns, strict=True)]


def _weights(block: Block, slope: Tensor, adjoints: Tensor) -> Tensor:
    """Return a flux times each adjoint's jet and the quadrature weight: (points, rows)."""
    local = block.sample.to_local(slope) * block.element.weights
    leaves, functions, components, _ = adjoints.shape
    table = block.element.jets[: block.streams]
    tested = torch.einsum("csmq,sqn->cqnm", local, table).reshape(
        leaves, -1, functions * components
    )
    return (tested @ adjoints.flatten(1, 2)).flatten(0, 1)
