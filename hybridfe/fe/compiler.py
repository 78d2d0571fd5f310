"""The compilation of a user's problem to a `CompiledProblem`, with checks that it is elliptic."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from ufl import CellDiameter

from hybridfe.fe.boundary import Boundary, ComplexData, boundary_of, sides_of
from hybridfe.fe.compiled import CompiledForms, CompiledProblem, PointLoads
from hybridfe.fe.mixed import free_dofs_of, inner_vertex, mixture_of
from hybridfe.fe.nodal import nodal_data
from hybridfe.fe.space import Space
from hybridfe.forms import coefficients as co
from hybridfe.forms.coefficients import Tangent
from hybridfe.forms.evaluate import Reader, compile_expression, require_finite, values_of
from hybridfe.forms.integrals import check_elliptic, integrals_of, laws_in, weak_facets
from hybridfe.forms.inverse.observations import held_by_goals
from hybridfe.forms.inverse.unknowns import unknowns_of
from hybridfe.forms.mixed.lowering import LoweredProblem, lowered
from hybridfe.forms.problem import BaseProblem, EigenProblem
from hybridfe.forms.translation import PENALTY_SIZES
from hybridfe.mesh.cells import CellBatch, cells_of
from hybridfe.mesh.domain import PERIODIC_FACETS
from hybridfe.mesh.inspection import inspect
from hybridfe.mesh.locate import as_points, locate
from hybridfe.mesh.periodic import Seams, seams_of
from hybridfe.runtime.errors import InputError, place, warn
from hybridfe.runtime.parallel import (
    added,
    anywhere,
    gathered,
    smallest,
    to_numpy,
    to_tensor,
    together,
)


class _Samples(NamedTuple):
    """The properties of the operator on this rank's cells, as its samples show them.

    Attributes:
        conductivity: The mean diagonal of the principal part in each cell.
        volumes: The volume of each cell.
        indefinite: Whether the principal part has eigenvalues of both signs somewhere.
        holds_constants: For each component, whether some term does not vanish for a constant.
        feels_offsets: Whether the flux of a nonlinear form depends on u itself, as with k(u).
    """

    conductivity: np.ndarray
    volumes: np.ndarray
    indefinite: bool
    holds_constants: np.ndarray
    feels_offsets: bool


def compile_problem(problem: BaseProblem, device: torch.device) -> CompiledProblem:
    """Compile a problem's forms, conditions and loads, and check its operator. Collective."""
    try:
        return _compiled(lowered(problem), device)
    except ComplexData:  # a callable shows that only when it is called
        return _compiled(lowered(problem, has_complex_data=True), device)


def _compiled(problem: BaseProblem, device: torch.device) -> CompiledProblem:
    forms = _compile_forms(problem, device)
    comm = forms.comm
    space = forms.space
    terms = [integral.where != 0 for integral in forms.residual if integral.on_facets]
    boundary = boundary_of(problem, space, terms)
    pairs = [(each.first, each.second) for each in problem.periodic]
    sides = [
        (sides_of(a, forms.cells, "periodic"), sides_of(b, forms.cells, "periodic"))
        for a, b in pairs
    ]
    seams = seams_of(forms.cells, sides) if sides else None
    _warn_of_periodic_links(boundary, seams)
    kernels = [condition.kernel for condition in boundary.conditions if condition.kernel]
    in_goals = held_by_goals((each.goal for each in problem.observations), problem.space)
    integrals = forms.residual, forms.jacobian
    unknowns = unknowns_of(problem.unknowns, *integrals, kernels, in_goals, device)
    has_weak_conditions = anywhere(comm, forms.weak.any())
    if has_weak_conditions:
        _check_weak_conditions(forms)
    roles = None
    if space.layout.is_plain:
        samples = _sample_operator(forms)
        volumes = samples.volumes
        sign, conductivity = _positive(forms, samples)
        feels_offsets = anywhere(comm, samples.feels_offsets)
        floats = balanced = _floats(
            forms, boundary, samples, seams is not None and not feels_offsets
        )
    else:
        roles, volumes, floats, balanced = mixture_of(forms, boundary, seams)
        sign, conductivity = 1.0, roles.conductivities[:, roles.is_pressure.argmin()]
        feels_offsets = False
    if floats.any():
        if problem.observations:
            raise InputError("observations need a Dirichlet or Robin condition to fix the level")
        vertex = 0 if roles is None else inner_vertex(forms)
        boundary = boundary.pinned(np.flatnonzero(floats).tolist(), vertex)
    data = nodal_data(boundary, space)
    taken = data.fixed if seams is None else data.fixed | _on_images(space, seams)
    free_dofs = comm.allreduce(int((~taken[: space.halo.owned]).sum()))
    return CompiledProblem(
        **{each.name: getattr(forms, each.name) for each in fields(forms)},
        boundary=boundary,
        data=data,
        free_dofs=free_dofs if roles is None else free_dofs_of(forms, boundary),
        loads=_place_point_loads(forms),
        unknowns=unknowns,
        sign=sign,
        conductivity=conductivity,
        volumes=volumes,
        least_conductivity=smallest(comm, conductivity),
        volume=comm.allreduce(volumes.sum()),
        seams=seams,
        floats=floats,
        keeps_mean=bool(floats.any()) and feels_offsets,
        balanced=balanced,
        roles=roles,
        has_weak_conditions=has_weak_conditions,
    )


