"""Goals as functionals of a solution, compiled for its problem but for no particular method.

A *jet* stacks a function's values and gradients, in the shape (cells, 1 + dim, points, components).
A functional that `is_complex` has one more axis in its shape, for its real and imaginary part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from numbers import Complex
from typing import Any

import numpy as np
import ufl
from torch import Tensor
from torch.nn.functional import pad

from hybridfe.fe.boundary import sides_of
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.space import Space
from hybridfe.forms import goals
from hybridfe.forms.evaluate import Constants, Reader, compile_expression, values_of
from hybridfe.forms.integrals import Integral, integrals_of
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import Located, as_points, locate
from hybridfe.results.function import Integrand, Part
from hybridfe.results.goals import GoalValue, infinite_value
from hybridfe.results.intensity import WEIGHT_ERROR, crack_at
from hybridfe.results.reactions import InfiniteReaction, reaction_parts
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, to_tensor
from hybridfe.singular.survey import Survey


@dataclass(frozen=True)
class Sum:
    """A functional of some `shape` that is some integrals plus a constant.

    Attributes:
        terms: Gives both for a solution, from the function that evaluates its jets. Collective.
        may_be_infinite: Whether the integrands are the user's, and must be examined for that.
        tip: The point at which the integrands are singular, if there is one.
        rounding: The relative error that the integrands themselves leave in the sum.
    """

    terms: Callable[[Callable[[CellBatch], Tensor]], tuple[list[Part], np.ndarray]]
    shape: tuple[int, ...]
    may_be_infinite: bool = False
    tip: np.ndarray | None = None
    is_complex: bool = False
    rounding: float = 0.0


@dataclass(frozen=True)
class AtPoint:
    """A functional that is the value of an expression of some `shape` at the point `x`."""

    expression: Integrand
    reads_gradient: bool
    shape: tuple[int, ...]
    x: np.ndarray
    held: Located
    is_complex: bool = False


@dataclass(frozen=True)
class Largest:
    """A functional that is an expression's maximum on a mask of cells or of (cell, facet) pairs."""

    expression: Integrand
    reads_gradient: bool
    where: np.ndarray
    shape: tuple[int, ...] = ()
    is_complex: bool = False


# A goal whose value is known without a solve is its own functional.
type Functional = Sum | AtPoint | Largest | GoalValue


def functional_of(
    goal: goals.Goal,
    compiled: CompiledProblem,
    survey: Survey | None,
    trials: Constants | None = None,
) -> Functional:
    """Compile a goal for a problem. Collective.

    Args:
        survey: The problem's singular places, which only an `Intensity` needs.
        trials: The values of the unknowns, which are read whenever the functional is evaluated.
    """
    match goal:
        case goals.Integral():
            parts, is_complex = integral_parts(
                goal.functional, compiled.space, compiled.problem, trials
            )
            shape = _with_parts((), is_complex)
            return Sum(lambda _: (parts, np.zeros(prod(shape))), shape, True, None, is_complex)
        case goals.PointValue():
            return replace(at_points(goal, compiled, trials), x=_one_point(compiled, goal.point))
        case goals.Peak():
            kernel = _kernel_of(goal.function, compiled)
            if kernel.shape:
                raise InputError("a Peak needs a scalar: take one component, or a norm")
            if kernel.is_complex:
                raise InputError("a Peak needs a real expression: take its abs, or its ufl.real")
            where = _region(goal, compiled)
            return Largest(_integrand(kernel, trials), _reads_gradient(kernel), where)
        case goals.Reaction():
            return _reaction(goal, compiled, trials)
        case goals.Intensity():
            assert survey is not None
            if compiled.roles is not None:
                raise InputError("an Intensity takes no mixed spaces or complex numbers")
            crack = crack_at(compiled, survey, _one_point(compiled, goal.tip))
            return Sum(crack.terms, compiled.space.shape, tip=crack.tip, rounding=WEIGHT_ERROR)


def at_points(
    goal: goals.PointValue, compiled: CompiledProblem, trials: Constants | None
) -> AtPoint:
    """Compile a goal at any number of points, whose `x` has a row for each. Collective."""
    x = as_points(compiled.cells, goal.point)
    kernel = _kernel_of(goal.function, compiled)
    held = locate(compiled.cells, x)
    shape = _with_parts(kernel.shape, kernel.is_complex)
    expression = _integrand(kernel, trials)
    return AtPoint(expression, _reads_gradient(kernel), shape, x, held, kernel.is_complex)


def _with_parts(shape: tuple[int, ...], is_complex: bool) -> tuple[int, ...]:
    return (*shape, 2) if is_complex else shape


