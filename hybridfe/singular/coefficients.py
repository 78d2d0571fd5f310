"""What the coefficients and the data of a problem tell of its smoothness, apart from its shape."""

import numpy as np
import ufl
from dolfinx import fem

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.kernel import UNKNOWN, Kernel
from hybridfe.mesh.rules import facet_vertices, sample_rule
from hybridfe.runtime.parallel import anywhere, to_numpy
from hybridfe.singular.first import centres_of

# A principal part that changes by less than this share with the gradient does not depend on it.
UNCHANGED = 1e-12
# The largest Biot number c h / k of a Robin term c u v that allows powers of r. Above it, the term
# turns from Dirichlet to Neumann at a radius too small for them, and its rounding swamps them.
LARGEST_BIOT = 30.0
# The conductivity at a vertex is read this share of the way to the cell's centre.
BESIDE_VERTEX = 1e-6
# The conductivity vanishes at a vertex if it is below this share of its largest value in the cell.
VANISHING = 1e-4


def penalties(compiled: CompiledProblem) -> np.ndarray:
    """Tell on which (cell, facet) pairs a Robin term acts nearly as a Dirichlet condition."""
    cells = compiled.cells
    biots = np.zeros(cells.facets.shape)
    if any(integral.on_facets for integral in compiled.jacobian):
        middles = facet_vertices(cells.type).mean(axis=1, keepdims=True)
        for batch in cells.batches_on(
            compiled.facets_with_terms(), lambda facet: sample_rule(middles[facet], facet)
        ):
            tangent = co.tangent_of(compiled.jacobian, compiled.reader(batch))
            for (_, i, _, j), values in tangent.items():
                conductivity = _conductivity(compiled, i, j)[batch.cells]
                biots[batch.cells, batch.rule.facet] += (
                    np.abs(to_numpy(values)).ravel() / conductivity
                )
    sizes = cells.sizes
    if compiled.roles is not None:  # an impedance goes by the wavelength, as the leaves will
        sizes = sizes / np.maximum(sizes * wave_numbers(compiled), 1)
    return biots * sizes[:, None] > LARGEST_BIOT


def _conductivity(compiled: CompiledProblem, test: int, trial: int) -> np.ndarray:
    """Return each cell's conductivity between two components; infinite if they have none."""
    roles = compiled.roles
    if roles is None:
        return compiled.conductivity
    field = roles.fields[test]
    is_own = field == roles.fields[trial] and not roles.is_pressure[field]
    return np.where(is_own, roles.conductivities[:, field], np.inf)


def degenerate(compiled: CompiledProblem) -> np.ndarray:
    """Tell at which (cell, vertex) pairs on a plane mesh's boundary the conductivity vanishes."""
    cells = compiled.cells
    vanishes = np.zeros(cells.vertices.shape, dtype=bool)
    outer = np.zeros(cells.vertex_halo.size, dtype=bool)
    outer[cells.vertices[cells.exterior @ cells.facet_incidence]] = True
    outer = cells.vertex_halo.maximum(outer)
    beside = sample_rule(cells.corners + BESIDE_VERTEX * (cells.reference_centre - cells.corners))
    chosen = np.flatnonzero(outer[cells.vertices].any(axis=1) & (cells.dim == 2))
    for batch in cells.batches(chosen, beside):
        tangent = co.tangent_of(compiled.jacobian, compiled.reader(batch))
        if compiled.roles is not None:  # the signs of the equations differ
            tangent = {key: values.abs() for key, values in tangent.items()}
        sizes = to_numpy(co.stiffness_scale(tangent, batch, compiled.components).abs())
        vanishes[batch.cells] = sizes < VANISHING * sizes.max(axis=1, keepdims=True)
    return vanishes & outer[cells.vertices]


def depends_on_gradient(compiled: CompiledProblem) -> bool:
    """Tell whether the principal part changes when the first guess is tilted. Collective."""
    depends = False
    for batch in () if compiled.linear else centres_of(compiled):
        state = compiled.space.jets(compiled.guess, batch)
        tilted = state.clone()
        tilted[:, 1:] += 1 + state[:, 1:].abs()
        tangents = (co.tangent_of(compiled.jacobian, Reader(batch, s)) for s in (state, tilted))
        first, second = (
            to_numpy(co.principal_part(t, batch, compiled.components)) for t in tangents
        )
        depends |= not np.allclose(first, second, rtol=UNCHANGED, atol=0, equal_nan=True)
    return anywhere(compiled.comm, depends)


def has_plain_data(compiled: CompiledProblem) -> bool:
    """Tell whether a problem is linear, and all its data are constant in each cell. Collective."""
    conditions = compiled.boundary.conditions
    kernels = [each.kernel for each in compiled.residual]
    kernels += [each.kernel for each in conditions if each.kernel]
    terminals = [entry.terminal for kernel in kernels for entry in kernel.inputs]
    varying = any(
        isinstance(terminal, ufl.SpatialCoordinate)
        or (isinstance(terminal, ufl.Coefficient) and terminal.ufl_element().embedded_superdegree)
        for terminal in terminals
    )
    special = any(callable(c.value) or (c.pins is not None and c.pins.any()) for c in conditions)
    return compiled.linear and not anywhere(compiled.comm, varying or special)


def kinked_data(compiled: CompiledProblem) -> np.ndarray:
    """Tell which (cell, vertex) pairs touch data that are only piecewise polynomials."""

    def is_kinked(kernel: Kernel) -> bool:
        terminals = (entry.terminal for entry in kernel.inputs if entry.terminal is not UNKNOWN)
        return any(
            isinstance(terminal, fem.Function) and terminal.ufl_element().embedded_superdegree > 0
            for terminal in terminals
        )

    cells = compiled.cells
    parts = [(each.where != 0, each.kernel) for each in compiled.residual]
    parts += [(each.sides, each.kernel) for each in compiled.boundary.conditions if each.kernel]
    touched = np.zeros(cells.vertices.shape, dtype=bool)
    for where, kernel in parts:
        if is_kinked(kernel):
            touched |= where[:, None] if where.ndim == 1 else where @ cells.facet_incidence
    return touched


def wave_numbers(compiled: CompiledProblem) -> np.ndarray:
    """Return the largest k in each cell, if the fields' equations are like −Δu − k² u = 0."""
    roles = compiled.roles
    assert roles is not None
    is_elliptic = ~roles.pressures[:: roles.layout.per_entry]
    squares = np.zeros(compiled.cells.count)
    for batch in centres_of(compiled):
        tangent = roles.layout.operator(to_numpy(compiled.tangent_at(batch)))
        diagonal = np.einsum("cssii->csi", tangent[..., 0])[..., is_elliptic]
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(-(diagonal[:, :1] / diagonal[:, 1:]).real, posinf=0)
        squares = ratios.max(axis=(1, 2), initial=0)
    return np.sqrt(squares)
