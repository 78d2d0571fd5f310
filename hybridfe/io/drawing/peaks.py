"""The search for the true extremes of a field, and the test of whether they are infinite."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from hybridfe.forms.kernel import Kernel
from hybridfe.io.sampling import field_at, shown_components
from hybridfe.mesh.cells import CellBatch
from hybridfe.mesh.drawing.patches import Patches
from hybridfe.results.report import Result
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.parallel import anywhere, gathered, offset, to_numpy, to_tensor, together

# A singular point dominates the field within one cell, but at most this share of the diameter.
SINGULAR_REACH = 0.02
# The factor on the gradient in the test for an infinite field, which must at least double with it.
MAGNIFIED = 1e3
# The share by which the value at a singular point must exceed all values further off. Otherwise the
# singularity is not excited.
STANDS_OUT = 0.01
# The number of cells in which the search for an extreme starts.
STARTS = 12
# The radius within which a separate peak is the highest sample: in spacings of the lattice, and at
# least as a share of its cell, lest the jumps between cells count as peaks.
PEAK_SPACINGS = 1.5
PEAK_SHARE = 0.25
# The number of the highest samples that are tested for being a separate peak.
EXAMINED = 20_000


@dataclass(frozen=True)
class Shown:
    """The field that a picture shows: a built-in one by its `name`, or a function's `kernel`."""

    result: Result
    name: str
    kernel: Kernel | None

    def at(self, patches: Patches, reference: np.ndarray) -> np.ndarray:
        """Return u and then the field, (patches, points, components + 1). Vectors give a norm."""
        function = self.result.function
        shown = shown_components(function.space)
        width = len(range(function.space.components)[shown])
        parts = [np.zeros((0, reference.shape[1], width + 1))]
        for batch in patches.batches(reference):
            batch = batch.as_interior()
            jets = function.jets(batch)
            parts.append(
                to_numpy(torch.cat([jets[:, 0, :, shown], self._scalar(batch, jets)], dim=2))
            )
        return np.concatenate(parts)

    def _scalar(self, batch: CellBatch, jets: Tensor) -> Tensor:
        """Return the field as one number at each point, (cells, points, 1)."""
        function = self.result.function
        if self.kernel is not None:
            values = field_at(self.kernel, function, batch, jets, infinite=True)
        elif self.name == "gradient":
            return jets[:, 1:].norm(dim=(1, 3))[..., None]
        elif self.name in ("indicator", "region"):
            own = self.result.indicators if self.name == "indicator" else function.regions
            values = to_tensor(own[batch.cells, None, None], jets.device) + 0 * jets[:, 0, :, :1]
        else:
            fe = function.fe_jets(batch) if self.name in ("fe", "neural") else 0 * jets
            values = (fe if self.name == "fe" else jets - fe)[:, 0]
        return values if values.shape[2] == 1 else values.norm(dim=2, keepdim=True)

    def grows(self, patch: Patches, reference: np.ndarray, sign: int, with_value: bool) -> bool:
        """Tell whether the field times a sign grows with ∇u and the pressures, or with all of u."""
        (batch,) = patch.batches(reference[None, None])
        jets = self.result.function.jets(batch)
        larger = jets.clone()
        larger[:, 1:] *= MAGNIFIED
        pressures = np.flatnonzero(self.result.report.pressures).tolist()
        larger[:, 0, :, slice(None) if with_value else pressures] *= MAGNIFIED
        before, after = (float(self._scalar(batch, own)) for own in (jets, larger))
        return self.name != "fe" and sign * after > 2 * abs(before)


class Extreme(NamedTuple):
    """The largest or the smallest value of a field.

    Attributes:
        value, x, u: The extreme, its place and the solution there. If the field is infinite, they
            describe the highest separate peak, and are None if there is no such peak.
        bound: Where the colour scale ends.
        infinite_at: A place where the field is infinite, if there is one.
    """

    value: float | None
    x: np.ndarray | None
    u: np.ndarray | None
    bound: float
    infinite_at: np.ndarray | None = None


def extremes_of(shown: Shown) -> tuple[Extreme, Extreme]:
    """Return the smallest and the largest value of a field. Collective."""
    cells = shown.result.function.space.cells
    search = _Search(shown, Patches.on(cells, np.ones(cells.count)))
    return search.extreme(-1), search.extreme(1)


