"""One call of `solve` with the local hybrid: its clock, its history, and its checkpoint."""

import time
from dataclasses import asdict, replace
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from hybridfe import storage
from hybridfe.errors import InputError, NewtonError, SingularError
from hybridfe.fe.setting import Setting
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.function import mean_value
from hybridfe.hardware import memory_share
from hybridfe.io.local import describe_iterate, rebuild_iterate
from hybridfe.local import loop
from hybridfe.local.function import LocalFunction
from hybridfe.local.hybrid import LocalHybrid, census_of
from hybridfe.local.loop import UNSETTLED, Budget, Iterate, Task
from hybridfe.local.problem import LocalProblem
from hybridfe.measurements.weak import DualNorm
from hybridfe.mesh.sharing import places_among_all
from hybridfe.options import CHECKPOINT_SECONDS, FOREIGN_CHECKPOINT, Options
from hybridfe.parallel import anywhere, largest, to_numpy, to_tensor, together
from hybridfe.report import Reason, Report, Step
from hybridfe.singular.vertices import survey
from hybridfe.solution import Solution
from hybridfe.strategy import plans
from hybridfe.strategy.run import Run

# A step may be planned to end at this share of max_time. One that was mispredicted is abandoned
# past the next share and some seconds, as soon as its present phase ends.
PLAN_UNTIL = 1.08
ABANDON_AT = 1.15
GRACE_SECONDS = 0.5
# From the solution on the space before, Newton's method takes no more linear solves than these.
USUAL_SOLVES = 4
# A fair problem may take this many times the iterations that were predicted. One on which they
# failed would have taken so many times more than it was given.
FAIR_SCATTER = 1.5
FAILED_HARDNESS = 10.0
# A checkpoint knows its problem by the first solution, to within this share. An iteration leaves
# its norm, its estimate and its fingerprint less certain. Version 2 numbered the leaves otherwise.
SAME = 1e-6
ITERATED_SAME = (0.05, 0.3, 1e-3)
RENUMBERED_SAME = 0.2
FAILED = "the equations of a finer space were singular, or Newton's method failed on them"


class _Stop(Exception):
    """Ends a step between two of its phases."""


