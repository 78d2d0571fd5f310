"""Galerkin's equations on one space: what stays the same for all their linearizations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.hp.adaptation.cost import batch_seconds, leaf_seconds
from hybridfe.hp.discrete.blocks import Block, BlockEquations, blocks_of
from hybridfe.hp.discrete.dirichlet import DirichletData, dirichlet_data
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.balance import Balance, Work, even_targets
from hybridfe.hp.linalg.direct import DirectSolver, direct_solver
from hybridfe.hp.linalg.iterative import Tuning
from hybridfe.hp.linalg.system import Functions, System, same_matrices
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.runtime.parallel import anywhere, bounds, to_numpy, to_tensor


@dataclass(frozen=True)
class Galerkin:
    """A problem on one space. Made by `galerkin_on`.

    Attributes:
        tuning: That of the iterative solver; None for the direct one.
        check_cancelled: Is called before each phase, and may raise to end the work.
        is_first: Whether no space came before, so that the problem may still prove singular.
        level: An offset for each component. The equations are for the solution less this.
        reusable: Whether the direct solver keeps its factors for other loads.
        earlier: Such a solver of another solve, which serves if its matrices are the same.
    """

    problem: HpProblem
    space: HpSpace
    data: DirichletData
    blocks: list[Block]
    tuning: Tuning | None
    check_cancelled: Callable[[], None]
    is_first: bool
    level: np.ndarray
    reusable: bool = False
    earlier: DirectSolver | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.compiled.comm

    @cached_property
    def forces(self) -> np.ndarray:
        """The point loads on the numbered functions, (functions, components)."""
        return padded(self.problem.vertices.loads, len(self.space.is_coarse))

    @cached_property
    def free(self) -> np.ndarray:
        """Which of their coefficients are unknowns of the coarse space."""
        return np.asarray(~self.data.fixed & self.space.is_coarse[:, None])

    @property
    def unknowns(self) -> int:
        """The number of those, and of the interior ones, on all ranks. Collective."""
        inside = self.problem.compiled.components * self.space.interior_size
        return int(self.comm.allreduce(int(self.free[self.space.shared.owned].sum()) + inside))

    @cached_property
    def _balance(self) -> Balance:
        """Which rank solves for which leaves. Collective."""
        space = self.space
        data = self.data
        compiled = self.problem.compiled
        offsets = data.fixed * self.level * (space.levels == 1)[:, None]
        functions = Functions(
            names=space.names,
            levels=space.levels,
            is_coarse=space.is_coarse,
            fixed=data.fixed,
            coarse=data.coarse - offsets,
            rich=data.rich - offsets,
            forces=self.forces,
        )
        targets = None
        if self.comm.size > 1:
            targets = even_targets(self.comm, [self._work(block) for block in self.blocks])
        numbers = [block.numbers for block in self.blocks]
        if targets is None and space.mesh.is_periodic:
            targets = [np.full(len(own), self.comm.rank) for own in numbers]
        return Balance(functions, space.shared, numbers, targets, compiled.device)

    def _work(self, block: Block) -> Work:
        direct = self.tuning is None
        return Work(
            cells=self.space.mesh.parents[block.leaves],
            basis=self.space.batch_names[block.leaves[0]],
            leaf=leaf_seconds(block.basis, self.problem.compiled.components, block.varies, direct),
            tables=0.0 if direct else batch_seconds(block.basis, direct),
        )

    def system(self, equations: list[BlockEquations]) -> System:
        """The part of the equations that this rank is to solve. Collective."""
        balance = self._balance
        compiled = self.problem.compiled
        pairs = zip(equations, self.blocks, strict=True)
        negative = ((each.tangent[:, 0, 0].diagonal(0, 1, 2) < 0).any() for each in equations)
        return System(
            dim=self.space.mesh.dim,
            functions=balance.functions,
            shared=balance.shared,
            batches=balance.spread(
                [each.on(block, self.tuning is not None) for each, block in pairs]
            ),
            symmetric=not anywhere(self.comm, not all(each.is_symmetric for each in equations)),
            options=compiled.problem.petsc_options,
            device=compiled.device,
            may_resonate=compiled.linear and anywhere(self.comm, any(map(bool, negative))),
        )

    def direct_solver(self, system: System) -> DirectSolver:
        """Collective."""
        if self.earlier is not None and same_matrices(self.earlier.system, system):
            return self.earlier.reloaded(system, self.check_cancelled)
        return direct_solver(system, self.check_cancelled, self.reusable)

    def sent(self, loads: list[Tensor]) -> list[Tensor]:
        """From the blocks' loads to a solver's. Collective."""
        return self._balance.send(loads)

    def brought_home(self, solution: list[Tensor], level: bool = True) -> list[Tensor]:
        """From a solver's coefficients to the blocks', maybe with the `level`. Collective."""
        coefficients = self._balance.collect(solution)
        if not (level and self.level.any()):
            return coefficients
        offsets = to_tensor(self.level, self.problem.compiled.device)
        return [torch.cat([own[:, :1] + offsets, own[:, 1:]], dim=1) for own in coefficients]


def galerkin_on(
    problem: HpProblem,
    space: HpSpace,
    tuning: Tuning | None,
    previous: HpFunction | None,
    check_cancelled: Callable[[], None],
) -> Galerkin:
    """`previous` is the solution on the space before, if there is one. Collective."""
    return Galerkin(
        problem=problem,
        space=space,
        data=dirichlet_data(problem.compiled, problem.vertices, space),
        blocks=blocks_of(problem, space),
        tuning=tuning,
        check_cancelled=check_cancelled,
        is_first=previous is None,
        level=np.zeros(problem.compiled.components) if previous is None else _level(previous),
    )


def _level(function: HpFunction) -> np.ndarray:
    """Each component's offset, if that exceeds its range, as with temperatures in kelvin.

    A Robin or reaction term would bring the offset's rounding into the loads of all functions.
    """
    firsts = [to_numpy(piece.coefficients[:, 0]) for piece in function.without_lifts().pieces]
    values = np.vstack([np.zeros((0, function.components)), *firsts])
    low, high = bounds(function.space.mesh.comm, values)
    middle = (low + high) / 2
    return np.where(np.abs(middle) > high - low, middle, 0)