def integral_parts(
    functional: Any, space: Space, problem: BaseProblem | None, trials: Constants | None = None
) -> tuple[list[Part], bool]:
    """Compile a user's form in a problem's unknown, or a function from u to a form. Collective.

    Returns:
        The integrals, and whether they are complex. Each then has two columns.
    """
    cells = space.cells
    functional, unknown = in_components(functional, space, problem)
    if not isinstance(functional, ufl.Form):
        if ufl.as_ufl(functional).ufl_shape:
            raise InputError("an integral needs a scalar: take one component, as in lambda u: u[0]")
        functional = functional * ufl.dx(domain=cells.mesh)
    integrals = integrals_of(functional, cells, unknown)
    is_complex = any(each.kernel.is_complex for each in integrals)
    return [_part(each, trials, is_complex) for each in integrals], is_complex


def in_components(function: Any, space: Space, problem: BaseProblem | None) -> tuple[Any, Any]:
    """Return a user's UFL object, and the terminal that stands for the solution's components."""
    if isinstance(function, ufl.Form | ufl.core.expr.Expr):
        if problem is None or not problem.substitutes:
            return function, problem and problem.unknown
        return ufl.replace(function, dict(problem.substitutes)), problem.unknown
    if not (function is None or callable(function)):
        raise InputError(f"expected a function of u, such as lambda u: u[0], not {function!r}")
    layout = space.layout
    u = unknown = ufl.Coefficient(space.function_space)
    if not layout.is_plain:
        element = layout.element(space.cells.type)
        u = ufl.Coefficient(ufl.FunctionSpace(space.cells.mesh.ufl_domain(), element))
    try:
        found = u if function is None else function(u)
    except (TypeError, AttributeError) as error:
        if not layout.is_mixed:
            raise
        raise InputError(
            f"{error}. The function gets one argument with all fields: take one of them as in "
            "lambda w: ufl.split(w)[1]"
        ) from error
    if not isinstance(found, ufl.Form | ufl.core.expr.Expr | Complex):
        raise InputError(f"the function of u must return a UFL expression, not {found!r}")
    if u is not unknown and not isinstance(found, Complex):
        found = ufl.replace(found, {u: layout.joined(unknown)})
    return found, unknown


def _part(integral: Integral, trials: Constants | None, is_complex: bool) -> Part:
    values = _integrand(integral.kernel, trials)

    def integrand(batch: CellBatch, jets: Tensor) -> Tensor:
        factors = to_tensor(batch.pick(integral.where)[:, None, None], jets.device)
        return pad(factors * values(batch, jets), (0, is_complex - integral.kernel.is_complex))

    return Part(integrand, integral.where)


def _kernel_of(function: Any, compiled: CompiledProblem) -> Kernel:
    expression, unknown = in_components(function, compiled.space, compiled.problem)
    if isinstance(expression, ufl.Form):
        raise InputError("it needs an expression without a measure: for a form, use hf.Integral")
    return compile_expression(expression, compiled.cells, unknown)


def _integrand(kernel: Kernel, trials: Constants | None) -> Integrand:
    if kernel.slots or any(len(entry.axes) > 1 for entry in kernel.inputs):
        raise InputError(
            "the integrand may hold u and ∇u, but no test function or second derivative"
        )
    return lambda batch, jets: values_of(kernel, Reader(batch, jets, trials))


def _region(peak: goals.Peak, compiled: CompiledProblem) -> np.ndarray:
    """Return the mask of the cells, or of the (cell, facet) pairs, on which a peak is sought."""
    cells = compiled.cells
    chosen = (
        np.ones(cells.count, dtype=bool) if peak.cells is None else np.isin(cells.all, peak.cells)
    )
    where = (
        chosen if peak.facets is None else sides_of(peak.facets, cells, "Peak") & chosen[:, None]
    )
    if not anywhere(cells.comm, where.any()):
        raise InputError("it has no cells to search: give their indices, as domain.cells does")
    return where


def _reads_gradient(kernel: Kernel) -> bool:
    return any(entry.terminal is UNKNOWN and entry.axes for entry in kernel.inputs)


def _one_point(compiled: CompiledProblem, point: Any) -> np.ndarray:
    points = as_points(compiled.cells, point)
    if len(points) != 1:
        raise InputError(f"it takes one point, not {len(points)}")
    return np.asarray(points[0])


def _reaction(
    goal: goals.Reaction, compiled: CompiledProblem, trials: Constants | None
) -> Functional:
    layout = compiled.space.layout
    columns, shape = layout.chosen(goal.field, goal.component)
    shape = _with_parts(shape, layout.is_complex)
    try:
        parts, loads = reaction_parts(compiled, trials, goal.facets, columns)
    except InfiniteReaction as error:
        value = infinite_value(np.ones(shape), error.x, 0.0, InfiniteReaction.CAUSE)
        return value.as_complex() if layout.is_complex else value
    return Sum(lambda _: (parts, -loads), shape, is_complex=layout.is_complex)
