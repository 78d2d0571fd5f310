"""A mixed or complex problem as a real one in a plain space of vectors, which the solver takes.

The basis functions are real. So a complex residual R(u; v) = 0 holds if its real and its imaginary
part vanish for all real v, whether the user's form conjugates v or not. The imaginary part is
negated, which keeps a complex symmetric operator symmetric.
"""

from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from hybridfe.forms.conditions import PointLoad
from hybridfe.forms.data import with_plain_data
from hybridfe.forms.mixed import complex_numbers as cn
from hybridfe.forms.mixed.layout import Layout, as_pairs
from hybridfe.forms.mixed.spaces import layout_of
from hybridfe.forms.problem import BaseProblem, EigenProblem
from hybridfe.mesh.cells import cells_of
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import HOST


class LoweredProblem(BaseProblem):
    """The real problem in the components of a `layout`. Its Dirichlet conditions are the user's."""

    layout: Layout

    def __init__(self, stated: BaseProblem, layout: Layout) -> None:
        mesh = stated.space.mesh
        degree = max(1, *(each.degree for each in layout.fields))
        element = basix.ufl.element("P", mesh.basix_cell(), degree, shape=(layout.components,))
        space = fem.functionspace(mesh, element)
        loads = [_point_load(each, layout) for each in stated.point_loads]
        bcs = [*stated.bcs, *stated.periodic]
        super().__init__(space, bcs, loads, None, None, stated.petsc_options)
        self._stated = stated
        self.layout = layout
        self.linear = stated.linear
        self.unknown = ufl.TrialFunction(space) if self.linear else fem.Function(space)
        whole = layout.joined(self.unknown)
        pieces = stated.pieces
        self.substitutes = {u: layout.field_of(whole, n) for n, u in enumerate(pieces)}
        self.substitutes |= {} if stated.unknown is None else {stated.unknown: whole}
        self.forms = [(weight, self._form(form)) for weight, form in stated.forms]
        if stated.cases is not None:
            self.cases = [None if load is None else self._form(load) for load in stated.cases]
        self.tangent = self.forms[0][1]
        if not self.linear:
            self.tangent = ufl.derivative(self.tangent, self.unknown, ufl.TrialFunction(space))

    @property
    def stated(self) -> BaseProblem:
        return self._stated

    def _form(self, given: ufl.Form) -> ufl.Form:
        """Return one of the user's forms in the real components."""
        layout = self.layout
        tests = list(ufl.TestFunction(self.space))
        smooth = cn.with_smooth_moduli(given, self.substitutes) if layout.is_complex else given
        form = ufl.replace(expand_derivatives(smooth), self.substitutes)

        def tested(expression: Any, part: int) -> Any:
            entries = layout.shaped(tests[part :: layout.per_entry])
            return ufl.replace(expression, {given.arguments()[0]: entries})

        if not layout.is_complex:
            return tested(form, 0)
        cn.require_unconjugated_trial(given)
        return map_integrands(lambda f: ufl.real(tested(f, 0)) - ufl.imag(tested(f, 1)), form)

    @property
    def guess(self) -> Any:
        """The user's first guess of a nonlinear problem, as a UFL vector of the components."""
        cells = cells_of(self.space.mesh, HOST)
        functions = [with_plain_data(u, cells) for u in self.stated.pieces or [self.stated.unknown]]
        entries = [u[i] if i else u for u in functions for i in np.ndindex(u.ufl_shape)]
        return self.layout.components_of(ufl.as_vector(entries))


def lowered(problem: BaseProblem, has_complex_data: bool = False) -> BaseProblem:
    """Return a mixed or complex problem as a real one, and any other as it is. Collective.

    Args:
        has_complex_data: Whether its Dirichlet values have turned out complex. A callable shows
            that only after the problem has been lowered, which is then done again.
    """
    if isinstance(problem, LoweredProblem):
        return lowered(problem.stated, True) if has_complex_data else problem
    integrands = [each.integrand() for _, form in problem.forms for each in form.integrals()]
    is_complex = has_complex_data or any(map(cn.is_complex, integrands))
    is_complex |= any(np.iscomplexobj(each.value) for each in problem.point_loads)
    layout = layout_of(problem.space, is_complex)
    if layout.is_plain:
        return problem
    kind = "mixed spaces" if layout.is_mixed else "complex numbers"
    if isinstance(problem, EigenProblem) or problem.observations:
        what = "A problem with observations" if problem.observations else "An EigenProblem"
        raise InputError(f"{what} takes no {kind}")
    return LoweredProblem(problem, layout)


def _point_load(load: PointLoad, layout: Layout) -> PointLoad:
    """Return a point load on the components."""
    if np.size(load.value) != layout.entries[-1].stop:
        raise InputError(f"a PointLoad needs {layout.entries[-1].stop} value(s), for all fields")
    if not layout.is_complex:
        return load
    # The equations of the imaginary parts are negated.
    return PointLoad(load.point, as_pairs(np.conj(np.ravel(load.value))))
