"""The matrix of a bilinear form on one space, factorized or preconditioned once for all loads.

Loads and solutions are lists with one tensor for each block, of the shape
(leaves, functions, components), with one more axis where there are several.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.distribution import Distribution
from hybridfe.hp.linalg.direct import DirectSolver, direct_solver
from hybridfe.hp.linalg.iterative import RESULT_AIM, RICH_AIM, Tuning, iterative_solver
from hybridfe.hp.linalg.system import Solver, same_matrices
from hybridfe.runtime.parallel import anywhere

# The default factor by which the iterative solver cuts its residual in `Operator.solve`.
REDUCTION = 1e-9


@dataclass(frozen=True)
class SolverSettings:
    """The settings say how an operator is inverted.

    Attributes:
        tuning: The tuning of the iterative solver. With None, the direct solver is used.
        check_cancelled: Is called before each phase, and may raise to end the work.
        may_be_singular: Whether to check that the matrix is regular, as on the first space.
        reusable: Whether the direct solver keeps its factors, as `Operator.solve` needs.
        earlier: The direct solver of another solve, which serves if its matrices are the same.
        is_rich: Whether `Operator.solution` is that in the rich space, by the direct solver.
    """

    tuning: Tuning | None = None
    check_cancelled: Callable[[], None] = lambda: None
    may_be_singular: bool = False
    reusable: bool = False
    earlier: DirectSolver | None = None
    is_rich: bool = False

    def for_many_loads(self, accurate: bool) -> "SolverSettings":
        """Return the settings with which either solver keeps what further loads need.

        Args:
            accurate: Whether the rich solutions are results, and not only a measure of the error.
        """
        tuning = self.tuning and self.tuning._replace(
            reusable=True, rich_aim=RESULT_AIM if accurate else RICH_AIM
        )
        return replace(self, tuning=tuning, reusable=True)

    @property
    def is_matrix_free(self) -> bool:
        return self.tuning is not None and not self.tuning.exact


class Operator:
    """An operator holds linear equations and the solver for them. Its methods are collective.

    Args:
        start: An earlier operator on the same space. An iteration goes on from its solution.
        is_alike: Whether the matrix of `start` is near enough for its preconditioner to serve.
    """

    def __init__(
        self,
        distribution: Distribution,
        equations: list[BlockEquations],
        settings: SolverSettings,
        start: "Operator | None" = None,
        is_alike: bool = False,
    ) -> None:
        self.distribution = distribution
        self.equations = equations
        self._settings = settings
        self._transposed: Operator | None = None
        check = settings.check_cancelled
        check()
        self.system = system = distribution.system(equations)
        self.solver: Solver
        if settings.tuning is not None:
            last = start.solver if start else None
            self.solver = iterative_solver(system, settings.tuning, check, last, is_alike)
        elif is_alike and start is not None and start.has_tangents_of(equations):
            assert isinstance(start.solver, DirectSolver)
            self.solver = start.solver.reloaded(system, check)
        elif settings.earlier is not None and same_matrices(settings.earlier.system, system):
            self.solver = settings.earlier.reloaded(system, check)
        else:
            self.solver = direct_solver(
                system, check, settings.reusable or system.scales is not None
            )
        if settings.may_be_singular:
            self.solver.require_conditioned()

    @property
    def is_direct(self) -> bool:
        return self._settings.tuning is None

    def has_tangents_of(self, equations: list[BlockEquations]) -> bool:
        """Tell whether some equations of several fields have the very tangents of this operator."""
        pairs = zip(self.equations, equations, strict=True)
        is_same = all(own.tangent is other.tangent for own, other in pairs)
        return self.system.scales is not None and not anywhere(self.system.shared.comm, not is_same)

    def solution(self, reduction: float) -> list[Tensor]:
        """Solve for the equations' own load and Dirichlet values, in the coarse space.

        An iteration stops once it has cut its error by `reduction`. A further call resumes it.
        """
        if self._settings.is_rich:
            return self.rich_solution()
        return self.distribution.collect_solution(self.solver.coarse(reduction))

    def rich_solution(self) -> list[Tensor]:
        """Solve the same equations in the rich space, which is the dearest part of a step.

        Call it once, after `solution`.
        """
        return self.distribution.collect_solution(self.solver.rich())

    def solve(
        self,
        loads: list[Tensor],
        adjoint: bool = False,
        reduction: float = REDUCTION,
        is_rich: bool = False,
    ) -> list[Tensor]:
        """Solve for any number of loads in the coarse space, with Dirichlet values of zero.

        The direct solver can do so only if its settings are `reusable`.

        Args:
            adjoint: Whether to solve with the transposed matrix.
            is_rich: Whether the direct solver is to solve in the rich space.
        """
        operator = self._transpose() if adjoint and not self.system.symmetric else self
        sent = self.distribution.send(loads)
        solver = operator.solver
        solved = solver.apply_rich(sent, []) if is_rich else solver.apply(sent, reduction)
        return self.distribution.collect(solved)

    def solve_rich(self, loads: list[Tensor], coarse: list[Tensor]) -> list[Tensor]:
        """Solve as `solve` does, but in the rich space, given the `coarse` solutions."""
        sent = (self.distribution.send(each) for each in (loads, coarse))
        return self.distribution.collect(self.solver.apply_rich(*sent))

    def solve_both(
        self, loads: list[Tensor], reduction: float, adjoint: bool = False
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Solve as `solve` does, in the coarse and then in the rich space."""
        operator = self._transpose() if adjoint and not self.system.symmetric else self
        sent = self.distribution.send(loads)
        coarse = operator.solver.apply(sent, reduction)
        rich = operator.solver.apply_rich(sent, coarse)
        self.solver.settled &= operator.solver.settled
        return self.distribution.collect(coarse), self.distribution.collect(rich)

    def _transpose(self) -> "Operator":
        if self._transposed is None and self.system.scales is not None:
            assert isinstance(self.solver, DirectSolver)
            self._transposed = copy.copy(self)
            self._transposed.solver = self.solver.transposed()
        if self._transposed is None:
            swapped = [
                replace(each, tangent=each.tangent.permute(0, 2, 1, 4, 3, 5))
                for each in self.equations
            ]
            settings = replace(self._settings, may_be_singular=False, earlier=None)
            self._transposed = Operator(self.distribution, swapped, settings)
        return self._transposed
