"""A problem on a moved mesh, pulled back to the mesh as it is.

The point X moves to x = X + m(X), and F = 1 + ∇m. Then a gradient becomes ∇u F⁻¹, dx becomes
det F dX, and by Nanson's formula n ds becomes det F F⁻ᵀ N dS. Functions and fields move with the
mesh. So a shape is one more coefficient of the forms, and has a gradient as any other.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from ufl.algorithms import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from hybridfe.forms import goals
from hybridfe.forms.conditions import Dirichlet
from hybridfe.forms.evaluate import Reader, compile_expression, values_of
from hybridfe.forms.mixed.complex_numbers import with_smooth_moduli
from hybridfe.forms.problem import BaseProblem
from hybridfe.mesh.cells import CellBatch, Cells
from hybridfe.mesh.rules import cell_rule, sample_rule
from hybridfe.runtime.errors import InputError, place
from hybridfe.runtime.parallel import gathered, to_numpy

# A cell is checked for folds at its vertices, and at so many points across it.
FOLD_ORDER = 3


@dataclass(frozen=True)
class Motion:
    """The `displacement` m of the mesh of some `cells`, in UFL."""

    displacement: Any
    cells: Cells

    def __post_init__(self) -> None:
        if getattr(self.displacement, "ufl_shape", None) != (self.cells.gdim,):
            raise InputError(f"motion must be a UFL vector with {self.cells.gdim} component(s)")

    @cached_property
    def _gradient(self) -> Any:
        x = ufl.SpatialCoordinate(self.cells.mesh)
        return ufl.grad(x + self.displacement)

    @cached_property
    def _area(self) -> Any:
        """The moved normal times the ratio of the areas."""
        normal = ufl.FacetNormal(self.cells.mesh)
        return ufl.cofac(self._gradient) * normal if self.cells.gdim > 1 else normal

    def expression(self, given: Any) -> Any:
        """Return an expression on the moved mesh as one on the mesh as it is."""
        mesh = self.cells.mesh
        lowered = apply_algebra_lowering(ufl.as_ufl(given))
        if any(extract_type(each, uc.Abs) for each in extract_type(lowered, uc.Derivative)):
            # Any function may turn out to be the unknown of a complex problem.
            lowered = with_smooth_moduli(lowered, extract_type(lowered, uc.Coefficient))
        lowered = apply_derivatives(lowered)
        x = ufl.SpatialCoordinate(mesh)
        inverse = ufl.inv(self._gradient)
        changes = {each: ufl.dot(each, inverse) for each in extract_type(lowered, uc.Grad)}
        changes[x] = x + self.displacement
        changes[ufl.FacetNormal(mesh)] = self._area / ufl.sqrt(ufl.dot(self._area, self._area))
        return ufl.replace(lowered, changes)

    def form(self, given: ufl.Form) -> ufl.Form:
        """Return a form on the moved mesh as one on the mesh as it is."""
        integrals = []
        for integral in given.integrals():
            if integral.integral_type() == "interior_facet":
                raise InputError("a form with a dS integral cannot have a motion")
            is_cell = integral.integral_type() == "cell"
            ratio = (
                ufl.det(self._gradient) if is_cell else ufl.sqrt(ufl.dot(self._area, self._area))
            )
            integrals.append(integral.reconstruct(self.expression(integral.integrand()) * ratio))
        return ufl.Form(integrals)

    def problem(self, given: BaseProblem) -> BaseProblem:
        """Return a problem with its forms and its Dirichlet values pulled back."""
        moved = copy.copy(given)
        moved.forms = [(weight, self.form(form)) for weight, form in given.forms]
        moved.tangent = None if given.tangent is None else self.form(given.tangent)
        moved.volume_ratio = ufl.det(self._gradient)
        moved.bcs = [self._condition(each) for each in given.bcs]
        return moved

    def _condition(self, bc: Any) -> Any:
        if isinstance(bc, Dirichlet) and isinstance(bc.value, ufl.core.expr.Expr):
            return replace(bc, value=self.expression(bc.value))
        if isinstance(bc, Dirichlet) and callable(bc.value):
            raise InputError("with a motion, a Dirichlet value must be a number or in UFL")
        return bc

    def goal(self, given: goals.Goal) -> goals.Goal:
        """Return a goal on the moved mesh. Its points move with the mesh."""
        match given:
            case goals.Integral():
                return replace(given, functional=self._of_solution(given.functional, True))
            case goals.PointValue() | goals.Peak():
                return replace(given, function=self._of_solution(given.function, False))
        return given

    def _of_solution(self, function: Any, is_integrated: bool) -> Any:
        """Return the function or the UFL object of a goal, pulled back."""

        def pulled(found: Any) -> Any:
            if is_integrated and not (isinstance(found, ufl.Form) or ufl.as_ufl(found).ufl_shape):
                found = found * ufl.dx(domain=self.cells.mesh)
            return self.form(found) if isinstance(found, ufl.Form) else self.expression(found)

        if isinstance(function, ufl.Form | ufl.core.expr.Expr):
            return pulled(function)
        return lambda u: pulled(u if function is None else function(u))

    @cached_property
    def _volume_ratio(self) -> Any:
        return compile_expression(ufl.det(self._gradient), self.cells)

    @cached_property
    def _checked(self) -> list[CellBatch]:
        """The points at which cells are checked for folds."""
        cells = self.cells
        rules = sample_rule(cells.corners), cell_rule(cells.type, FOLD_ORDER)
        return [batch for rule in rules for batch in cells.batches(cells.all, rule)]

    def require_unfolded(self) -> None:
        """Refuse the present values of the inputs if they turn a cell inside out. Collective."""
        cells = self.cells
        kernel = self._volume_ratio
        folded = [np.zeros((0, cells.dim))]
        for batch in self._checked:
            folded.append(to_numpy(batch.x[values_of(kernel, Reader(batch))[..., 0] <= 0][:1]))
        if len(found := gathered(cells.comm, np.vstack(folded))):
            raise InputError(
                f"the motion folds the mesh near {place(found[0])}: take a shorter step"
            )
