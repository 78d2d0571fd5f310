"""One step of Newton's method on one space; for a linear problem, the only one.

At a state u, the next iterate w solves ∫ v · tangent(u) · w = ∫ v · (tangent(u) · u − flux(u)).
A *state* is u's jet, its value and gradient, at the points of a block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants
from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import Block, BlockEquations, linearize, tangent_on
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.lifts import lift_of
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.system import Solver, on_leaves
from hybridfe.hp.spaces.function import HpFunction, Piece
from hybridfe.mesh.cells import CellBatch
from hybridfe.runtime.errors import NewtonError
from hybridfe.runtime.parallel import TINY, added, to_numpy, to_tensor, together

# The state on each block. A linear problem has None for each.
type States = Sequence[Any]


@dataclass(frozen=True)
class Solved:
    """The coarse solution on each block, with all that an estimator needs.

    Attributes:
        coefficients: The solution less its lift on each block, (leaves, functions, components).
        lift: The part of the solution that has infinite energy.
        equations: The last linear equations that were solved, which the `operator` inverts.
        imbalance: For pure Neumann data, the largest net load of a component. The net loads were
            taken off the equations. With several fields, it is a share of the terms that cancel.
        unconverged: The relative error that Newton's method leaves.
        solves: The number of linear solves that the solution took.
        constants: The trial values of the problem's unknowns, for which it was solved.
        components: The components that these arrays hold, if they are one of several fields.
            The equations then have the tangent of its norm, and the whole flux of the solution.
    """

    discrete: Discretization
    coefficients: list[Tensor]
    lift: HpFunction
    equations: list[BlockEquations]
    operator: Operator
    imbalance: float
    unconverged: float = 0.0
    solves: int = 1
    constants: Constants = field(default_factory=dict)
    components: slice | None = None

    @property
    def solver(self) -> Solver:
        return self.operator.solver

    def with_coefficients(self, coefficients: list[Tensor]) -> "Solved":
        return replace(self, coefficients=coefficients)

    def function(self, coefficients: list[Tensor] | None = None) -> HpFunction:
        """Return the function with the coarse or the given coefficients, plus the lift."""
        pairs = zip(self.discrete.blocks, coefficients or self.coefficients, strict=True)
        pieces = [Piece(b.basis, b.leaves, own) for b, own in pairs if not b.on_facets]
        return HpFunction(self.lift.space, self.lift.components, (*pieces, *self.lift.pieces))


@dataclass(frozen=True)
class Residual:
    """A residual holds the `fluxes` on each block at its `states`, which are None if linear.

    Attributes:
        averaged: Whether tangents are to be taken at each leaf's mean state only.
        overshoot: The squared H¹ seminorm of the states less their means on each leaf, over this
            rank's overshoot points. `Linearizer._tamed` defines those points.
    """

    states: States
    fluxes: list[Tensor]
    averaged: bool
    overshoot: float


@dataclass(frozen=True)
class Linearizer:
    """A linearizer states and solves Newton's equations at any state. Methods are collective.

    Attributes:
        constants: The trial values of the problem's unknowns, if it has any.
        lift: The part of the solution that has infinite energy.
    """

    discrete: Discretization
    settings: SolverSettings
    constants: Constants
    lift: HpFunction

    @cached_property
    def lifts(self) -> list[Tensor | None]:
        """The jets of the lift on each block; None for a block that the lift does not reach."""
        return [lift_on(self.lift, block) for block in self.discrete.blocks]

    def states_of(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the jets on each block of the function with these coefficients, plus the lift."""
        parts = zip(self.discrete.blocks, coefficients, self.lifts, strict=True)
        return [block.jets(own) + (0 if lift is None else lift) for block, own, lift in parts]

    def residual(self, states: States, averaged: bool = False) -> Residual:
        """Return the residual at some states, each (leaves, streams, components, points)."""
        discrete = self.discrete
        form = self.discrete.problem.form
        self.settings.check_cancelled()
        fluxes = []
        overshoot = 0.0
        with together(discrete.comm):
            for block, state in zip(discrete.blocks, states, strict=True):
                flux = form.flux(block.sample.batch, state, self.constants)
                marked = not block.on_facets and block.basis.radial is not None
                if averaged and marked and state is not None:
                    flux, seminorm = self._tamed(block, state, flux)
                    overshoot += seminorm
                fluxes.append(flux)
        return Residual(states, fluxes, averaged, overshoot)

    def _tamed(self, block: Block, state: Tensor, flux: Tensor) -> tuple[Tensor, float]:
        """Return a flux without its overshoot, and the squared seminorm that counts as error.

        Next to a singularity, a step with an averaged tangent may overshoot, as by turning a cell
        over. At such *overshoot* points the flux is far from what that tangent predicts, and the
        prediction replaces it.
        """
        form = self.discrete.problem.form
        mean = block.mean(state)
        central = form.flux(block.centres, mean, self.constants)
        tangent = form.tangent(block.centres, mean, self.constants)
        predicted = central + applied(tangent, state - mean)
        overshoot = overshoots(flux, predicted, central)
        seminorm = float(block.integral((overshoot * _squared(state - mean))[:, 0, 0]).sum())
        return torch.where(overshoot, predicted, flux), seminorm

    def solve(
        self,
        residual: Residual,
        reduction: float,
        earlier: Operator | None = None,
        alike: bool = False,
        stiffening: float = 0.0,
        is_chord: bool = False,
    ) -> Solved:
        """Solve Newton's equations at a residual's states, and return the next iterate.

        Args:
            reduction: The factor by which an iterative solver cuts its error.
            earlier: The operator of the step before. An iterative solver starts from its solution.
            alike: Whether the states have changed so little that its preconditioner still serves.
            stiffening: The share of a screened Laplacian that is added to a singular tangent.
            is_chord: Whether the tangents and the factors of the `earlier` operator are to serve.
        """
        tangents = [each.tangent for each in earlier.equations] if earlier and is_chord else None
        equations, imbalance = self.equations(residual, stiffening, tangents)
        operator = self.discrete.operator(equations, self.settings, earlier, alike)
        coefficients = operator.solution(reduction)
        parts = self.discrete, coefficients, self.lift, equations, operator, imbalance
        return Solved(*parts, constants=self.constants)

    def equations(
        self, residual: Residual, stiffening: float = 0.0, tangents: list[Tensor] | None = None
    ) -> tuple[list[BlockEquations], float]:
        """Return Newton's equations at a residual's states, and the `imbalance` of `Solved`.

        Args:
            tangents: The tangent on each block, if it is known.
        """
        discrete = self.discrete
        problem = self.discrete.problem
        offset = to_tensor(discrete.offset, problem.compiled.device)
        parts = zip(discrete.blocks, residual.states, residual.fluxes, self.lifts, strict=True)
        equations = []
        with together(discrete.comm):
            for number, (block, state, flux, lift) in enumerate(parts):
                if tangents is None:
                    tangent = tangent_on(problem, block, state, self.constants, residual.averaged)
                else:
                    tangent = tangents[number]
                if stiffening:
                    tangent = tangent + stiffening * _screened_laplacian(
                        problem, block.sample.batch
                    )
                equations.append(linearize(block, tangent, flux, state, lift, offset))
            if not all(each.load.sum().isfinite() for each in equations):
                raise NewtonError()
        if not problem.compiled.balanced.any():
            return equations, 0.0
        return _balanced(discrete, equations)