class _Search:
    """The samples of all ranks, from which a field's extremes are found. Methods are collective."""

    def __init__(self, shown: Shown, patches: Patches) -> None:
        self._shown = shown
        self._patches = patches
        self._cells = cells = patches.cells
        self._reference = patches.lattice()[0]
        with together(cells.comm):
            values = shown.at(patches, self._reference)[..., -1]
        self._first = offset(cells.comm, values.size)
        self._values = gathered(cells.comm, values.ravel())
        x = cells.map(patches.owners, self._reference)[0]
        self._x = gathered(cells.comm, x.reshape(-1, cells.dim))
        self._sizes = gathered(cells.comm, cells.sizes[patches.owners].repeat(x.shape[1]))
        self._reaches = self._sizes.clip(max=SINGULAR_REACH * cells.diameter)
        if np.isnan(self._values).all():
            raise InputError("the field is NaN everywhere, so there is nothing to draw")

    def extreme(self, sign: int) -> Extreme:
        """Return the largest value for the sign 1, and the smallest for −1."""
        heights = np.nan_to_num(sign * self._values, nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        order = np.argsort(-heights, kind="stable")
        places = self._singular_places(order[0], sign)
        if len(places):
            distances, nearest = KDTree(places).query(self._x[order])
            apart = order[distances > self._reaches[order]]
            rest = heights[apart[0] if len(apart) else order[0]]
            if heights[order[0]] > rest + STANDS_OUT * abs(rest):
                far = order[distances > SINGULAR_REACH * self._cells.diameter]
                bound = float(self._values[far[0] if len(far) else apart[0]])
                return self._beside(places[nearest[0]], bound, apart, heights, sign)
        firsts = np.unique(order // self._reference.shape[1], return_index=True)[1]
        value, x, u = self._climbed(order[np.sort(firsts)[:STARTS]], sign)
        return Extreme(value, x, u, value)

    def _beside(
        self, place: np.ndarray, bound: float, rows: np.ndarray, heights: np.ndarray, sign: int
    ) -> Extreme:
        """Return an extreme that is infinite at a place, with the first separate peak in `rows`."""
        tree = KDTree(self._x)
        # A sample that only leads up to a singular place has a higher one beside it.
        radii = self._sizes * max(PEAK_SPACINGS / self._patches.parts, PEAK_SHARE)
        for row in rows[:EXAMINED]:
            if heights[tree.query_ball_point(self._x[row], radii[row])].max() <= heights[row]:
                value, x, u = self._climbed(row[None], sign)
                return Extreme(value, x, u, sign * max(sign * bound, sign * value), place)
        return Extreme(None, None, None, bound, place)

    def _singular_places(self, best: int, sign: int) -> np.ndarray:
        """Return the places where the field is infinite, if its best sample lies at one."""
        cells = self._cells
        if np.isinf(self._values[best]):  # the user's own expression is infinite there
            return np.asarray(self._x[np.isinf(self._values)])
        singular = self._shown.result.report.singular_places.reshape(-1, cells.dim + 1)
        near = np.linalg.norm(singular[:, :-1] - self._x[best], axis=1) <= self._reaches[best]
        with_value = bool(singular[near, -1].any())
        patch, start = self._own(np.array([best]))
        grows = False
        with together(cells.comm):
            if near.any() and len(start):
                grows = self._shown.grows(patch, start[0], sign, with_value)
        return singular[:, :-1] if anywhere(cells.comm, grows) else singular[:0, :-1]

    def _own(self, rows: np.ndarray) -> tuple[Patches, np.ndarray]:
        """Return the patches and reference points of the samples in `rows` that this rank holds."""
        patches, points = np.divmod(rows - self._first, self._reference.shape[1])
        own = (patches >= 0) & (patches < len(self._reference))
        return self._patches.among(patches[own]), self._reference[patches[own], points[own]]

    def _climbed(self, rows: np.ndarray, sign: int) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the best value near some samples, its place, and the solution there."""
        cells = self._cells
        patches, start = self._own(rows)
        with together(cells.comm):
            best = patches.climb(start, lambda at: sign * self._shown.at(patches, at)[..., -1])[0]
            x = cells.map(patches.owners, best[:, None])[0][:, 0]
            found = np.hstack([x, self._shown.at(patches, best[:, None])[:, 0]])
        found = gathered(cells.comm, found)
        x, u, (value,) = np.split(found[(sign * found[:, -1]).argmax()], [cells.dim, -1])
        return float(value), x, u
