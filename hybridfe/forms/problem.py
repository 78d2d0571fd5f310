"""The problems that a user states: linear, nonlinear and eigenvalue problems."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from hybridfe.forms.conditions import Condition, Dirichlet, Observations, PointLoad
from hybridfe.forms.evaluated import Field
from hybridfe.forms.laws import BaseLaw
from hybridfe.forms.mixed.complex_numbers import without_conjugates
from hybridfe.forms.mixed.layout import Layout
from hybridfe.forms.mixed.spaces import check_space, joined_space, merged, part_spaces
from hybridfe.mesh.periodic import Periodic
from hybridfe.runtime.errors import InputError

# The survey sees the sum of all load cases. These steps between their weights keep the jumps of one
# from cancelling those of another.
CASE_WEIGHT = 0.618


def _listed(items: Any, kinds: tuple[type, ...], name: str, wanted: str) -> list[Any]:
    """Return None, one item or several items as a list, and refuse items of other `kinds`."""
    if items is None:
        return []
    items = [items] if isinstance(items, kinds) or not isinstance(items, Iterable) else list(items)
    for item in items:
        if not isinstance(item, kinds):
            raise InputError(f"{name} takes {wanted}, not {type(item).__name__}")
    return items


def _require_linear(integrand: Any, arguments: Any, name: str) -> None:
    """Refuse a term that is not linear in each of its arguments, as DOLFINx does."""
    plain = without_conjugates(apply_derivatives(apply_algebra_lowering(integrand)))
    try:
        if not isinstance(plain, ufl.classes.Zero):
            check_integrand_arity(plain, arguments)
    except (ArityMismatch, ValueError) as error:
        # UFL 2024.2 raises a ValueError while it words the mismatch of a sum.
        cause = error if isinstance(error, ArityMismatch) else "the terms of a sum differ in them"
        raise InputError(
            f"{name} is not linear in its trial or test function ({cause}). Move terms without "
            "the trial function to L, or use a NonlinearProblem in a fem.Function"
        ) from None


def _space_of(form: Any, rank: int, name: str) -> Any:
    """Check that a form has a given rank, and return the one space that its arguments share."""
    kind = "a bilinear form in a trial and a test function" if rank == 2 else "a linear form"
    if isinstance(form, list | tuple):
        raise InputError(f"{name} must be one UFL form: give the sum of its blocks")
    if not isinstance(form, ufl.Form):
        raise InputError(f"{name} must be a UFL form (not compiled), but is {type(form).__name__}")
    if form.empty():
        raise InputError(f"{name} is zero, but must be {kind}")
    spaces = []
    for integral in form.integrals():
        arguments = extract_arguments(integral.integrand())
        if [argument.number() for argument in arguments] != list(range(rank)):
            raise InputError(f"{name} must be {kind} in every term; ufl.lhs and ufl.rhs split one")
        _require_linear(integral.integrand(), arguments, name)
        spaces += [argument.ufl_function_space() for argument in arguments]
    if not all(space == spaces[0] for space in spaces):
        raise InputError(f"the test and the trial function of {name} must be in the same space")
    return spaces[0]


class BaseProblem:
    """The part that all problems share: a residual, its derivative, and the conditions and data.

    Attributes:
        forms: The terms of the residual, each as a factor and a form.
        tangent: The derivative of the residual by the unknown.
        unknown: The terminal that stands for the solution: a trial function or a `fem.Function`.
        linear: Whether the problem is stated by bilinear and linear forms.
        cases: The load of each case, or None for a problem without a list of loads.
        parts: The spaces of a `ufl.MixedFunctionSpace`, if the user has stated the forms in one.
        pieces: The terminals that stand for the solution in each of the `parts`.
        layout: That of a mixed or complex problem which has been lowered to a real one.
        substitutes: For such a problem, the user's terminals for the solution in its `unknown`.
        volume_ratio: For a problem pulled back from a moved mesh, the moved volume over this one.
    """

    forms: list[tuple[float, ufl.Form]]
    tangent: ufl.Form
    unknown: Any
    linear: bool
    cases: list[ufl.Form | None] | None = None
    parts: Sequence[fem.FunctionSpace] = ()
    pieces: Sequence[Any] = ()
    layout: Layout | None = None
    substitutes: Mapping[Any, Any] = MappingProxyType({})
    volume_ratio: Any = None

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Any,
        point_loads: Any,
        observations: Observations | Iterable[Observations] | None,
        unknowns: Any,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        check_space(space)
        self.space = space
        kinds = Dirichlet, fem.DirichletBC, Periodic
        conditions = _listed(bcs, kinds, "bcs", "Dirichlet conditions and periodic ones")
        self.bcs = [each for each in conditions if not isinstance(each, Periodic)]
        self.periodic = [each for each in conditions if isinstance(each, Periodic)]
        self.point_loads = _listed(point_loads, (PointLoad,), "point_loads", "hf.PointLoad objects")
        self.observations = _listed(
            observations, (Observations,), "observations", "hf.Observations"
        )
        wanted = "fem.Constant, hf.Field or hf.Law objects"
        self.unknowns = _listed(unknowns, (fem.Constant, Field, BaseLaw), "unknowns", wanted)
        self.petsc_options = dict(petsc_options or {})
        if any(each.goal for each in self.observations) and not self.unknowns:
            raise InputError("an observed goal needs something to fit: pass unknowns=")
        if self.unknowns and not self.observations:
            raise InputError("unknowns need observations: pass hf.Observations")

    @property
    def stated(self) -> "BaseProblem":
        """The problem as the user has stated it, before any lowering."""
        return self

    def _joined(self, form: Any) -> Any:
        """Return a form in a `MixedFunctionSpace` as one in a mixed element, and note its parts."""
        self.parts = part_spaces(form)
        return merged(form, self.parts, joined_space(self.parts)) if self.parts else form


class Problem(BaseProblem):
    """A linear problem: find u with a(u, v) = L(v) for all v.

    The forms are written in a continuous Lagrange space, or in a mixed space of several, and may be
    complex. The hp solver starts from the mesh and the degree of that space, and the paper's hybrid
    keeps it as the finite element part.

    Args:
        a: The bilinear form.
        L: The linear form; None or 0 if there is no load. A list holds load cases, which share
            all else. `solve` then returns a list, whose solutions can be added and scaled.
        bcs: `hf.Dirichlet`, `fem.dirichletbc` and `hf.Periodic` objects. On a shared facet the
            later Dirichlet condition holds.
        point_loads: Concentrated loads, added to L.
        observations: Measured values: one `Observations`, or a list of them.
        unknowns: Constants, fields and laws of the forms to fit to the observations. Their present
            values are the first guess.
        petsc_options: Options for PETSc's solvers, as for `LinearProblem`; the default is MUMPS.

    Raises:
        InputError: If `a` is not bilinear or `L` not linear, their space is not supported, an
            argument has the wrong type, or there are unknowns without observations.

    Example:
        Solve −Δu = 1 on the unit square, with u = 0 on its boundary.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 4, 4), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
        >>> problem = hf.Problem(a, L, [hf.Dirichlet(0)])
        >>> hf.solve(problem, tol=1e-3)([[0.5, 0.5]]).round(3).tolist()
        [0.074]
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | Sequence[ufl.Form | None] | None,
        bcs: Iterable[Condition] | None = None,
        *,
        point_loads: Iterable[PointLoad] | None = None,
        observations: Observations | Iterable[Observations] | None = None,
        unknowns: Iterable[fem.Constant | Field | BaseLaw] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        a = self._joined(a)
        space = _space_of(a, 2, "a")
        super().__init__(space, bcs, point_loads, observations, unknowns, petsc_options)
        self.forms = [(1.0, a)]
        self.tangent = a
        self.linear = True
        self.unknown = a.arguments()[1]
        self.pieces = [ufl.Argument(part, 1, n) for n, part in enumerate(self.parts)]
        given = L if isinstance(L, list | tuple) else [L]
        given = [merged(each, self.parts, space) for each in given] if self.parts else given
        loads = [_load(each, space) for each in given]
        weighted = [(-1 - CASE_WEIGHT * number, load) for number, load in enumerate(loads)]
        self.forms += [(weight, load) for weight, load in weighted if load is not None]
        if isinstance(L, list | tuple):
            self.cases = loads
            if not loads or self.observations:
                raise InputError("a list of loads must not be empty, and takes no observations")


