"""Gaussians where the error is concentrated: plane waves resolve a peak only by resolving all."""

from itertools import product
from math import ceil

import numpy as np

from hybridfe.fe.setting import Setting
from hybridfe.parallel import gathered, largest

WIDTH = 1.25  # in lattice spacings
NODES_PER_BUMP = 1.4  # along a cell's side, for the tests to see between the bumps


def _marked(setting: Setting, indicators: np.ndarray) -> np.ndarray | None:
    """The cells that hold most of the error, if they are a small part of the domain."""
    comm, squares = setting.comm, (indicators / largest(setting.comm, indicators)) ** 2
    density = squares / setting.volumes
    total = comm.allreduce(squares.sum())
    for threshold in largest(comm, density) * 0.5 ** np.arange(1, 40):
        marked = density > threshold
        if comm.allreduce(squares[marked].sum()) > 0.85 * total:
            break
    return marked if comm.allreduce(setting.volumes[marked].sum()) < 0.2 * setting.volume else None


def _lattice(
    boxes: np.ndarray, regions: np.ndarray, spacing: float, shift: np.ndarray
) -> np.ndarray:
    """Rows (region, x) for the lattice points in or next to boxes of shape (n, 2, dim)."""
    first = np.ceil(boxes[:, 0] / spacing - shift - 0.7)
    last = np.floor(boxes[:, 1] / spacing - shift + 0.7)
    spans = np.unique(np.column_stack([regions, first, regions, last]).astype(int), axis=0)
    points = {
        index
        for low, high in spans.reshape(len(spans), 2, -1)
        for index in product(*map(range, low, high + 1))
    }
    rows = np.array(sorted(points), dtype=float)
    rows[:, 1:] = (rows[:, 1:] + shift) * spacing
    return rows


def place_bumps(
    setting: Setting,
    indicators: np.ndarray,
    count: float,
    highest: int,
    widest: float,
    seed: list[int],
) -> tuple[np.ndarray, int] | None:
    """About `count` rows (region, centre, width), and the degree of tests that they need."""
    cells, marked = setting.cells, _marked(setting, indicators)
    if marked is None:
        return None
    nodes = cells.nodes[marked] - cells.low
    boxes = gathered(cells.comm, np.stack([nodes.min(axis=1), nodes.max(axis=1)], axis=1))
    regions = gathered(cells.comm, cells.regions[marked])
    side = largest(cells.comm, cells.sizes[marked]) / cells.dim**0.5
    shift = np.random.default_rng(seed).uniform(size=cells.dim)
    finest = NODES_PER_BUMP * side / highest
    spacing = (cells.comm.allreduce(setting.volumes[marked].sum()) / count) ** (1 / cells.dim)
    for _ in range(3):
        spacing = max(spacing, finest)
        spacing *= (len(_lattice(boxes, regions, spacing, shift)) / count) ** (1 / cells.dim)
    # Go finer than the last level, at up to four times the count.
    spacing = max(min(spacing, widest / WIDTH), spacing / 4 ** (1 / cells.dim), finest)
    rows = _lattice(boxes, regions, spacing, shift)
    rows[:, 1:] += cells.low
    return np.column_stack([rows, np.full(len(rows), WIDTH * spacing)]), min(
        highest, ceil(NODES_PER_BUMP * side / spacing)
    )
