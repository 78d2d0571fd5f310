"""What `Training` and `LayerFit` share: the start of a fit, its state, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.goals import Goal
from hybridfe.models.base import Model, Scales
from hybridfe.models.features import OutputLayer
from hybridfe.neural.training.check import Candidate, check
from hybridfe.neural.training.geometry.singularities import Singularities, find_singularities
from hybridfe.neural.training.goals import functionals_of
from hybridfe.neural.training.resolution import Resolution
from hybridfe.neural.training.spaces import SpaceCache, Spaces
from hybridfe.results.function import mean_value
from hybridfe.results.functionals import Functional
from hybridfe.results.report import NEAR_ROUNDING, Report, Result, Step
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Clock, Options, Reason, limit_reached
from hybridfe.runtime.parallel import TINY, bounds, largest, to_numpy
from hybridfe.singular.stand_in import Flaws, flaws_for_model

# The range of u_n gives the size of the solution, unless it is below this share of the size that
# the energy suggests. On a mesh with no inner node, for example, u_n is flat.
FLAT_GALERKIN = 0.01
# A larger model is better only if it cuts the estimate by this factor, or meets `tol`.
LARGER_MUST_GAIN = 0.8


@dataclass(frozen=True)
class FitState[Progress]:
    """The state of a fit between two steps.

    Attributes:
        best: What the solve returns if it ends now.
        latest: The result of the last step, if that was checked.
        progress: The method's own state, from which the next step continues.
        reason: Why there is no next step; None while there may be one.
    """

    best: Candidate
    latest: Candidate | None
    history: tuple[Step, ...]
    progress: Progress
    reason: Reason | None = None


class Start(NamedTuple):
    """The checked Galerkin solution, its largest nodal value, and the scales for a model."""

    candidate: Candidate
    peak: float
    scales: Scales


@dataclass(frozen=True)
class Fitting:
    """Everything that stays the same during a fit. Its methods are collective.

    Attributes:
        with_edges: Whether a network may have the functions of a solid's edges as inputs.
    """

    compiled: CompiledProblem
    singularities: Singularities
    resolution: Resolution
    spaces: SpaceCache
    options: Options
    clock: Clock
    goals: Mapping[str, Functional]
    with_edges: bool

    @cached_property
    def flaws(self) -> Flaws:
        """The ways in which the mesh misrepresents the shape of the part."""
        return flaws_for_model(self.compiled, self.options.tol)

    def check(self, spaces: Spaces, model: Model, parameters: Tensor) -> Candidate:
        """Return the trial function at these parameters, with its error estimate."""
        hybrid = bool(self.options.hybrid)
        finite = self.singularities.finite_energy
        return check(spaces, model, parameters, hybrid, finite, self.goals, self.options.tol)

    def start(self, degree: int, parameters: int) -> Start:
        """Solve for u_n, check it, and derive the scales for a model from it.

        Raises an error first if tests of this `degree` and the model's number of `parameters` would
        not fit into memory.
        """
        compiled = self.compiled
        cells = self.compiled.cells
        self.resolution.require(degree, parameters)
        spaces = self.spaces.at(degree)
        galerkin = spaces.tests.galerkin
        nothing = OutputLayer([], compiled.components, 1.0, compiled.device)
        first = self.check(spaces, nothing, galerkin.new_zeros(compiled.unknowns.size))
        low, high = bounds(cells.comm, to_numpy(galerkin).reshape(-1, compiled.components))
        peak = float(np.abs([low, high]).max())
        spread = float((high - low).max()) if self.options.hybrid else peak
        stiffness = largest(cells.comm, compiled.conductivity) * compiled.volume
        by_energy = first.norm * cells.diameter / stiffness**0.5
        scales = Scales(
            low=cells.low,
            high=cells.high,
            components=compiled.components,
            regions=self.singularities.regions.total,
            amplitude=spread if spread > FLAT_GALERKIN * by_energy else by_energy,
            device=compiled.device,
        )
        return Start(first, peak, scales)

    def first_state[Progress](self, start: Start, progress: Progress) -> FitState[Progress]:
        """Return the state before the first step, in which u_n is the best candidate."""
        first = start.candidate
        step = self._entry(("galerkin", len(first.fitted), first.estimate), first)
        return FitState(first, first, (step,), progress)

    def after_step[Progress](
        self,
        state: FitState[Progress],
        step: tuple[str, int, float],
        candidate: Candidate | None,
        progress: Progress,
    ) -> FitState[Progress]:
        """Return the next state, given the `step` as (stage, number of parameters, loss)."""
        entry = self._entry(step, candidate)
        best = candidate if candidate and self._beats(candidate, state.best) else state.best
        return FitState(best, candidate, (*state.history, entry), progress)

    def _entry(self, step: tuple[str, int, float], candidate: Candidate | None) -> Step:
        """Return a step's entry in the history, with the errors of its candidate if it has one."""
        stage, parameters, loss = step
        error = None if candidate is None else candidate.error
        errors = [goal.relative for goal in candidate.goals.values()] if candidate else []
        return Step(stage, self.clock.elapsed(), parameters, loss, error, errors)

    def _ignores_data(self, candidate: Candidate) -> bool:
        """Tell whether the candidate is u_n alone, although there are observations to fit."""
        return bool(self.compiled.problem.observations) and not candidate.function.parameters

    def _beats(self, candidate: Candidate, best: Candidate) -> bool:
        """Tell whether a candidate should replace the best one so far."""
        if self.options.keep == "last" or self._ignores_data(best):
            return candidate.estimate < inf
        larger = candidate.function.parameters > best.function.parameters
        handicap = LARGER_MUST_GAIN if larger and candidate.error > self.options.tol else 1
        return candidate.error < handicap * best.error

    def reason_to_stop(self, state: FitState, aim: float, stalled: bool) -> Reason | None:
        """Return why no further step should be taken, or None to go on."""
        best = state.best
        if best.error <= aim and not self._ignores_data(best):
            return "converged"
        if limit := limit_reached(self.options, self.clock, len(state.history) - 1):
            return limit
        if stalled:
            return "rounding" if best.estimate < NEAR_ROUNDING else "stalled"
        return None

    def result(self, state: FitState, latest: bool) -> Result:
        """Return the result for the best candidate, or for the `latest` if it was checked."""
        compiled = self.compiled
        candidate = state.latest if latest and state.latest else state.best
        function = candidate.function
        if compiled.floating:
            function = replace(function, part=function.part - mean_value(function))
        report = Report(
            estimate=candidate.error,
            tol=self.options.tol,
            finite_energy=self.singularities.finite_energy,
            fe_unknowns=compiled.free_dofs if self.options.hybrid else 0,
            history=list(state.history),
            constants=compiled.unknowns.arrays(candidate.fitted),
            reason=state.reason,
            singular_places=self.singularities.places,
            goals=candidate.goals,
        )
        indicators = candidate.indicators
        if candidate.goals:  # they add up to the error that is reported
            indicators = indicators * (candidate.error / max(candidate.estimate, TINY))
        return Result(function, indicators, report.with_flaws(self.flaws))


def prepare_fit(
    compiled: CompiledProblem,
    options: Options,
    clock: Clock,
    goals: Mapping[str, Goal] | None = None,
    with_edges: bool = True,
) -> Fitting:
    """Find the regions and singular points, and set up what all steps share. Collective."""
    if compiled.keeps_mean:
        raise InputError(
            "the paper's hybrid cannot fix the level of a pure Neumann problem whose flux depends "
            "on u itself: add a Dirichlet condition, or use the default solver"
        )
    singularities = find_singularities(compiled)
    regions = singularities.regions
    compiled = compiled.with_regions(regions.numbers)
    region_cells = compiled.comm.allreduce(np.bincount(regions.numbers, minlength=regions.total))
    resolution = Resolution(compiled, region_cells, options.max_memory)
    spaces = SpaceCache(compiled, singularities, options.tol)
    if goals and compiled.floating:
        raise InputError("the goals of a pure Neumann problem need the default solver")
    functionals = functionals_of(goals or {}, compiled, singularities.places)
    return Fitting(
        compiled, singularities, resolution, spaces, options, clock, functionals, with_edges
    )
