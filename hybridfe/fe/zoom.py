"""Tests at the small scales around a 2D corner, which polynomials on whole cells cannot see.

Powers of r combine into functions that live almost wholly between the corner and the first node
of W. A fit would hide its error there, and a check would miss it. So the cells around the corner
are shrunk towards it several times, and each copy brings a few tests of its own: a hat at the
corner and a bubble along each edge from it. On Dirichlet and interface edges it brings points too.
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

RADIAL = 4
PROBES = np.array([0.8, 0.3, 0.1])  # along a shrunk edge


class Zoom:
    """Acts as the test space of `form`. Its rows live on rank 0.

    Attributes:
        cells: Those at the corners.
        probes: The points on the edges, one to a group.
        data: The Dirichlet values there; zero on interfaces.
    """

    def __init__(
        self, setting: Setting, corners: np.ndarray, scales: np.ndarray, order: int
    ) -> None:
        self.setting, self.components, self._scales = setting, setting.components, scales
        cells = setting.cells
        self._edges = np.array(basix.topology(cells.type)[1])
        self._spokes = np.array(
            [np.flatnonzero((self._edges == v).any(axis=1)) for v in range(len(cells.corners))]
        )
        owners, vertices = np.nonzero(
            (cells.vertex_x[:, :, None] == corners).all(axis=3).any(axis=2)
        )
        self.cells, spokes = to_tensor(owners, cells.device), self._spokes[vertices]
        # A test is named by its corner and its edge; the hat has the edge −1.
        names = np.zeros((len(owners), 3, 2), dtype=np.int64) - 1
        names[..., 0] = cells.vertex_halo.indices[cells.vertices[owners, vertices]][:, None]
        names[:, 1:, 1] = cells.facet_halo.indices[cells.facets[owners[:, None], spokes]]
        known, which = np.unique(
            gathered(cells.comm, names.reshape(-1, 2)), axis=0, return_inverse=True
        )
        start = cells.comm.exscan(3 * len(owners)) or 0
        self._names, slots = (
            len(known),
            which.ravel()[start : start + 3 * len(owners)].reshape(-1, 3),
        )
        self._shape = (self._names, len(scales) * RADIAL, setting.components)
        self._make_tests(owners, vertices, slots, order)
        self._make_probes(owners, vertices, slots[:, 1:])

    def _total(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        local = np.bincount(
            slots.ravel(), np.broadcast_to(values, slots.shape).ravel(), self._names
        )
        return np.asarray(self.setting.comm.allreduce(local))

    def _rule(self, vertex: int, facet: int | None, order: int) -> Rule:
        """A graded rule on all the copies of a cell or an edge, with the jets of their tests."""
        cells, scales = self.setting.cells, self._scales
        apex = cells.corners[vertex]
        apexes = (tuple(apex.tolist()),)
        whole = (
            cell_rule(cells.type, order, apexes)
            if facet is None
            else facet_rule(cells.type, facet, 2 * order, apexes)
        )
        element = lagrange_element(cells.type, 2).basix_element
        chosen = [vertex, *(element.entity_dofs[1][edge][0] for edge in self._spokes[vertex])]
        jets = np.asarray(element.tabulate(1, whole.points))[..., chosen, 0]
        # Legendre polynomials along the rays multiply them: a few more tests cost no more points.
        hat = np.asarray(lagrange_element(cells.type, 1).basix_element.tabulate(1, whole.points))[
            ..., vertex, 0
        ]
        series = np.diag(1 / np.arange(1.0, 1 + RADIAL))
        values, slopes = (legval(2 * hat[0] - 1, c).T for c in (series, 2 * legder(series)))
        products = jets[..., None] * values[:, None]
        products[1:] += jets[0, ..., None] * (hat[1:, :, None] * slopes)[:, :, None]
        table = np.zeros((3, len(scales), len(whole.points), 3, len(scales), RADIAL))
        for k, scale in enumerate(scales):
            table[:, k, :, :, k] = products / np.array([1, scale, scale])[:, None, None, None]
        points = apex + scales[:, None, None] * (whole.points - apex)
        weights = np.outer(scales ** (2 if facet is None else 1), whole.weights)
        rule = Rule(points.reshape(-1, 2), weights.ravel(), facet, graded=True)
        rule.tables["zoom"] = to_tensor(table.reshape(1, 3, weights.size, -1), cells.device)
        return rule

    def table(self, rule: Rule) -> Tensor:
        return rule.tables["zoom"]

    def _make_tests(
        self, owners: np.ndarray, vertices: np.ndarray, slots: np.ndarray, order: int
    ) -> None:
        setting, cells = self.setting, self.setting.cells
        loaded = sum((np.abs(t.where) for t in setting.sources if t.on_facets), 0 * cells.exterior)
        patches, self._slots = [], []
        for vertex in np.unique(vertices).tolist():
            for facet in (None, *self._spokes[vertex].tolist()):
                chosen = (vertices == vertex) & (
                    True if facet is None else loaded[owners, facet] != 0
                )
                if chosen.any():
                    patches.append(cells.patch(owners[chosen], self._rule(vertex, facet, order)))
                    self._slots.append(to_tensor(slots[chosen].ravel(), cells.device))
        self.form = WeakForm(setting, patches)
        nodal = setting.data.fixed[setting.space.dofs].reshape(
            cells.count, setting.space.element.dim, self.components
        )
        at_load = (
            np.abs(cells.vertex_x[owners, vertices][:, None] - setting.load_points).max(axis=2)
            < 1e-9 * cells.diameter
        ).any(axis=1)
        on_edges = setting.boundary.ruling[owners[:, None], self._spokes[vertices]] >= 0
        fixed = np.concatenate(
            [(nodal[owners, vertices] | at_load[:, None])[:, None], on_edges], axis=1
        )
        free = np.stack(
            [self._total(slots, fixed[..., c]) == 0 for c in range(self.components)], axis=1
        )
        # In the plane, a test's energy does not depend on its scale.
        energies = self._total(
            slots, setting.conductivity[owners, None] * np.array([0.5, 2.7, 2.7])
        )
        self._weights = to_tensor(
            (free / np.sqrt(energies)[:, None])[:, None, :, None], cells.device
        )

    def _make_probes(self, owners: np.ndarray, vertices: np.ndarray, slots: np.ndarray) -> None:
        setting, cells = self.setting, self.setting.cells
        spokes, steps = self._spokes[vertices], np.outer(self._scales, PROBES).ravel()
        ruling = setting.boundary.ruling[owners[:, None], spokes]
        between = cells.differs_across(cells.regions)[owners[:, None], spokes]
        # Two regions' values are subtracted. Against Dirichlet data, each side has the same sign.
        mean_region = self._total(slots, cells.regions[owners, None] / 2)[slots]
        signs = np.where(
            ruling >= 0,
            1,
            (between * np.sign(cells.regions[owners, None] - mean_region))[..., None],
        )
        softness = self._total(slots, 1 / setting.conductivity[owners, None])[slots]
        entry, side = np.nonzero(signs.any(axis=2))
        apex = cells.corners[vertices[entry]]
        far = cells.corners[self._edges[spokes[entry, side]].sum(axis=1) - vertices[entry]]
        reference = apex[:, None] + steps[:, None] * (far - apex)[:, None]
        self.probes: Patch = cells.scattered(
            owners[entry].repeat(len(steps)), reference.reshape(-1, 2)
        )
        ruling = ruling[entry, side].repeat(len(steps), axis=0)[:, None]
        self.data = to_tensor(setting.boundary.values_on(self.probes, ruling)[:, 0], cells.device)
        weights = 0.6 * signs / np.sqrt(softness)[..., None]
        self._probe_weights = to_tensor(
            weights[entry, side].repeat(len(steps), axis=0)[..., None], cells.device
        )
        used = self._total(slots, signs.any(axis=2)) > 0
        rows = (np.cumsum(used) - 1)[slots[entry, side]][:, None] * len(steps) + np.arange(
            len(steps)
        )
        self._probe_rows, self._probe_count = (
            to_tensor(rows.ravel(), cells.device),
            int(used.sum()) * len(steps),
        )

    def rows(self, moments: list[Tensor], mismatch: Tensor) -> Tensor:
        """Rows from each patch's moments (cells, tests, columns) and the probes' (points, components, columns)."""
        columns = mismatch.shape[2]
        tested = mismatch.new_zeros((*self._shape, columns))
        for slots, own in zip(self._slots, moments, strict=True):
            tested.index_add_(0, slots, own.reshape(len(slots), *tested.shape[1:]))
        probed = mismatch.new_zeros((self._probe_count, self.components, columns))
        probed.index_add_(0, self._probe_rows, self._probe_weights * mismatch)
        rows = summed(
            self.setting.comm,
            torch.cat([(self._weights * tested).flatten(0, 2), probed.flatten(0, 1)]),
        )
        return rows if self.setting.comm.rank == 0 else rows[:0]
