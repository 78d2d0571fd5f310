"""Complex numbers in UFL on the real PETSc: finding them, and rewriting what UFL gets wrong."""

from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from hybridfe.runtime.errors import InputError


def is_complex_terminal(terminal: Any) -> bool:
    """Tell whether a terminal is a complex number, constant or function."""
    if isinstance(terminal, fem.Constant):
        return np.iscomplexobj(terminal.value)
    if isinstance(terminal, fem.Function):
        return np.iscomplexobj(terminal.x.array)
    return isinstance(terminal, uc.ComplexValue)


def is_complex(expression: Any) -> bool:
    """Tell whether an expression may be complex. A modulus, a real or an imaginary part is not."""
    if not any(map(is_complex_terminal, traverse_unique_terminals(expression))):
        return False

    def rule(node: Any, *operands: bool) -> bool:
        is_real = isinstance(node, uc.Abs | uc.Real | uc.Imag)
        return not is_real and (any(operands) or is_complex_terminal(node))

    return bool(map_expr_dag(rule, expression, compress=False))


def _rebuilt(node: Any, operands: tuple[Any, ...]) -> Any:
    is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if is_same else node._ufl_expr_reconstruct_(*operands)


def without_conjugates(expression: Any) -> Any:
    """Return an expression less its conjugations, real parts and imaginary parts."""

    def rule(node: Any, *operands: Any) -> Any:
        is_dropped = isinstance(node, uc.Conj | uc.Real | uc.Imag)
        return operands[0] if is_dropped else _rebuilt(node, operands)

    return map_expr_dag(rule, expression)


def with_smooth_moduli(form: ufl.Form) -> ufl.Form:
    """Return a form with |z| as √(z z̄), since UFL differentiates |z| as if z were real."""
    squares = {}

    def rule(node: Any, *operands: Any) -> Any:
        if isinstance(node, uc.Abs) and not node.ufl_shape and is_complex(operands[0]):
            square = ufl.real(operands[0] * ufl.conj(operands[0]))
            squares[ufl.sqrt(square)] = square
            return ufl.sqrt(square)
        is_power = isinstance(node, uc.Power) and isinstance(operands[1], uc.RealValue)
        if is_power and operands[0] in squares:  # the root has no slope at zero, but |z|² has
            return squares[operands[0]] ** (float(operands[1]) / 2)
        return _rebuilt(node, operands)

    return map_integrands(lambda integrand: map_expr_dag(rule, integrand), form)


def require_unconjugated_trial(form: ufl.Form) -> None:
    """Refuse a bilinear form that conjugates its trial function, as DOLFINx does."""

    def rule(node: Any, *operands: frozenset[bool]) -> frozenset[bool]:
        """Return the ways in which a node holds the trial function: True for its conjugate."""
        if isinstance(node, uc.Argument):
            return frozenset([False] * node.number())
        ways: frozenset[bool] = frozenset().union(*operands)
        return frozenset(not way for way in ways) if isinstance(node, uc.Conj) else ways

    for integral in form.integrals():
        integrand = apply_derivatives(apply_algebra_lowering(integral.integrand()))
        if len(extract_arguments(integrand)) > 1 and True in map_expr_dag(rule, integrand, False):
            raise InputError(
                "a complex form conjugates its trial function: inner(a, b) conjugates b, so write "
                "inner(u, v) with the test function last"
            )
