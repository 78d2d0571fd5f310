"""The part of the solution that has infinite energy: at point loads, and where the data jump.

On the leaves round such a vertex the *lift* is −c log r + (1 − r) Θ(t). Here r runs from 0 at the
vertex to 1 on a leaf's far edge, where the lift vanishes, and t runs along that edge. With the
form's coefficients frozen at the vertex, c and Θ solve a small problem on an arc round it: the flux
is the load, and Θ takes the jumps of the Dirichlet data. What remains of u has finite energy.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from hybridfe.forms.evaluate import Constants
from hybridfe.hp.discrete.dirichlet import DirichletData
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.spaces.basis import basis_for
from hybridfe.hp.spaces.function import HpFunction, Piece
from hybridfe.hp.spaces.polynomials import gauss_rule
from hybridfe.hp.spaces.space import HpSpace
from hybridfe.mesh.geometry import NEAREST
from hybridfe.models.powers import Logarithm
from hybridfe.runtime.parallel import TINY, gathered, offset, to_numpy, to_tensor

# The basis of a lift. On a leaf with an angle of 75° or less, its degree resolves Θ to rounding.
LIFT = basis_for(2, 32, Logarithm())


class Fan(NamedTuple):
    """The leaves round vertices that have a lift. Each array has one row for each leaf.

    Attributes:
        names: The global names of the leaf's vertices. The first vertex has the lift.
        tensors: The principal part of the form at that vertex, in the leaf's coordinates.
        jumps: The jumps of the Dirichlet data along the two edges from that vertex; NaN if free.
        fixed: Which components have Dirichlet values at that vertex.
        loads: The point load at that vertex.
    """

    names: np.ndarray
    tensors: np.ndarray
    jumps: np.ndarray
    fixed: np.ndarray
    loads: np.ndarray


def lift_of(
    problem: HpProblem, space: HpSpace, data: DirichletData, constants: Constants
) -> HpFunction:
    """Return the sum of the lifts of all vertices, on this rank's leaves. Collective."""
    compiled = problem.compiled
    mesh = space.mesh
    geometry = space.geometry
    if problem.survey.finite_energy or mesh.dim == 3:
        return HpFunction(space, compiled.components, ())
    own = np.flatnonzero(np.isin(mesh.vertices[:, 0], problem.survey.unbounded))
    tensors = np.zeros((0, 2, 2, compiled.components, compiled.components))
    if len(own):
        sample = geometry.sample(own, np.full((1, 2), NEAREST))
        tangent = problem.form.tangent(sample.batch, problem.guess(sample), constants)
        tensors = to_numpy(sample.local_tangent(tangent))[:, 1:, 1:, :, :, 0]
    apexes = mesh.vertices[own, 0]
    rows = Fan(
        names=mesh.unshifted(mesh.names[mesh.vertices[own]]),
        tensors=np.nan_to_num(tensors),
        # Θ(0) belongs to the edge opposite the third vertex, and Θ(1) to that opposite the second.
        jumps=data.jumps[mesh.edges[own][:, [2, 1]]],
        fixed=data.fixed[apexes],
        loads=problem.survey.data.loads[apexes],
    )
    # These vertices are few, so every rank learns of all their leaves.
    fans = Fan(*(gathered(compiled.comm, part) for part in rows))
    coefficients = np.zeros((len(own), LIFT.size, compiled.components))
    start = offset(compiled.comm, len(own))
    is_own = np.isin(np.arange(len(fans.names)), start + np.arange(len(own)))
    for name in np.unique(rows.names[:, 0]):
        fan = fans.names[:, 0] == name
        solved = _solve_arc(Fan(*(part[fan] for part in fans)), compiled.space.layout.is_complex)
        coefficients[rows.names[:, 0] == name] = solved[is_own[fan]]
    pieces = [Piece(LIFT, own, to_tensor(coefficients, compiled.device))] if len(own) else []
    return HpFunction(space, compiled.components, tuple(pieces))


@cache
def _arc_products() -> np.ndarray:
    """Return ∫ r² ∂_k φ_a ∂_l φ_b dt for r → 0, of shape (2, 2, functions, functions)."""
    t, weights = gauss_rule(1, LIFT.degree + 1)
    slopes = LIFT.angular_tables(t)[1:, 2][..., LIFT.factors[1]]
    slopes[..., 0] = -1
    return np.einsum("kqa,lqb->klab", slopes * weights[:, None], slopes, optimize=True)


def _solve_arc(fan: Fan, is_complex: bool) -> np.ndarray:
    """Return the lift's coefficients round one vertex, (leaves, functions, components)."""
    matrices = np.einsum("cklij,klab->caibj", fan.tensors, _arc_products())
    count, size, components = matrices.shape[:3]
    names, ends = np.unique(fan.names[:, 1:], return_inverse=True)
    ends = 1 + ends.reshape(count, 2)
    bubbles = 1 + len(names) + np.arange(count * (size - 3)).reshape(count, -1)
    nodes = np.hstack([np.zeros((count, 1), dtype=int), ends, bubbles])
    dofs = (components * nodes[..., None] + np.arange(components)).reshape(count, -1)
    matrix = np.zeros((dofs.max() + 1,) * 2)
    np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), matrices.reshape(*dofs.shape, -1))
    given = np.full((nodes.max() + 1, components), np.nan)
    given[0, fan.fixed[0]] = 0
    given[ends] = fan.jumps
    given[1, np.isnan(given[1:]).all(axis=0)] = 0  # a constant Θ has no gradient on the arc
    free = np.isnan(given).ravel()
    values = np.nan_to_num(given).ravel()
    forces = np.pad(fan.loads[0], (0, len(values) - components)) - matrix @ values
    sizes = np.abs(matrix.diagonal())
    if is_complex:  # the imaginary part of a diagonal entry stands beside it
        sizes = np.hypot(sizes, matrix.diagonal(1)[::2].repeat(2))
    scale = 1 / np.sqrt(sizes[free].clip(min=TINY))
    scaled = scale[:, None] * matrix[np.ix_(free, free)] * scale
    values[free] = scale * np.linalg.lstsq(scaled, scale * forces[free])[0]
    return values[dofs].reshape(count, size, components)
