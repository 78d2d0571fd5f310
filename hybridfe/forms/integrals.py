"""UFL forms as lists of integrals: where each is taken, and its compiled integrand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from hybridfe.forms.data import is_cellwise, with_plain_data
from hybridfe.forms.evaluate import check_terminals
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.forms.laws import LawFunction
from hybridfe.forms.mixed.complex_numbers import with_smooth_moduli
from hybridfe.forms.subdomains import support_of
from hybridfe.forms.translation import PENALTY_SIZES, compile_kernel, unsupported
from hybridfe.mesh.cells import Cells
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere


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

    @property
    def order(self) -> int:
        """The highest order of a derivative of the solution, or of a test or trial function."""
        unknowns = [entry.axes for entry in self.kernel.inputs if entry.terminal is UNKNOWN]
        return max(map(len, [*unknowns, *(axes for _, _, axes in self.kernel.slots)]), default=0)


def integrals_of(form: ufl.Form, cells: Cells, unknown: Any = None) -> list[Integral]:
    """Compile the integrals of a form, reading `unknown` from the state. Collective."""
    # A measure with several tags repeats its integrand for each.
    terms: dict[tuple[str, Any], list[Any]] = {}
    form = with_plain_data(form, cells, unknown)
    if has_type(form, uc.CoefficientDerivative):  # expanding drops the terms that vanish
        form = expand_derivatives(with_smooth_moduli(form))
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
        check_terminals(kernel, may_penalize=kind == "exterior_facet" and bool(kernel.slots))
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


def weak_facets(jacobian: list[Integral], cells: Cells) -> np.ndarray:
    """Return the mask of the (cell, facet) pairs with a *weak* condition: a term with gradients."""
    covered = [each.where != 0 for each in jacobian if each.on_facets and each.order]
    return np.any([np.zeros_like(cells.exterior), *covered], axis=0)


def check_elliptic(integrals: list[Integral], weak: np.ndarray, comm: MPI.Comm) -> None:
    """Refuse integrals that have no meaning in H¹, but for those on `weak` facets. Collective."""
    for integral in integrals:
        if integral.order > 1:
            raise InputError(
                "the form has second derivatives of the solution or the test function: "
                "integrate by parts, and drop stabilization terms, which are not needed"
            )
        if integral.order and integral.interior:
            raise InputError(
                "a dS integral has a gradient of the solution or the test function, as "
                "interior-penalty terms do: drop it, since the space is continuous"
            )
        terminals = (entry.terminal for entry in integral.kernel.inputs)
        sizes = [each for each in terminals if isinstance(each, PENALTY_SIZES)]
        needs_weak = integral.on_facets and (integral.order or sizes)
        if needs_weak and anywhere(comm, ((integral.where != 0) & ~weak).any()):
            if sizes:
                raise unsupported(sizes[0])
            raise InputError(
                "a load has a gradient of the test function on facets where the operator has none: "
                "add the other terms of Nitsche's method, or use hf.Dirichlet"
            )
