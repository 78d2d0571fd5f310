"""The error of a goal J on each leaf, as the solution's error weighted with the adjoint's.

Let z solve a(v, z) = J'(v), and let e and ζ be the rich less the coarse u and z. Then the goal
changes from the coarse to the rich solution by the sum of a(e, ζ) over the leaves. We report the
rich value. Two more degrees cut a leaf's term by its *gain*, which the decays of both spectra
tell. So the terms times their gains are the errors that remain, but their signs are uncertain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.estimators.estimate import SLOWEST_DECAY
from hybridfe.hp.estimators.goals.infinite import ON_PLACE
from hybridfe.hp.estimators.goals.linearization import Linearization
from hybridfe.hp.estimators.goals.places import Places, places_in
from hybridfe.hp.estimators.goals.residuals import paired
from hybridfe.hp.estimators.goals.supports import Pins, pins_of
from hybridfe.hp.estimators.hierarchical import LeafErrors, leaf_errors
from hybridfe.hp.estimators.views import FieldView, views_of
from hybridfe.hp.linalg.system import on_leaves
from hybridfe.hp.spaces.basis import ENRICHMENT
from hybridfe.mesh.subdivision import Subdivision
from hybridfe.runtime.parallel import TINY, added, to_tensor
from hybridfe.singular.lowest import NEAR_ONE, RARELY_SINGULAR

# The next eight constants are fitted to the drawn problems of `benchmarks/goals.py`. The first is
# the factor on the whole error, by dimension.
CAUTION = {1: 1.5, 2: 1.5, 3: 1.3}
# The least gain on a leaf with powers of r, by dimension. Its spectrum falls unevenly.
LEAST_GAIN = {1: 0.02, 2: 0.02, 3: 0.5}
# At a goal's point the adjoint is a spike, whose decay exceeds `SPIKE_DECAY`. The gain there is at
# least `SPIKE_GAIN` times the solution's decay, up to `GAIN_AT_A_POINT`.
SPIKE_DECAY = 0.6
SPIKE_GAIN = 0.5
GAIN_AT_A_POINT = 0.12
# The share that counts of the size which a term would have by chance.
CHANCE_SHARE = 0.3
# The least gain round a vertex with powers of r, if the goal's point is within `ON_PLACE` of it.
GAIN_AT_A_MARK = 0.5
# The share of the whole change that always counts.
CHANGE_SHARE = 0.5
# The highest ratio between the terms of successive pairs of degrees that is believed.
SLOWEST_RATIO = 0.75
# A decay that is low enough for a leaf not to be cut.
UNCUT_DECAY = 0.5


@dataclass(frozen=True)
class Primal:
    """The solution in both spaces, with what the errors of all goals need of it."""

    solved: Solved
    rich: list[Tensor]

    @cached_property
    def _fields(self) -> list[tuple[FieldView, LeafErrors]]:
        return [(view, leaf_errors(view, view.of(self.rich))) for view in views_of(self.solved)]

    @cached_property
    def errors(self) -> LeafErrors:
        """The errors on each leaf, in the field whose relative error is the largest there."""
        each = np.array([errors for _, errors in self._fields])
        worst = (each[:, 0] / (each[:, 1] + each[:, 0] + TINY)).argmax(axis=0)
        return LeafErrors(*each[worst, :, np.arange(len(worst))].T)

    def beside(self, coarse: list[Tensor], rich: list[Tensor]) -> tuple[LeafErrors, LeafErrors]:
        """Return the errors of the solution and of an adjoint, whose products are a goal's terms.

        With several fields, each product is the sum of those of the fields. Collective.
        """
        pairs = []
        for view, u in self._fields:
            adjoint = replace(view, solved=view.solved.with_coefficients(view.of(coarse)))
            pairs.append((u, leaf_errors(adjoint, view.of(rich), has_data=False)))
        return pairs[0] if len(pairs) == 1 else _summed(pairs)

    @cached_property
    def pins(self) -> Pins | None:
        return pins_of(self.solved)

    @cached_property
    def places(self) -> Places:
        discrete = self.solved.discrete
        return places_in(
            discrete.problem, discrete.space, self.pins is not None and self.pins.loaded
        )

    @cached_property
    def exponents(self) -> np.ndarray:
        """The lowest λ at the vertices of each leaf."""
        return self.places.exponents[self.solved.discrete.space.mesh.vertices].min(axis=1)

    @cached_property
    def on_lines(self) -> np.ndarray:
        """The mask of the leaves that touch a supported line."""
        discrete = self.solved.discrete
        space = discrete.space
        return discrete.problem.survey.on_lines(space.geometry)[space.mesh.vertices].any(axis=1)

    def gains(self, decays: np.ndarray) -> np.ndarray:
        """Return the share of a term that the rich space leaves, if each degree leaves `decays`.

        At a singularity r^λ without powers, the terms fall only as p^−4λ, whatever a short spectrum
        says. A place of infinite energy is left to the spectra, since the adjoint is smooth there.
        """
        space = self.solved.discrete.space
        ratios = decays**ENRICHMENT
        gains = ratios / (1 - ratios.clip(max=SLOWEST_RATIO))
        middle = space.degrees + 0.5
        ratios = (middle / (middle + ENRICHMENT)) ** (4 * self.exponents)
        ratios *= (self.exponents > 0) & (self.exponents < RARELY_SINGULAR)
        least = np.where(
            space.has_powers,
            LEAST_GAIN[space.mesh.dim],
            ratios / (1 - ratios.clip(max=SLOWEST_RATIO)),
        )
        return np.maximum(gains, least)

    def _images(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the leaves' matrices times some coefficients."""
        parts = zip(self.solved.discrete.blocks, self.solved.equations, coefficients, strict=True)
        return [block.images(each.tangent, own) if own.any() else own for block, each, own in parts]

    @cached_property
    def of_difference(self) -> list[Tensor]:
        """The leaves' matrices times the rich less the coarse solution."""
        return self._images(
            [r - c for r, c in zip(self.rich, self.solved.coefficients, strict=True)]
        )

    @cached_property
    def data_change(self) -> list[Tensor]:
        """The function that has the rich less the coarse Dirichlet values, and is else zero."""
        discrete = self.solved.discrete
        change = discrete.data.fixed * (discrete.data.rich - discrete.data.coarse)
        changes = [torch.zeros_like(own) for own in self.rich]
        for block, own in zip(discrete.blocks, changes, strict=True):
            held = on_leaves(change, block.numbers, block.basis.dim)
            own[:, : held.shape[1]] = to_tensor(held, own.device)
        return changes

    @cached_property
    def of_data_change(self) -> list[Tensor]:
        return self._images(self.data_change)