class AdaptiveRun:
    """`best` has the least estimate so far, and the next step goes on from the latest."""

    def __init__(self, setting: Setting, options: Options, started: float) -> None:
        self.setting = setting
        self.options = options
        self.comm = setting.comm
        self.bar = options.progress_bar(self.comm)
        self.interrupted = False
        self.best: Iterate | None = None
        self._problem = LocalProblem(setting, PointwiseForm(setting), survey(setting))
        self._memory = memory_share(self.comm) if options.max_memory is None else options.max_memory
        self._started = self._saved = started
        self._history: list[Step] = []
        self._estimates: list[float] = []
        self._failed = False
        self._hardness = 1.0
        self._patient = False
        self._reason: Reason = "interrupted"
        self._inherited: Solution | None = None

    def run(self) -> None:
        self._begin()
        while (reason := self._reason_to_stop() or self._advance()) is None:
            self._save()
        self._reason = reason

    def finish(self) -> Solution:
        assert self.best is not None
        inherited = self._inherited
        if inherited is not None and inherited.estimate <= self.best.estimate.total:
            report = replace(inherited._report, history=self._history, reason=self._reason)
            return Solution(inherited._function, inherited._indicators, report, inherited._unknown)
        self._save(now=True)
        return self._solution(self.best, self._reason)

    def _begin(self) -> None:
        """Solve in the user's space, and go on from there or from a checkpoint."""
        first = self._first_solve()
        setting, options = self.setting, self.options
        counts = [setting.cells.total, setting.space.halo.total, options.seed]
        # An estimate near zero is mostly rounding, and would differ between machines.
        errors = [options.tol, first.estimate.norm, first.estimate.total + 1e-3]
        self._identity = [*counts, *errors, _fingerprint(first.function)]
        self._iterated = first.iterations > 0
        if options.checkpoint and self.comm.bcast(options.checkpoint.exists()):
            self._resume(options.checkpoint, first)
        else:
            self._record("galerkin", first)

    def _first_solve(self) -> Iterate:
        task = loop.first_task(self._problem, self.options.tol, self._budget(inf))
        if (needed := task.cost.memory) > self._memory:
            raise InputError(
                f"{self.setting.cells.total} cells need about {needed / 1e9:.3g} GB of memory a "
                f"rank, past the limit of {self._memory / 1e9:.3g} GB: use a coarser mesh or more "
                "ranks, or raise max_memory"
            )
        return self._solve_on(task, None)

    def _solve_on(self, task: Task, previous: Iterate | None) -> Iterate:
        before = self._elapsed()
        iterate = loop.solve_on(self._problem, task, previous, self.options.tol, self._heed)
        self._learn(task, iterate, self._elapsed() - before)
        if iterate.doubt == UNSETTLED and not self._patient:
            self._patient = True
            sturdier = self._budget(inf).task(self._problem, task.space, task.goal)
            if previous is None or sturdier.cost.seconds <= self._time_left():
                return self._solve_on(sturdier, previous)
        return iterate

    def _learn(self, task: Task, iterate: Iterate, seconds: float) -> None:
        """Set the cost model's scales by a step that was taken."""
        excess = iterate.iterations / max(task.cost.iterations, 1)
        seen = excess * (FAILED_HARDNESS if iterate.doubt == UNSETTLED else 1)
        if seen > FAIR_SCATTER:
            self._hardness = max(self._hardness, seen)
        # What more solves explain is no sign of a slow machine. Iterations are part of a solve.
        slower = max(iterate.solves / USUAL_SOLVES, 1) * max(excess / FAIR_SCATTER, 1) ** 0.5
        self._pace = seconds / (slower * task.cost.seconds)

    def _budget(self, seconds: float) -> Budget:
        return Budget(seconds, self._memory, self._hardness, self._patient)

    def _advance(self) -> Reason | None:
        """Take one step, or say why not."""
        budget = self._budget(self._time_left(PLAN_UNTIL) / self._pace)
        task = loop.choose_task(self._problem, self._latest, self.options.tol, budget)
        if not isinstance(task, Task):
            return task
        try:
            iterate = self._solve_on(task, self._latest)
        except _Stop:
            return self._reason_to_stop()
        except (NewtonError, SingularError):
            self._failed = True
            return "stalled"
        self._record("adaptive", iterate)
        return None

    def _reason_to_stop(self) -> Reason | None:
        assert self.best is not None
        options = self.options
        if min(self._estimates) <= options.tol:
            return "stalled" if self.best.doubt else "converged"
        if self._inherited is not None and self._inherited.converged:
            return "converged"
        if anywhere(self.comm, self.interrupted):
            return "interrupted"
        if options.max_steps is not None and len(self._history) > options.max_steps:
            return "steps"
        if self._time_left() <= 0:
            return "time"
        return loop.stall(self._estimates, self._latest.estimate)

    def _heed(self) -> None:
        late = self._time_left(ABANDON_AT) + GRACE_SECONDS <= 0
        if self.best is not None and anywhere(self.comm, late or self.interrupted):
            raise _Stop

    def _elapsed(self) -> float:
        """Seconds since the call, alike on every rank."""
        return largest(self.comm, time.perf_counter() - self._started)

    def _time_left(self, share: float = 1.0) -> float:
        """Until this share of `max_time` is used."""
        limit = self.options.max_time
        return inf if limit is None else share * limit - self._elapsed()

    def _record(self, stage: str, iterate: Iterate) -> None:
        total = iterate.estimate.total
        self._latest = iterate
        if self.best is None or self.options.keep == "last" or total < self.best.estimate.total:
            self.best = iterate
        parameters = self._parameters(iterate) + len(iterate.parameters)
        self._history.append(Step(stage, self._elapsed(), parameters, total, total))
        self._estimates.append(total)
        text = f"{iterate.unknowns} unknowns, estimate {self.best.estimate.total:.1e}"
        self.bar.set_postfix_str(text, refresh=stage == "galerkin")
        self.bar.update(stage != "galerkin")
        if self.options.callback:
            self.options.callback(self._solution(iterate, None))

    def _parameters(self, iterate: Iterate) -> int:
        return iterate.unknowns - int(self.setting.free_dofs)

    def _solution(self, iterate: Iterate, reason: Reason | None) -> Solution:
        setting, vertices = self.setting, self._problem.vertices
        setting.cells.regions = vertices.regions
        census = census_of(iterate.space)
        function = LocalHybrid(setting.space, iterate.function, self._parameters(iterate), census)
        if setting.floating:
            function = replace(function, local=function.local.shifted(-mean_value(function)))
        report = Report(
            estimate=iterate.estimate.total,
            tol=self.options.tol,
            finite_energy=vertices.finite_energy,
            fe_unknowns=setting.free_dofs,
            history=list(self._history),
            constants=setting.unknowns.arrays(to_tensor(iterate.parameters, setting.device)),
            reason=reason,
            doubt=FAILED if self._failed else iterate.doubt,
        )
        squares = np.bincount(iterate.space.mesh.parents, iterate.estimate.shares)
        indicators = np.sqrt(squares.astype(float))
        return Solution(function, indicators, report, setting.problem.unknown)

    def _save(self, *, now: bool = False) -> None:
        """Write the checkpoint, if one is asked for and due."""
        path, best = self.options.checkpoint, self.best
        if path is None or best is None:
            return
        if self._inherited is not None and self._inherited.estimate <= best.estimate.total:
            return  # the file still holds the best solution
        if self.comm.bcast(now or time.perf_counter() - self._saved > CHECKPOINT_SECONDS):
            iterates = [self._latest] if best is self._latest else [best, self._latest]
            content = {
                "problem": self._identity,
                "iterated": self._iterated,
                "method": self.options.method,
                "history": [asdict(step) for step in self._history],
                "estimates": self._estimates,
                "pace": self._pace,
                "iteration": [self._hardness, self._patient],
                "iterates": [describe_iterate(iterate) for iterate in iterates],
            }
            storage.write(self.comm, path, "checkpoint", content)
            self._saved = time.perf_counter()

    def _resume(self, path: Path, first: Iterate) -> None:
        with together(self.comm):
            content = storage.read(path, "checkpoint")
        if "iterates" not in content:
            self._inherit(first)
            return
        with together(self.comm), storage.checked(path):
            scatter = _scatter(content, first)
            same = np.allclose(content["problem"], self._identity, rtol=scatter, atol=0)
            if not same or content["method"] != self.options.method:
                raise InputError(FOREIGN_CHECKPOINT.format(path))
            iterates = self._restore(content)
        # Version 2 did not store the doubt.
        iterates = [
            replace(each, doubt=each.doubt or loop.too_singular(each.space, each.estimate))
            for each in iterates
        ]
        self.best, self._latest = iterates[0], iterates[-1]

    def _restore(self, content: dict[str, Any]) -> list[Iterate]:
        geometry, components = self._problem.vertices.geometry, self.setting.components
        self._history = [Step(**step) for step in content["history"]]
        self._estimates = content["estimates"]
        self._pace = content["pace"]
        self._hardness, self._patient = content.get("iteration", (1.0, False))  # not in version 2
        return [rebuild_iterate(each, geometry, components) for each in content["iterates"]]

    def _inherit(self, first: Iterate) -> None:
        """Take over the checkpoint of a global model. Its solution stands until it is beaten."""
        run = Run(self.setting, replace(self.options, progress=False), self._started)
        self._inherited = plans.resumed(run, DualNorm())
        self._history = list(run.history)
        self.best = self._latest = first
        self._estimates = [first.estimate.total]


def _scatter(content: dict[str, Any], first: Iterate) -> np.ndarray:
    """How far the entries of a checkpoint's identity may lie from ours."""
    scatter = np.full(len(content["problem"]), SAME)
    if first.iterations or content.get("iterated"):
        scatter[-3:] = ITERATED_SAME
    if "iterated" not in content and first.space.mesh.total > content["problem"][0]:
        scatter[-1] = RENUMBERED_SAME
    return scatter


def _fingerprint(function: LocalFunction) -> float:
    """A positive number that changes with a function's offset, sign and orientation."""
    geometry = function.space.geometry
    places = places_among_all(geometry.cells.comm, geometry.leaf_names)
    total = 0.0
    for piece in function.without_lifts().pieces:
        values = to_numpy(piece.coefficients[:, 0])
        total += float((np.cos(places[piece.leaves]) @ values).sum() + 2 * np.abs(values).sum())
    return float(function.space.geometry.cells.comm.allreduce(total))
