"""UFL forms as lists of integrals: where each is taken, and its compiled integrand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from hybridfe.forms.data import is_cellwise, with_plain_data
from hybridfe.forms.evaluate import check_terminals
from hybridfe.forms.kernel import UNKNOWN, Kernel, compile_kernel
from hybridfe.forms.laws import LawFunction
from hybridfe.forms.subdomains import support_of
from hybridfe.mesh.cells import Cells
from hybridfe.runtime.errors import InputError


@dataclass(frozen=True)
class Integral:
    """One integral of a form.

    Attributes:
        kernel: The compiled integrand.
        where: A factor for each cell, or for each (cell, facet) pair; zero outside its subdomain.
        integrand: The integrand in UFL.
        interior: Whether the integral is over interior facets.
    """

    kernel: Kernel
    where: np.ndarray
    integrand: Any
    interior: bool = False

    @property
    def on_facets(self) -> bool:
        return self.where.ndim == 2


def integrals_of(form: ufl.Form, cells: Cells, unknown: Any = None) -> list[Integral]:
    """Compile the integrals of a form, reading `unknown` from the state. Collective."""
    # A measure with several tags repeats its integrand for each.
    terms: dict[tuple[str, Any], list[Any]] = {}
    form = with_plain_data(form, cells, unknown)
    if has_type(form, uc.CoefficientDerivative):  # expanding drops the terms that vanish
        form = expand_derivatives(form)
    for integral in form.integrals():
        if integral.ufl_domain() != cells.mesh.ufl_domain():
            raise InputError(
                "the form is integrated over another mesh than that of its space: give its "
                "measure that mesh as its domain"
            )
        terms.setdefault((integral.integral_type(), integral.integrand()), []).append(integral)
    # UFL offers `_cache` to frameworks. It keeps the kernels, since time steps reuse one form.
    kernels = form._cache.setdefault(__name__, {})
    integrals = []
    for (kind, integrand), parts in terms.items():
        if (integrand, unknown) not in kernels:
            kernels[integrand, unknown] = compile_kernel(integrand, cells.dim, unknown)
        kernel = kernels[integrand, unknown]
        check_terminals(kernel)
        interior = kind == "interior_facet"
        if interior and any(
            is_cellwise(entry.terminal)
            or isinstance(entry.terminal, uc.FacetNormal | uc.CellDiameter)
            or entry.axes
            for entry in kernel.inputs
        ):
            raise InputError(
                "a dS integral holds normals, gradients, cell sizes or discontinuous data, as "
                "interior-penalty terms do: drop it, or put its data in a continuous space"
            )
        integrals.append(Integral(kernel, support_of(parts, form, cells), integrand, interior))
    return integrals


def laws_in(integrals: list[Integral]) -> list[LawFunction]:
    """Return the laws that some integrals hold, each once."""
    terminals = (entry.terminal for each in integrals for entry in each.kernel.inputs)
    return list(dict.fromkeys(each for each in terminals if isinstance(each, LawFunction)))


def check_elliptic(integrals: list[Integral]) -> None:
    """Refuse integrals that have no meaning for functions in H¹."""
    for integral in integrals:
        unknowns = [entry.axes for entry in integral.kernel.inputs if entry.terminal is UNKNOWN]
        order = max(
            map(len, [*unknowns, *(axes for _, _, axes in integral.kernel.slots)]), default=0
        )
        if order > 1:
            raise InputError(
                "the form has second derivatives of the solution or the test function: "
                "integrate by parts, and drop stabilization terms, which are not needed"
            )
        if order and integral.on_facets:
            raise InputError(
                "a facet integral has a gradient of the solution or the test function, as "
                "interior-penalty and Nitsche terms do: drop it, and use hf.Dirichlet"
            )
