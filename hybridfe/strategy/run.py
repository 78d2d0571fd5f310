"""One call of `solve`: its spaces, its clock, its history, and the best solution so far."""

import time
from collections.abc import Container, Sequence
from dataclasses import asdict, replace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hybridfe import storage
from hybridfe.errors import InputError
from hybridfe.fe.layout import Layout
from hybridfe.fe.quadrature import quadrature_for
from hybridfe.fe.setting import Setting
from hybridfe.fe.space import Space
from hybridfe.fe.testspace import TestSpace
from hybridfe.fe.zoom import Zoom
from hybridfe.function import ModelFunction, mean_value
from hybridfe.measurements.check import Candidate, check
from hybridfe.models.base import Frame, Model
from hybridfe.models.features import OutputLayer
from hybridfe.options import CHECKPOINT_SECONDS, FOREIGN_CHECKPOINT, Options
from hybridfe.parallel import anywhere, largest, to_numpy, to_tensor, together
from hybridfe.report import NEAR_ROUNDING, Reason, Report, Step
from hybridfe.solution import Solution
from hybridfe.strategy.resolution import Resolution, check_degree

type Singular = Sequence[tuple[np.ndarray, float]]

MAX_ZOOMS = 32  # beyond this, slight bends go without


class Run:
    """`state` is all that the strategy remembers between steps: a checkpoint holds it."""

    def __init__(self, setting: Setting, options: Options, started: float) -> None:
        self.setting, self.options, self._started = setting, options, started
        self.comm, self.interrupted = setting.comm, False
        self.layout = layout = Layout(setting)
        self.resolution = Resolution(setting, layout.region_count, options.max_memory)
        self.singular: Singular = [
            (spot.x, 1e3 if spot.loaded else 1.0) for spot in layout.spots
        ] + [(corner.x, 1e3 if corner.clash else 1.0) for corner in layout.corners if corner.strong]
        self.history: list[Step] = []
        self.state: dict[str, Any] = {}
        self.best: Candidate | None = None
        self._key: Any = None
        self._saved = started
        self.bar = options.progress_bar(self.comm)

    def use_spaces(self, degree: int, singular: Singular, coarsest: float = 0.0) -> bool:
        """Make `tests` and `checks` of this degree, graded at these points. True if they are new.

        The quadrature aims at `tol`, or at `coarsest` if no more than that can be reached.
        """
        points = {tuple(x): strength for x, strength in [*singular, *self.singular]}
        accuracy = float(np.clip(max(self.options.tol, coarsest), 1e-14, 1e-6))
        accuracy = min(accuracy, max(self.state.get("accuracy", 1.0), coarsest))
        if (degree, points, accuracy) == self._key:
            return False
        setting, self._key = self.setting, (degree, points, accuracy)
        for old in ("tests", "checks"):
            self.__dict__.pop(old, None)  # free them before their successors are made
        space = Space.lagrange(setting.cells, degree, setting.shape)
        where = np.array([*points]).reshape(-1, setting.cells.dim)
        rule = quadrature_for(
            setting, space, where, np.array([*points.values()], dtype=float), accuracy
        )
        self.tests = TestSpace(
            setting, space, rule, self._zoom(points, 0.04 ** np.arange(1, 4), accuracy)
        )
        higher = check_degree(degree)
        space = Space.lagrange(setting.cells, higher, setting.shape)
        zoom = self._zoom(points, 0.02 * 0.025 ** np.arange(3), accuracy / 10)
        self.checks = TestSpace(setting, space, rule.raised(higher - degree), zoom)
        return True

    def _zoom(self, points: Container[tuple], scales: np.ndarray, accuracy: float) -> Zoom | None:
        layout, dim = self.layout, self.setting.cells.dim
        vertices = [c.x for c in layout.corners if tuple(c.x) in points]
        if len(vertices) > MAX_ZOOMS:
            vertices = [c.x for c in layout.corners if tuple(c.x) in points and not c.mild]
        vertices += [spot.x for spot in layout.spots if not spot.loaded]
        if not vertices or dim == 1:
            return None
        digits = int(-np.log10(accuracy))
        scales, order = (
            (scales, min(digits + 3, 16)) if dim == 2 else (scales[:2], min(digits + 1, 9))
        )
        return Zoom(self.setting, np.array(vertices), scales, order)

    def check(self, model: Model, parameters: Tensor) -> Candidate:
        return check(
            self.checks, model, parameters, bool(self.options.hybrid), self.layout.finite_energy
        )

    def sharpen(self) -> bool:
        """Make the quadrature a thousand times more accurate, if float64 allows."""
        degree, points, accuracy = self._key
        self.state["accuracy"] = max(1e-3 * accuracy, 1e-14)
        return self.use_spaces(degree, [(np.array(x), strength) for x, strength in points.items()])

    def begin(self, degree: int, parameters: int) -> None:
        """Start from the finite element solution, or from a checkpoint."""
        setting = self.setting
        self.resolution.require(degree, parameters)
        self.use_spaces(degree, [])
        nodal = to_numpy(self.tests.galerkin).reshape(-1, setting.components)
        low, high = setting.cells.bounds(nodal)
        size = float(np.abs([low, high]).max())
        spread = float((high - low).max()) if self.options.hybrid else size
        zero = OutputLayer([], setting.components, 1.0, setting.device)
        first = self.check(zero, self.tests.galerkin.new_zeros(setting.unknowns.size))
        # On a mesh with no inner node u_n is flat, and only the energy tells the solution's size.
        by_energy = (
            first.norm
            * setting.cells.diameter
            / (largest(self.comm, setting.conductivity) * setting.volume) ** 0.5
        )
        amplitude = spread if spread > 0.01 * by_energy else by_energy
        cells = setting.cells
        self.frame = Frame(
            cells.low,
            cells.high,
            setting.components,
            self.layout.region_count,
            amplitude,
            setting.device,
        )
        self._identity = [
            cells.total,
            setting.space.halo.total,
            self.options.seed,
            self.options.tol,
            first.norm,
            first.estimate + 1e-3,
            size,
        ]
        if self.options.checkpoint and self.comm.bcast(self.options.checkpoint.exists()):
            self._resume(self.options.checkpoint)
        else:
            self.record("galerkin", first.estimate, first)

    def record(
        self, stage: str, loss: float, candidate: Candidate | None, size: int | None = None
    ) -> None:
        """Note a step, with its checked result if there is one."""
        if candidate is not None:
            if self._beats(candidate):
                self.best = candidate
            size = len(candidate.parameters)
        estimate = None if candidate is None else candidate.estimate
        self.history.append(Step(stage, self.elapsed(), size or 0, loss, estimate))
        assert self.best is not None
        self.bar.set_postfix_str(
            f"{stage}, {size} parameters, estimate {self.best.estimate:.1e}", refresh=False
        )
        self.bar.update(stage != "galerkin")
        if self.options.callback and candidate is not None and candidate.estimate < inf:
            self.options.callback(self.solution(candidate))

    def _beats(self, candidate: Candidate) -> bool:
        if self.best is None:
            return True
        if self.options.keep == "last":
            return candidate.estimate < inf
        if self.setting.problem.observations and not self.best.model.size:
            return candidate.estimate < inf  # u_n ignores the data, so it is no rival
        larger = (
            candidate.model.size > self.best.model.size and candidate.estimate > self.options.tol
        )
        return candidate.estimate < self.best.estimate * (0.8 if larger else 1)

    def elapsed(self) -> float:
        """Seconds since the call, alike on every rank."""
        return largest(self.comm, time.perf_counter() - self._started)

    def time_left(self) -> float:
        return inf if self.options.max_time is None else self.options.max_time - self.elapsed()

    @property
    def aim(self) -> float:
        """Training creeps up on `tol`, and the estimate is a little low: so go on to half of it."""
        training = "training" in self.state and not self.state.get("trained")
        return self.options.tol / (2 if training else 1)

    def over(self, *, after: int = 0) -> bool:
        """Whether the tolerance is met, or time, steps or the user's patience are used up."""
        assert self.best is not None
        steps, options = len(self.history) - 1 + after, self.options
        met = self.best.estimate <= self.aim and (
            self.best.model.size > 0 or not self.setting.problem.observations
        )
        spent = options.max_steps is not None and steps >= options.max_steps
        return anywhere(self.comm, self.interrupted) or met or spent or self.time_left() <= 0

    def reason(self) -> Reason:
        """Why the fit has ended, unless it has converged."""
        if anywhere(self.comm, self.interrupted):
            return "interrupted"
        if self.options.max_steps is not None and len(self.history) > self.options.max_steps:
            return "steps"
        if self.time_left() <= 0:
            return "time"
        assert self.best is not None
        return "rounding" if self.best.estimate < NEAR_ROUNDING else "stalled"

    def solution(self, candidate: Candidate, reason: Reason | None = None) -> Solution:
        setting = self.setting
        own, fitted = setting.unknowns.split(candidate.parameters)
        singular = np.array([*self._key[1]]).reshape(-1, setting.cells.dim)
        order = check_degree(self._key[0]) + 1
        function = ModelFunction(
            setting.space, candidate.part, candidate.model, own, singular, order
        )
        if setting.floating:
            function = replace(function, part=function.part - mean_value(function))
        report = Report(
            estimate=candidate.estimate,
            tol=self.options.tol,
            finite_energy=self.layout.finite_energy,
            fe_unknowns=setting.free_dofs if self.options.hybrid else 0,
            history=list(self.history),
            constants=setting.unknowns.arrays(fitted),
            reason=reason,
        )
        return Solution(function, candidate.indicators, report, setting.problem.unknown)

    def save(self, *, now: bool = False) -> None:
        """Write the checkpoint, if one is asked for and due."""
        path, best = self.options.checkpoint, self.best
        if (
            path is None
            or best is None
            or not self.comm.bcast(now or time.perf_counter() - self._saved > CHECKPOINT_SECONDS)
        ):
            return
        content = {
            "identity": self._identity,
            "method": self.options.method,
            "state": self.state,
            "history": [asdict(step) for step in self.history],
            "model": best.model.describe(),
            "parameters": to_numpy(best.parameters),
            "estimate": best.estimate,
            "norm": best.norm,
            "part": self.setting.cells.gather(to_numpy(best.part)),
            "indicators": self.setting.cells.gather(best.indicators),
        }
        storage.write(self.comm, path, "checkpoint", content)
        self._saved = time.perf_counter()

    def _resume(self, path: Path) -> None:
        setting = self.setting
        with together(self.comm):
            content = storage.read(path, "checkpoint")
            same = np.allclose(content.get("identity", np.nan), self._identity, rtol=1e-6, atol=0)
            if not same or content["method"] != self.options.method:
                raise InputError(FOREIGN_CHECKPOINT.format(path))
        model = storage.rebuild(
            content["model"], setting.cells.dim, setting.device, self.options.model
        )
        rows = setting.cells.input_index
        parameters, part = (
            to_tensor(a, setting.device) for a in (content["parameters"], content["part"][rows])
        )
        self.best = Candidate(
            model,
            parameters,
            part,
            content["estimate"],
            content["indicators"][rows],
            content["norm"],
        )
        self.state, self.history = content["state"], [Step(**step) for step in content["history"]]
