"""Whether the data at a corner or an edge admit a constant gradient in each sector.

An exponent of exactly 1 is a linear function, and no singularity: a symmetry plane that meets a
free face at a right angle has one. But if no linear function meets the slopes of the Dirichlet
data and the loads there, as where a pressure ends, the solution holds r log r.

The words apex, wedge, sector and fan are explained in `apexes.py` and `fans.py`.
"""

from typing import NamedTuple

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.rules import sample_rule
from hybridfe.mesh.simplex import facet_slots
from hybridfe.runtime.parallel import TINY, largest, to_numpy, to_tensor, together
from hybridfe.singular.apexes import ALONG_EDGE, KINK_PER_MISFIT, apexes_of
from hybridfe.singular.fans import INSET, Fans, inside

# Data are read at these shares of a facet from the apex: twice for their limit and its slope, and
# once for their size, since they may vanish at the apex.
DISTANCES = np.array([1e-5, 2e-5, 0.4])
# A slope below this share of the values over the facet's length is rounding.
SLOPE_ROUNDING = 1e-6
# Data that miss by less than this share of their size are compatible.
MISMATCH = 1e-3
# A mode with an exponent of 1 + ε leaves a relative singular value below this factor times ε.
NEAR_KERNEL = 3.0
# The rounds that turn a step across a curved edge to a right angle. Each gains a factor of 30.
DRIFT_ROUNDS = 3
# A Robin term is tried with this value of the unknown, where no Dirichlet condition gives one.
TRIAL_VALUE = 0.7


class _Data(NamedTuple):
    """The data on the two sides of each wedge or sector, each (wedges, 2, components).

    Attributes:
        slopes: The slopes of the Dirichlet data, away from the apex.
        loads: All of the outward flux but A ∇u · n: minus the traction, plus any thermal stress.
        slope_sizes, load_sizes: How large the slopes and the loads become on the leaf.
    """

    slopes: np.ndarray
    loads: np.ndarray
    slope_sizes: np.ndarray
    load_sizes: np.ndarray


