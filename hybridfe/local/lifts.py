"""The part of the solution that has infinite energy: at point loads, and where the data jump.

On the leaves round such a vertex the *lift* is −c log r + (1 − r) Θ(t), which vanishes where they
end. With the coefficients frozen at the vertex, c and Θ solve a small problem on the arc: its flux
is the load, and Θ takes the jumps of the Dirichlet data. What remains of u has finite energy.
"""

import numpy as np

from hybridfe.fe.weak import Constants
from hybridfe.local.basis import basis_for
from hybridfe.local.dirichlet import DirichletData
from hybridfe.local.function import LocalFunction, Piece
from hybridfe.local.polynomials import gauss_rule
from hybridfe.local.problem import LocalProblem
from hybridfe.local.space import LocalSpace
from hybridfe.mesh.geometry import NEAREST
from hybridfe.models.powers import Logarithm
from hybridfe.parallel import gathered, to_numpy, to_tensor

# On a leaf of 75° or less, this degree resolves Θ to rounding.
LIFT = basis_for(2, 32, Logarithm())


def lift(
    problem: LocalProblem, space: LocalSpace, data: DirichletData, constants: Constants
) -> LocalFunction:
    setting, mesh, geometry = problem.setting, space.mesh, space.geometry
    unbounded = problem.vertices.unbounded
    if not len(unbounded):
        return LocalFunction(space, setting.components, ())
    own = geometry.own[np.isin(mesh.vertices[geometry.own, 0], unbounded)]
    tensors = np.zeros((0, 2, 2, setting.components, setting.components))
    if len(own):
        sample = geometry.sample(own, np.full((1, 2), NEAREST))
        tangent = problem.form.tangent(sample.patch, problem.guess(sample), constants)
        tensors = to_numpy(sample.local_tangent(tangent))[:, 1:, 1:, :, :, 0]
    leaves, tensors = (gathered(setting.comm, part) for part in (own, tensors))
    matrices = np.einsum("cklij,klab->caibj", np.nan_to_num(tensors), _arc_products())
    coefficients = np.zeros((len(mesh), LIFT.size, setting.components))
    for vertex in unbounded:
        fan = mesh.vertices[leaves, 0] == vertex
        # Θ(0) belongs to the edge opposite the third vertex, and Θ(1) to that opposite the second.
        edges = mesh.edges[leaves[fan]][:, [2, 1]]
        load = problem.vertices.loads[vertex]
        coefficients[leaves[fan]] = _solve_arc(matrices[fan], edges, load, data, vertex)
    pieces = [Piece(LIFT, own, to_tensor(coefficients[own], setting.device))] if len(own) else []
    return LocalFunction(space, setting.components, tuple(pieces))


def _arc_products() -> np.ndarray:
    """∫ r² ∂_k φ_a ∂_l φ_b dt in the limit r → 0, of shape (2, 2, functions, functions)."""
    t, weights = gauss_rule(1, LIFT.degree + 1)
    slopes = LIFT.angular_tables(t)[1:, 2][..., LIFT.factors[1]]
    slopes[..., 0] = -1
    return np.einsum("kqa,lqb->klab", slopes * weights[:, None], slopes, optimize=True)


def _solve_arc(
    matrices: np.ndarray, edges: np.ndarray, load: np.ndarray, data: DirichletData, vertex: int
) -> np.ndarray:
    """The lift's coefficients on the leaves of one fan, (leaves, functions, components)."""
    count, size, components = matrices.shape[:3]
    names, ends = np.unique(edges, return_inverse=True)
    bubbles = 1 + len(names) + np.arange(count * (size - 3)).reshape(count, -1)
    nodes = np.hstack([np.zeros((count, 1), dtype=int), 1 + ends.reshape(edges.shape), bubbles])
    dofs = (components * nodes[..., None] + np.arange(components)).reshape(count, -1)
    matrix = np.zeros((dofs.max() + 1,) * 2)
    np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), matrices.reshape(*dofs.shape, -1))
    given = np.full((nodes.max() + 1, components), np.nan)
    given[0, data.fixed[vertex]] = 0
    given[1 : 1 + len(names)] = data.jumps[names]
    given[1, np.isnan(given[1:]).all(axis=0)] = 0  # a constant Θ has no gradient on the arc
    free = np.isnan(given).ravel()
    values = np.nan_to_num(given).ravel()
    forces = np.pad(load, (0, len(values) - components)) - matrix @ values
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()[free]).clip(min=np.finfo(float).tiny))
    scaled = scale[:, None] * matrix[np.ix_(free, free)] * scale
    values[free] = scale * np.linalg.lstsq(scaled, scale * forces[free])[0]
    return values[dofs].reshape(count, size, components)
