"""The spaces that a user may state forms in: Lagrange spaces, and mixtures of them."""

from collections.abc import Sequence
from typing import Any

import basix
import basix.ufl
import ufl
from dolfinx import fem

from hybridfe.forms.mixed.layout import Layout, Subspace
from hybridfe.runtime.errors import InputError


def check_space(space: Any) -> None:
    """Refuse any space but a continuous Lagrange space of scalars or vectors, or a mixture."""
    if not isinstance(space, fem.FunctionSpace):
        raise InputError("the forms need a DOLFINx space: use fem.functionspace")
    element = space.ufl_element()
    if element.is_mixed and len(element.sub_elements) < 2:
        raise InputError("a mixed space needs two fields or more")
    for each in element.sub_elements if element.is_mixed else [element]:
        _check_element(each, may_jump=element.is_mixed)
    if len(space.component()) or (not element.is_mixed and len(element.basix_element.dof_ordering)):
        raise InputError(
            "the space is a part of another, or has an order of dofs of its own: make a plain one "
            'by fem.functionspace(mesh, ("Lagrange", degree))'
        )


def _check_element(element: Any, may_jump: bool) -> None:
    if element.is_mixed:
        raise InputError("a mixed element must not hold another: list all fields in one")
    family = None if element.is_quadrature else element.element_family
    is_nodal = family == basix.ElementFamily.P and element.basix_element.interpolation_is_identity
    is_pressure = may_jump and family in (basix.ElementFamily.P, basix.ElementFamily.DPC)
    if not (is_pressure if element.discontinuous else is_nodal):
        note = ". Only a pressure may jump, and a velocity needs no bubbles" if may_jump else ""
        raise InputError(
            f"the element {element} ({element.sobolev_space}) is not supported: the space must "
            f"be continuous Lagrange, not discontinuous, H(curl) or H(div){note}"
        )
    if len(element.reference_value_shape) > 1:
        raise InputError("tensor unknowns are not supported: use a scalar or vector space")


def layout_of(space: fem.FunctionSpace, is_complex: bool) -> Layout:
    """Return the layout of a space that has been checked."""
    element = space.ufl_element()
    fields = (
        Subspace(tuple(each.reference_value_shape), each.degree, bool(each.discontinuous))
        for each in (element.sub_elements if element.is_mixed else [element])
    )
    return Layout(tuple(fields), is_complex)


def part_spaces(form: Any) -> list[fem.FunctionSpace]:
    """Return the spaces of a form in a `ufl.MixedFunctionSpace`, or none for any other form."""
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    spaces = {a.part(): a.ufl_function_space() for a in arguments if a.part() is not None}
    if sorted(spaces) != list(range(len(spaces))):
        raise InputError("the form lacks one of the fields of its MixedFunctionSpace")
    return [spaces[part] for part in range(len(spaces))]


def joined_space(parts: Sequence[fem.FunctionSpace]) -> fem.FunctionSpace:
    """Return the space of one mixed element that holds some spaces. Collective."""
    if not all(isinstance(each, fem.FunctionSpace) for each in parts):
        raise InputError("the forms need DOLFINx spaces: use fem.functionspace")
    if any(each.mesh is not parts[0].mesh for each in parts):
        raise InputError("all fields must live on one mesh, and none on a submesh")
    elements = [each.ufl_element() for each in parts]
    return fem.functionspace(parts[0].mesh, basix.ufl.mixed_element(elements))


def merged(form: Any, parts: Sequence[fem.FunctionSpace], space: fem.FunctionSpace) -> Any:
    """Return a form in the `parts` of a `MixedFunctionSpace` as one in their joined `space`."""
    if not isinstance(form, ufl.Form):
        return form
    changes = {}
    for argument in form.arguments():
        part = argument.part()
        if part is None or part >= len(parts) or argument.ufl_function_space() != parts[part]:
            raise InputError("all test and trial functions must come from one MixedFunctionSpace")
        changes[argument] = ufl.split(ufl.Argument(space, argument.number()))[part]
    return ufl.replace(form, changes)
