"""Goals as functionals of a solution, compiled for its problem but for no particular method.

A *jet* stacks a function's values and gradients, in the shape (cells, 1 + dim, points, components).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral as Whole
from numbers import Real
from typing import Any

import numpy as np
import ufl
from torch import Tensor

from hybridfe.fe.boundary import sides_of
from hybridfe.fe.compiled import CompiledProblem
from hybridfe.fe.space import Space
from hybridfe.forms import goals
from hybridfe.forms.evaluate import Constants, Reader, compile_expression, values_of
from hybridfe.forms.integrals import Integral, integrals_of
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import Located, as_points, locate
from hybridfe.results.function import Integrand, Part
from hybridfe.results.goals import GoalValue, infinite_value
from hybridfe.results.intensity import crack_at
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
    """

    terms: Callable[[Callable[[CellBatch], Tensor]], tuple[list[Part], np.ndarray]]
    shape: tuple[int, ...]
    may_be_infinite: bool = False
    tip: np.ndarray | None = None


@dataclass(frozen=True)
class AtPoint:
    """A functional that is the value of an expression of some `shape` at the point `x`."""

    expression: Integrand
    reads_gradient: bool
    shape: tuple[int, ...]
    x: np.ndarray
    held: Located


@dataclass(frozen=True)
class Largest:
    """A functional that is an expression's maximum on a mask of cells or of (cell, facet) pairs."""

    expression: Integrand
    reads_gradient: bool
    where: np.ndarray
    shape: tuple[int, ...] = ()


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
            parts = integral_parts(
                goal.functional, compiled.space, compiled.problem.unknown, trials
            )
            return Sum(lambda _: (parts, np.zeros(1)), (), may_be_infinite=True)
        case goals.PointValue():
            return replace(at_points(goal, compiled, trials), x=_one_point(compiled, goal.point))
        case goals.Peak():
            kernel = _kernel_of(goal.function, compiled)
            if kernel.shape:
                raise InputError("a Peak needs a scalar: take one component, or a norm")
            where = _region(goal, compiled)
            return Largest(_integrand(kernel, trials), _reads_gradient(kernel), where)
        case goals.Reaction():
            return _reaction(goal, compiled, trials)
        case goals.Intensity():
            assert survey is not None
            crack = crack_at(compiled, survey, _one_point(compiled, goal.tip))
            return Sum(crack.terms, compiled.space.shape, tip=crack.tip)


def at_points(
    goal: goals.PointValue, compiled: CompiledProblem, trials: Constants | None
) -> AtPoint:
    """Compile a goal at any number of points, whose `x` has a row for each. Collective."""
    x = as_points(compiled.cells, goal.point)
    kernel = _kernel_of(goal.function, compiled)
    held = locate(compiled.cells, x)
    return AtPoint(_integrand(kernel, trials), _reads_gradient(kernel), kernel.shape, x, held)


def integral_parts(
    functional: Any, space: Space, unknown: Any, trials: Constants | None = None
) -> list[Part]:
    """Compile a user's form in the `unknown`, or a function from u to a form. Collective."""
    cells = space.cells
    functional, unknown = _in_unknown(functional, space, unknown)
    if not isinstance(functional, ufl.Form):
        if ufl.as_ufl(functional).ufl_shape:
            raise InputError("an integral needs a scalar: take one component, as in lambda u: u[0]")
        functional = functional * ufl.dx(domain=cells.mesh)
    return [_part(each, trials) for each in integrals_of(functional, cells, unknown)]


def _in_unknown(function: Any, space: Space, unknown: Any) -> tuple[Any, Any]:
    """Return a user's UFL object, and the terminal that stands for the solution in it."""
    if isinstance(function, ufl.Form | ufl.core.expr.Expr):
        return function, unknown
    if not (function is None or callable(function)):
        raise InputError(f"expected a function of u, such as lambda u: u[0], not {function!r}")
    u = ufl.Coefficient(space.function_space)
    found = u if function is None else function(u)
    if not isinstance(found, ufl.Form | ufl.core.expr.Expr | Real):
        raise InputError(f"the function of u must return a UFL expression, not {found!r}")
    return found, u


def _part(integral: Integral, trials: Constants | None) -> Part:
    values = _integrand(integral.kernel, trials)

    def integrand(batch: CellBatch, jets: Tensor) -> Tensor:
        factors = to_tensor(batch.pick(integral.where)[:, None, None], jets.device)
        return factors * values(batch, jets)

    return Part(integrand, integral.where)


def _kernel_of(function: Any, compiled: CompiledProblem) -> Kernel:
    expression, unknown = _in_unknown(function, compiled.space, compiled.problem.unknown)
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
    chosen: Any = goal.component
    if not (chosen is None or (isinstance(chosen, Whole) and chosen in range(compiled.components))):
        raise InputError(f"component {chosen}: the unknown has {compiled.components} of them")
    shape = compiled.space.shape if chosen is None else ()
    columns = list(range(compiled.components)) if chosen is None else [int(chosen)]
    try:
        parts, loads = reaction_parts(compiled, trials, goal.facets, columns)
    except InfiniteReaction as error:
        return infinite_value(np.ones(shape), error.x, 0.0, InfiniteReaction.CAUSE)
    return Sum(lambda _: (parts, -loads), shape)
