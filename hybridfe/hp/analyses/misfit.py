"""The weighted differences between a solution and the observations."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.observations import observed
from hybridfe.hp.discrete.discretization import Discretization
from hybridfe.hp.estimators.estimate import FLAT
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.mesh.cells import Cells
from hybridfe.mesh.locate import Located
from hybridfe.runtime.parallel import added, to_numpy, to_tensor

# Noise explains a misfit of up to this many standard deviations above its expected norm.
NOISE_DEVIATIONS = 2.0
# With no noise stated, a fit that ends above this share of the data's spread has failed.
UNSTATED_NOISE = 0.01
# The standard deviation of a function is about this share of its range.
DEVIATION = 0.25


@dataclass(frozen=True)
class Misfit:
    """The weighted differences from all observations, relative to the largest observed value.

    Attributes:
        sets: For each set of observations: the points that this rank holds, all observed values,
            and the factors that weigh their differences.
        noise: The norm up to which the stated noise explains a misfit.
    """

    cells: Cells
    sets: list[tuple[Located, np.ndarray, np.ndarray]]
    noise: float

    @property
    def size(self) -> int:
        """The number of observed values, which are the rows of the misfit."""
        return sum(values.size for _, values, _ in self.sets)

    @property
    def spread(self) -> float:
        """The misfit norm of the observations' mean. As a scale, it treats kelvin and °C alike."""
        mean = np.vstack([values for _, values, _ in self.sets]).mean(axis=0)
        parts = [((values - mean) * factors).ravel() for _, values, factors in self.sets]
        return float(np.linalg.norm(np.concatenate(parts)))

    def tolerated(self, function: HpFunction) -> float:
        """Return the norm above which a function's misfit shows that a fit has failed. Collective.

        Without a stated noise, that norm is a share of how much the data vary. The function's own
        range counts too, since a few sensors may all read the same.
        """
        low, high = function.bounds()
        factors = np.concatenate([own.ravel() for _, _, own in self.sets])
        sizes = np.concatenate([(values * own).ravel() for _, values, own in self.sets])
        spread = max(self.spread, DEVIATION * (high - low).max() * np.linalg.norm(factors))
        return self.noise or float(UNSTATED_NOISE * spread + FLAT * np.linalg.norm(sizes))

    def __call__(self, function: HpFunction) -> np.ndarray:
        """Return the misfit of a function. Collective."""
        observed = [(factors * values).ravel() for _, values, factors in self.sets]
        return self.change(function) - np.concatenate(observed)

    def change(self, function: HpFunction) -> np.ndarray:
        """Return by how much the misfit changes when a function is added. Collective."""
        parts = []
        for held, values, factors in self.sets:
            found = np.zeros_like(values)
            if len(held.rows):
                batch = self.cells.scattered(held.cells, held.reference)
                found[held.rows] = to_numpy(function.jets(batch)[:, 0, 0])
            parts.append((factors * added(self.cells.comm, found)).ravel())
        return np.concatenate(parts)

    def loads(self, discrete: Discretization, rows: slice) -> list[Tensor]:
        """Return the point loads of some rows of the misfit, for their adjoint problems.

        Each block gets a tensor of the shape (leaves, functions, components, rows).
        """
        components = discrete.problem.compiled.components
        width = rows.stop - rows.start
        loads = [
            np.zeros((len(b.leaves), b.basis.size, components, width)) for b in discrete.blocks
        ]
        start = -rows.start
        for held, values, factors in self.sets:
            leaves, local = discrete.space.mesh.locate(held.cells, held.reference)
            for block, load in zip(discrete.blocks, loads, strict=True):
                own = np.flatnonzero(np.isin(leaves, block.leaves))
                if block.on_facets or not len(own):
                    continue
                table = block.basis.jets_at(local[own])[0]
                columns = start + components * held.rows[own, None] + np.arange(components)
                points, parts = np.nonzero((columns >= 0) & (columns < width))
                places = np.searchsorted(block.leaves, leaves[own[points]])
                scales = factors[held.rows[own[points]], parts, None]
                load[places, :, parts, columns[points, parts]] = scales * table[points]
            start += values.size
        return [to_tensor(load, self.cells.device) for load in loads]


def misfit_of(compiled: CompiledProblem) -> Misfit:
    """Return the misfit of a problem's observations. Collective.

    Within a set of observations, each value's weight is inverse to its noise.
    """
    observations = compiled.problem.observations
    placed = [observed(compiled.cells, each, compiled.components) for each in observations]
    scale = max(np.abs(values).max() for _, values in placed) or 1.0
    sets = []
    deviations = []
    for each, (held, values) in zip(observations, placed, strict=True):
        noise = np.resize(np.asarray(each.noise, dtype=float), values.shape)
        factors = np.full(values.shape, each.weight / (held.total**0.5 * scale))
        factors *= noise.mean() / noise if noise.any() else 1
        sets.append((held, values, factors))
        deviations.append((factors * noise).ravel())
    expected = np.concatenate(deviations)
    # The norm of n such errors scatters by 1 / √(2n) of itself.
    allowed = 1 + NOISE_DEVIATIONS / np.sqrt(2 * len(expected))
    return Misfit(compiled.cells, sets, float(allowed * np.linalg.norm(expected)))