def _check_weak_conditions(forms: CompiledForms) -> None:
    """Refuse problems that take no gradients on facets, and warn of a penalty that is fixed."""
    problem = forms.problem
    if isinstance(problem, EigenProblem) or problem.observations:
        what = "A problem with observations" if problem.observations else "An EigenProblem"
        raise InputError(f"{what} takes no gradients in a facet integral: use hf.Dirichlet")
    kernels = [each.kernel for each in forms.jacobian if each.on_facets]
    terms = (slots for kernel in kernels for slots in kernel.outputs[0])
    is_nitsche = any(of_test and not of_trial for (_, _, of_test), (_, _, of_trial) in terms)
    terminals = (entry.terminal for kernel in kernels for entry in kernel.inputs)
    if is_nitsche and not any(isinstance(t, (CellDiameter, *PENALTY_SIZES)) for t in terminals):
        warn(
            "the form has Nitsche's terms, but no penalty that can follow the solver's degrees and "
            "cells, so it may be unstable: write the size of the cells as ufl.CellDiameter"
        )


def _floats(
    forms: CompiledForms, boundary: Boundary, samples: _Samples, may_shift: bool
) -> np.ndarray:
    """Return the mask of the components whose level nothing fixes. Collective.

    Args:
        may_shift: Whether a vector may float. Without periodic conditions, it could also turn.
    """
    floats = added(forms.comm, samples.holds_constants) == 0
    for condition in boundary.conditions:
        floats[condition.components] = False
    floats &= forms.components == 1 or may_shift
    return np.asarray(floats & (not isinstance(forms.problem, EigenProblem)))


def _on_images(space: Space, seams: Seams) -> np.ndarray:
    """Return the mask of the dofs that are periodic images of other dofs. Collective."""
    nodes = space.dofs.reshape(space.cells.count, space.element.dim, space.components)
    images = np.zeros(space.halo.size, dtype=bool)
    images[nodes[:, space.facet_nodes][seams.images]] = True
    return space.halo.maximum(images)


def _warn_of_periodic_links(boundary: Boundary, seams: Seams | None) -> None:
    """Warn of facets that the mesh links periodically, but that have no condition. Collective."""
    cells = boundary.cells
    if cells.mesh not in PERIODIC_FACETS:
        return
    free = cells.sides(PERIODIC_FACETS[cells.mesh]) & cells.exterior & ~boundary.held
    if seams is not None:
        free &= ~seams.sides
    if len(found := gathered(cells.comm, cells.centres[free.any(axis=1)][:1])):
        warn(
            f"the mesh links the boundary near {place(found[0])} periodically, but no condition "
            "does: the solution is not periodic, and has the natural condition there. Add "
            "domain.periodic to the bcs, or drop the links from the mesh"
        )


def _compile_forms(problem: BaseProblem, device: torch.device) -> CompiledForms:
    """Check the mesh, and compile the residual and its derivative. Collective."""
    cells = cells_of(problem.space.mesh, device)
    inspect(cells)
    space = Space(cells, problem.space, problem.layout)
    residual = [
        replace(integral, where=sign * integral.where)
        for sign, form in problem.forms
        for integral in integrals_of(form, cells, problem.unknown)
    ]
    jacobian = integrals_of(problem.tangent, cells, None if problem.linear else problem.unknown)
    check_elliptic(residual + jacobian, weak_facets(jacobian, cells), cells.comm)
    for law in laws_in(residual):
        if len(set(cells.comm.allgather(to_numpy(law.weights).tobytes()))) > 1:
            raise InputError(
                "the weights of a Law differ between the ranks: call torch.manual_seed before you "
                "make its module"
            )
    return CompiledForms(problem, space, residual, jacobian, _guess(problem, space))


