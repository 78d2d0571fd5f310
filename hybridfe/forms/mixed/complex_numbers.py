"""Complex numbers in UFL on the real PETSc: finding them, and rewriting what UFL gets wrong."""

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from hybridfe.runtime.errors import InputError

# This is added under the root of a modulus, whose slope at zero is then 0 and not 0 / 0. The cube
# of its root, which a second derivative holds, does not underflow.
LEAST_SQUARE = 1e-200


def is_complex_terminal(terminal: Any) -> bool:
    """Tell whether a terminal is a complex number, constant or function."""
    if isinstance(terminal, fem.Constant):
        return np.iscomplexobj(terminal.value)
    if isinstance(terminal, fem.Function):
        return np.iscomplexobj(terminal.x.array)
    return isinstance(terminal, uc.ComplexValue)


def is_complex(expression: Any, also_complex: Collection[Any] = ()) -> bool:
    """Tell whether an expression may be complex. A modulus, a real or an imaginary part is not."""
    terminals = traverse_unique_terminals(expression)
    sources = {*also_complex, *filter(is_complex_terminal, terminals)}
    if not sources:
        return False

    def rule(node: Any, *operands: bool) -> bool:
        is_real = isinstance(node, uc.Abs | uc.Real | uc.Imag)
        return not is_real and (any(operands) or node in sources)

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


def with_smooth_moduli(given: Any, also_complex: Collection[Any] = ()) -> Any:
    """Return a form or an expression with each complex |z| as √(z z̄), ready to be differentiated.

    UFL differentiates |z| as if z were real.

    Args:
        also_complex: Terminals that count as complex, whatever their type.
    """

    def rule(node: Any, *operands: Any) -> Any:
        is_modulus = isinstance(node, uc.Abs) and is_complex(operands[0], also_complex)
        return _root_of_square(operands[0]) if is_modulus else _rebuilt(node, operands)

    if not has_type(given, uc.Abs):
        return given
    return map_integrands(lambda integrand: map_expr_dag(rule, integrand), given)


def _root_of_square(z: Any) -> Any:
    """Return √(z z̄) entry by entry, since UFL's root takes neither a shape nor free indices."""
    if z.ufl_shape:
        return ufl.as_tensor([_root_of_square(z[i, ...]) for i in range(z.ufl_shape[0])])
    if z.ufl_free_indices:
        indices = tuple(map(uc.Index, z.ufl_free_indices))
        return _root_of_square(ufl.as_tensor(z, indices))[indices]
    return ufl.sqrt(ufl.real(z * ufl.conj(z)) + LEAST_SQUARE)


def require_unconjugated_trial(form: ufl.Form) -> None:
    """Refuse a bilinear form that conjugates its trial function, as DOLFINx does."""

    def rule(node: Any, *operands: frozenset[bool]) -> frozenset[bool]:
        """Return the ways in which a node holds the trial function: True for its conjugate."""
        if isinstance(node, uc.Argument):
            return frozenset({False} if node.number() == 1 else ())
        ways: frozenset[bool] = frozenset().union(*operands)
        return frozenset(not way for way in ways) if isinstance(node, uc.Conj) else ways

    for integral in form.integrals():
        integrand = apply_derivatives(apply_algebra_lowering(integral.integrand()))
        if len(extract_arguments(integrand)) > 1 and True in map_expr_dag(rule, integrand, False):
            raise InputError(
                "a complex form conjugates its trial function: inner(a, b) conjugates b, so write "
                "inner(u, v) with the test function last"
            )
