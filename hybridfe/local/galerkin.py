"""Galerkin's equations on one space: their data, their linearization, and their solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hybridfe.errors import NewtonError
from hybridfe.fe.weak import Constants
from hybridfe.local import work
from hybridfe.local.balance import Balance, even_targets
from hybridfe.local.blocks import Block, Linearization, applied, blocks_of, linearize, tangent_on
from hybridfe.local.direct import DirectSolver
from hybridfe.local.dirichlet import dirichlet_data
from hybridfe.local.function import LocalFunction, Piece
from hybridfe.local.iterative import IterativeSolver, Tuning
from hybridfe.local.lifts import lift
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import LocalSpace, padded
from hybridfe.local.system import Functions, Solver, System
from hybridfe.parallel import added, anywhere, to_numpy, to_tensor, together


@dataclass
class Solved:
    """The coarse solution on each block, with all that the estimate needs.

    Attributes:
        unconverged: The relative error that Newton's method leaves.
        imbalance: For pure Neumann data, the sum of all loads, which was taken off evenly.
        solves: The linear solves that it took.
    """

    galerkin: "Galerkin"
    coefficients: list[Tensor]
    lift: LocalFunction
    equations: list[Linearization]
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

    def function(self, coefficients: list[Tensor] | None = None) -> LocalFunction:
        """The coarse solution, or that with other coefficients, with the lift."""
        pairs = zip(self.galerkin.blocks, coefficients or self.coefficients, strict=True)
        pieces = [Piece(b.basis, b.leaves, own) for b, own in pairs if not b.on_facets]
        return LocalFunction(self.lift.space, self.lift.components, (*pieces, *self.lift.pieces))


class Galerkin:
    """A problem on one space.

    Args:
        tuning: That of the iterative solver; None for the direct one.
        previous: The solution on the space before, if there is one.
        heed: Is called before each phase, and may raise to end the work.
    """

    def __init__(
        self,
        problem: LocalProblem,
        space: LocalSpace,
        tuning: Tuning | None,
        previous: LocalFunction | None,
        heed: Callable[[], None],
    ) -> None:
        self.problem = problem
        self.space = space
        self.comm = problem.setting.comm
        self.data = dirichlet_data(problem.setting, problem.vertices, space)
        self.blocks = blocks_of(problem, space)
        self.forces = padded(problem.vertices.loads, len(space.is_coarse))
        self.free = ~self.data.fixed & space.is_coarse[:, None]
        self.tuning = tuning
        self.heed = heed
        self.is_first = previous is None
        self.level = np.zeros(problem.setting.components) if previous is None else _level(previous)

    @cached_property
    def _balance(self) -> Balance:
        """The equations are for the solution less its level."""
        space, data, setting = self.space, self.data, self.problem.setting
        offsets = data.fixed * self.level * (space.levels == 1)[:, None]
        given = data.coarse - offsets, data.rich - offsets
        functions = Functions(
            space.names, space.levels, space.is_coarse, data.fixed, *given, self.forces
        )
        cells = [space.mesh.parents[block.leaves] for block in self.blocks]
        costs = [
            work.leaf_seconds(b.basis, setting.components, b.varies, self.tuning is None)
            for b in self.blocks
        ]
        targets = even_targets(space.shared, cells, costs) if self.comm.size > 1 else None
        numbers = [block.numbers for block in self.blocks]
        return Balance(functions, space.shared, numbers, targets, setting.device)

    def brought_home(self, solution: list[Tensor]) -> list[Tensor]:
        """From a solver's coefficients to the blocks'."""
        coefficients = self._balance.collect(solution)
        for own in coefficients:
            own[:, 0] += to_tensor(self.level, own.device)
        return coefficients

    def system(self, equations: list[Linearization]) -> System:
        """The part of the equations that this rank is to solve."""
        balance = self._balance
        return System(
            dim=self.space.mesh.dim,
            functions=balance.functions,
            shared=balance.shared,
            batches=balance.spread(list(map(Linearization.on, equations, self.blocks))),
            symmetric=not anywhere(self.comm, not all(each.is_symmetric for each in equations)),
            options=self.problem.setting.problem.petsc_options,
        )


class Linearizer:
    """Solves the linearized equations for some values of the unknown constants, state by state.

    Attributes:
        lifts: The jets of the lift on each block, if it has any.
        averaged: Whether tangents are taken at each leaf's mean state only.
        wild: The squared H¹ seminorm of the last states on this rank's wild points.
    """

    def __init__(self, galerkin: Galerkin, constants: Constants) -> None:
        self._galerkin = galerkin
        self._constants = constants
        self._lift = lift(galerkin.problem, galerkin.space, galerkin.data, constants)
        self._earlier: IterativeSolver | None = None
        self.lifts = [self._lift_on(block) for block in galerkin.blocks]
        self.averaged = False
        self.wild = 0.0

    def _lift_on(self, block: Block) -> Tensor | None:
        if not any((piece.rows(block.leaves) >= 0).any() for piece in self._lift.pieces):
            return None
        rule = None if block.on_facets else block.element.rule
        jets = self._lift.local_jets(block.leaves, block.sample.local, rule)
        return block.sample.to_physical(jets[:, : block.streams])

    def fluxes(self, states: Sequence[Tensor | None]) -> list[Tensor]:
        """Those of the residual, at each block's jets. A linear problem has none."""
        galerkin = self._galerkin
        galerkin.heed()
        self.wild = 0.0
        with together(galerkin.comm):
            return [
                self._flux(block, state)
                for block, state in zip(galerkin.blocks, states, strict=True)
            ]

    def _flux(self, block: Block, state: Tensor | None) -> Tensor:
        """Next to a singularity, an averaged tangent may overshoot, as by turning a cell over.

        Such *wild* points get the flux that this tangent predicts, and count as error.
        """
        form, constants = self._galerkin.problem.form, self._constants
        flux = form.flux(block.sample.patch, state, constants)
        if not self.averaged or state is None or block.on_facets or block.basis.radial is None:
            return flux
        mean = block.mean(state)
        central = form.flux(block.centres, mean, constants)
        predicted = central + applied(form.tangent(block.centres, mean, constants), state - mean)
        missed, *sizes = (
            f[:, 1:].square().sum(dim=(1, 2)) for f in (flux - predicted, predicted, central)
        )
        wild = ~(missed <= sum(sizes))
        self.wild += float(
            block.integral(wild * (state - mean)[:, 1:].square().sum(dim=(1, 2))).sum()
        )
        return torch.where(wild[:, None, None], predicted, flux)

    def solve(
        self,
        states: Sequence[Tensor | None],
        fluxes: list[Tensor],
        reduction: float,
        alike: bool = False,
        stiffened: bool = False,
    ) -> Solved:
        """An iteration goes on from the last solution, and cuts its error by `reduction`.

        It keeps its preconditioner if the states are `alike` the last.
        """
        galerkin, setting = self._galerkin, self._galerkin.problem.setting
        equations = self._equations(states, fluxes, stiffened)
        imbalance = self._take_off_net(equations) if setting.floating else 0.0
        galerkin.heed()
        system = galerkin.system(equations)
        solver: Solver
        if galerkin.tuning is None:
            solver = DirectSolver(system, galerkin.heed)
        else:
            solver = IterativeSolver(system, galerkin.tuning, setting.device, galerkin.heed)
            if self._earlier is not None:
                solver.follow(self._earlier, alike)
            self._earlier = solver
        if galerkin.is_first:
            solver.require_regular()
        coefficients = galerkin.brought_home(solver.coarse(reduction))
        return Solved(galerkin, coefficients, self._lift, equations, solver, imbalance)

    def _equations(
        self, states: Sequence[Tensor | None], fluxes: list[Tensor], stiffened: bool
    ) -> list[Linearization]:
        galerkin, problem = self._galerkin, self._galerkin.problem
        level = to_tensor(galerkin.level, problem.setting.device)
        equations = []
        with together(galerkin.comm):
            for block, state, flux, own in zip(
                galerkin.blocks, states, fluxes, self.lifts, strict=True
            ):
                tangent = tangent_on(problem, block, state, self._constants, self.averaged)
                equations.append(
                    linearize(problem, block, tangent, flux, state, own, level, stiffened)
                )
            if not all(each.load.sum().isfinite() for each in equations):
                raise NewtonError()
        return equations

    def _take_off_net(self, equations: list[Linearization]) -> float:
        """Take the net load off evenly, so that the pinned vertex feels no point load."""
        galerkin = self._galerkin
        cells = [(b, e) for b, e in zip(galerkin.blocks, equations, strict=True) if not b.on_facets]
        net = sum(float(each.load[:, 0].sum()) for each in equations)
        net += galerkin.forces[galerkin.space.shared.owned].sum()
        volume = sum(float(block.masses[:, 0].sum()) for block, _ in cells)
        net, volume = added(galerkin.comm, np.array([net, volume]))
        for block, each in cells:
            each.load -= net / volume * block.masses
        return float(net)


def _level(function: LocalFunction) -> np.ndarray:
    """Each component's offset, if that exceeds its range, as with temperatures in kelvin.

    A Robin or reaction term would bring the offset's rounding into the loads of all functions.
    """
    firsts = [to_numpy(piece.coefficients[:, 0]) for piece in function.without_lifts().pieces]
    values = np.vstack([np.zeros((0, function.components)), *firsts])
    low, high = function.space.geometry.cells.bounds(values)
    middle = (low + high) / 2
    return np.where(np.abs(middle) > high - low, middle, 0)