def overshoots(flux: Tensor, predicted: Tensor, origin: Tensor) -> Tensor:
    """Tell at which points a flux is NaN, or far from what its tangent at an `origin` predicts."""
    is_near = _squared(flux - predicted) <= _squared(predicted) + _squared(origin)
    return ~(is_near & flux[:, :1].isfinite().all(dim=2, keepdim=True))


def _squared(jets: Tensor) -> Tensor:
    """Return the squared norm of the streams beyond the first, (leaves, 1, 1, points)."""
    return jets[:, 1:].square().sum(dim=(1, 2), keepdim=True)


def lift_on(lift: HpFunction, block: Block) -> Tensor | None:
    """Return the jets of a lift on a block, or None if it does not reach the block."""
    if not any((piece.rows(block.leaves) >= 0).any() for piece in lift.pieces):
        return None
    rule = None if block.on_facets else block.element.rule
    jets = lift.local_jets(block.leaves, block.sample.local, rule)
    return block.sample.to_physical(jets[:, : block.streams])


def linearizer_on(
    discrete: Discretization, settings: SolverSettings, constants: Constants | None = None
) -> Linearizer:
    """Return the linearizer of a discretization, maybe for trial `constants`. Collective."""
    lift = lift_of(discrete.problem, discrete.space, discrete.data, constants or {})
    return Linearizer(discrete, settings, constants or {}, lift)


