"""What a problem may hold beside its forms: Dirichlet conditions, point loads and observations."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from dolfinx import fem
from numpy.typing import ArrayLike

from hybridfe.forms.goals import Goal
from hybridfe.mesh.periodic import Periodic

type Condition = Dirichlet | fem.DirichletBC | Periodic


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The condition u = value on some facets.

    Args:
        value: A number (or one for each component), a UFL expression, or a callable that maps
            points of shape (3, n) to values of shape (n,) or (components, n). It may be
            complex.
        facets: Facet indices as DOLFINx gives them; None is the whole boundary.
        component: The one component of a vector unknown, or of its `field`, to fix; None fixes all.
        field: The one field of a mixed space to fix, counted from 0; None fixes all.

    Example:
        Laplace's equation with u = x y on the whole boundary has the solution x y.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("Lagrange", 2))
        >>> a = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        >>> bc = hf.Dirichlet(lambda x: x[0] * x[1])
        >>> hf.solve(hf.Problem(a, None, [bc]), tol=1e-3)([[0.3, 0.5]]).round(3).tolist()
        [0.15]
    """

    value: Any
    facets: ArrayLike | None = None
    component: int | None = None
    _: KW_ONLY
    field: int | None = None


@dataclass(frozen=True, eq=False)
class PointLoad:
    """A concentrated load, which adds the term `value · v(point)` to the right-hand side.

    Args:
        point: The coordinates of the load. The point need not be a vertex.
        value: The strength of the load, with one number for each component of the unknown.

    Example:
        A unit load at the middle of a taut string deflects it by 1/4.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> a = ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V).dx(0) * ufl.dx
        >>> problem = hf.Problem(a, None, [hf.Dirichlet(0)], point_loads=[hf.PointLoad([0.5], 1)])
        >>> hf.solve(problem, tol=1e-3)([[0.5]]).round(3).tolist()
        [0.25]
    """

    point: ArrayLike
    value: ArrayLike


@dataclass(frozen=True, eq=False)
class Observations:
    """Measured values of the solution, which are fitted beside the PDE.

    Args:
        points: The coordinates of the measurements, of shape (n, gdim). Or the one goal that was
            measured: a `Reaction`, an `Integral` or a `PointValue`.
        values: The measured values, of shape (n,), or (n, components) for a vector solution. For a
            goal, they have its shape.
        weight: The weight of these data. The hp solver holds the PDE exactly, so there the weight
            only ranks several sets of observations. In the paper's hybrid, a relative misfit with
            weight 1 counts about as much as a relative energy error. Lower it there for noisy
            data, so that the data only choose the constants.
        noise: The standard deviation of all values, or of each. A `Field` or a `Law` is fitted no
            closer than that, and a fit that cannot get so close is not `converged`. The standard
            errors of the unknowns follow from it.

    Example:
        Find the conductivity k in −k u'' = 1 from one value of u.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> k = fem.Constant(V.mesh, 1.0)
        >>> a, L = k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx
        >>> data = hf.Observations([[0.5]], [0.05])
        >>> problem = hf.Problem(a, L, [hf.Dirichlet(0)], observations=data, unknowns=[k])
        >>> round(hf.solve(problem, tol=1e-6).constants[0], 3)
        2.5
    """

    points: ArrayLike | Goal
    values: ArrayLike
    _: KW_ONLY
    weight: float = 1.0
    noise: ArrayLike = 0.0

    @property
    def goal(self) -> Goal | None:
        """The goal that was measured, or None for values at points."""
        return self.points if isinstance(self.points, Goal.__value__) else None  # type: ignore[return-value]
