"""The result of a solve: a function that can be evaluated anywhere, with its error estimate."""

from collections.abc import Callable, Mapping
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

from hybridfe.fe.space import Space
from hybridfe.forms.data import nodal_element
from hybridfe.forms.evaluate import Reader, compile_with_gradient, jets_of, values_of
from hybridfe.forms.evaluated import field_of
from hybridfe.forms.integrals import Integral, integrals_of
from hybridfe.hp.analyses.data import SolutionData
from hybridfe.io.solutions import save_result
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.locate import values_at
from hybridfe.results.function import error_bounds, integral_of
from hybridfe.results.reactions import Equations, reaction
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import shared_cores
from hybridfe.runtime.parallel import gathered, offset, to_tensor

# Integrals are taken to this share of the estimate.
INTEGRAL_SHARE = 0.1
# The lines of a summary fit a terminal of this width.
SUMMARY_WIDTH = 100


class Errors(NamedTuple):
    """Relative errors in the L² norm and in the full H¹ norm."""

    l2: float
    h1: float


class Solution:
    """u = neural part + finite element part. Made by `solve` and `load`. Methods are collective.

    Attributes:
        mesh: The DOLFINx mesh.
        estimate: The estimated error in the energy norm, relative to the solution's.
        converged: Whether the estimate is at most `tol`, and can be trusted.
        reason: Why the solve stopped: "converged", "time", "steps", "memory", "rounding",
            "geometry", "stalled" or "interrupted". None while it runs, or if a file does not tell.
        finite_energy: False with point loads or clashing Dirichlet values. The estimate is then
            relative to the energy of the solution's bounded part.
        size: `fe_unknowns` + `parameters`: the free dofs of V_n, and all other unknowns.
        frozen: The number of random frequencies' entries, which are drawn and never fitted.
        constants, fields: The fitted values of the problem's `unknowns` of each kind, in order.
        history: A `Step` for each step of the solve.
    """

    def __init__(self, result: Result, equations: Equations | None = None) -> None:
        function = result.function
        report = result.report
        self._result = result
        self._function = function
        self._equations = equations
        self._space = function.space
        self._cells = function.space.cells
        self._shape = function.space.shape
        self.mesh = self._cells.mesh
        self.history = report.history
        self.finite_energy = report.finite_energy
        self.estimate = report.estimate
        self.tol = report.tol
        self.converged = report.converged
        self.reason = "converged" if self.converged else report.reason
        self.constants: list[Any] = [c if c.ndim else float(c) for c in report.constants]
        self.fe_unknowns = report.fe_unknowns
        self.frozen = function.frozen
        self.parameters = function.parameters + sum(value.size for value in report.constants)
        self.fields = [field_of(self._cells, each) for each in result.fields]
        self.parameters += sum(len(each.weights) for each in result.fields)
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
        if self.constants:
            lines.append("  constants " + ", ".join(map(str, self.constants)))
        if note := self._result.report.stand_in:
            lines.append(
                fill(note, SUMMARY_WIDTH, initial_indent="  mesh      ", subsequent_indent=12 * " ")
            )
        if doubt := self._result.report.doubt:
            lines.append(f"  doubt     {doubt}")
        return "\n".join(lines)

    def _at(self, points: ArrayLike, jets: Callable[[CellBatch], Tensor]) -> np.ndarray:
        """Jets of shape (n, 1 + gdim, components), alike on every rank."""
        return values_at(self._cells, points, jets, self._space.components)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Values at points (n, gdim), the same on every rank: shape (n,), or (n, components)."""
        return self._at(points, self._function.jets)[:, 0].reshape(-1, *self._shape)

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """Gradients at points: shape (n, gdim), or (n, components, gdim)."""
        slopes = self._at(points, self._function.jets)[:, 1:].swapaxes(1, 2)
        return slopes.reshape(-1, *self._shape, self._cells.gdim)

    def neural_part(self, points: ArrayLike) -> np.ndarray:
        """The values of all that lies outside the problem's space: the solution less `fe_part`."""
        return self._at(points, self._function.neural_jets)[:, 0].reshape(-1, *self._shape)

    def fe_part(self, points: ArrayLike) -> np.ndarray:
        """The values of the compensator w_n alone."""
        return self._at(points, self._function.fe_jets)[:, 0].reshape(-1, *self._shape)

    @cached_property
    def compensator(self) -> fem.Function:
        """The finite element part w_n, as a function of the problem's space."""
        return self._space.function(self._function.part)

    @cached_property
    def expression(self) -> Any:
        """The solution as UFL data, with its gradient and all its digits, for forms on its mesh."""
        return SolutionData(self._function)

    @cached_property
    def indicators(self) -> fem.Function:
        """Each cell's share of the estimate, in DG0. Their squares add up to its square."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="indicator")
        dofs = function.function_space.dofmap.list[: self._cells.count, 0]
        function.x.array[dofs] = self._result.indicators
        function.x.scatter_forward()
        return function

    def errors(self, exact: Any) -> Errors:
        """Errors against a UFL expression, by an adaptive quadrature that the solver never used."""
        cells = self._cells
        kernel = compile_with_gradient(exact, cells)
        if ufl.as_ufl(exact).ufl_shape != self._shape:
            raise InputError(f"the exact solution must have the shape {self._shape}")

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

    def integrate(self, functional: Any = None) -> float:
        """An integral of the solution, such as `lambda u: k * dot(grad(u), n) * ds("top")`.

        Args:
            functional: A function from u to a UFL form; or the form itself, in the problem's
                trial function or unknown. An expression is integrated over the domain; None is ∫u.
        """
        cells = self._cells
        unknown = self._equations and self._equations.compiled.problem.unknown
        if not isinstance(functional, ufl.Form | ufl.core.expr.Expr):
            unknown = ufl.Coefficient(self._space.function_space)
            functional = unknown if functional is None else functional(unknown)
        if not isinstance(functional, ufl.Form):
            if ufl.as_ufl(functional).ufl_shape:
                raise InputError(
                    "integrate needs a scalar: take one component, as in lambda u: u[0]"
                )
            functional = functional * ufl.dx(domain=self.mesh)
        with shared_cores(cells.comm):
            return float(sum(map(self._integral, integrals_of(functional, cells, unknown))))

    def _integral(self, integral: Integral) -> float:
        cells = self._cells
        kernel = integral.kernel
        if kernel.slots or any(len(entry.axes) > 1 for entry in kernel.inputs):
            raise InputError(
                "the integrand may hold u and ∇u, but no test function or second derivative"
            )

        def integrand(batch: CellBatch, jets: Tensor) -> Tensor:
            factors = to_tensor(batch.pick(integral.where)[:, None, None], cells.device)
            return factors * values_of(kernel, Reader(batch, jets))

        accuracy = INTEGRAL_SHARE * self.estimate
        return float(integral_of(self._function, integrand, 1, integral.where, accuracy)[0])

    def reaction(self, facets: ArrayLike | None = None) -> Any:
        """The total flux ∫ k ∂u/∂n through Dirichlet facets, or the force ∫ σ n of a support.

        It comes from the residual, so its error is about the square of the estimate. The normal
        points outwards. A vector solution gives an array, with 0 for each component that is free.

        Args:
            facets: Their indices, as for `Dirichlet`; None is all that have a condition.
        """
        if self._equations is None:
            raise InputError(
                "a saved solution has no forms, and so no reaction: take it before you save, or "
                "integrate the flux with solution.integrate"
            )
        with shared_cores(self._cells.comm):
            total = reaction(self._equations, self._result, facets)
        return total if self._shape else float(total[0])

    def interpolate(self, space: fem.FunctionSpace) -> fem.Function:
        """The solution in any DOLFINx space of its shape, on this mesh or on one inside it."""
        cells = self._cells
        function = fem.Function(space, name="u")
        if tuple(function.ufl_shape) != self._shape:
            raise InputError(
                f"the space has shape {function.ufl_shape}, the solution {self._shape}"
            )
        element = nodal_element(space)
        same_mesh = space.mesh._cpp_object is self.mesh._cpp_object
        if same_mesh and element is not None and element.interpolation_is_identity:
            target = Space(cells, space)
            function.x.array[:] = target.function(target.interpolant(self._function.jets)).x.array
        else:

            def at(x: np.ndarray) -> np.ndarray:
                start = offset(cells.comm, x.shape[1])
                return self(gathered(cells.comm, x.T))[start : start + x.shape[1]].T

            function.interpolate(at)
        function.x.scatter_forward()
        return function

    def write(
        self,
        path: str | PathLike[str],
        *,
        refine: int | None = None,
        fields: Mapping[str, Callable[[Any], Any]] | None = None,
    ) -> None:
        """Write a .vtu file for ParaView; or a .pvtu file, for which each rank writes its piece.

        The points hold `u`, `gradient`, `neural`, `fe` and `marked`, and the cells `indicator`,
        `region` and `degree`.

        Args:
            refine: The number of parts into which the edges of the solver's cells are cut.
            fields: Further ones by name, as functions of u: `{"flux": lambda u: -k * grad(u)}`.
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
    ) -> None:
        """Draw a field of `write`, or a function of u, with its extremes. No screen is needed.

        A vector or a tensor is drawn by its size. Only a field that is infinite somewhere gets a
        clipped scale by itself, and the picture then says so.

        Args:
            path: A .png or .jpg file. In a notebook the picture also shows inline, and needs none.
            label: The field's name in the legend; by default that of the function, if it has one.
            range: The two ends of the colour scale. One may be None.
            view: The side from which a solid is seen: an axis such as "-y", or a vector.
            mesh_lines: Whether the edges of the mesh's cells are drawn.
            cut: Whether a solid is cut open, as it is by default; or the plane, as a point and a
                normal that points to the part that is removed.
            deform: Move each point by this factor times u; True chooses a factor that shows.
        """
        from hybridfe.io.pictures import Style, draw

        with shared_cores(self._cells.comm):
            draw(
                self._result, path, field, Style(title, label, range, view, mesh_lines, cut, deform)
            )

    def plot_line(
        self,
        path: str | PathLike[str] | None,
        start: ArrayLike,
        end: ArrayLike,
        field: str | Callable[[Any], Any] = "u",
        *,
        title: str | None = None,
    ) -> None:
        """Draw "u", "gradient", "neural", "fe" or a function of u along a line. Holes are gaps."""
        from hybridfe.io.curves import draw_line

        draw_line(self._result, path, (start, end), field, title)

    def plot_convergence(
        self, path: str | PathLike[str] | None = None, *, title: str | None = None
    ) -> None:
        """Draw the estimate over the time of the solve, with the unknowns of each step."""
        from hybridfe.io.curves import draw_convergence

        draw_convergence(self._result, path, title)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the mesh and the solution in one file, which `load` opens on any number of ranks."""
        save_result(self._result, Path(path))
