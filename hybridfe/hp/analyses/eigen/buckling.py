"""Linear buckling: the lowest positive λ of a(u, v) = λ m(u, v), for an m that has no sign.

K and M are the matrices of a and m. Only K is definite, so the search works in its inner product,
and finds the largest eigenvalues μ = 1 / λ of K⁻¹ M by Davidson's method.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import inf

import numpy as np
import torch
from torch import Tensor

from hybridfe.hp.adaptation.iterate import Eigenvalues, Iterate, Status
from hybridfe.hp.adaptation.tasks import Task
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.eigen.vibration import Eigensolver, accuracy_of, symmetric_equations
from hybridfe.hp.analyses.first_spaces import inherited_space, own_space
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.estimators.eigenvalues import as_the_lowest, mode_estimate
from hybridfe.hp.estimators.estimate import ROUNDING
from hybridfe.hp.estimators.rounding import lost_in_modes
from hybridfe.hp.linalg.eigen.davidson import Davidson
from hybridfe.hp.linalg.iterative import Tuning
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import to_numpy, to_tensor

# The least degree of the first space. A slender part on linear cells does not bend.
FIRST_DEGREE = 2
# The search starts anew from its best vectors once it has this many for each mode.
VECTORS_FOR_A_MODE = 12
# The most steps of a search. It takes 10 to 20, or more if the modes lie close together.
MOST_STEPS = 150
# A μ below this share of the largest |μ| stands for no buckling, once `TELLING_STEPS` are taken.
NEGLIGIBLE = 1e-7
TELLING_STEPS = 25
# The factor by which an iterative solver cuts its residual. Its low level is exact.
REDUCTION = 1e-6


@dataclass(frozen=True)
class Buckling(Eigensolver):
    """This analysis finds the lowest positive eigenvalues of a form m that has derivatives."""

    @property
    def gives_rich_modes(self) -> bool:
        return False

    def first_space(self, degree: int) -> HpSpace:
        """Return the user's mesh, subdivided as a solution in m is, but with a low degree."""
        own = own_space(self.problem, max(degree, FIRST_DEGREE))
        return inherited_space(self.problem, own, with_degrees=False)

    def solve(self, task: Task, previous: Iterate | None, watch: Watch[Iterate]) -> Iterate:
        """Find the eigenpairs on a task's space, and estimate the errors of all of them."""
        discrete = Discretization(self.problem, task.space)
        low = task.cost.low
        tuning = None if low is None else Tuning(low, task.patient, 0.0, exact=True, reusable=True)
        settings = SolverSettings(tuning, watch.check, previous is None, reusable=True)
        stiffness = symmetric_equations(discrete, self.stiffness)
        geometric = symmetric_equations(discrete, self.mass)
        search = _Search(discrete, discrete.operator(stiffness, settings), geometric)
        # One more mode shows whether a richer space would change the order.
        values, loads, is_settled = search.lowest(self.count + 1, accuracy_of(task))
        modes, rich = search.operator.solve_both(loads, REDUCTION)
        nothing = HpFunction(task.space, self.problem.compiled.components, ())
        solved = Solved(discrete, modes, nothing, stiffness, search.operator, 0.0)
        estimates = [
            mode_estimate(self.estimator, solved, geometric, rich, number, value)
            for number, value in enumerate(values)
        ]
        estimates, errors = as_the_lowest(solved, geometric, estimates, values, inf)
        wanted = values[: self.count]
        shares = np.column_stack([each.shares for each in estimates])
        rounding = ROUNDING * wanted + lost_in_modes(solved, rich, self.count)
        found = Eigenvalues(wanted, errors + rounding, shares, margin=0.0)
        iterate = self.iterate_of(solved, estimates, found, rounding)
        return iterate if is_settled else replace(iterate, status=Status.ITERATION_FAILED)


@dataclass(frozen=True)
class _Search:
    """A search whose vectors hold the coefficients of all blocks. Its methods are collective."""

    discrete: Discretization
    operator: Operator
    geometric: list[BlockEquations]

    def lowest(self, count: int, accuracy: float) -> tuple[np.ndarray, list[Tensor], bool]:
        """Return the eigenvalues, the loads λ M u of their modes, and whether they have settled."""
        comm = self.discrete.comm
        size = sum(each.load.numel() for each in self.geometric)
        noise = np.random.default_rng(comm.rank).normal(size=(size, count + 1))
        stiffened, weighed = (
            partial(self._images, own) for own in (self.operator.equations, self.geometric)
        )
        search = Davidson(comm, stiffened, weighed, self._solved, VECTORS_FOR_A_MODE)
        start = self._solved(weighed(self._solved(noise)))
        for step, ritz in enumerate(islice(search.steps(start, count, accuracy), MOST_STEPS)):
            wanted = ritz.reciprocals[:count]
            least = NEGLIGIBLE * np.abs(ritz.reciprocals).max(initial=0)
            positive = len(wanted) == count and wanted[-1] > least
            if not positive and step >= TELLING_STEPS:
                break
        if not positive:
            raise InputError(
                "the form m has too few positive eigenvalues, so these loads buckle nothing. For a "
                "compressive stress σ, m is −∫ σ : (∇uᵀ ∇v). Change its sign, or lower count"
            )
        is_settled = bool(ritz.residuals.max() <= accuracy**2)
        # Modes have m(u, u) = 1.
        return 1 / wanted, self._on_blocks(ritz.modes[2] / wanted**1.5), is_settled

    def _on_blocks(self, columns: np.ndarray) -> list[Tensor]:
        loads = [each.load for each in self.geometric]
        parts = np.split(columns, np.cumsum([each.numel() for each in loads]))
        return [
            to_tensor(part.reshape(*load.shape, columns.shape[1]), load.device)
            for part, load in zip(parts, loads, strict=False)
        ]

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        solved = self.operator.solve(self._on_blocks(loads), reduction=REDUCTION)
        return _columns(solved, loads.shape[1])

    def _images(self, equations: list[BlockEquations], vectors: np.ndarray) -> np.ndarray:
        """Return the matrix of some equations times some vectors."""
        parts = zip(self.discrete.blocks, equations, self._on_blocks(vectors), strict=True)
        images = [
            torch.stack([block.images(each.tangent, vector) for vector in own.unbind(3)], dim=3)
            for block, each, own in parts
        ]
        return _columns(images, vectors.shape[1])


def _columns(blocks: list[Tensor], count: int) -> np.ndarray:
    return np.vstack([np.zeros((0, count)), *(to_numpy(own.flatten(0, 2)) for own in blocks)])