def _load(L: Any, space: fem.FunctionSpace) -> ufl.Form | None:
    """Check a user's load, and return it; or None if it is zero."""
    is_zero = L is None or isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, int) and L == 0)
    if is_zero or (isinstance(L, ufl.Form) and L.empty()):
        return None
    if _space_of(L, 1, "L") != space:
        raise InputError("a and L must have their test functions in the same space")
    return L


class NonlinearProblem(BaseProblem):
    """A nonlinear problem: find u with F(u; v) = 0 for all v.

    Args:
        F: The residual, a form that is linear in the test function.
        u: The function that F is written in. Its values are the first guess, and a solve does not
            change them. For a `ufl.MixedFunctionSpace`, it is a list with one for each field.
        bcs: Dirichlet and periodic conditions, as for `Problem`.
        point_loads: Concentrated loads, subtracted from F.
        observations: Measured values, as for `Problem`.
        unknowns: Constants, fields and laws of F to fit to the observations, as for `Problem`.
        petsc_options: Options for PETSc's linear solvers, as for `Problem`.

    Raises:
        InputError: If F is not linear in its test function, `u` is not a function of F in the test
            function's space, or another argument is invalid as for `Problem`.

    Example:
        Solve −((1 + u) u')' = 0 with u(0) = 0 and u(1) = 1, whose solution is √(1 + 3x) − 1.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 2))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (1 + u) * u.dx(0) * v.dx(0) * ufl.dx
        >>> problem = hf.NonlinearProblem(F, u, [hf.Dirichlet(lambda x: x[0])])
        >>> hf.solve(problem, tol=1e-4)([[0.5]]).round(3).tolist()
        [0.581]
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function | Sequence[fem.Function],
        bcs: Iterable[Condition] | None = None,
        *,
        point_loads: Iterable[PointLoad] | None = None,
        observations: Observations | Iterable[Observations] | None = None,
        unknowns: Iterable[fem.Constant | Field | BaseLaw] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        F = self._joined(F)
        space = _space_of(F, 1, "F")
        super().__init__(space, bcs, point_loads, observations, unknowns, petsc_options)
        functions: list[Any] = list(u) if self.parts and isinstance(u, list | tuple) else [u]
        if not all(
            isinstance(each, fem.Function) and each in F.coefficients() for each in functions
        ):
            raise InputError(
                "u must be the fem.Function that F is written in; or for a MixedFunctionSpace, a "
                "list with one for each field"
            )
        if [each.function_space for each in functions] != list(self.parts or [space]):
            raise InputError("u and the test function of F must be in the same space")
        self.forms = [(1.0, F)]
        self.linear = False
        self.pieces = functions if self.parts else []
        self.unknown = None if self.parts else u
        self.tangent = None if self.parts else ufl.derivative(F, u, ufl.TrialFunction(space))


class EigenProblem(BaseProblem):
    """An eigenvalue problem: find λ and u with a(u, v) = λ m(u, v) for all v.

    `solve` returns the eigenvalues and their modes as `Modes`.

    Args:
        a: A symmetric, elliptic form. It may have rigid modes, and negative reaction terms.
        m: A symmetric, positive form without derivatives, in cells or on facets. For linear
            buckling it has derivatives and any sign, and `a` must have no rigid modes. The
            eigenvalues are then the lowest positive ones: the factors on the load.
        bcs: Periodic conditions, and Dirichlet conditions with the value zero.
        count: The number of eigenvalues to find. A multiple one counts as often as it repeats.
        near: The number to which the eigenvalues shall be nearest; None for the lowest ones.
        petsc_options: Options for PETSc, of which only those of MUMPS (`mat_mumps_...`) are used.
            The search for eigenvalues needs the inertia of MUMPS's Cholesky factors.

    Raises:
        InputError: If `a` and `m` are not bilinear forms in one Lagrange space, `count` is not a
            positive integer, or `near` is not a finite number.

    Example:
        The eigenvalues of a string of length 1 are k²π². Find the one nearest to 90.

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, m = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
        >>> problem = hf.EigenProblem(a, m, [hf.Dirichlet(0)], near=90)
        >>> hf.solve(problem, tol=1e-4).values.round(2).tolist()
        [88.83]
    """

    count: int
    near: float | None
    buckles: bool

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        bcs: Iterable[Condition] | None = None,
        *,
        count: int = 1,
        near: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if part_spaces(a):
            raise InputError("An EigenProblem takes no mixed spaces")
        space = _space_of(a, 2, "a")
        options = {k: v for k, v in dict(petsc_options or {}).items() if k.startswith("mat_mumps_")}
        super().__init__(space, bcs, None, None, None, options)
        if _space_of(m, 2, "m") != space:
            raise InputError("a and m must have their test functions in the same space")
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count must be an integer >= 1, not {count!r}")
        if not (near is None or (isinstance(near, Real) and np.isfinite(near))):
            raise InputError(f"near must be a number, or None, not {near!r}")
        self.forms = [(1.0, a), (1.0, m)]
        self.buckles = _has_derivatives(m)
        if self.buckles and near is not None:
            raise InputError("a form m with derivatives gives the lowest eigenvalues: drop near")
        self.tangent = a if self.buckles else a + m
        self.linear = True
        self.unknown = a.arguments()[1]
        self.count = int(count)
        self.near = None if near is None else float(near)


def _has_derivatives(form: ufl.Form) -> bool:
    """Tell whether a form holds a derivative of its trial or test function."""
    gradients = extract_type(apply_derivatives(apply_algebra_lowering(form)), ufl.classes.Grad)
    return any(extract_arguments(each) for each in gradients)
