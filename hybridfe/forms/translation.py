"""The translation of a UFL expression into a `Kernel`, whose words `kernel.py` explains.

Complex constants and functions have been split into real ones before, so all terminals but numbers
are real. A complex number makes the values that follow from it complex.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
import ufl.classes as uc
from torch import Tensor
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from hybridfe.forms.bessel import bessel
from hybridfe.forms.evaluated import Evaluated
from hybridfe.forms.kernel import ARITHMETIC, UNKNOWN, Input, Instruction, Kernel, Linear, Node
from hybridfe.forms.laws import LawJets, LawValue
from hybridfe.forms.mixed.complex_numbers import with_smooth_moduli
from hybridfe.models.laws import derivatives
from hybridfe.runtime.errors import InputError

_OPERATIONS: dict[type, Callable[..., Any]] = {
    uc.Power: operator.pow,
    uc.Abs: torch.abs,
    uc.Sqrt: torch.sqrt,
    uc.Exp: torch.exp,
    uc.Ln: torch.log,
    uc.Cos: torch.cos,
    uc.Sin: torch.sin,
    uc.Tan: torch.tan,
    uc.Cosh: torch.cosh,
    uc.Sinh: torch.sinh,
    uc.Tanh: torch.tanh,
    uc.Acos: torch.acos,
    uc.Asin: torch.asin,
    uc.Atan: torch.atan,
    uc.Atan2: torch.atan2,
    uc.Erf: torch.erf,
    uc.MinValue: torch.fmin,  # as in C, a NaN gives way to the other operand
    uc.MaxValue: torch.fmax,
    uc.LT: torch.lt,
    uc.LE: torch.le,
    uc.GT: torch.gt,
    uc.GE: torch.ge,
    uc.EQ: torch.eq,
    uc.NE: torch.ne,
    uc.AndCondition: torch.logical_and,
    uc.OrCondition: torch.logical_or,
    uc.NotCondition: torch.logical_not,
}
# The nodes that leave the value of a real, continuous operand unchanged.
_TRANSPARENT = (uc.Restricted, uc.Variable, uc.Conj, uc.Real)
_PARTS = {uc.Conj: torch.conj_physical, uc.Real: torch.real, uc.Imag: torch.imag}
# The operations that make a complex operand real, and the others that take one.
_TO_REAL = (torch.abs, torch.real, torch.imag)
_OF_COMPLEX = (
    *ARITHMETIC,
    *(torch.where, torch.conj_physical, torch.sqrt, torch.exp, torch.log),
    *(torch.cos, torch.sin, torch.tan, torch.cosh, torch.sinh, torch.tanh),
    *(torch.acos, torch.asin, torch.atan),
)
# The sizes of a cell, beside its diameter, that Nitsche's penalty may hold.
PENALTY_SIZES = (
    *(uc.Circumradius, uc.MinCellEdgeLength, uc.MaxCellEdgeLength, uc.CellVolume),
    *(uc.MinFacetEdgeLength, uc.MaxFacetEdgeLength, uc.FacetArea),
)
_TERMINALS = (uc.Coefficient, uc.Constant, uc.SpatialCoordinate, uc.FacetNormal, uc.CellDiameter)


@dataclass(eq=False)
class _LawCall:
    """The operation that gives a law's jets, up to the highest `order` that the kernel reads."""

    order: int = 0

    def __call__(self, jets: LawJets, *inputs: Tensor) -> Tensor:
        return jets(torch.stack(torch.broadcast_tensors(*inputs), dim=-1), self.order)


@cache
def _entry(index: int) -> Callable[[Tensor], Tensor]:
    """Return the operation that takes one derivative from a law's jets."""
    return lambda jets: jets[..., index]


def compile_kernel(expression: Any, dim: int, unknown: Any = None) -> Kernel:
    """Compile a UFL expression, in which the terminal `unknown` is read as `UNKNOWN`.

    Derivatives along the axes from `dim` on are zero.
    """
    compiler = _Compiler(dim, unknown)
    lowered = apply_algebra_lowering(expression)
    # UFL takes milliseconds even where nothing is left to do, as in most forms.
    if any(map(_needs_rules, unique_pre_traversal(lowered))):
        lowered = apply_derivatives(with_smooth_moduli(lowered))
    outputs = [compiler.visit(lowered, index, {}) for index in np.ndindex(expression.ufl_shape)]
    switches = list(dict.fromkeys(compiler.switches))
    is_complex = any(compiler.is_complex(node) for each in outputs for node in each.values())
    if is_complex:
        outputs = [compiler.part(kind, each) for each in outputs for kind in (uc.Real, uc.Imag)]
    return Kernel(expression.ufl_shape, compiler.code, outputs, switches, is_complex)


