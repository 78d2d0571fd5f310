"""One step of Newton's method on one space; for a linear problem, the only one.

At a state u, the next iterate w solves ∫ v · tangent(u) · w = ∫ v · (tangent(u) · u − flux(u)).
A *state* is u's jets at the points of each block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Constants
from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import Block, BlockEquations, linearize, tangent_on
from hybridfe.hp.discrete.discretization import Galerkin
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.iterative import iterative_solver
from hybridfe.hp.linalg.system import Solver
from hybridfe.hp.spaces.function import HpFunction, Piece
from hybridfe.mesh.cells import CellBatch
from hybridfe.runtime.errors import NewtonError
from hybridfe.runtime.parallel import added, to_numpy, to_tensor, together

# The state on each block. A linear problem has None for each.
type States = Sequence[Any]


@dataclass(frozen=True)
class Solved:
    """The coarse solution on each block, with all that the estimate needs.

    Attributes:
        coefficients: For each block, (leaves, functions, components).
        imbalance: For pure Neumann data, the largest net load of a component. All were taken off.
        unconverged: The relative error that Newton's method leaves.
        solves: The linear solves that it took.
    """

    galerkin: Galerkin
    coefficients: list[Tensor]
    lift: HpFunction
    equations: list[BlockEquations]
    solver: Solver
    imbalance: float
    unconverged: float = 0.0
    solves: int = 1

    @cached_property
    def rich(self) -> list[Tensor]:
        """The solution of the same equations in the rich space."""
        return self.galerkin.brought_home(self.solver.rich())

    def polished(self, reduction: float) -> "Solved":
        """After more iterations on the same equations."""
        return replace(self, coefficients=self.galerkin.brought_home(self.solver.coarse(reduction)))

    def function(self, coefficients: list[Tensor] | None = None) -> HpFunction:
        """The coarse solution, or that with other coefficients, with the lift."""
        pairs = zip(self.galerkin.blocks, coefficients or self.coefficients, strict=True)
        pieces = [Piece(b.basis, b.leaves, own) for b, own in pairs if not b.on_facets]
        return HpFunction(self.lift.space, self.lift.components, (*pieces, *self.lift.pieces))


@dataclass(frozen=True)
class Residual:
    """The `fluxes` on each block at its `states`, which a linear problem does not have.

    Attributes:
        averaged: Whether tangents are to be taken at each leaf's mean state only.
        overshoot: The squared H¹ seminorm of the states on this rank's overshoot points.
    """

    states: States
    fluxes: list[Tensor]
    averaged: bool
    overshoot: float


@dataclass(frozen=True)
class Linearizer:
    """The equations for some values of the unknown constants. Methods are collective.

    Attributes:
        lift: The part of the solution that has infinite energy.
    """

    galerkin: Galerkin
    constants: Constants
    lift: HpFunction

    @cached_property
    def lifts(self) -> list[Tensor | None]:
        """The jets of the lift on each block, if it has any."""
        return [self.lift_on(block) for block in self.galerkin.blocks]

    def lift_on(self, block: Block) -> Tensor | None:
        if not any((piece.rows(block.leaves) >= 0).any() for piece in self.lift.pieces):
            return None
        rule = None if block.on_facets else block.element.rule
        jets = self.lift.local_jets(block.leaves, block.sample.local, rule)
        return block.sample.to_physical(jets[:, : block.streams])

    def states_of(self, solved: Solved) -> list[Tensor]:
        """Return the jets of a solution of these equations on each block, with the lift."""
        parts = zip(self.galerkin.blocks, solved.coefficients, self.lifts, strict=True)
        return [block.jets(own) + (0 if lift is None else lift) for block, own, lift in parts]

    def residual(self, states: States, averaged: bool = False) -> Residual:
        """At each block's state, of shape (leaves, streams, components, points)."""
        galerkin = self.galerkin
        form = self.galerkin.problem.form
        galerkin.check_cancelled()
        fluxes = []
        overshoot = 0.0
        with together(galerkin.comm):
            for block, state in zip(galerkin.blocks, states, strict=True):
                flux = form.flux(block.sample.batch, state, self.constants)
                marked = not block.on_facets and block.basis.radial is not None
                if averaged and marked and state is not None:
                    flux, seminorm = self._tamed(block, state, flux)
                    overshoot += seminorm
                fluxes.append(flux)
        return Residual(states, fluxes, averaged, overshoot)

    def _tamed(self, block: Block, state: Tensor, flux: Tensor) -> tuple[Tensor, float]:
        """Next to a singularity, an averaged tangent may overshoot, as by turning a cell over.

        Such *overshoot* points get the flux that this tangent predicts, and count as error.
        """
        form = self.galerkin.problem.form
        mean = block.mean(state)
        central = form.flux(block.centres, mean, self.constants)
        tangent = form.tangent(block.centres, mean, self.constants)
        predicted = central + applied(tangent, state - mean)

        def squared(jets: Tensor) -> Tensor:
            return jets[:, 1:].square().sum(dim=(1, 2))

        overshoot = ~(squared(flux - predicted) <= squared(predicted) + squared(central))
        seminorm = float(block.integral(overshoot * squared(state - mean)).sum())
        return torch.where(overshoot[:, None, None], predicted, flux), seminorm

    def solve(
        self,
        residual: Residual,
        reduction: float,
        earlier: Solver | None = None,
        alike: bool = False,
        stiffening: float = 0.0,
    ) -> Solved:
        """An iteration goes on from the `earlier` solver's solution, and cuts its error.

        Args:
            alike: Whether the states are so near the earlier ones that its preconditioner serves.
            stiffening: The share of a screened Laplacian that is added to a singular tangent.
        """
        galerkin = self.galerkin
        equations = self._equations(residual, stiffening)
        imbalance = 0.0
        if galerkin.problem.compiled.floating:
            equations, imbalance = _balanced(galerkin, equations)
        galerkin.check_cancelled()
        system = galerkin.system(equations)
        solver: Solver
        if galerkin.tuning is None:
            solver = galerkin.direct_solver(system)
        else:
            solver = iterative_solver(
                system, galerkin.tuning, galerkin.check_cancelled, earlier, alike
            )
        if galerkin.is_first:
            solver.require_conditioned()
        coefficients = galerkin.brought_home(solver.coarse(reduction))
        return Solved(galerkin, coefficients, self.lift, equations, solver, imbalance)

    def _equations(self, residual: Residual, stiffening: float) -> list[BlockEquations]:
        galerkin = self.galerkin
        problem = self.galerkin.problem
        level = to_tensor(galerkin.level, problem.compiled.device)
        parts = zip(galerkin.blocks, residual.states, residual.fluxes, self.lifts, strict=True)
        equations = []
        with together(galerkin.comm):
            for block, state, flux, lift in parts:
                tangent = tangent_on(problem, block, state, self.constants, residual.averaged)
                if stiffening:
                    tangent = tangent + stiffening * _screened_laplacian(
                        problem, block.sample.batch
                    )
                equations.append(linearize(block, tangent, flux, state, lift, level))
            if not all(each.load.sum().isfinite() for each in equations):
                raise NewtonError()
        return equations


def _screened_laplacian(problem: HpProblem, batch: CellBatch) -> Tensor:
    compiled = problem.compiled
    reaction = compiled.conductivity / compiled.cells.diameter**2
    tangent = co.screened_laplacian(batch, compiled.components, compiled.conductivity, reaction)
    return problem.form.dense_tangent(tangent, batch)


def _balanced(
    galerkin: Galerkin, equations: list[BlockEquations]
) -> tuple[list[BlockEquations], float]:
    """The equations less their net loads, so that the pinned vertex feels none; and the largest."""
    compiled = galerkin.problem.compiled
    net = galerkin.forces[galerkin.space.shared.owned].sum(axis=0)
    net = net + sum(to_numpy(each.load[:, 0].sum(dim=0)) for each in equations)
    volume = sum(float(b.masses[:, 0].sum()) for b in galerkin.blocks if not b.on_facets)
    net = compiled.floats * added(galerkin.comm, net)
    density = to_tensor(net / galerkin.comm.allreduce(volume), compiled.device)
    balanced = [
        each if block.on_facets else replace(each, load=each.load - density * block.masses)
        for block, each in zip(galerkin.blocks, equations, strict=True)
    ]
    return balanced, float(net[np.abs(net).argmax()])
