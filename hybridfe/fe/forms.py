"""UFL forms as lists of terms: where each is integrated, and its compiled integrand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
import ufl.classes as uc
from ufl.algorithms import expand_derivatives

from hybridfe.errors import InputError
from hybridfe.fe.cells import Cells
from hybridfe.fe.evaluate import check_terminals, is_cellwise
from hybridfe.fe.program import UNKNOWN, Program
from hybridfe.parallel import anywhere, gathered


@dataclass
class Term:
    """One integral. `where` weighs each cell, or each (cell, facet) pair, and is zero outside."""

    program: Program
    where: np.ndarray
    integrand: Any
    interior: bool = False

    @property
    def on_facets(self) -> bool:
        return self.where.ndim == 2


def _tagged(integral: Any, cells: Cells, dim: int) -> np.ndarray | None:
    """The local entities of an integral's subdomain; None if it has no subdomain."""
    ids = integral.subdomain_id()
    if ids in ("everywhere", "otherwise", ("otherwise",)):
        return None
    tags = integral.subdomain_data()
    if not hasattr(tags, "indices"):
        raise InputError(
            f"an integral over subdomain {ids} has no mesh tags: "
            "pass subdomain_data=<MeshTags> to its ufl.Measure"
        )
    if tags.dim != dim:
        raise InputError(f"an integral over entities of dimension {dim} has tags of {tags.dim}")
    entities = tags.indices[np.isin(tags.values, ids)]
    if not anywhere(cells.comm, len(entities)):
        known = np.unique(gathered(cells.comm, np.unique(tags.values))).tolist()
        raise InputError(f"no entity has the tag {ids}; the known tags are {known}")
    return entities


def _support(integral: Any, cells: Cells) -> np.ndarray:
    kind = integral.integral_type()
    if kind == "cell":
        tagged = _tagged(integral, cells, cells.dim)
        inside = np.ones(cells.count) if tagged is None else np.isin(cells.all, tagged)
        return inside.astype(float)
    if kind not in ("exterior_facet", "interior_facet"):
        raise InputError(
            f"{kind} integrals are not supported: use dx, ds and dS, or hf.PointLoad for a point"
        )
    tagged = _tagged(integral, cells, cells.dim - 1)
    # An interior facet is integrated from both sides, by half, so no ghost cells are needed.
    weights = 1.0 * cells.exterior if kind == "exterior_facet" else 0.5 * ~cells.exterior
    if tagged is None:
        return weights
    weights = weights * cells.sides(tagged)
    if not anywhere(cells.comm, weights.any()):
        wanted, other = ("boundary", "dS") if kind == "exterior_facet" else ("interior", "ds")
        raise InputError(
            f"the facets tagged {integral.subdomain_id()} hold no {wanted} facet: use {other}"
        )
    return weights


def terms_of(form: ufl.Form, cells: Cells, unknown: Any = None) -> list[Term]:
    """Compile the integrals of a form, reading `unknown` from the state. Collective."""
    terms = []
    for integral in expand_derivatives(form).integrals():
        if integral.ufl_domain() != cells.mesh.ufl_domain():
            raise InputError("the form is integrated over another mesh than that of its space")
        program = Program(integral.integrand(), cells.dim, unknown)
        check_terminals(program, cells)
        interior = integral.integral_type() == "interior_facet"
        if interior and any(
            is_cellwise(leaf.terminal)
            or isinstance(leaf.terminal, uc.FacetNormal | uc.CellDiameter)
            or leaf.axes
            for leaf in program.leaves
        ):
            raise InputError(
                "a dS integral holds normals, gradients, cell sizes or discontinuous data, as "
                "interior-penalty terms do: only continuous data and values are supported on dS"
            )
        terms.append(Term(program, _support(integral, cells), integral.integrand(), interior))
    return terms


def check_elliptic(terms: list[Term]) -> None:
    """Refuse terms that have no meaning for functions in H¹."""
    for term in terms:
        unknowns = [leaf.axes for leaf in term.program.leaves if leaf.terminal is UNKNOWN]
        order = max(map(len, [*unknowns, *(axes for _, _, axes in term.program.slots)]), default=0)
        if order > 1:
            raise InputError(
                "the form has second derivatives of the solution or the test function: "
                "integrate by parts, and drop stabilization terms, which are not needed"
            )
        if order and term.on_facets:
            raise InputError(
                "a facet integral has a gradient of the solution or the test function, as "
                "interior-penalty and Nitsche terms do: drop it, and use hf.Dirichlet"
            )