def compatible(
    compiled: CompiledProblem, fans: Fans, chosen: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """Tell which of the `chosen` fans admit a linear solution. Collective.

    Args:
        deviations: How far from 1 the exponent of each fan may lie.
    """
    with together(compiled.comm), np.errstate(all="ignore"):
        own = _data_on_wedges(compiled, fans)
    data = _Data(*map(fans.from_sides, _without_units(compiled, own)))
    admitted = np.zeros(len(fans), dtype=bool)
    for group, rows in fans.batches(chosen):
        matrices, sides, sizes = _equations(fans, data, rows)
        left, singular, _ = np.linalg.svd(matrices, full_matrices=False)
        slack = NEAR_KERNEL * deviations[group]
        unreached = singular <= slack[:, None] * singular[:, :1]
        with np.errstate(all="ignore"):  # infinite data are not compatible
            misses = np.linalg.norm(np.einsum("fr,frk->fk", sides, left) * unreached, axis=1)
            admitted[group] = misses <= (MISMATCH + slack) * sizes
    return admitted


def _without_units(compiled: CompiledProblem, data: _Data) -> _Data:
    """Scale the data of several fields to one size, as their tensors have been. Collective."""
    roles = compiled.roles
    if roles is None:
        return data
    stiffness = roles.scales[roles.fields]
    loads, load_sizes = data.loads * roles.component_signs / stiffness, data.load_sizes / stiffness
    sizes = np.nan_to_num(np.maximum(data.slope_sizes, load_sizes), posinf=0)
    units = np.array([largest(compiled.comm, sizes[..., own]) for own in roles.layout.slices])
    units = np.where(roles.is_pressure | ~(units > 0), np.inf, units)[roles.fields]
    return _Data(*(each / units for each in (data.slopes, loads, data.slope_sizes, load_sizes)))


def _equations(fans: Fans, data: _Data, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the equations for the gradients in fans of one size, and the size of their data.

    Each side of a sector has one equation for each component. At the end of a fan it prescribes the
    slope or the flux. Between two sectors, one side matches the slopes and the other the fluxes.
    """
    sectors = fans.sectors
    count, size = rows.shape
    tensors = sectors.tensors[rows]
    components, dim = tensors.shape[2:4]
    angles = sectors.starts[rows, None] + sectors.openings[rows, None] * [0, 1]
    along = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    outward = along[..., ::-1] * [[1, -1], [-1, 1]]
    # The gradient of each sector, from the unknowns. All share the derivative along an edge.
    unknowns = np.eye(components * (2 * size + dim - 2)).reshape(components, 2 * size + dim - 2, -1)
    gradients = np.stack([unknowns[:, [2 * k, 2 * k + 1, -1][:dim]] for k in range(size)])
    slopes = np.einsum("fsea,siau->fseiu", along, gradients[:, :, :2])
    fluxes = np.einsum("fsiajb,sjbu->fsiau", tensors[:, :, :, :2], gradients)
    fluxes = np.einsum("fsea,fsiau->fseiu", outward, fluxes)
    # The data go along as one more column.
    slopes = np.concatenate([slopes, data.slopes[rows][..., None]], axis=-1)
    fluxes = np.concatenate([fluxes, -data.loads[rows][..., None]], axis=-1)

    stiffness = np.abs(tensors).max(axis=(2, 3, 4, 5))[:, :, None, None]
    shared = np.maximum(stiffness, np.roll(stiffness, 1, axis=1))
    joined = np.stack(
        [
            (fluxes[:, :, 0] + np.roll(fluxes[:, :, 1], 1, axis=1)) / shared,
            slopes[:, :, 1] - np.roll(slopes[:, :, 0], -1, axis=1),
        ],
        axis=2,
    )
    given = np.where(sectors.fixed[rows][..., None], slopes, fluxes / stiffness[..., None])
    system = np.where(sectors.closes[rows][..., None, None], given, joined)
    system = system.reshape(count, 2 * size * components, -1)
    sizes = np.maximum(data.slope_sizes[rows], data.load_sizes[rows] / stiffness)
    return system[..., :-1], system[..., -1], sizes.max(axis=(1, 2, 3))


def _data_on_wedges(compiled: CompiledProblem, fans: Fans) -> _Data:
    """Read the data on both sides of this rank's wedges."""
    geometry = fans.geometry
    wedges = fans.wedges
    mesh = geometry.mesh
    shape = len(wedges.leaves), 2, compiled.components
    data = _Data(*np.zeros((len(_Data._fields), *shape)))
    if not len(wedges.leaves):
        return data
    values = np.full((len(wedges.leaves), compiled.components), TRIAL_VALUE)
    facets = wedges.ends[:, ::-1]
    rows, sides = np.nonzero(mesh.sides[wedges.leaves[:, None], facets] >= 0)
    batch = _beside_apexes(fans, rows, sides)
    ruling = compiled.boundary.ruling[batch.cells, batch.rule.facet]
    given = compiled.boundary.values_on(batch, ruling[:, None].repeat(len(DISTANCES), axis=1))
    steps = to_numpy(batch.x[:, 1:] - batch.x[:, :1])
    # Only the part of a step that leads away from an edge counts.
    lengths = np.linalg.norm(steps @ wedges.frames[rows, :2].mT, axis=2)[..., None]
    slopes = (given[:, 1:] - given[:, :1]) / lengths
    # Data that are constant on the true surface vary a little on the cells.
    tilts = KINK_PER_MISFIT * compiled.cells.misfits[batch.cells, None]
    rounding = (SLOPE_ROUNDING + tilts / MISMATCH) * np.abs(given[:, 0]) / lengths[:, -1]
    data.slopes[rows, sides] = slopes[:, 0]
    data.slope_sizes[rows, sides] = np.abs(slopes).max(axis=1) + rounding
    held, components = np.nonzero(ruling >= 0)
    values[rows[held], components] = given[held, 0, components]

    loads = _flux(compiled, batch, values[rows])[:, 0]
    data.loads[rows, sides] = loads[:, 0]
    data.load_sizes[rows, sides] = np.abs(loads).max(axis=1)

    # A flux without any gradient, such as a thermal stress, is a load on both sides.
    points = np.stack([inside(geometry, wedges, share) for share in (INSET, DISTANCES[-1])], axis=1)
    within = compiled.cells.batch(mesh.parents[wedges.leaves], sample_rule(points))
    flux = _flux(compiled, within, values)[:, 1:]
    assert batch.normals is not None
    data.loads[rows, sides] += np.einsum(
        "nd,ndi->ni", to_numpy(batch.normals[:, 0]), flux[rows, :, 0]
    )
    data.load_sizes[:] += np.abs(flux).max(axis=(1, 2))[:, None] + TINY
    return data


def _beside_apexes(fans: Fans, rows: np.ndarray, sides: np.ndarray) -> CellBatch:
    """Return points on one side of each of some wedges, at the `DISTANCES` from the apex."""
    geometry = fans.geometry
    mesh = geometry.mesh
    leaves, slots, ends, frames = (column[rows] for column in fans.wedges)
    each = np.arange(len(rows))
    facets = ends[each, 1 - sides]
    hats = np.eye(mesh.dim + 1)
    own = apexes_of(mesh).own[slots]
    along = hats[own[:, -1]] - hats[own[:, 0]]
    away = hats[ends[each, sides]] - hats[own[:, 0]]
    start = hats[own[:, 0]] + ALONG_EDGE * along
    points = start[:, None] + DISTANCES[:, None] * (away - ALONG_EDGE * along)[:, None]
    on_facet = facet_slots(mesh.dim)[facets, None, 1:]
    for _ in range(DRIFT_ROUNDS * (mesh.dim == 3)):
        # The first step must be at right angles to the edge, or it takes up the slope along it.
        x = geometry.sample(leaves, np.take_along_axis(points, on_facet, 2), facets).batch.x
        edges = np.einsum("ns,nsd->nd", along, mesh.x[mesh.vertices[leaves]])
        drift = np.einsum("nd,nd->n", to_numpy(x[:, 1] - x[:, 0]), frames[:, 2])
        points[:, 1] -= (drift / np.linalg.norm(edges, axis=1))[:, None] * along
    return geometry.sample(leaves, np.take_along_axis(points, on_facet, 2), facets).batch


def _flux(compiled: CompiledProblem, batch: CellBatch, values: np.ndarray) -> np.ndarray:
    """Return the flux of constant `values`, of shape (cells, 1 + dim, points, components)."""
    state = batch.x.new_zeros(
        (len(values), 1 + compiled.cells.dim, batch.x.shape[1], values.shape[1])
    )
    state[:, 0] = to_tensor(values[:, None], state.device)
    flux = co.flux_of(compiled.residual, Reader(batch, state), compiled.components)
    return compiled.sign * to_numpy(flux)