def _screened_laplacian(problem: HpProblem, batch: CellBatch) -> Tensor:
    """Return the tangent of −k Δu + k u / diameter², for the problem's conductivity k."""
    compiled = problem.compiled
    reaction = compiled.conductivity / compiled.cells.diameter**2
    tangent = co.screened_laplacian(batch, compiled.components, compiled.conductivity, reaction)
    if (roles := compiled.roles) is not None:
        factors = roles.conductivities[:, roles.fields] / compiled.conductivity[:, None]
        factors = (factors * roles.component_signs * ~roles.pressures)[batch.cells]
        own = to_tensor(factors, compiled.device)
        tangent = {key: values * own[:, key[1], None] for key, values in tangent.items()}
    return problem.form.dense_tangent(tangent, batch)


def _balanced(
    discrete: Discretization, equations: list[BlockEquations]
) -> tuple[list[BlockEquations], float]:
    """Return the equations less their net loads, and the largest of those net loads.

    A pure Neumann problem is pinned at one vertex, which would otherwise bear the net load.
    """
    compiled = discrete.problem.compiled
    net = discrete.forces[discrete.space.shared.owned].sum(axis=0)
    net = net + sum(to_numpy(each.load[:, 0].sum(dim=0)) for each in equations)
    volume = sum(float(b.masses[:, 0].sum()) for b in discrete.blocks if not b.on_facets)
    gross = np.ones_like(net)
    if compiled.roles is not None:
        of_data, gross = _flows(discrete, equations)
        net = net - of_data
    net = compiled.balanced * added(discrete.comm, net)
    density = to_tensor(net / discrete.comm.allreduce(volume), compiled.device)
    found = [
        each if block.on_facets else replace(each, load=each.load - density * block.masses)
        for block, each in zip(discrete.blocks, equations, strict=True)
    ]
    net = net / (gross + TINY)
    return found, float(net[np.abs(net).argmax()])


def _flows(discrete: Discretization, equations: list[BlockEquations]) -> tuple[np.ndarray, ...]:
    """Return what the Dirichlet values add to this rank's equations for a constant test function.

    For a pressure, that is the flow through the boundary. The second array has the size of all
    terms in those equations, on all ranks. Collective.
    """
    data = discrete.data
    values = data.fixed * (data.rich - discrete.offset * (discrete.space.levels == 1)[:, None])
    net = np.zeros(len(discrete.offset))
    gross = np.abs(discrete.forces[discrete.space.shared.owned]).sum(axis=0)
    for block, each in zip(discrete.blocks, equations, strict=True):
        given = on_leaves(values, block.numbers, block.basis.dim)
        coefficients = torch.zeros_like(each.load)
        coefficients[:, : given.shape[1]] = to_tensor(given, each.load.device)
        terms = each.tangent[:, 0] * block.jets(coefficients)[:, :, None]
        net += to_numpy(block.integral(terms.sum(dim=(1, 3))).sum(dim=0))
        sizes = terms.abs().sum(dim=(1, 3)) + each.flux[:, 0].abs()
        gross += to_numpy(block.integral(sizes).sum(dim=0))
    return net, added(discrete.comm, gross)
