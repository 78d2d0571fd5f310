"""The analysis of a mixed or complex operator: each field's role, and whether its level is fixed.

`roles.py` explains the words *elliptic* and *pressure*.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import ufl.classes as uc
from dolfinx import fem
from torch import Tensor

from hybridfe.fe.boundary import Boundary
from hybridfe.fe.compiled import CompiledForms
from hybridfe.fe.nodal import nodal_data
from hybridfe.fe.roles import Roles
from hybridfe.fe.space import Space
from hybridfe.forms.evaluate import require_finite
from hybridfe.forms.integrals import Integral
from hybridfe.forms.mixed.layout import Layout
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.periodic import Seams
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import added, anywhere, smallest, to_numpy, together

# A constant pressure does no work on a facet if all but this share of its traction is held. That
# allows for the rounding of normals, in mesh files with single precision too.
NO_WORK = 1e-6


class Mixture(NamedTuple):
    """What the analysis has found.

    Attributes:
        volumes: The volume of each cell.
        floats: The mask of the components whose level nothing fixes.
        balanced: The mask of those whose loads must add up to zero, since at most a pin holds them.
    """

    roles: Roles
    volumes: np.ndarray
    floats: np.ndarray
    balanced: np.ndarray


def mixture_of(forms: CompiledForms, boundary: Boundary, seams: Seams | None) -> Mixture:
    """Analyse the operator of a mixed or complex problem, and check it. Collective."""
    layout = forms.space.layout
    cells = forms.cells
    is_pressure = _pressures(forms)
    traces = np.zeros((cells.count, len(layout.fields)), dtype=complex)
    volumes = np.zeros(cells.count)
    is_bound = np.zeros(forms.components, dtype=bool)
    with together(forms.comm):
        for batch in forms.samples():
            tangent = forms.tangent_at(batch)
            if forms.linear:
                require_finite(batch, "a coefficient", tangent.flatten(1, -2).sum(dim=1))
            is_bound |= to_numpy(tangent[:, 0].any(dim=(0, 1, 3, 4)))
            is_bound |= to_numpy(tangent[:, :, 0].any(dim=(0, 1, 2, 4)))
            if batch.rule.facet is None:
                traces[batch.cells] = _traces(tangent, layout)
                volumes[batch.cells] = to_numpy(batch.weights.sum(dim=1))
    signs = np.ones(len(layout.fields))
    conductivities = np.ones(traces.shape)
    for field in np.flatnonzero(~is_pressure).tolist():
        signs[field], conductivities[:, field] = _positive(forms, field, traces[:, field])
    scales = added(forms.comm, volumes @ conductivities) / forms.comm.allreduce(volumes.sum())
    roles = Roles(layout, is_pressure, signs, conductivities, scales)
    is_bound = added(forms.comm, is_bound) > 0
    if not forms.linear:  # a term may vanish at the first guess alone
        for _, component, axes in chain(*_terms(forms.jacobian)):
            is_bound[component] |= not axes
    return Mixture(roles, volumes, *_levels(forms, roles, boundary, seams, is_bound))


type _Slot = tuple[int, int, tuple[int, ...]]


def _terms(jacobian: Iterable[Integral]) -> Iterator[tuple[_Slot, ...]]:
    """Yield the test and the trial slot of each term in some integrals of a tangent."""
    for integral in jacobian:
        yield from integral.kernel.outputs[0]


def _pressures(forms: CompiledForms) -> np.ndarray:
    """Tell which fields are pressures, and refuse a system that is not elliptic.

    A block's order is the most derivatives in one of its terms, or −1 if it has none. A pressure
    has no block of order 2. It is either the multiplier of a constraint, with order 1 both to and
    from an elliptic field, or has a term of order 0 in itself.
    """
    layout = forms.space.layout
    field_of = layout.field_numbers
    orders = np.full((len(layout.fields),) * 2, -1)
    for (_, i, of_test), (_, j, of_trial) in _terms(e for e in forms.jacobian if not e.on_facets):
        np.maximum.at(orders, (field_of[i], field_of[j]), len(of_test) + len(of_trial))
    is_pressure = orders.diagonal() < 2
    for field, subspace in enumerate(layout.fields):
        both = np.minimum(orders[field], orders[:, field])
        is_constraint = (both[~is_pressure] == 1).any()
        is_low = max(orders[field].max(), orders[:, field].max()) < 2
        is_sound = is_low and (is_constraint or orders[field, field] == 0) and not is_pressure.all()
        if is_pressure[field] and not is_sound:
            raise InputError(
                f"the form is not elliptic in field {field}: that has no gradient term of its own, "
                "and is no pressure of a field that has one. Give a mixed Poisson or Darcy problem "
                "in its potential alone"
            )
        if subspace.is_discontinuous and not is_pressure[field]:
            raise InputError(f"field {field} is discontinuous, but only a pressure may be")
        if is_constraint and not subspace.shape and _is_stabilized(forms, layout.slices[field]):
            raise InputError(
                f"field {field} is a pressure with a stabilization term, which would stay in the "
                "result: drop that term. The solver takes a stable pair, whatever the user's is"
            )
    return np.asarray(is_pressure)


def _is_stabilized(forms: CompiledForms, field: slice) -> bool:
    """Tell whether a field has a principal part, all of which holds the size of the cells."""
    is_sized = []
    for kernel in (each.kernel for each in forms.jacobian if not each.on_facets):
        sized = kernel.nodes_of(lambda terminal: isinstance(terminal, uc.CellDiameter))
        for slots, node in kernel.outputs[0].items():
            if all(axes and field.start <= part < field.stop for _, part, axes in slots):
                is_sized.append(isinstance(node, int) and node in sized)
    return bool(is_sized) and all(is_sized)


def _traces(tangent: Tensor, layout: Layout) -> np.ndarray:
    """Return the mean diagonal of each field's principal part in each cell, (cells, fields)."""
    principal = layout.operator(to_numpy(tangent[:, 1:, 1:]))
    diagonal = np.einsum("cssiiq->icsq", principal)
    return np.column_stack([diagonal[own].mean(axis=(0, 2, 3)) for own in layout.entries])


