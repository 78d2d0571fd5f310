"""The first stage: fit the output layer, and grow the families whose last level paid off."""

from dataclasses import dataclass
from math import log
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.measurements.check import Candidate
from hybridfe.measurements.weak import DualNorm
from hybridfe.models.blocks import Block
from hybridfe.models.features import OutputLayer
from hybridfe.parallel import agreed, to_numpy, to_tensor
from hybridfe.strategy.bumps import place_bumps
from hybridfe.strategy.families import Catalogue
from hybridfe.strategy.ridge import RIDGE, Fit, feature_norms, gauss_newton, ridge_step, tempered
from hybridfe.strategy.run import Run

MAX_PARAMETERS = 5000
ROUNDING = 3e-12  # below this, slow progress means that float64 is used up


@dataclass
class _Rung:
    """What one level of one family adds."""

    layer: OutputLayer
    norms: Tensor
    columns: Tensor | None = None  # of the Jacobian, while the problem and the tests stay the same


class Growth:
    """Each `round` is a function of `run.state["growth"]`, so a resumed run repeats it."""

    def __init__(self, run: Run, catalogue: Catalogue, fixed_degree: int | None) -> None:
        self.run, self.catalogue, self._fixed_degree = run, catalogue, fixed_degree
        self._rungs: dict[tuple[int, int], _Rung] = {}
        self._seconds_per_work = 0.0

    @property
    def state(self) -> dict[str, Any]:
        levels = [int(family.tier == 0) for family in self.catalogue.families]
        first = {
            "levels": levels,
            "tier": 0,
            "degree": 0,
            "slow": 0,
            "done": False,
            "sizes": [],
            "estimates": [],
            "weights": {},
            "bumps": [],
        }
        state: dict[str, Any] = self.run.state.setdefault("growth", first)
        self.catalogue.bumps = state["bumps"]
        if state["tier"]:
            self.catalogue.complete()
        state["levels"] += [0] * (len(self.catalogue.families) - len(state["levels"]))
        return state

    def first_levels(self) -> list[int]:
        """Skip the rounds that are too small for the tolerance, since each has a fixed cost."""
        levels, families = self.state["levels"], self.catalogue.families
        digits = min(-np.log10(max(self.run.options.tol, 1e-16)), 12)
        budget = digits * (8, 34, 60)[self.run.setting.cells.dim - 1]
        while True:
            higher = [
                min(level + 1, f.levels) * bool(level)
                for level, f in zip(levels, families, strict=True)
            ]
            if self.demands(higher)[0] > budget:
                return list(levels)
            levels[:] = higher

    def _blocks(self, levels: list[int]) -> dict[tuple[int, int], list[Block]]:
        families = self.catalogue.families
        return {
            (n, level): families[n].blocks(level, level + 1)
            for n, top in enumerate(levels)
            for level in range(top)
        }

    def demands(self, levels: list[int]) -> tuple[int, int]:
        """The number of parameters at these levels, and the degree of tests that they need."""
        counts = np.zeros(self.run.layout.region_count)
        for blocks in self._blocks(levels).values():
            for block in blocks:
                counts[block.region] += block.count * self.run.setting.components
        size = int(counts.sum())
        return size, self._fixed_degree or self.run.resolution.degree_for(size, counts)

    def layer(self, blocks: list[Block]) -> OutputLayer:
        frame = self.run.frame
        return OutputLayer(blocks, frame.components, frame.amplitude, frame.device)

    def _fit(self, levels: list[int]) -> tuple[OutputLayer, Fit, dict[tuple[int, int], np.ndarray]]:
        run, setting, tests = self.run, self.run.setting, DualNorm()
        hybrid, wanted = bool(run.options.hybrid), self._blocks(levels)
        for key, blocks in wanted.items():
            if key not in self._rungs:
                own = self.layer(blocks)
                self._rungs[key] = _Rung(own, feature_norms(setting, own))
        rungs = [self._rungs[key] for key in wanted]
        layer = self.layer([block for rung in rungs for block in rung.layer.blocks])
        ends = np.cumsum([rung.layer.size for rung in rungs])
        places = {
            key: np.arange(end - self._rungs[key].layer.size, end)
            for key, end in zip(wanted, ends, strict=True)
        }
        norms = torch.cat([rung.norms for rung in rungs])
        assert run.best is not None
        if not setting.frozen:
            known, start = self.state["weights"], np.zeros(layer.size + setting.unknowns.size)
            slots = {str(key): place for key, place in places.items()} | {
                "constants": np.arange(layer.size, len(start))
            }
            for name in known.keys() & slots.keys():
                start[slots[name]] = known[name]
            objective = tests.objective(run.tests, layer, hybrid)
            fit = gauss_newton(
                objective,
                to_tensor(start, setting.device),
                norms,
                run.best.norm,
                run.options.tol,
            )
            known.update({name: to_numpy(fit.parameters)[slot] for name, slot in slots.items()})
            return layer, fit, places
        new = [rung for rung in rungs if rung.columns is None]
        if new:
            added = self.layer([block for rung in new for block in rung.layer.blocks])
            jacobian = tests.objective(run.tests, added, hybrid).jacobian(
                norms.new_zeros(added.size)
            )
            for rung, columns in zip(
                new, jacobian.split([rung.layer.size for rung in new], dim=1), strict=True
            ):
                rung.columns = columns
        objective = tests.objective(run.tests, self.layer([]), hybrid)
        columns_ = [rung.columns for rung in rungs if rung.columns is not None]
        fit = ridge_step(run.comm, columns_, -objective.residual(norms[:0]), RIDGE * norms)
        singular = torch.cat(
            [
                rung.norms * bool(self.catalogue.families[n].singular)
                for (n, _), rung in zip(wanted, rungs, strict=True)
            ]
        )
        return layer, tempered(fit, singular, run.best.norm), places

    def release(self) -> None:
        for rung in self._rungs.values():
            rung.columns = None

    def round(self, *, grow: bool = True) -> Candidate | None:
        """Fit and check the present levels, and choose the next ones."""
        run, state = self.run, self.state
        levels, started = state["levels"], run.elapsed()
        size, degree = self.demands(levels)
        degree = self._fixed_degree or max(degree, state["degree"])
        work = run.resolution.rows(degree) * (size + 200) * (size + 3000)
        too_large = (
            size > MAX_PARAMETERS or run.resolution.memory(degree, size) > run.resolution.max_memory
        )
        if state["sizes"] and (too_large or self._seconds_per_work * work > run.time_left()):
            state["done"] = True
            return None
        pairs = zip(self.catalogue.families, levels, strict=True)
        if run.use_spaces(
            degree, [point for family, level in pairs if level for point in family.singular]
        ):
            self.release()
        layer, fit, places = self._fit(levels)
        fit.parameters, fit.loss = agreed(run.comm, fit.parameters), run.comm.bcast(fit.loss)
        candidate = run.check(layer, fit.parameters)
        seen = fit.loss**0.5 / candidate.norm
        self._seconds_per_work = (run.elapsed() - started) / work
        # A loss above the estimate is noise of the quadrature, which may cloud the estimate too.
        noisy = seen > 2 * candidate.estimate > 2e-11 and not run.setting.problem.observations
        if noisy and run.sharpen():
            self.release()
            candidate = run.check(layer, fit.parameters)
        state["degree"] = degree
        unseen = (
            candidate.estimate > max(2.5 * seen, ROUNDING) and candidate.estimate > run.options.tol
        )
        if unseen and not self._fixed_degree and degree < run.resolution.highest:
            state["degree"] = min(run.resolution.highest, degree + max(1, degree // 3))
        if state["degree"] == degree or (
            grow and seen > run.options.tol and candidate.estimate < 10 * seen
        ):
            state["done"] = not grow
            if grow and candidate.estimate > run.options.tol:
                self._grow(fit, places, size, candidate)
        run.record("output layer", seen, candidate)
        return candidate

    def _error_is_at_weak_corners(self, candidate: Candidate) -> bool:
        cells, weak = self.run.setting.cells, [c.x for c in self.run.layout.corners if not c.strong]
        if not weak or not 1e-6 < candidate.estimate < np.inf:
            return False
        touching = np.isin(cells.vertex_x @ [1, 1j], np.array(weak) @ [1, 1j]).any(axis=1)
        share = np.array(
            [
                np.square(candidate.indicators[touching] / candidate.estimate).sum(),
                touching.sum() / cells.total,
            ]
        )
        of_error, of_cells = cells.comm.allreduce(share)
        return bool(of_error > max(0.8, 1.2 * of_cells))

    def _add_bumps(self, candidate: Candidate, size: int) -> bool:
        run, state, setting = self.run, self.state, self.run.setting
        if not 0 < candidate.estimate < np.inf:
            return False
        count = max(4**setting.cells.dim * 8, 0.5 * size / setting.components)
        highest, seed = (
            self._fixed_degree or run.resolution.highest * 3 // 4,
            [run.options.seed, len(state["bumps"])],
        )
        widest = 0.55 * state["bumps"][-1][0, -1] if state["bumps"] else np.inf
        placed = place_bumps(setting, candidate.indicators, count, highest, widest, seed)
        if placed:
            state["bumps"].append(placed[0])
            state["degree"] = max(state["degree"], placed[1])
        return placed is not None

    def _grow(
        self, fit: Fit, places: dict[tuple[int, int], np.ndarray], size: int, candidate: Candidate
    ) -> None:
        state = self.state
        estimate, at_corners = candidate.estimate, self._error_is_at_weak_corners(candidate)
        sizes, estimates = state["sizes"], state["estimates"]
        gain = min(estimates, default=100 * estimate) / estimate
        # The order of convergence in the size. A small model may just lack bandwidth.
        order = log(gain) / log(max(size / sizes[-1], 1.2)) if sizes and gain > 0 else np.inf
        small = size < (150, 500, 500)[self.run.setting.cells.dim - 1] * self.run.setting.components
        state["slow"] = state["slow"] + 1 if order < 4 and (not small or estimate < 1e-9) else 0
        sizes.append(size)
        estimates.append(estimate)
        if min(estimates) < ROUNDING and gain < 3:
            state["done"] = True
        if state["slow"] >= 3 and min(estimates[:-3], default=np.inf) < 2 * min(estimates):
            state["done"] = True
        active = [
            n
            for n, level in enumerate(state["levels"])
            if 0 < level < self.catalogue.families[n].levels
        ]
        worth = {n: fit.importance(places[n, state["levels"][n] - 1]) for n in active}
        worth = self.run.comm.bcast(worth)
        chosen = [n for n in active if worth[n] > 0.5]
        if gain < 2 or not chosen:
            chosen = [n for n in active if worth[n] > 0.1 * max(worth.values())]
            chosen += range(self.run.layout.region_count) if gain < 2 else []
        for_corners = at_corners and not state["tier"]
        if for_corners:
            chosen = [n for n in chosen if n >= self.run.layout.region_count]
        stalling = gain < 12 and state["tier"] < 2 and estimate > 10 * ROUNDING
        if waking := for_corners or stalling:
            state["tier"] += 1
            state = self.state
            chosen += [
                n
                for n, family in enumerate(self.catalogue.families)
                if family.tier == state["tier"]
            ]
        bumps = self.catalogue.bump_family
        # Corners get their turn first, since they concentrate the error too.
        wanted = bumps in chosen or (gain < 4 and not (waking and at_corners) and estimate > 1e-9)
        chosen = [n for n in chosen if n != bumps]
        if wanted and self._add_bumps(candidate, size):
            chosen = [
                n
                for n in chosen
                if worth.get(n, 1) > 0.5 and (gain > 4 or n >= self.run.layout.region_count)
            ] + [bumps]
        elif not chosen:
            chosen = list(range(self.run.layout.region_count))
        for n in set(chosen):
            state["levels"][n] += 1
