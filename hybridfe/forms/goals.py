"""The numbers that a user may ask of a solve, each to a tolerance."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from hybridfe.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Integral:
    """The goal that is an integral of the solution and its gradient.

    Args:
        functional: A function from u to a UFL form, such as `lambda u: u[2] * ds("top")`; or the
            form itself, in the problem's trial function or unknown. A scalar expression is
            integrated over the domain, and None is ∫u.

    Example:
        >>> import hybridfe as hf
        >>> goals = {"compliance": hf.Integral(lambda u: u)}
        >>> solution = hf.solve(hf.gallery.get("L").problem, goals=goals, tol=1e-8)
        >>> round(solution.goals["compliance"].value, 7)
        0.2140758
    """

    functional: Any = None


@dataclass(frozen=True, eq=False)
class PointValue:
    """The goal that is the value of the solution, or of an expression in it, at one point.

    Args:
        point: The coordinates of the point. On an interface between materials, an expression that
            jumps is read on either side.
        function: A function from u to a UFL expression in u and its gradient, such as
            `lambda u: stress(u)[1, 1]`. None is u itself. A vector or a tensor gives an array.

    Example:
        >>> import hybridfe as hf
        >>> goals = {"u": hf.PointValue((-0.5, 0.5))}
        >>> solution = hf.solve(hf.gallery.get("L").problem, goals=goals, tol=1e-6)
        >>> round(solution.goals["u"].value, 4)
        0.1311
    """

    point: ArrayLike
    function: Any = None


@dataclass(frozen=True, eq=False)
class Peak:
    """The goal that is the largest value of a scalar expression. For the least, change its sign.

    Args:
        function: A function from u to a UFL expression in u and its gradient, such as the von Mises
            stress. None is u itself.
        facets: The facets on which to search, as for `Dirichlet`. None is the whole domain.
        cells: The indices of the cells in which to search, such as those of one material. With
            `facets`, these choose the side of an interface.

    Example:
        >>> import hybridfe as hf
        >>> solution = hf.solve(hf.gallery.get("L").problem, goals={"top": hf.Peak()}, tol=1e-6)
        >>> round(solution.goals["top"].value, 4), solution.goals["top"].point.round(1).tolist()
        (0.1494, [-0.3, 0.3])
    """

    function: Any = None
    facets: ArrayLike | None = None
    cells: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Reaction:
    """The goal that is the flux ∫ k ∂u/∂n through Dirichlet facets, or the force ∫ σ n on them.

    Args:
        facets: Facet indices, as for `Dirichlet`. None is all supports.
        component: The one component of a force. None gives an array of all.
        field: The one field of a mixed space, in which `component` then counts.

    Example:
        >>> import hybridfe as hf
        >>> solution = hf.solve(hf.gallery.get("L").problem, goals={"out": hf.Reaction()}, tol=1e-6)
        >>> round(solution.goals["out"].value, 6)
        -3.0
    """

    facets: ArrayLike | None = None
    component: int | None = None
    _: KW_ONLY
    field: int | None = None


@dataclass(frozen=True, eq=False)
class Intensity:
    """The goal that is the stress intensity factors (K_I, K_II) at the tip of a crack in 2D.

    At a distance r ahead of the tip, the normal and the shear stress are these factors over
    √(2πr). The stress is that of the problem's own form, which may be anisotropic. A scalar problem
    has one factor, that of its flux. The mesh may hold half of a crack that lies in a symmetry
    plane.

    Args:
        tip: The coordinates of the tip, which must be a vertex of the mesh.

    Example:
        >>> import hybridfe as hf
        >>> crack = hf.gallery.get("edge-crack")
        >>> goals = {"K": hf.Intensity((0.5, 0))}
        >>> hf.solve(crack.problem, goals=goals, tol=1e-4).goals["K"].value.round(2)[0].item()
        3.77
    """

    tip: ArrayLike


type Goal = Integral | PointValue | Peak | Reaction | Intensity


def checked_goals(goals: Any) -> dict[str, Goal]:
    """Return a user's `goals` as a dict, and refuse anything but named goals."""
    kinds = "hf.Integral, hf.PointValue, hf.Peak, hf.Reaction or hf.Intensity"
    if not isinstance(goals, Mapping):
        raise InputError(
            f'goals must be a dict of names and goals, such as {{"top": hf.Peak()}}, not {goals!r}'
        )
    for name, goal in goals.items():
        if not isinstance(name, str):
            raise InputError(f"the name of a goal must be a string, not {name!r}")
        if not isinstance(goal, Goal.__value__):
            raise InputError(f"the goal {name!r} must be an {kinds}, not {type(goal).__name__}")
    return dict(goals)