def _guess(problem: BaseProblem, space: Space) -> Tensor:
    """Return the user's first guess on each cell; zero for a linear problem. Collective."""
    device = space.cells.device
    if problem.linear:
        return to_tensor(np.zeros(space.dofs.shape), device)
    if isinstance(problem, LoweredProblem):
        kernel = compile_expression(problem.guess, space.cells)
        return space.interpolant(lambda batch: values_of(kernel, Reader(batch))[:, None])
    problem.unknown.x.scatter_forward()
    return to_tensor(problem.unknown.x.array[space.dofs], device)


def _sample_operator(forms: CompiledForms) -> _Samples:
    """Sample the operator at the first guess, in cells and on facets with terms. Collective."""
    cells = forms.cells
    conductivity, volumes = np.zeros((2, cells.count))
    indefinite = feels_offsets = False
    holds_constants = np.zeros(forms.components, dtype=bool)
    with together(forms.comm):
        for batch in forms.samples():
            tangent = co.tangent_of(forms.jacobian, forms.reader(batch))
            if forms.linear:
                require_finite(batch, "a coefficient", *tangent.values())
            for (test, i, trial, j), values in tangent.items():
                if forms.linear:
                    holds_constants[[i, j]] |= not test * trial and bool(values.any())
                else:
                    holds_constants[[i, j]] |= not test
                    feels_offsets |= not trial
            if batch.rule.facet is not None:
                continue
            scale = co.stiffness_scale(tangent, batch, forms.components)
            conductivity[batch.cells] = to_numpy(scale.mean(dim=1))
            volumes[batch.cells] = to_numpy(batch.weights.sum(dim=1))
            if forms.components == 1 and forms.linear:
                indefinite |= _is_indefinite(tangent, batch)
    return _Samples(conductivity, volumes, indefinite, holds_constants, feels_offsets)


def _is_indefinite(tangent: Tangent, batch: CellBatch) -> bool:
    """Tell whether a scalar problem's conductivity has eigenvalues of both signs."""
    diagonal = [tangent.get((axis, 0, axis, 0)) for axis in range(1, 1 + batch.owner.dim)]
    couples = any(test != trial and test and trial for test, _, trial, _ in tangent)
    if not couples and all(values is not None and (values > 0).all() for values in diagonal):
        return False
    tensors = to_numpy(co.principal_part(tangent, batch, 1))[:, :, 0, :, 0]
    spectrum = np.linalg.eigvalsh(tensors + tensors.mT)
    return bool((spectrum[..., 0] * spectrum[..., -1] < 0).any())


def _positive(forms: CompiledForms, samples: _Samples) -> tuple[float, np.ndarray]:
    """Return the sign that makes the principal part positive, and the conductivity times it.

    A linear form that has no such sign is refused. Collective.
    """
    comm = forms.comm
    conductivity = samples.conductivity
    negative = anywhere(comm, (conductivity < 0).any())
    sign = -1.0 if negative and not anywhere(comm, (conductivity > 0).any()) else 1.0
    if not anywhere(comm, samples.indefinite or not (sign * conductivity > 0).all()):
        return sign, sign * conductivity
    if forms.linear:
        raise InputError(
            "the form is not elliptic, or the system is singular: the coefficient of its "
            "gradient term vanishes or changes sign. Does every cell have a material?"
        )
    # A nonlinear form may degenerate at the first guess alone.
    return sign, np.ones_like(conductivity)


def _place_point_loads(forms: CompiledForms) -> PointLoads:
    """Check the point loads, and locate them in the mesh. Collective."""
    cells = forms.cells
    loads = forms.problem.point_loads
    each = [as_points(cells, load.point) for load in loads]
    if any(len(x) != 1 for x in each):
        raise InputError("a PointLoad takes one point")
    points = np.concatenate([np.zeros((0, cells.dim)), *each])
    values = [np.ravel(np.asarray(load.value, dtype=float)) for load in loads]
    if any(len(v) != forms.components or not np.isfinite(v).all() for v in values):
        raise InputError(f"a PointLoad needs {forms.components} finite value(s), and no NaN")
    held = locate(cells, points) if loads else None
    if held is None or not len(held.rows):
        return PointLoads(points, None, None)
    batch = cells.scattered(held.cells, held.reference)
    return PointLoads(points, batch, to_tensor(np.array(values)[held.rows], cells.device))
