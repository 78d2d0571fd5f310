"""The response of an eigenvalue problem.

A simple eigenvalue has the gradient ∂a(u, u) − λ ∂m(u, u), for its mode u of mass 1. That needs no
adjoint. At a multiple one, only the sum of the values has a gradient.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.problem import EigenProblem
from hybridfe.hp.adaptation.iterate import Eigenvalues, Iterate
from hybridfe.hp.adaptation.tasks import Budget
from hybridfe.hp.adaptation.watch import Watch
from hybridfe.hp.analyses.eigen.vibration import Eigensolver, eigensolver
from hybridfe.hp.analyses.goals import for_products
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.estimators.hierarchical import EnergyEstimator
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Options
from hybridfe.runtime.parallel import together
from hybridfe.studies.inputs import Inputs, Tape
from hybridfe.studies.study import Evaluated, Study

# The modes are found to this accuracy, whatever the space's, so that the values are smooth.
MODE_ACCURACY = 1e-10
# The gradients' errors are measured on a space with this many more degrees.
RIVAL_DEGREES = 2
# Values that differ by less than this share, and their errors, count as one multiple value.
SAME_VALUE = 1e-9


@dataclass(frozen=True)
class _Resumed(Eigensolver):
    """An eigensolver that starts from a kept space, and whose modes are exact in their space."""

    kept: HpSpace | None = None

    @property
    def gives_rich_modes(self) -> bool:
        return False

    def first_space(self, degree: int) -> HpSpace:
        return super().first_space(degree) if self.kept is None else self.kept


@dataclass(frozen=True)
class _Eigenpairs:
    """The eigenvalues of an iterate, with their gradients."""

    analysis: Eigensolver
    iterate: Iterate
    inputs: Inputs

    @property
    def _found(self) -> Eigenvalues:
        assert self.iterate.eigenvalues is not None
        return self.iterate.eigenvalues

    @property
    def _is_wanted(self) -> np.ndarray:
        """The mask that leaves out the spare value, which shows whether the last one is simple."""
        values, near = self._found.values, self.analysis.near
        spare = len(values) - 1 if near is None else np.abs(values - near).argmax()
        return np.asarray(np.arange(len(values)) != spare)

    @property
    def values(self) -> np.ndarray:
        return self._found.values[self._is_wanted]

    @property
    def errors(self) -> np.ndarray:
        return self._found.errors[self._is_wanted]

    def gradients(self, cotangent: np.ndarray) -> list[np.ndarray]:
        values, errors = self._found[:2]
        cotangent = np.insert(cotangent, self._is_wanted.argmin(), 0)
        is_multiple = np.diff(values) <= errors[1:] + errors[:-1] + SAME_VALUE * np.abs(values[1:])
        is_split = is_multiple & ~np.isclose(cotangent[1:], cotangent[:-1], atol=0)
        if is_split.any():
            raise InputError(
                f"several eigenvalues are {values[is_split.argmax()]:.6g} within their errors, so "
                "only their sum has a gradient. The count must take in all of them"
            )
        compiled = self.analysis.problem.compiled
        discrete = Discretization(self.analysis.problem, self.iterate.space)
        tape = Tape(self.inputs, compiled.device)
        total = torch.zeros((), dtype=torch.float64, device=compiled.device)
        terms = (self.analysis.stiffness, cotangent), (self.analysis.mass, -cotangent * values)
        with torch.enable_grad(), together(compiled.comm):
            for block in discrete.blocks:
                sample = (
                    block.sample
                    if block.on_facets
                    else discrete.space.geometry.sample(block.leaves, block.element.points)
                )
                jets = self.iterate.function.local_jets(sample.leaves, sample.local)
                modes = sample.to_physical(jets).unflatten(2, (len(values), -1))
                weights = block.element.weights * sample.measure
                reader = Reader(sample.batch, None, tape.constants)
                for form, factors in terms:
                    tangent = co.tangent_of(form.jacobian, reader)
                    total = total + _energies(tangent, modes, weights) @ total.new_tensor(factors)
            gradients = tape.gradients(total)
        return self.inputs.summed(gradients)


def _energies(tangent: co.Tangent, modes: Tensor, weights: Tensor) -> Tensor:
    """Return a form's value for the `modes`, (leaves, streams, modes, components, points)."""
    total = modes.new_zeros(modes.shape[2])
    for (test, i, trial, j), values in tangent.items():
        products = modes[:, test, :, i] * modes[:, trial, :, j]
        total = total + ((values * weights)[:, None] * products).sum(dim=(0, 2))
    return total


class EigenStudy(Study):
    """The study of an `EigenProblem`, whose one output is "values"."""

    def __init__(self, compiled: CompiledProblem, inputs: Inputs, options: Options) -> None:
        super().__init__(options)
        assert isinstance(compiled.problem, EigenProblem)
        if compiled.problem.buckles:
            raise InputError("a Response has no gradient of a buckling load")
        self._compiled = compiled
        self._count = compiled.problem.count
        self._inputs = inputs
        self._analysis: _Resumed | None = None

    def fresh(self) -> "EigenStudy":
        return EigenStudy(self._compiled, self._inputs, self.options)

    @property
    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        return {"values": (self._count,)}

    def adapted(self) -> tuple[_Eigenpairs, np.ndarray]:
        compiled = compile_problem(self._compiled.problem, self._compiled.device)
        fresh = eigensolver(_Resumed, compiled, EnergyEstimator(), self.options.tol)
        analysis = for_products(
            replace(
                fresh, count=self._count + 1, kept=self._analysis.kept if self._analysis else None
            )
        )
        assert isinstance(analysis, _Resumed)
        self._analysis = replace(analysis, kept=self._run(analysis).space)
        found = self.frozen()
        return found, found.errors

    def frozen(self) -> _Eigenpairs:
        return self._solved(0)

    def rivals(self, found: Evaluated) -> Iterator[_Eigenpairs]:
        return map(self._solved, (RIVAL_DEGREES, 1))

    def _solved(self, further: int) -> _Eigenpairs:
        """Solve on the kept space, with some `further` degrees."""
        kept = self._analysis
        assert kept is not None and kept.kept is not None
        # New forms have tabulated nothing for the inputs of the call before.
        problem = replace(kept.problem, form=replace(kept.problem.form))
        analysis = replace(
            kept, problem=problem, stiffness=replace(kept.stiffness), mass=replace(kept.mass)
        )
        space = replace(kept.kept, degrees=kept.kept.degrees + further) if further else kept.kept
        task = Budget(problem, analysis.pricing, np.inf, self.options.max_memory).task(
            space, MODE_ACCURACY
        )
        return _Eigenpairs(analysis, analysis.solve(task, None, Watch(bool)), self._inputs)