def unsupported(terminal: Any) -> InputError:
    """Return the error for a terminal that cannot be evaluated where it stands."""
    return InputError(
        f"{type(terminal).__name__} is not supported here. If it scales a stabilization term, drop "
        "that term, which is not needed. If it scales a penalty, use hf.Dirichlet or Nitsche's "
        "method. Otherwise use CellDiameter, or interpolate it into a DG space"
    )


def _needs_rules(node: Any) -> bool:
    """Tell whether a node is a derivative that UFL must expand: any but a function's gradient."""
    plain = isinstance(node, uc.Grad) and isinstance(node.ufl_operands[0], uc.FormArgument)
    return isinstance(node, uc.Derivative) and not plain


class _Compiler:
    """A walk over an expression, component by component, that emits each instruction once."""

    def __init__(self, dim: int, unknown: Any) -> None:
        self.code: list[Instruction] = []
        self.switches: list[Node] = []
        self._dim = dim
        self._unknown = unknown
        self._known: dict[Any, int] = {}
        self._visited: dict[Any, Linear] = {}
        self._of_unknown: set[Node] = set()
        self._complex: set[int] = set()
        self._law_calls: dict[Any, _LawCall] = {}

    def _emit(self, step: Any, *operands: Node) -> int:
        """Return the node of an instruction, and add the instruction if it is new."""
        name = (id(step.terminal), *step[1:]) if isinstance(step, Input) else step
        key = (name, *((isinstance(node, float), node) for node in operands))
        if key not in self._known:
            self._known[key] = len(self.code)
            inherits = any(isinstance(n, int) and n in self._of_unknown for n in operands)
            if inherits or (isinstance(step, Input) and step.terminal is UNKNOWN):
                self._of_unknown.add(len(self.code))
            if step is torch.complex or (
                step not in _TO_REAL and any(map(self.is_complex, operands))
            ):
                if step not in (torch.complex, *_OF_COMPLEX):
                    raise InputError(
                        "a comparison, a law, erf, atan2 and Bessel's functions take no complex "
                        "argument: give them a ufl.real, a ufl.imag or an abs, if that is meant"
                    )
                self._complex.add(len(self.code))
            self.code.append((step, operands))
        return self._known[key]

    def is_complex(self, node: Node) -> bool:
        return isinstance(node, int) and node in self._complex

    def part(self, kind: type, value: Linear) -> Linear:
        """Return the `Conj`, the `Real` or the `Imag` of a value."""
        of_real = {} if kind is uc.Imag else value
        return of_real | {
            slots: self._emit(_PARTS[kind], node)
            for slots, node in value.items()
            if self.is_complex(node)
        }

    def _note_switch(self, node: Node) -> None:
        """Record a condition as a switch, unless it depends on the unknown."""
        if node not in self._of_unknown:
            self.switches.append(node)

    def _arithmetic(self, step: Callable[..., Any], a: Node, b: Node) -> Node:
        """Return the node of an operation. Numbers are folded, and neutral operands left out."""
        if isinstance(a, float) and isinstance(b, float):
            with np.errstate(all="ignore"):
                return float(step(np.float64(a), b))
        if step is operator.mul and isinstance(a, float):
            a, b = b, a
        neutral = 0.0 if step is operator.add else 1.0
        return a if isinstance(b, float) and b == neutral else self._emit(step, a, b)

    def _add(self, a: Linear, b: Linear) -> Linear:
        shared = {s: self._arithmetic(operator.add, a[s], b[s]) for s in a if s in b}
        return a | b | shared

    def _multiply(self, a: Linear, b: Linear) -> Linear:
        products = (
            {tuple(sorted(s + t)): self._arithmetic(operator.mul, a[s], b[t])} for s in a for t in b
        )
        return reduce(self._add, products, {})

    @staticmethod
    def _plain(value: Linear) -> Node:
        """Return the node of a value that must hold no test or trial function."""
        if any(value.keys()):
            raise InputError(
                "the form is not linear in its test or trial function: write a nonlinear "
                "problem as a residual of a fem.Function, and use hf.NonlinearProblem"
            )
        return value.get((), 0.0)

    def visit(self, node: Any, component: tuple[int, ...], bound: dict[int, int]) -> Linear:
        """Compile one component of a node once, with the values `bound` to its free indices."""
        key = (id(node), component, *(bound[index] for index in node.ufl_free_indices))
        if key not in self._visited:
            self._visited[key] = self._compile(node, component, bound)
        return self._visited[key]

    def _compile(self, node: Any, component: tuple[int, ...], bound: dict[int, int]) -> Linear:
        operands = node.ufl_operands

        def operand(i: int, component: tuple[int, ...] = ()) -> Linear:
            return self.visit(operands[i], component, bound)

        match node:
            case uc.Zero():
                return {}
            case uc.ComplexValue():
                return {(): self._emit(torch.complex, node.value().real, node.value().imag)}
            case uc.Conj() | uc.Real() | uc.Imag():
                return self.part(type(node), operand(0, component))
            case uc.Restricted() | uc.Variable():
                return operand(0, component)
            case uc.RealValue():
                return {(): float(node)}
            case uc.Identity():
                return {(): 1.0} if component[0] == component[1] else {}
            case uc.Sum():
                return self._add(operand(0, component), operand(1, component))
            case uc.Product():
                return self._multiply(operand(0), operand(1))
            case uc.Division():
                divisor = self._plain(operand(1))
                quotient = operand(0).items()
                return {s: self._arithmetic(operator.truediv, n, divisor) for s, n in quotient}
            case uc.Indexed():
                fixed = uc.FixedIndex
                indices = (
                    int(i) if isinstance(i, fixed) else bound[i.count()] for i in operands[1]
                )
                return operand(0, tuple(indices))
            case uc.ComponentTensor():
                named = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
                return self.visit(operands[0], (), bound | named)
            case uc.IndexSum():
                index = node.index().count()
                values = range(node.dimension())
                terms = (self.visit(operands[0], component, bound | {index: i}) for i in values)
                return reduce(self._add, terms, {})
            case uc.ListTensor():
                return operand(component[0], component[1:])
            case uc.Conditional():
                condition = self._condition(operands[0], bound)
                self._note_switch(condition)
                yes = operand(1, component)
                no = operand(2, component)
                return {
                    s: self._emit(torch.where, condition, yes.get(s, 0.0), no.get(s, 0.0))
                    for s in yes | no
                }
            case uc.Grad() | uc.Terminal():
                return self._terminal(node, component)
            case LawValue():
                inputs = [self._plain(operand(0, (k,))) for k in range(node.law.inputs)]
                return {(): self._law(node, inputs)}
            case uc.BesselFunction():
                order = self._plain(operand(0))
                argument = self._plain(operand(1))
                return {(): self._emit(bessel(type(node)), order, argument)}
        if type(node) not in _OPERATIONS:
            raise InputError(
                f"the UFL operator {type(node).__name__} is not supported: interpolate data that "
                "need it into a fem.Function"
            )
        arguments = [self._plain(operand(i, component)) for i in range(len(operands))]
        if isinstance(node, uc.Power):
            return {(): self._arithmetic(operator.pow, *arguments)}
        if isinstance(node, uc.MinValue | uc.MaxValue):
            self._note_switch(self._emit(torch.lt, *arguments))
        if isinstance(node, uc.Abs) and not self.is_complex(arguments[0]):
            self._note_switch(self._emit(torch.lt, arguments[0], 0.0))
        return {(): self._emit(_OPERATIONS[type(node)], *arguments)}

    def _law(self, value: LawValue, inputs: list[Node]) -> Node:
        """Return the node of a law's derivative. All those at the same inputs share one call."""
        law = self._emit(Input(value.law, 0, ()))
        call = self._law_calls.setdefault((law, *map(repr, inputs)), _LawCall())
        call.order = max(call.order, len(value.axes))
        index = derivatives(call.order, len(inputs)).index(value.axes)
        return self._emit(_entry(index), self._emit(call, law, *inputs))

    def _condition(self, node: Any, bound: dict[int, int]) -> Node:
        operands = (
            self._condition(o, bound)
            if isinstance(o, uc.Condition)
            else self._plain(self.visit(o, (), bound))
            for o in node.ufl_operands
        )
        return self._emit(_OPERATIONS[type(node)], *operands)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> Linear:
        """Compile a terminal or its derivative. In `component`, the axes follow its own indices."""
        while isinstance(node, (uc.Grad, *_TRANSPARENT)):
            node = node.ufl_operands[0]
        rank = len(node.ufl_shape)
        axes = component[rank:]
        strides = [math.prod(node.ufl_shape[i + 1 :]) for i in range(rank)]
        flat = sum(c * stride for c, stride in zip(component, strides, strict=False))
        if any(axis >= self._dim for axis in axes):
            return {}
        if self._unknown is not None and node == self._unknown:
            return {(): self._emit(Input(UNKNOWN, flat, axes))}
        if isinstance(node, uc.Argument):
            return {((node.number(), flat, axes),): 1.0}
        name = type(node).__name__
        if not isinstance(node, (*_TERMINALS, *PENALTY_SIZES)):
            raise unsupported(node)
        highest_order = 1 if isinstance(node, uc.Coefficient) else 0
        if len(axes) > highest_order:
            name = "a solution or a field" if isinstance(node, Evaluated) else name
            raise InputError(
                f"a derivative of order {len(axes)} of {name} is not supported: integrate by "
                "parts, or interpolate the lower derivative into a space of its own"
            )
        return {(): self._emit(Input(node, flat, axes))}
