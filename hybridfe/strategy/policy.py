"""After a fit of the output layer: which families grow, and whether growing still pays."""

from collections.abc import Callable
from math import inf, log
from typing import Any

import numpy as np

from hybridfe.measurements.check import Candidate
from hybridfe.strategy.bumps import place_bumps
from hybridfe.strategy.families import Catalogue
from hybridfe.strategy.run import Run

ROUNDING = 3e-12  # below this, slow progress means that float64 is used up
SMALL = {1: 150, 2: 500, 3: 500}  # a model this small may stall just for lack of bandwidth


class Policy:
    """Updates the state of `Growth`. A round's *gain* is the factor by which the estimate fell."""

    def __init__(self, run: Run, catalogue: Catalogue, state: dict[str, Any], highest: int) -> None:
        self.run, self.catalogue, self.state, self._highest = run, catalogue, state, highest

    def advance(self, candidate: Candidate, worth: Callable[[int], float]) -> None:
        """`worth` tells by what share the loss would rise without a family's last level."""
        levels = self.state["levels"]
        families = self.catalogue.families
        bumps = self.catalogue.bump_family
        waves, gain = set(range(self.run.layout.region_count)), self._note_progress(candidate)
        worths = self.run.comm.bcast(
            {n: worth(n) for n, level in enumerate(levels) if 0 < level < families[n].levels}
        )
        needed = {n for n, own in worths.items() if own > 0.5}
        chosen = set(needed)
        if gain < 2 or not chosen:
            chosen = {n for n, own in worths.items() if own > 0.1 * max(worths.values())}
            chosen |= waves if gain < 2 else set()
        tier, at_corners = self.state["tier"], self._error_is_at_weak_corners(candidate)
        if at_corners and tier == 0:
            chosen -= waves
        woken: set[int] = set()
        stalling = gain < (30, 12, 0)[tier] and candidate.estimate > 10 * ROUNDING
        if stalling or (at_corners and tier == 0):
            woken = self._wake_next_tier()
        # Corners get their turn before the bumps, since they concentrate the error too.
        local = gain < 4 and not (woken and at_corners) and candidate.estimate > 1e-9
        if (bumps in chosen or local) and self._add_bumps(candidate):
            chosen = (needed if gain > 4 else needed - waves) | {bumps}
        else:
            chosen.discard(bumps)
        for n in chosen | woken or waves:
            levels[n] += 1

    def _note_progress(self, candidate: Candidate) -> float:
        state, setting = self.state, self.run.setting
        sizes = state["sizes"]
        estimates = state["estimates"]
        size = candidate.model.size
        estimate = candidate.estimate
        gain = min(estimates) / estimate if estimates else inf
        order = log(gain) / log(max(size / sizes[-1], 1.2)) if sizes and gain > 0 else inf
        telling = size >= SMALL[setting.cells.dim] * setting.components or estimate < 1e-9
        state["slow"] = state["slow"] + 1 if order < 4 and telling else 0
        sizes.append(size)
        estimates.append(estimate)
        level = state["slow"] >= 3 and min(estimates[:-3], default=inf) < 2 * min(estimates)
        state["done"] = level or (min(estimates) < ROUNDING and gain < 3)
        return float(gain)

    def _wake_next_tier(self) -> set[int]:
        self.catalogue.complete()
        state, families = self.state, self.catalogue.families
        state["tier"] += 1
        state["levels"] += [0] * (len(families) - len(state["levels"]))
        return {n for n, family in enumerate(families) if family.tier == state["tier"]}

    def _error_is_at_weak_corners(self, candidate: Candidate) -> bool:
        cells, weak = self.run.setting.cells, [c.x for c in self.run.layout.corners if not c.strong]
        if not weak or not 1e-6 < candidate.estimate < inf:
            return False
        touching = np.isin(cells.vertex_x @ [1, 1j], np.array(weak) @ [1, 1j]).any(axis=1)
        of_error = cells.comm.allreduce(np.square(candidate.indicators[touching]).sum())
        of_cells = cells.comm.allreduce(touching.sum()) / cells.total
        return bool(of_error / candidate.estimate**2 > max(0.7, 1.2 * of_cells))

    def _add_bumps(self, candidate: Candidate) -> bool:
        state, setting = self.state, self.run.setting
        if not 0 < candidate.estimate < inf:
            return False
        count = max(8 * 4**setting.cells.dim, 0.5 * candidate.model.size / setting.components)
        widest = 0.55 * state["bumps"][-1][0, -1] if state["bumps"] else inf
        seed = [self.run.options.seed, len(state["bumps"])]
        placed = place_bumps(setting, candidate.indicators, count, self._highest, widest, seed)
        if placed:
            state["bumps"].append(placed[0])
            state["degree"] = max(state["degree"], placed[1])
        return placed is not None