def _summed(pairs: list[tuple[LeafErrors, LeafErrors]]) -> tuple[LeafErrors, LeafErrors]:
    """Return errors whose geometric means are the sums of those of some pairs, in any units."""
    u, z = (LeafErrors(*np.array(own).swapaxes(0, 1)) for own in zip(*pairs, strict=True))
    products = np.sqrt(u.difference * z.difference)
    difference = products.sum(axis=0)
    solution, lost = (
        np.sqrt(a * b).sum(axis=0) for a, b in [(u.solution, z.solution), (u.lost, z.lost)]
    )
    rough = np.sqrt(u.rough * z.difference).sum(axis=0) ** 2
    rough = np.divide(rough, difference, out=np.zeros_like(rough), where=difference > 0)
    leading = products.argmax(axis=0), np.arange(len(difference))
    first, second = (
        LeafErrors(difference, solution, rough, own.decays[leading], own.probes[leading], lost)
        for own in (u, z)
    )
    return first, second


class Terms(NamedTuple):
    """What each leaf adds to the error of one component of a goal.

    Attributes:
        changes: The leaf's term in the change of the goal from the coarse to the rich solution.
        chances: The size that the term would have if e and ζ were unrelated.
        gains: The share of the term that is left in the rich space.
        rough: The rich adjoint's error times the error that too rough data cause.
        sizes: The product of the norms of u and z.
        decays: The geometric mean of the two decays.
        probes: The larger of the two probes' parts.
        lost: The error that the rounding of the leaf's matrix may cause.
    """

    changes: np.ndarray
    chances: np.ndarray
    gains: np.ndarray
    rough: np.ndarray
    sizes: np.ndarray
    decays: np.ndarray
    probes: np.ndarray
    lost: np.ndarray

    def errors(self, mesh: Subdivision) -> np.ndarray:
        """Return the error of the rich value, shared out among the leaves. Collective."""
        sizes = np.abs(self.changes)
        random = np.hypot(self.gains * self.chances, self.rough)
        weights = self.gains * sizes + random
        sums = [self.gains @ self.changes, self.changes.sum(), self.gains @ sizes, sizes.sum()]
        net, change, left, size, squares, total = added(
            mesh.comm, np.array([*sums, random @ random, weights.sum()])
        )
        # Leaves with different gains may cancel in the net error by luck, and not in the change.
        typical = CHANGE_SHARE * change * left / (size + TINY)
        return CAUTION[mesh.dim] * weights * np.sqrt(net**2 + typical**2 + squares) / (total + TINY)


