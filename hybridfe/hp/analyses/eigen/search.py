"""The search for the eigenpairs of the coarse space, and for a shift that suits them.

SLEPc finds the largest eigenvalues 1 / (λ − σ) of (K − σ M)⁻¹ M, with the coarse space's factors.
K and M are the matrices of a and m. The shift σ lies a margin below the spectrum, as `shifts.py`
explains. With `near`, the search uses a second shift beside that value.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.hp.adaptation.iterate import Eigenvalues
from hybridfe.hp.analyses.eigen.shifts import Gauge
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.linalg.direct import DirectSolver
from hybridfe.hp.linalg.eigen.inverses import Factorized, Iterated
from hybridfe.hp.linalg.eigen.lanczos import Pencil
from hybridfe.hp.linalg.iterative import IterativeSolver
from hybridfe.runtime.errors import InputError, SingularError

# A search is repeated if the margin between σ and the eigenvalues proves too wide by this factor.
WIDEST_MARGIN = 30.0
# While K − σ M is indefinite, the margin grows by `SHIFT_GROWTH`, for `MOST_SHIFTS` tries at most.
SHIFT_GROWTH = 4.0
MOST_SHIFTS = 40
# `near` may be an eigenvalue itself, so its shift lies beside it by this relative distance.
NEAR_OFFSET = 1e-6


class Found(NamedTuple):
    """The eigenpairs that a search has found, with the operators that it used.

    Attributes:
        operator: K − σ M, for the `shift` σ.
        definite: The inverses of that operator in the coarse and in the rich space.
        values: The eigenvalues less σ. Without `near`, there is one more than is wanted.
    """

    operator: Operator
    definite: Factorized | Iterated
    pencil: Pencil
    shift: float
    margin: float
    values: np.ndarray
    modes: list[Tensor]


@dataclass(frozen=True)
class Search:
    """A search for eigenpairs with a relative residual of `accuracy`. Methods are collective."""

    discrete: Discretization
    settings: SolverSettings
    stiffness: list[BlockEquations]
    mass: list[BlockEquations]
    gauge: Gauge
    accuracy: float

    def run(self, count: int, near: float | None, before: Eigenvalues | None) -> Found:
        """Find the eigenpairs, and search again while the shift's margin does not suit them."""
        gauge = self.gauge
        of_values = [replace(each, tangent=each.tangent[:, :1, :1]) for each in self.mass]
        masses = self.discrete.distribution(matrix_free=False).system(of_values)
        margin = gauge.first
        lowest = gauge.origin
        if before is not None:
            margin = gauge.margin_for(before.values, before.margin)
            lowest = before.values.min()
        while True:
            operator, definite, shift = self._definite(min(lowest, gauge.origin), margin)
            pencil = Pencil(operator.system, masses, self.settings.check_cancelled)
            if near is None:
                values, modes = pencil.refined(
                    pencil.nearest(definite.coarse, count, self.accuracy)
                )
            else:
                target = near + NEAR_OFFSET * max(abs(near - gauge.origin), margin)
                values, modes = self._near(pencil, count, target, near - shift)
            fitting = gauge.margin_for(values[:count] + shift, margin)
            # The first margin suits a solid that is held. It is too narrow if a mode is rigid.
            has_rigid = margin == gauge.first and values.min() < 2 * margin
            is_narrow = has_rigid and WIDEST_MARGIN * margin < fitting
            if margin <= WIDEST_MARGIN * fitting and not is_narrow:
                return Found(operator, definite, pencil, shift, margin, values, modes)
            margin = fitting
            lowest = values.min() + shift
            del operator, definite  # frees their factors

    def _near(
        self, pencil: Pencil, count: int, target: float, shifted: float
    ) -> tuple[np.ndarray, list[Tensor]]:
        """Return the pairs nearest to a value, which is `shifted` by σ and beside `target`."""
        inverse = _inverses(self._shifted(target)).coarse
        # The shift lies beside `near`, so one more pair may be among the nearest.
        vectors = pencil.nearest(inverse, count + 1, self.accuracy)
        values, modes = pencil.refined(vectors[:, :-1])
        chosen = np.sort(np.argsort(np.abs(values - shifted))[:count])
        return values[chosen], [own[..., chosen.tolist()] for own in modes]

    def _shifted(self, shift: float) -> Operator:
        """Return the operator K − σ M, for the `shift` σ."""
        pairs = zip(self.stiffness, self.mass, strict=True)
        equations = [replace(k, tangent=k.tangent - shift * m.tangent) for k, m in pairs]
        return self.discrete.operator(equations, self.settings)

    def _definite(
        self, lowest: float, margin: float
    ) -> tuple[Operator, Factorized | Iterated, float]:
        """Return K − σ M, its inverses, and a σ that makes it definite, a margin below `lowest`."""
        for growth in SHIFT_GROWTH ** np.arange(MOST_SHIFTS):
            shift = float(lowest - growth * margin)
            try:
                operator = self._shifted(shift)
                inverses = _inverses(operator)
                if inverses.coarse.is_definite():
                    return operator, inverses, shift
            except SingularError:
                pass
        raise InputError(
            "no a + c m is positive definite: is a elliptic, and has each free part some mass?"
        )


def _inverses(operator: Operator) -> Factorized | Iterated:
    """Return an operator's inverses in the coarse and in the rich space."""
    if isinstance(operator.solver, DirectSolver):
        return Factorized(operator.solver)
    assert isinstance(operator.solver, IterativeSolver)
    return Iterated(operator.solver)
