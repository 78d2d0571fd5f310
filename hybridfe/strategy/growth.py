"""The first stage: fit the output layer, and grow the families whose last level paid off."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridfe.measurements.weak import DualNorm
from hybridfe.models.blocks import Block
from hybridfe.models.features import OutputLayer
from hybridfe.parallel import agreed, to_numpy, to_tensor
from hybridfe.strategy.families import Catalogue
from hybridfe.strategy.policy import ROUNDING, Policy
from hybridfe.strategy.ridge import RIDGE, Fit, feature_norms, gauss_newton, ridge_step, tempered
from hybridfe.strategy.run import Run

MAX_PARAMETERS = 5000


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

    def round(self, *, grow: bool = True) -> None:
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
            return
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
        noisy = seen / 1.6 > candidate.estimate > 1e-11 and not run.setting.problem.observations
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
                highest = self._fixed_degree or run.resolution.highest * 3 // 4
                policy = Policy(run, self.catalogue, state, highest)
                policy.advance(candidate, lambda n: fit.importance(places[n, levels[n] - 1]))
        run.record("output layer", seen, candidate)
