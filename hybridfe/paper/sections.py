"""The tensor sections g_t(x) g_s(y) of JF, each integrated by a rule of its own, as in the paper.

The rule follows the kinks of its test and the jump of the load, but not the mesh. So it is inexact
for a(w_n, g), and a large compensator w_n (the finite element part) leaves a residual. That
penalizes a rough network, which these tests hardly see when they are integrated exactly, as
`H10Sections` are.
"""

from dataclasses import dataclass

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.mesh.locate import locate
from hybridfe.mesh.rules import gauss
from hybridfe.models.base import Model, Points
from hybridfe.neural.measurements.extra import ExtraJacobian, ExtraRows
from hybridfe.neural.measurements.weak import Rows, WeakTests
from hybridfe.neural.projection.testspace import TestSpace
from hybridfe.neural.projection.weak import weak_form
from hybridfe.runtime.parallel import summed, to_numpy, to_tensor

# The number of Gauss points on each piece of an axis in the paper's rule.
GAUSS_POINTS = 8
# The x at which the load of JF jumps.
JUMP = 0.5


def _on_axis(centres: np.ndarray, cuts: list[float]) -> np.ndarray:
    """Return the nodes, the weights, g_t and its slope on (0, 1), as (4, tests, nodes).

    The interval is cut at the `cuts`, and at each test's own centre t.
    """
    t = centres[:, None]
    ends = np.sort(np.hstack([t, np.tile([0.0, *cuts, 1.0], t.shape)]))
    lengths = np.diff(ends)[..., None]
    nodes, weights = gauss(GAUSS_POINTS)
    x = (ends[:, :-1, None] + lengths * nodes).reshape(len(t), -1)
    dx = (lengths * weights).reshape(x.shape)
    return np.stack([x, dx, np.minimum(x, t) - x * t, (x < t) - t])


def _rules(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each test's nodes, (tests, nodes, 2), and its weighted value and gradient there.

    The latter belong to g / ‖g‖, and have the shape (tests, nodes, 3).
    """
    x, dx, gx, slope_x = _on_axis(centres[:, 0], [JUMP])[..., None]
    y, dy, gy, slope_y = _on_axis(centres[:, 1], [])[:, :, None]
    nodes = np.stack(np.broadcast_arrays(x, y), axis=3).reshape(len(centres), -1, 2)
    jets = np.stack([gx * gy, slope_x * gy, gx * slope_y], axis=3).reshape(len(centres), -1, 3)
    weights = (dx * dy).reshape(len(centres), -1, 1)
    norms = np.sqrt((weights * jets[..., 1:] ** 2).sum(axis=(1, 2), keepdims=True))
    return nodes, weights * jets / norms


@dataclass(frozen=True)
class _SectionRows:
    """The rows a(v + w_n, g) − ℓ(g) for this rank's tests g, which are the slice `own` of all.

    Attributes:
        points, gradients: The nodes of each own test, and its weighted gradient: (own, nodes, 2).
        at_zero: The rows of the zero function, −ℓ(g): (own,).
        coupling: a(ψ, g) for all tests and the basis ψ of this rank's cells, (all, cells · width).
    """

    comm: MPI.Comm
    own: slice
    points: Points
    gradients: Tensor
    at_zero: Tensor
    coupling: Tensor

    def _through_part(self, parts: Tensor) -> Tensor:
        """Return a(w, g) for this rank's tests, given w's cellwise coefficients. Collective."""
        return summed(self.comm, self.coupling @ parts.flatten(0, 1))[self.own]

    def residual(self, model: Model, parameters: Tensor, part: Tensor) -> Tensor:
        slopes = model.jets(parameters, self.points, 1)[:, 1:, :, 0]
        direct = (slopes.mT * self.gradients).sum(dim=(1, 2))
        return direct + self._through_part(part) + self.at_zero

    def jacobian(self, model: Model, parameters: Tensor, part: Tensor) -> ExtraJacobian:
        functionals = {1 + axis: self.gradients[:, :, axis, None, None] for axis in range(2)}
        direct = model.measure(parameters, self.points, functionals)[:, 0]
        return ExtraJacobian(direct, self._through_part)


@dataclass(frozen=True)
class PublishedSections(WeakTests):
    """The paper's `count` tensor sections, for Poisson's equation on the unit square.

    Their centres are drawn uniformly.
    """

    count: int = 1000

    def rows(self, space: TestSpace, step: int) -> Rows:
        """Give no rows: W serves only the compensator, and the network is 0 on the boundary."""
        return lambda moments, mismatch: mismatch[:0]

    def extra_rows(self, space: TestSpace) -> list[ExtraRows]:
        """Return the rows of all sections, each integrated by its own rule."""
        compiled = space.compiled
        cells = compiled.cells
        comm = compiled.comm
        # The same centres as those of `H10Sections`.
        centres = np.random.default_rng([0, 0]).uniform(size=(self.count, 2))
        nodes, jets = (to_tensor(array, cells.device) for array in _rules(centres))
        jets /= self.count**0.5
        held = locate(cells, to_numpy(nodes.flatten(0, 1)))
        batch = cells.scattered(held.cells, held.reference)
        rows = to_tensor(held.rows, cells.device)
        tests = rows // nodes.shape[1]
        here = jets.flatten(0, 1)[rows]
        loads = weak_form(compiled, [batch]).fluxes(None, {})[0][:, 0, 0, 0]
        at_zero = summed(comm, jets.new_zeros(self.count).index_add_(0, tests, loads * here[:, 0]))
        basis = batch.to_physical(compiled.space.table(batch.rule))[:, 1:, 0]
        coupling = jets.new_zeros((self.count, *compiled.space.dofs.shape))
        products = torch.einsum("pd,pdb->pb", here[:, 1:], basis)
        coupling.index_put_((tests, batch.index), products, accumulate=True)
        own = slice(comm.rank, None, comm.size)
        x = nodes[own].contiguous()
        points = Points(x, np.zeros(len(x), dtype=int), x[:, 0])
        gradients = jets[own, :, 1:].contiguous()
        return [_SectionRows(comm, own, points, gradients, at_zero[own], coupling.flatten(1))]