def _positive(forms: CompiledForms, field: int, traces: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the sign and the conductivities of an elliptic field, as in `Roles`. Collective."""
    comm = forms.comm
    positive, negative = (anywhere(comm, (sign * traces.real > 0).any()) for sign in (1, -1))
    sign = -1.0 if negative and not positive else 1.0
    changes_sign = positive and negative and not forms.space.layout.is_complex
    if not (changes_sign or anywhere(comm, not (np.abs(traces) > 0).all())):
        return sign, np.abs(traces)
    if forms.linear:
        raise InputError(
            f"the form is not elliptic in field {field}, or the system is singular: the "
            "coefficient of its gradient term vanishes or changes sign. Does every cell have a "
            "material for it?"
        )
    # A nonlinear form may degenerate at the first guess alone.
    return sign, np.ones(len(traces))


def _levels(
    forms: CompiledForms,
    roles: Roles,
    boundary: Boundary,
    seams: Seams | None,
    is_bound: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks `floats` and `balanced` of a `Mixture`. Collective.

    Args:
        is_bound: Whether some term holds the value of each component, or of its test function.
    """
    comm = forms.comm
    layout = roles.layout
    # A component is held if it has Dirichlet values on facets, and given if it has any, as a pin's.
    is_held = added(comm, (boundary.ruling >= 0).sum(axis=(0, 1))) > 0
    is_given = np.zeros_like(is_held)
    for condition in boundary.conditions:
        is_given[condition.components] = True
    balanced = np.zeros_like(is_held)
    for field, own in enumerate(layout.slices):
        if not roles.is_pressure[field]:
            # Without periodic conditions, an elastic body could also turn.
            may_float = not layout.fields[field].shape or seams is not None
            balanced[own] = may_float & ~is_given[own] & ~is_bound[own].any()
        elif is_held[own].any():
            _require_open(forms, roles, boundary, field)
        else:
            balanced[own] = _is_enclosed(forms, boundary, seams, own)
            if is_given[own].any() and not balanced[own].any():
                raise InputError(
                    f"field {field} is a pressure whose level the form fixes already, as at an "
                    "outlet: drop its condition at a point"
                )
    return balanced & ~is_given, balanced


def _tractions(forms: CompiledForms, batch: CellBatch, pressure: slice) -> tuple[Tensor, Tensor]:
    """Return the size of a constant pressure's traction on facets, (cells, components, points).

    The first array has that of the cell terms, and the second that of all terms.
    """
    assert batch.normals is not None
    inside = forms.tangent_at(batch.as_interior())[:, 1:, 0, :, pressure]
    traction = (inside * batch.normals.mT[:, :, None, None]).sum(dim=1)
    whole = traction + forms.tangent_at(batch)[:, 0, 0, :, pressure]
    return traction.abs().amax(dim=2), whole.abs().amax(dim=2)


def _is_enclosed(
    forms: CompiledForms, boundary: Boundary, seams: Seams | None, pressure: slice
) -> bool:
    """Tell whether a constant pressure does no work, as in a closed vessel. Collective."""
    cells = forms.cells
    outer = cells.exterior if seams is None else cells.exterior & ~seams.sides
    works = False
    with together(forms.comm):
        for batch in forms.samples(outer):
            if batch.rule.facet is None:
                works |= bool(forms.tangent_at(batch)[:, 0, 0, pressure, pressure].any())
                continue
            traction, whole = map(to_numpy, _tractions(forms, batch, pressure))
            is_free = boundary.ruling[batch.cells, batch.rule.facet, :, None] < 0
            works |= bool((is_free * whole > NO_WORK * traction.max(axis=1, keepdims=True)).any())
    return not anywhere(forms.comm, works)


def _require_open(forms: CompiledForms, roles: Roles, boundary: Boundary, field: int) -> None:
    """Refuse a pressure's Dirichlet values on facets, unless they have a meaning. Collective.

    They have one if the form holds the pressure's gradient. Otherwise an open boundary has the
    natural condition, with which only the value zero can agree.
    """
    given = boundary.ruling >= 0
    pressure = roles.layout.slices[field]
    terms = [
        (i, axes) for (_, i, _), (_, j, axes) in _terms(forms.jacobian) if roles.fields[j] == field
    ]
    velocity = [row for row, _ in terms if not roles.pressures[row]]
    is_both = given[..., pressure].any(axis=2) & given[..., velocity].all(axis=2)
    if velocity and anywhere(forms.comm, is_both.any()):
        raise InputError(
            f"field {field} is a pressure, and takes no Dirichlet values where the velocity has "
            "some: name the velocity by field=, or by a subspace. A pressure that nothing fixes "
            "gets the mean zero"
        )
    values = nodal_data(boundary, forms.space).values.reshape(-1, forms.components)[:, pressure]
    if not any(axes for _, axes in terms) and anywhere(forms.comm, values.any()):
        raise InputError(
            f"field {field} is a pressure, whose Dirichlet values would have no effect in this "
            "form: drop them, and add p_given * dot(v, n) * ds to the residual"
        )


def inner_vertex(forms: CompiledForms) -> int:
    """Return the global index of a vertex for a pin: off the boundary, if the mesh has one there.

    At a corner the pressure may be huge, and its pin would shift all other values by as much.
    """
    cells = forms.cells
    outer = np.zeros(cells.vertex_halo.size, dtype=bool)
    outer[cells.vertices[cells.exterior @ cells.facet_incidence]] = True
    first = smallest(forms.comm, cells.vertex_halo.indices[~cells.vertex_halo.maximum(outer)])
    return int(first) if np.isfinite(first) else 0


def free_dofs_of(forms: CompiledForms, boundary: Boundary) -> int:
    """Return the number of real dofs of the user's own fields that no facet holds. Collective."""
    layout = forms.space.layout
    cells = forms.cells
    count = 0
    for (_, degree, jumps), own in zip(layout.fields, layout.slices, strict=True):
        space = Space(cells, fem.functionspace(cells.mesh, ("DG" if jumps else "P", degree)))
        for is_held in np.moveaxis(boundary.ruling[..., own] >= 0, 2, 0):
            fixed = np.zeros(space.halo.size, dtype=bool)
            fixed[space.dofs[:, space.facet_nodes.astype(int)][is_held]] = True
            count += int((~space.halo.maximum(fixed))[: space.halo.owned].sum())
    return int(forms.comm.allreduce(count))
