"""The result of a solve: a function that can be evaluated anywhere, with its error estimate."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import torch
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.forms.evaluate import compile_with_gradient, jets_of
from hybridfe.forms.evaluated import field_of
from hybridfe.hp.analyses.data import SolutionData
from hybridfe.hp.analyses.superposition import Sum, combination
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.io.solutions import save_result
from hybridfe.law import law_of
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import values_at
from hybridfe.results.function import FieldOf, HybridFunction, error_bounds, integral_of
from hybridfe.results.functionals import integral_parts
from hybridfe.results.interpolation import interpolated
from hybridfe.results.reactions import Equations, reaction
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import shared_cores

# The relative accuracy of a user's integral, as a share of the solution's estimated error.
INTEGRAL_SHARE = 0.1
# The width in columns to which the notes in a printed summary are wrapped.
SUMMARY_WIDTH = 100


class Errors(NamedTuple):
    """Relative errors in the L² norm and in the full H¹ norm."""

    l2: float
    h1: float


class Solution:
    """The solution of a problem: a function to evaluate anywhere, with an estimate of its error.

    `solve` and `load` return it, and its methods are collective. The solutions of one list of loads
    can be added, and multiplied by numbers.

    With the paper's hybrid, it is the sum of a finite element part in the problem's own space, and
    a neural part. For the hp solver, those names stand for its interpolant in that space, and for
    all the rest.

    Attributes:
        mesh: The DOLFINx mesh.
        goals: The `value`, the absolute `error` and the `point` of each goal, by its name.
        estimate: The estimated error in the energy norm, relative to the solution's norm. With
            goals, it is the largest of their relative errors.
        tol: The tolerance that the solve was given.
        converged: Whether the estimate is at most `tol`, and can be trusted.
        reason: Why the solve stopped: "converged", "time", "steps", "memory", "rounding",
            "geometry", "stalled" or "interrupted". None while it runs, or if a file does not tell.
        finite_energy: False with point loads or Dirichlet values that jump. The estimate is then
            relative to the energy of the solution's bounded part.
        size: The number of unknowns, which is `fe_unknowns` + `parameters`.
        fe_unknowns: The number of free dofs in the problem's own space.
        parameters: The number of all other unknowns.
        frozen: The number of entries of the random frequencies, which are drawn and never fitted.
        constants: The fitted values of the constants among the problem's `unknowns`, in order.
        standard_errors: The standard error of each of the `constants`. It is infinite where the
            data do not determine a constant, and NaN where the fit cannot tell.
        fields: A fitted `Field` for each field among the problem's `unknowns`, in order.
        laws: A fitted `Law` for each law among the problem's `unknowns`, in order.
        history: A record of each step of the solve, with its `stage`, `seconds`, `parameters`,
            `loss` and `estimate`.

    Example:
        The solution of −u'' = 2 with u(0) = u(1) = 0 is x (1 − x).

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> problem = hf.Problem(u.dx(0) * v.dx(0) * ufl.dx, 2 * v * ufl.dx, [hf.Dirichlet(0)])
        >>> solution = hf.solve(problem, tol=1e-6)
        >>> solution([[0.1], [0.5]]).round(4).tolist()
        [0.09, 0.25]
        >>> solution.gradient([[0.1]]).round(4).tolist()
        [[0.8]]
        >>> round(solution.integrate(), 4), round(solution.reaction(), 4)
        (0.1667, -2.0)
    """

    def __init__(self, result: Result, equations: Equations | None = None) -> None:
        function = result.function
        report = result.report
        self._result = result
        self._function = function
        self._equations = equations
        if isinstance(result, Sum) and equations is not None:
            self._equations = replace(equations, compiled=result.whole.problem(result.weights))
        self._space = function.space
        self._cells = function.space.cells
        self._layout = function.space.layout
        self._shape = self._layout.shape
        self._whole = result
        self._field: int | None = None
        self.mesh = self._cells.mesh
        self.history = report.history
        self.goals = dict(report.goals)
        self.finite_energy = report.finite_energy
        self.estimate = report.estimate
        self.tol = report.tol
        self.converged = report.converged
        self.reason = "converged" if self.converged else report.reason
        self.constants: list[Any] = [c if c.ndim else float(c) for c in report.constants]
        errors = report.standard_errors or [np.full(c.shape, np.nan) for c in report.constants]
        self.standard_errors: list[Any] = [e if e.ndim else float(e) for e in errors]
        self.fe_unknowns = report.fe_unknowns
        self.frozen = function.frozen
        self.parameters = function.parameters + sum(value.size for value in report.constants)
        self.fields = [field_of(self._cells, each) for each in result.fields]
        self.laws = [law_of(each) for each in result.laws]
        self.parameters += sum(len(each.weights) for each in result.fields)
        self.parameters += sum(len(each.weights) for each in result.laws)
        self.size = self.fe_unknowns + self.parameters

    def __repr__(self) -> str:
        return (
            f"Solution(estimate={self.estimate:.1e}, converged={self.converged}, size={self.size}: "
            f"{self.fe_unknowns} FE unknowns + {self.parameters} parameters, {self.frozen} frozen)"
        )

    def __str__(self) -> str:
        stopped = f"stopped by {self.reason}" if self.reason else "not converged"
        outcome = {"converged": "converged", "stalled": "stalled", "interrupted": "interrupted"}
        relation = "of which" if self.parameters >= 0 else "fewer than the"
        lines = [
            f"Solution: {outcome.get(self.reason or '', stopped)}",
            f"  estimate  {self.estimate:.1e} (tol {self.tol:.1e})",
            f"  unknowns  {self.size}, {relation} {self.fe_unknowns} in the problem's own space",
            f"  space     {self._function.summary}",
            f"  steps     {len(self.history) - 1} in {self.history[-1].seconds:.2f} s",
        ]
        stages = {step.stage for step in self.history}
        if "output layer" in stages and isinstance(self._function, HpSolution):
            lines.append("  method    the hp solver, since features alone had missed tol")
        width = max(map(len, self.goals), default=0)
        for number, (name, goal) in enumerate(self.goals.items()):
            start = f"  {'' if number else 'goals':<9} {name:<{width}}  "
            lines.append(
                start + fill(str(goal), SUMMARY_WIDTH).replace("\n", "\n" + len(start) * " ")
            )
        if isinstance(self._result, Sum) and self._result.is_derived:
            lines[:2] = (
                "Solution: a sum of load cases",
                f"  estimate  {self.estimate:.1e} in energy",
            )
        if self.constants:
            lines.append("  constants " + ", ".join(map(str, self.constants)))
        if self.constants and self._result.report.standard_errors:
            errors = (
                np.array2string(np.array(e), formatter={"float": "{:.2g}".format})
                for e in self.standard_errors
            )
            lines.append("            with the standard errors " + ", ".join(errors))
        lines += [f"  law       {law}" for law in self.laws]
        if note := self._result.report.stand_in:
            lines.append(
                fill(note, SUMMARY_WIDTH, initial_indent="  mesh      ", subsequent_indent=12 * " ")
            )
        if warning := self._result.report.warning:
            lines.append(f"  doubt     {warning}")
        return "\n".join(lines)

    # NumPy's numbers leave a product with a solution to the methods below.
    __array_ufunc__ = None

    def __add__(self, other: "Solution") -> "Solution":
        """Return the sum of two solutions of one list of loads. `sum` may start it with 0."""
        return self._combined(1.0, other) if other != 0 else self

    __radd__ = __add__

    def __sub__(self, other: "Solution") -> "Solution":
        return self + -other

    def __mul__(self, factor: float) -> "Solution":
        """Return the solution of a load case times a number."""
        return self._combined(factor, None)

    __rmul__ = __mul__

    def __neg__(self) -> "Solution":
        return -1 * self

    def __truediv__(self, divisor: float) -> "Solution":
        return self * (1 / divisor)

    def _combined(self, factor: float, other: Any) -> "Solution":
        results: list[Any] = [
            self._result,
            *([] if other is None else [getattr(other, "_result", 0)]),
        ]
        return Solution(combination(results, factor), self._equations)

    def _at(self, points: ArrayLike, jets: Callable[[CellBatch], Tensor]) -> np.ndarray:
        """Return values and gradients at points, (n, 1 + gdim, entries), on every rank."""
        return self._layout.values(values_at(self._cells, points, jets, self._space.components))

    def sub(self, field: int) -> "Solution":
        """Return one field of a mixed solution, such as the velocity, as a solution of its own.

        It keeps the `estimate` of the whole, which bounds that of each field.

        Args:
            field: The number of the field in the mixed space, counted from 0.

        Returns:
            The field's solution.

        Raises:
            InputError: If the solution has no such field.
        """
        if not self._layout.is_mixed:
            raise InputError("the solution has no fields, since its space is not mixed")
        field = self._layout.checked_field(field)
        result, whole = self._result, self._function
        function: HybridFunction
        if isinstance(whole, HpSolution):
            function = whole.of_field(field)
        else:
            function = FieldOf(whole, self._layout.slices[field], self._space.of_field(field))
        pressures = result.report.pressures[self._layout.slices[field]]
        report = replace(result.report, pressures=pressures)
        part = Solution(Result(function, result.indicators, report))
        part._equations, part._whole, part._field = self._equations, result, field
        return part

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the solution at points.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The values on every rank, of shape (n,), or (n, components) for a vector solution.

        Raises:
            InputError: If a point lies outside the domain, or the ranks pass different points.
        """
        return self._at(points, self._function.jets)[:, 0].reshape(-1, *self._shape)

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the gradient at points. A singular point gets the gradient just beside it.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The gradients, of shape (n, gdim), or (n, components, gdim) for a vector solution.

        Raises:
            InputError: If a point lies outside the domain, or the ranks pass different points.
        """
        slopes = self._at(points, self._function.jets)[:, 1:].swapaxes(1, 2)
        return slopes.reshape(-1, *self._shape, self._cells.gdim)

    def neural_part(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the part outside the problem's space, which is the solution less `fe_part`.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The values, of shape (n,), or (n, components) for a vector solution.
        """
        return self._at(points, self._function.neural_jets)[:, 0].reshape(-1, *self._shape)

    def fe_part(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the finite element part alone, which `compensator` gives as a function.

        Args:
            points: Coordinates of shape (n, gdim), the same on every rank.

        Returns:
            The values, of shape (n,), or (n, components) for a vector solution.
        """
        return self._at(points, self._function.fe_jets)[:, 0].reshape(-1, *self._shape)

    @cached_property
    def compensator(self) -> fem.Function:
        """The finite element part, the paper's compensator, as a function of the user's space."""
        if not self._layout.is_plain:
            return self.interpolate(
                fem.functionspace(self.mesh, self._layout.element(self._cells.type))
            )
        return self._space.function(self._function.part)

    @cached_property
    def expression(self) -> Any:
        """The solution as UFL data, with its gradient and all its digits, for forms on its mesh."""
        data = SolutionData(self._function)
        return data if self._layout.is_plain else self._layout.joined(data)

    @cached_property
    def indicators(self) -> fem.Function:
        """Each cell's share of the estimate, in DG0. The squares add up to the squared estimate."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="indicator")
        dofs = function.function_space.dofmap.list[: self._cells.count, 0]
        function.x.array[dofs] = self._result.indicators
        function.x.scatter_forward()
        return function

    def errors(self, exact: Any) -> Errors:
        """Measure the true errors, by an adaptive quadrature that the solver never used.

        Args:
            exact: The exact solution, as a UFL expression on the solution's mesh.

        Returns:
            The relative errors in the L² norm and the full H¹ norm, as the fields `l2` and `h1`.

        Raises:
            InputError: If `exact` has another shape than the solution, or is zero or NaN.
        """
        cells = self._cells
        kernel = compile_with_gradient(exact, cells)
        if ufl.as_ufl(exact).ufl_shape != self._shape:
            raise InputError(f"the exact solution must have the shape {self._shape}")
        if self._layout.is_complex:
            kernel = compile_with_gradient(self._layout.components_of(ufl.as_ufl(exact)), cells)
        elif kernel.is_complex:
            raise InputError("the exact solution is complex, but this solution is real")

        def squares(batch: CellBatch, jets: Tensor) -> Tensor:
            truth = jets_of(kernel, batch)
            both = torch.stack([jets - truth, truth], dim=3).square().sum(dim=4)
            return torch.cat([both[:, 0], both.sum(dim=1)], dim=2)

        allowed = error_bounds(cells, norms=[1, 1, 3, 3])
        with shared_cores(cells.comm):
            totals = self._function.integrals(squares, 4, allowed, pointwise=True)
        if not (np.isfinite(totals).all() and totals[1] > 0):
            raise InputError(
                "the exact solution is zero or NaN, so errors relative to it have no value"
            )
        return Errors(*np.sqrt(totals[::2] / totals[1::2]).tolist())

    def integrate(self, functional: Any = None) -> Any:
        """Integrate a scalar expression in the solution and its gradient.

        Args:
            functional: A function from u to a UFL form, such as
                `lambda u: k * dot(grad(u), n) * ds("top")`; or the form itself, in the problem's
                trial function or unknown. An expression is integrated over the domain; None is ∫u.

        Returns:
            The integral, the same on every rank. It is complex if the integrand is.

        Raises:
            InputError: If the integrand is not a scalar, or holds a test function or a second
                derivative.
        """
        is_whole = self._equations is not None and self._field is None
        problem = self._equations.compiled.problem if self._equations and is_whole else None
        parts, is_complex = integral_parts(functional, self._space, problem)
        accuracy = INTEGRAL_SHARE * self.estimate
        width = 1 + is_complex
        total = np.zeros(width)
        with shared_cores(self._cells.comm):
            for integrand, where in parts:
                total += integral_of(self._function, integrand, width, where, accuracy)
        return complex(*total) if is_complex else float(total[0])

    def reaction(self, facets: ArrayLike | None = None) -> Any:
        """Return the total flux ∫ k ∂u/∂n through Dirichlet facets, or the force ∫ σ n on them.

        The reaction comes from the residual, so its error is about the square of the estimate.
        The normal points outwards.

        Args:
            facets: Facet indices, as for `Dirichlet`; None is all facets that have a condition.

        Returns:
            A number; or an array for a vector solution, with 0 for each component that is free.

        Raises:
            InputError: If a facet has no Dirichlet condition, the reaction is infinite, a function
                in the forms has changed since the solve, or the solution was loaded from a file.
        """
        if self._equations is None:
            raise InputError(
                "a saved solution has no forms, and so no reaction, nor has that of a response or "
                "a surrogate: take it before you save, ask for it as a goal, or integrate the flux "
                "with solution.integrate"
            )
        with shared_cores(self._cells.comm):
            components = self._equations.compiled.space.layout.chosen(self._field, None)[0]
            total = self._layout.values(reaction(self._equations, self._whole, facets, components))
        return total if self._shape else total[0].item()

    def interpolate(self, space: fem.FunctionSpace) -> fem.Function:
        """Interpolate the solution into a DOLFINx space.

        Args:
            space: Any space of the solution's shape, on its mesh or on a mesh inside its domain.

        Returns:
            A new function of that space, which is complex if the solution is.

        Raises:
            InputError: If the space has another shape, or has nodes outside the domain.
        """
        return interpolated(self._function, space)

    def write(
        self,
        path: str | PathLike[str],
        *,
        refine: int | None = None,
        fields: Mapping[str, Callable[[Any], Any]] | None = None,
    ) -> None:
        """Write the solution to a VTK file for ParaView.

        The points hold `u`, `gradient`, `neural`, `fe` and `marked`, and the cells `indicator`,
        `region` and `degree`. A mixed solution has `u0`, `gradient0`, `u1` and so on in the place
        of the first four. A complex array is written as four, such as `u_real`, `u_imag`,
        `u_modulus` and `u_phase`.

        Args:
            path: A .vtu or .vtk file; or a .pvtu file, for which each rank writes its own piece.
            refine: The number of parts into which the edges of the solver's cells are cut.
            fields: Further fields by name, as functions of u: `{"flux": lambda u: -k * grad(u)}`.

        Raises:
            InputError: If the path has another suffix.
        """
        from hybridfe.io.vtk import write_vtk  # PyVista takes a second to load

        write_vtk(self._result, Path(path), refine, fields or {})

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        field: str | Callable[[Any], Any] = "u",
        *,
        title: str | None = None,
        label: str | None = None,
        range: tuple[float | None, float | None] | None = None,
        view: str | ArrayLike | None = None,
        mesh_lines: bool = False,
        cut: bool | tuple[ArrayLike, ArrayLike] = True,
        deform: bool | float = False,
        streamlines: bool = False,
        arrows: bool = False,
    ) -> None:
        """Draw a field with its extremes. No screen is needed.

        A vector or a tensor is drawn by its magnitude. Only a field that is infinite somewhere
        gets a clipped scale by itself, and the picture then says so. Of a mixed solution, a name
        stands for the first field, and `deform`, `streamlines` and `arrows` for its first vector.

        Args:
            path: A .png or .jpg file. In a notebook the picture also shows inline, and needs none.
            field: The name of a field that `write` writes, or a function from u to an expression.
                A complex solution also has "modulus", "real", "imag" and "phase".
            title: The title of the picture.
            label: The field's name in the legend; by default that of the function, if it has one.
            range: The two ends of the colour scale. One may be None.
            view: The side from which a solid is seen: an axis such as "-y", or a vector.
            mesh_lines: Whether the edges of the mesh's cells are drawn.
            cut: Whether a solid is cut open, as it is by default; or the plane, as a point and a
                normal that points to the part that is removed.
            deform: The factor of u by which each point moves; True chooses a factor that shows.
            streamlines: Whether the streamlines of a plane vector solution are drawn on top.
            arrows: Whether arrows of a vector solution are drawn on top, or on the cut of a solid.

        Raises:
            InputError: If the field is unknown, or an option is invalid for this solution.
        """
        from hybridfe.io.drawing.pictures import Style, draw

        style = Style(title, label, range, view, mesh_lines, cut, deform, streamlines, arrows)
        with shared_cores(self._cells.comm):
            draw(self._result, path, field, style)

    def plot_line(
        self,
        path: str | PathLike[str] | None,
        start: ArrayLike,
        end: ArrayLike,
        field: str | Callable[[Any], Any] = "u",
        *,
        title: str | None = None,
        label: str | None = None,
    ) -> None:
        """Draw a field along a straight line. The curve has gaps where the line leaves the domain.

        Args:
            path: The image file, as for `plot`.
            start: The first point of the line.
            end: The last point of the line.
            field: "u", "gradient", "neural", "fe", or a function from u to an expression.
            title: The title of the picture.
            label: The field's name on the axis; by default that of the function, if it has one.

        Raises:
            InputError: If the field is unknown, or the line has no length or misses the domain.
        """
        from hybridfe.io.drawing.curves import draw_line

        draw_line(self._result, path, (start, end), field, title, label)

    def plot_convergence(
        self, path: str | PathLike[str] | None = None, *, title: str | None = None
    ) -> None:
        """Draw the estimate over the time of the solve, with the number of unknowns of each step.

        Args:
            path: The image file, as for `plot`.
            title: The title of the picture.
        """
        from hybridfe.io.drawing.curves import draw_convergence

        draw_convergence(self._result, path, title)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the mesh and the solution in one file, which `load` opens on any number of ranks.

        Args:
            path: The file to write.
        """
        save_result(self._result, Path(path))
