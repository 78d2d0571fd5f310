"""The result of a solve: a function that can be evaluated anywhere, with its error estimate."""

from collections.abc import Callable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.cells import PATCH_POINTS, Patch
from hybridfe.fe.evaluate import Reader, compile_with_gradient, jets_of, nodal_element, values_of
from hybridfe.fe.forms import terms_of
from hybridfe.fe.locate import as_points, locate
from hybridfe.fe.rules import sample_rule
from hybridfe.fe.space import Space
from hybridfe.function import HybridFunction
from hybridfe.hardware import shared_cores
from hybridfe.parallel import gathered, to_numpy, to_tensor
from hybridfe.report import Report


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
            "stalled" or "interrupted". None while it runs, or if a file does not tell.
        finite_energy: False with point loads or clashing Dirichlet values. The estimate is then
            relative to the energy of the solution's bounded part.
        size: `fe_unknowns` + `parameters`: the free dofs of V_n, and all other unknowns.
        frozen: The number of random frequencies' entries, which are drawn and never fitted.
        constants: The fitted values of the problem's `unknowns`, in their order.
        history: A `Step` for each step of the solve.
    """

    def __init__(
        self, function: HybridFunction, indicators: np.ndarray, report: Report, unknown: Any = None
    ) -> None:
        self._function = function
        self._indicators = indicators
        self._report = report
        self._unknown = unknown
        self._space = function.space
        self._cells = function.space.cells
        self._shape = tuple(self._space.function_space.ufl_element().reference_value_shape)
        self.mesh = self._cells.mesh
        self.history = report.history
        self.finite_energy = report.finite_energy
        self.estimate = report.estimate
        self.tol = report.tol
        self.converged = bool(report.estimate <= report.tol) and not report.doubt
        self.reason = "converged" if self.converged else report.reason
        self.constants: list[Any] = [c if c.ndim else float(c) for c in report.constants]
        self.fe_unknowns = report.fe_unknowns
        self.frozen = function.frozen
        self.parameters = function.parameters + sum(value.size for value in report.constants)
        self.size = self.fe_unknowns + self.parameters

    def __repr__(self) -> str:
        return (
            f"Solution(estimate={self.estimate:.1e}, converged={self.converged}, size={self.size}: "
            f"{self.fe_unknowns} FE unknowns + {self.parameters} parameters, {self.frozen} frozen)"
        )

    def __str__(self) -> str:
        stopped = f"stopped by {self.reason}" if self.reason else "not converged"
        outcome = {"converged": "converged", "stalled": "stalled", "interrupted": "interrupted"}
        lines = [
            f"Solution: {outcome.get(self.reason or '', stopped)}",
            f"  estimate  {self.estimate:.1e} (tol {self.tol:.1e})",
            f"  unknowns  {self.size}, of which {self.fe_unknowns} in the problem's own space",
            f"  space     {self._function.summary}",
            f"  steps     {len(self.history) - 1} in {self.history[-1].seconds:.2f} s",
        ]
        if self.constants:
            lines.append("  constants " + ", ".join(map(str, self.constants)))
        if self._report.doubt:
            lines.append(f"  doubt     {self._report.doubt}")
        return "\n".join(lines)

    def _at(self, points: ArrayLike, jets: Callable[[Patch], Tensor]) -> np.ndarray:
        """Jets of shape (n, 1 + gdim, components), alike on every rank."""
        cells = self._cells
        held = locate(cells, as_points(cells, points))
        values = np.zeros((held.total, 1 + cells.gdim, self._space.components))
        with shared_cores(cells.comm):
            for run in (slice(i, i + PATCH_POINTS) for i in range(0, len(held.rows), PATCH_POINTS)):
                patch = cells.scattered(held.cells[run], held.reference[run])
                patch.x = to_tensor(held.x[run, None], cells.device)  # as given, to the last bit
                sampled = to_numpy(jets(patch))
                values[held.rows[run], : 1 + cells.dim] = sampled[:, :, 0]
        return np.asarray(cells.comm.allreduce(values))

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
    def indicators(self) -> fem.Function:
        """Each cell's share of the estimate, in DG0. Their squares add up to its square."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="indicator")
        function.x.array[function.function_space.dofmap.list[: self._cells.count, 0]] = (
            self._indicators
        )
        function.x.scatter_forward()
        return function

    def errors(self, exact: Any) -> Errors:
        """Errors against a UFL expression, by an adaptive quadrature that the solver never used."""
        cells = self._cells
        program = compile_with_gradient(exact, cells)
        if ufl.as_ufl(exact).ufl_shape != self._shape:
            raise InputError(f"the exact solution must have the shape {self._shape}")

        def squares(patch: Patch, jets: Tensor) -> Tensor:
            truth = jets_of(program, patch)
            both = torch.stack([jets - truth, truth], dim=3).square().sum(dim=4)
            return torch.cat([both[:, 0], both.sum(dim=1)], dim=2)

        def allowed(first: np.ndarray) -> np.ndarray:
            totals = cells.comm.allreduce(first.sum(axis=0))
            return 1e-2 * (first + totals / cells.total) + 1e-26 * totals[[1, 1, 3, 3]]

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
        cells, unknown = self._cells, self._unknown
        if not isinstance(functional, ufl.Form | ufl.core.expr.Expr):
            unknown = ufl.Coefficient(self._space.function_space)
            functional = unknown if functional is None else functional(unknown)
        if not isinstance(functional, ufl.Form):
            if ufl.as_ufl(functional).ufl_shape:
                raise InputError(
                    "integrate needs a scalar: take one component, as in lambda u: u[0]"
                )
            functional = functional * ufl.dx(domain=self.mesh)
        total = 0.0
        for term in terms_of(functional, cells, unknown):
            if term.program.slots or any(len(leaf.axes) > 1 for leaf in term.program.leaves):
                raise InputError(
                    "the integrand may hold u and ∇u, but no test function or second derivative"
                )

            def integrand(patch: Patch, jets: Tensor, term: Any = term) -> Tensor:
                values = values_of(term.program, Reader(patch, jets))
                values = values * to_tensor(patch.pick(term.where)[:, None, None], cells.device)
                return torch.cat([values, values.abs()], dim=2)

            def allowed(first: np.ndarray) -> np.ndarray:
                accuracy = float(np.clip(0.1 * self.estimate, 1e-13, 1e-8))
                return np.array(
                    [accuracy * cells.comm.allreduce(first[:, 1].sum()) / cells.total**0.5, np.inf]
                )

            with shared_cores(cells.comm):
                total += self._function.integrals(integrand, 2, allowed, term.where)[0]
        return float(total)

    def interpolate(self, space: fem.FunctionSpace) -> fem.Function:
        """The solution in any DOLFINx space of its shape, on this mesh or on one inside it."""
        cells, function = self._cells, fem.Function(space, name="u")
        if tuple(function.ufl_shape) != self._shape:
            raise InputError(
                f"the space has shape {function.ufl_shape}, the solution {self._shape}"
            )
        element = nodal_element(space)
        if (
            space.mesh._cpp_object is self.mesh._cpp_object
            and element is not None
            and element.interpolation_is_identity
        ):
            target = Space(cells, space)
            values = to_tensor(np.zeros(target.dofs.shape), cells.device)
            for patch in cells.patches(cells.all, sample_rule(np.asarray(element.points))):
                values[patch.index] = self._function.jets(patch)[:, 0].flatten(1)
            function.x.array[:] = target.function(values).x.array
        else:

            def at(x: np.ndarray) -> np.ndarray:
                start = cells.comm.exscan(x.shape[1]) or 0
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
        from hybridfe import plot

        plot.write(self, Path(path), refine, fields or {})

    def plot(
        self,
        path: str | PathLike[str],
        field: str | Callable[[Any], Any] = "u",
        *,
        title: str | None = None,
        cut: bool = True,
    ) -> None:
        """Draw a field of `write`, or a function of u, into an image file. No screen is needed.

        A solid is `cut` open, unless its surface is what you want to see.
        """
        from hybridfe import plot

        plot.draw(self, Path(path), field, title, cut)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the mesh and the solution in one file, which `load` opens on any number of ranks."""
        from hybridfe import saving

        saving.save(self, Path(path))
