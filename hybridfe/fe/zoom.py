"""Tests at the small scales around a singular vertex, which polynomials on whole cells cannot see.

Powers of r combine into functions that live almost wholly between the vertex and the first node
of W. A fit would hide its error there, and a check would miss it. So the cells around the vertex
are shrunk towards it several times, and each copy brings tests of its own: the quadratic basis
functions of the vertex and of the edges from it, and bubbles, times polynomials along the rays.
On Dirichlet and interface edges it brings point values too.
"""

import basix
import numpy as np
import torch
from numpy.polynomial.legendre import legder, legval
from torch import Tensor

from hybridfe.fe.cells import Patch
from hybridfe.fe.rules import Rule, cell_rule, facet_rule
from hybridfe.fe.setting import Setting
from hybridfe.fe.space import lagrange_element
from hybridfe.fe.weak import WeakForm
from hybridfe.parallel import gathered, summed, to_tensor

BUBBLES = 2  # one even and one odd across the cell
RADIAL = 3  # polynomials along the rays
PROBES = np.array([0.8, 0.3, 0.1])  # along a shrunk edge


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The jets (streams, points, m, n) of all products of functions with jets a and b."""
    products = a[..., None] * b[0, :, None]
    products[1:] += a[0, ..., None] * b[1:, :, None]
    return products


class Zoom:
    """Acts as the test space of `form`. Its rows live on rank 0.

    Attributes:
        cells: Those at the vertices.
        probes: The points on the edges, one to a group.
        data: The Dirichlet values there; zero on interfaces.
    """

    def __init__(
        self, setting: Setting, points: np.ndarray, scales: np.ndarray, order: int
    ) -> None:
        self.setting, self.components, self._scales = setting, setting.components, scales
        cells, topology = setting.cells, basix.topology(setting.cells.type)
        corners, edges = range(len(cells.corners)), topology[1]
        # For each reference vertex: the far ends of its edges, its facets, and its P2 nodes.
        self._ends = np.array([[sum(e) - v for e in edges if v in e] for v in corners])
        self._facets = np.array(
            [[n for n, f in enumerate(topology[-2]) if v in f] for v in corners]
        )
        self._nodes = np.array(
            [[v, *(len(corners) + n for n, e in enumerate(edges) if v in e)] for v in corners]
        )
        self._owners, self._vertices = owners, vertices = np.nonzero(
            (cells.vertex_x[:, :, None] == points).all(axis=3).any(axis=2)
        )
        self.cells = to_tensor(owners, cells.device)
        # Whether each facet at the vertex holds the vertex, and each edge from it.
        self._holds = np.array(
            [
                [[w in topology[-2][f] for f in self._facets[v]] for w in (v, *self._ends[v])]
                for v in corners
            ]
        )[vertices]
        # A test is named by its vertex and the far end of its edge; a bubble by its cell.
        numbers = cells.vertex_halo.indices[cells.vertices]
        others = np.column_stack(
            [
                numbers[owners[:, None], np.column_stack([vertices, self._ends[vertices]])],
                *[-1 - cells.input_index[owners]] * BUBBLES,
            ]
        )
        others[:, -BUBBLES:] = BUBBLES * others[:, -BUBBLES:] - np.arange(BUBBLES)
        names = np.stack(np.broadcast_arrays(others[:, :1], others), axis=2).reshape(-1, 2)
        known, which = np.unique(gathered(cells.comm, names), axis=0, return_inverse=True)
        start = cells.comm.exscan(len(names)) or 0
        self._names = len(known)
        slots = which.ravel()[start : start + len(names)].reshape(others.shape)
        ruling = setting.boundary.ruling[owners[:, None], self._facets[vertices]]
        ruling = np.where(self._holds[..., None], ruling[:, None], -1).max(axis=2)
        self._make_tests(slots, ruling >= 0, order)
        self._make_probes(slots[:, 1:-BUBBLES], ruling[:, 1:])

    def _total(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        local = np.bincount(
            slots.ravel(), np.broadcast_to(values, slots.shape).ravel(), self._names
        )
        return np.asarray(self.setting.comm.allreduce(local))

    def _shapes(self, vertex: int, points: np.ndarray) -> np.ndarray:
        """The jets (streams, points, tests, RADIAL) of the tests on the reference cell."""
        cell = self.setting.cells.type
        linear, quadratic = (
            np.asarray(lagrange_element(cell, n).basix_element.tabulate(1, points))[..., 0]
            for n in (1, 2)
        )
        shapes, hat = quadratic[..., self._nodes[vertex]], linear[..., [vertex]]
        bubble = 4 * shapes[..., 1:2]
        for end in self._ends[vertex][1:]:
            bubble = _times(bubble, linear[..., [end]])[..., 0]
        across = linear[..., self._ends[vertex][:1]] - linear[..., self._ends[vertex][1:2]]
        shapes = np.concatenate([shapes, bubble, 2 * _times(bubble, across)[..., 0]], axis=2)
        series = np.diag(1 / np.arange(1.0, 1 + RADIAL))
        values, slopes = (legval(2 * hat[0, :, 0] - 1, c).T for c in (series, 2 * legder(series)))
        return _times(shapes, np.concatenate([values[None], hat[1:] * slopes]))

    def _rule(self, vertex: int, facet: int | None, order: int) -> Rule:
        """A graded rule on all the copies of a cell or a facet, with the jets of their tests."""
        cells, scales = self.setting.cells, self._scales
        apex = cells.corners[vertex]
        apexes = (tuple(apex.tolist()),)
        whole = (
            cell_rule(cells.type, order, apexes)
            if facet is None
            else facet_rule(cells.type, facet, order + 4, apexes)
        )
        shapes = self._shapes(vertex, whole.points)
        table = np.zeros((1 + cells.dim, len(scales), *shapes.shape[1:3], len(scales), RADIAL))
        for k, scale in enumerate(scales):
            table[:, k, :, :, k] = shapes / scale ** (
                cells.dim / 2 - 1
            )  # the same energy at each scale
            table[1:, k] /= scale
        points = apex + scales[:, None, None] * (whole.points - apex)
        weights = np.outer(scales ** (cells.dim - (facet is not None)), whole.weights)
        rule = Rule(points.reshape(-1, cells.dim), weights.ravel(), facet, graded=True)
        rule.tables["zoom"] = to_tensor(
            table.reshape(1, 1 + cells.dim, weights.size, -1), cells.device
        )
        return rule

    def table(self, rule: Rule) -> Tensor:
        return rule.tables["zoom"]

    def _stiffness(self) -> np.ndarray:
        cells = self.setting.cells
        stiffness = self.setting.conductivity * (cells.sizes / 6) ** (cells.dim - 2)
        return stiffness[self._owners, None]

    def _make_tests(self, slots: np.ndarray, on_dirichlet: np.ndarray, order: int) -> None:
        setting = self.setting
        cells = self.setting.cells
        owners = self._owners
        vertices = self._vertices
        loaded = setting.facets_with_terms()
        patches, self._slots = [], []
        for vertex in np.unique(vertices).tolist():
            for facet in (None, *self._facets[vertex].tolist()):
                chosen = (vertices == vertex) & (True if facet is None else loaded[owners, facet])
                if chosen.any():
                    patches.append(cells.patch(owners[chosen], self._rule(vertex, facet, order)))
                    self._slots.append(to_tensor(slots[chosen].ravel(), cells.device))
        self.form = WeakForm(setting, patches)
        space = setting.space
        fixed = np.pad(on_dirichlet, [(0, 0), (0, BUBBLES), (0, 0)])
        pinned = setting.data.fixed[space.dofs].reshape(
            cells.count, space.element.dim, self.components
        )
        offsets = cells.vertex_x[owners, vertices][:, None] - setting.load_points
        distances = np.abs(offsets).max(axis=2)
        fixed[:, 0] = (
            pinned[owners, vertices] | (distances < 1e-9 * cells.diameter).any(axis=1)[:, None]
        )
        free = np.stack(
            [self._total(slots, fixed[..., c]) == 0 for c in range(self.components)], axis=1
        )
        energies = self._total(
            slots, self._stiffness() * np.array([1, *[2.7] * cells.dim, *[1.5] * BUBBLES])
        )
        self._weights = to_tensor(
            (free / np.sqrt(energies)[:, None])[:, None, :, None], cells.device
        )

    def _make_probes(self, slots: np.ndarray, ruling: np.ndarray) -> None:
        setting = self.setting
        cells = self.setting.cells
        owners = self._owners
        vertices = self._vertices
        steps, signs = np.outer(self._scales, PROBES).ravel(), (ruling >= 0).astype(float)
        if cells.dim == 2:  # on an interface, one region's value is subtracted from the other's
            sides = np.sign(
                2 * cells.regions[owners, None]
                - self._total(slots, cells.regions[owners, None])[slots]
            )
            signs = np.where(
                ruling >= 0, 1, (sides * (self._total(slots, np.ones(1))[slots] == 2))[..., None]
            )
        softness = self._total(slots, 1 / self._stiffness())[slots]
        entry, side = np.nonzero(signs.any(axis=2))
        apex, far = cells.corners[vertices[entry]], cells.corners[self._ends[vertices[entry], side]]
        reference = apex[:, None] + steps[:, None] * (far - apex)[:, None]
        self.probes: Patch = cells.scattered(
            owners[entry].repeat(len(steps)), reference.reshape(-1, cells.dim)
        )
        ruling = ruling[entry, side].repeat(len(steps), axis=0)[:, None]
        self.data = to_tensor(setting.boundary.values_on(self.probes, ruling)[:, 0], cells.device)
        weights = (0.6 * signs / np.sqrt(softness)[..., None])[entry, side, None]
        weights = weights * steps[:, None] ** (cells.dim / 2 - 1)
        self._probe_weights = to_tensor(weights.reshape(-1, self.components, 1), cells.device)
        used = self._total(slots, signs.any(axis=2)) > 0
        rows = (np.cumsum(used) - 1)[slots[entry, side]][:, None] * len(steps) + np.arange(
            len(steps)
        )
        self._probe_rows = to_tensor(rows.ravel(), cells.device)
        self._probe_count = int(used.sum()) * len(steps)

    def rows(self, moments: list[Tensor], mismatch: Tensor) -> Tensor:
        """From the patches' moments (cells, tests, n) and the probes' (points, components, n)."""
        columns = mismatch.shape[2]
        tested = mismatch.new_zeros(
            (self._names, len(self._scales) * RADIAL, self.components, columns)
        )
        for slots, own in zip(self._slots, moments, strict=True):
            tested.index_add_(0, slots, own.reshape(len(slots), *tested.shape[1:]))
        probed = mismatch.new_zeros((self._probe_count, self.components, columns))
        probed.index_add_(0, self._probe_rows, self._probe_weights * mismatch)
        rows = summed(
            self.setting.comm,
            torch.cat([(self._weights * tested).flatten(0, 2), probed.flatten(0, 1)]),
        )
        return rows if self.setting.comm.rank == 0 else rows[:0]
