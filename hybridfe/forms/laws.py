"""Laws in UFL: the node that stands for a law's value at some expressions, and its derivatives.

UFL differentiates a math function f(a) of unknown kind as da * f.derivative(). Here the operand a
is the vector of the law's inputs, and that product is the chain rule. So no new type has to be
registered with UFL, whose tables of types are frozen once a form has been compiled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
import ufl.classes as uc
from torch import Tensor

from hybridfe.models.laws import Axes, LawModel, derivatives
from hybridfe.optimizers.uncertainty import Uncertainty
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import tiles
from hybridfe.runtime.parallel import HOST, to_numpy, to_tensor

# A function from a law's inputs (..., inputs) and an order to its jets (..., derivatives).
type LawJets = Callable[[Tensor, int], Tensor]


class Evidence(NamedTuple):
    """What a fit has learnt about a law, beside its weights.

    Attributes:
        read: The derivatives of the law that the forms and the observed goals hold.
        states: Inputs that the experiments reach, and at which they determine all of those.
    """

    uncertainty: Uncertainty
    read: list[Axes]
    states: np.ndarray

    @property
    def determined(self) -> np.ndarray:
        """The least and the largest of each input among the states, (inputs, 2); NaN for none."""
        states = self.states if len(self.states) else np.full((1, self.states.shape[1]), np.nan)
        return np.column_stack([states.min(axis=0), states.max(axis=0)])


@dataclass(frozen=True, eq=False)
class LawFunction:
    """A model with given weights, which a kernel evaluates at its points."""

    model: LawModel
    weights: Tensor
    evidence: Evidence | None = None

    @property
    def inputs(self) -> int:
        return len(self.model.ranges)

    def jets(self, x: Tensor, order: int) -> Tensor:
        return self.model.jets(self.weights.to(x.device), x, order)

    def values(self, x: np.ndarray, axes: Axes) -> np.ndarray:
        """Return a derivative at the inputs (points, inputs)."""
        jets = self.jets(to_tensor(x, HOST), len(axes))
        return to_numpy(jets[:, derivatives(len(axes), self.inputs).index(axes)])

    def standard_errors(self, x: np.ndarray, axes: Axes) -> np.ndarray:
        """Return the standard errors of the `values` of a fitted law."""
        assert self.evidence is not None
        errors = np.empty(len(x))
        for run in tiles(len(x), len(self.weights)):
            tangents = self.model.tangents(self.weights.to(HOST), to_tensor(x[run], HOST), axes)
            errors[run] = self.evidence.uncertainty.standard_errors(to_numpy(tangents))
        return errors

    def of(self, arguments: Sequence[Any], axes: Axes) -> "LawValue":
        """Return a derivative at UFL expressions, each of whose components is one input."""
        expressions = [ufl.as_ufl(each) for each in arguments]
        entries = [e[i] if i else e for e in expressions for i in np.ndindex(e.ufl_shape)]
        if len(entries) != self.inputs:
            raise InputError(
                f"the law has ranges for {self.inputs} input(s), but gets {len(entries)}: each "
                "component of a vector or a tensor is an input"
            )
        return LawValue(self, axes, ufl.as_vector(entries))


class BaseLaw:
    """The part of the user's `Law` that a problem needs: its `function`."""

    function: LawFunction


class LawValue(uc.MathFunction):
    """The derivative of a `law` by the inputs `axes`, at a vector of expressions."""

    __slots__ = ("axes", "law")

    def __init__(self, law: LawFunction, axes: Axes, inputs: Any) -> None:
        uc.Operator.__init__(self, (inputs,))
        self.law = law
        self.axes = axes

    def _ufl_expr_reconstruct_(self, inputs: Any) -> "LawValue":
        return LawValue(self.law, self.axes, inputs)

    def _ufl_compute_hash_(self) -> int:
        """Return a hash that tells laws and derivatives apart, as their common type does not."""
        return hash((id(self.law), self.axes, *self.ufl_operands))

    def __str__(self) -> str:
        return f"law{list(self.axes) or ''}({self.ufl_operands[0]})"

    __repr__ = __str__

    def derivative(self) -> "_Gradient":
        return _Gradient(self)


@dataclass(frozen=True)
class _Gradient:
    """The gradient of a law's `value`, which UFL multiplies by the derivatives of the inputs."""

    value: LawValue

    def __rmul__(self, changes: Any) -> Any:
        value = self.value
        terms = []
        for k in range(value.law.inputs):
            slope = LawValue(value.law, tuple(sorted((*value.axes, k))), *value.ufl_operands)
            terms.append(slope * (changes[k, ...] if len(changes.ufl_shape) > 1 else changes[k]))
        return sum(terms[1:], terms[0])
