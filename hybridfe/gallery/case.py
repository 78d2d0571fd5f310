"""A reference problem, and the pieces that many of them share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.goals import Goal
from hybridfe.forms.problem import NonlinearProblem, Problem


@dataclass(frozen=True)
class Case:
    """A reference problem, with what is known of its solution.

    Attributes:
        problem: The problem, which is all that the solver sees.
        exact: The exact solution as a UFL expression, or None if it is not known.
        compliance: The load applied to the exact solution, L(u), or None if it is not given.
        goals: The numbers that a benchmark asks for, as the `goals` of `solve`.
        references: The reference value of each goal.
    """

    problem: Problem | NonlinearProblem
    exact: Any = None
    compliance: float | None = None
    goals: Mapping[str, Goal] = field(default_factory=dict)
    references: Mapping[str, Any] = field(default_factory=dict)


def arguments(
    mesh: dmesh.Mesh, degree: int = 1, shape: tuple[int, ...] = ()
) -> tuple[Any, Any, Any]:
    """Return the trial and the test function of a Lagrange space, and the coordinates."""
    space = fem.functionspace(mesh, ("Lagrange", degree, shape) if shape else ("Lagrange", degree))
    return ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)


def laplace(u: Any, v: Any) -> Any:
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def polar(x: Any, cut: float) -> tuple[Any, Any]:
    """Return the polar coordinates r and θ, with θ between cut − 2π and cut."""
    c = ufl.cos(cut)
    s = ufl.sin(cut)
    return ufl.sqrt(x[0] ** 2 + x[1] ** 2), cut - ufl.pi + ufl.atan2(
        s * x[0] - c * x[1], -c * x[0] - s * x[1]
    )


def poisson(
    mesh: dmesh.Mesh, solution: Callable[[Any], Any], degree: int = 1, facets: Any = None
) -> Case:
    """Return the Poisson problem whose load and Dirichlet data follow from a solution."""
    u, v, x = arguments(mesh, degree)
    exact = solution(x)
    load = -ufl.div(ufl.grad(exact))
    return Case(
        Problem(laplace(u, v) * ufl.dx, load * v * ufl.dx, [Dirichlet(exact, facets)]), exact
    )