def terms_of(
    primal: Primal,
    goal: Linearization,
    x: np.ndarray | None,
    column: int,
    coarse: list[Tensor],
    rich: list[Tensor],
) -> Terms:
    """Return the terms of one of a goal's components, given its adjoint in both spaces.

    `x` is the goal's point, if it has one.
    """
    solved = primal.solved
    space = solved.discrete.space
    u, z = primal.beside(coarse, rich)
    changes = goal.remainders[:, column].copy()
    for n, block in enumerate(solved.discrete.blocks):
        own = paired(primal.of_difference[n], (rich[n] - coarse[n])[..., None])
        # Better Dirichlet values change the goal by their work against the adjoint's reaction.
        own += paired(primal.data_change[n], goal.loads[n][..., column, None])
        own -= paired(primal.of_data_change[n], rich[n][..., None])
        np.add.at(changes, block.leaves, own[:, 0])
    added_functions = ENRICHMENT * (space.degrees + 3.0) ** (space.mesh.dim - 1)
    at_point = z.decays == SLOWEST_DECAY
    chances = np.sqrt(u.difference * z.difference / added_functions)
    is_spike = at_point | (z.decays > SPIKE_DECAY) & (x is not None)
    least = is_spike * np.minimum(SPIKE_GAIN * u.decays, GAIN_AT_A_POINT)
    # If such a spike sits on a singularity, the terms hardly fall at all.
    on_singularity = (primal.exponents > 0) & (primal.exponents < 1 - NEAR_ONE) & ~space.has_powers
    least[at_point & on_singularity & (x is None)] = SLOWEST_RATIO / (1 - SLOWEST_RATIO)
    if x is not None:
        distances = np.linalg.norm(space.mesh.x[space.mesh.vertices[:, 0]] - x, axis=1)
        least[space.has_powers & (distances < ON_PLACE * space.mesh.lengths[:, 0])] = GAIN_AT_A_MARK
    decays = np.sqrt(u.decays * z.decays)
    # A spike is as sharp on smaller leaves. So the solution alone says whether to cut them.
    if x is not None:
        smooth = (u.decays < UNCUT_DECAY) & (space.degrees > ENRICHMENT)
        decays = np.where(smooth, decays.clip(max=UNCUT_DECAY), decays)
    terms = Terms(
        changes=changes,
        chances=CHANCE_SHARE * chances,
        gains=np.maximum(primal.gains(u.decays * z.decays), least),
        rough=np.sqrt(u.rough * z.difference) * z.decays**ENRICHMENT,
        sizes=np.sqrt(u.solution * z.solution),
        decays=decays,
        probes=np.maximum(u.probes, z.probes),
        lost=np.sqrt(u.lost * z.lost),
    )
    return _beside_lines(solved.discrete.comm, terms, primal.on_lines)


def _beside_lines(comm: MPI.Comm, terms: Terms, on_lines: np.ndarray) -> Terms:
    """Return the terms with those along supported lines replaced by their mean. Collective.

    A line gives way ever more as the space grows, so none of its terms falls. Only their sum moves
    the goal, and it stays small if the line gives way evenly.
    """
    total, count = added(comm, np.array([terms.changes @ on_lines, on_lines.sum()]))
    if not count:
        return terms
    return terms._replace(
        changes=np.where(on_lines, total / count, terms.changes),
        chances=terms.chances * ~on_lines,
        gains=np.where(on_lines, 1, terms.gains),
        decays=np.where(on_lines, terms.decays.clip(max=UNCUT_DECAY), terms.decays),
    )
