"""`fit_surrogate`: rounds of samples, each of which first tests the maps fitted to the ones before.

Galerkin's method in the modes serves where the equations are affine in the inputs. Otherwise a
polynomial is fitted, and networks too if that falls short. The best on the new samples is kept.
"""

import time
import warnings
from dataclasses import dataclass, field, replace
from math import inf, prod
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from hybridfe.arguments import check_numbers
from hybridfe.driver import progress_bar, running_clock
from hybridfe.hp.analyses.eigen.modes import ModesResult, modes_result
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.io import archive
from hybridfe.models.portable import Map
from hybridfe.runtime.errors import ConvergenceWarning, InputError
from hybridfe.runtime.limits import Clock, Reason, has_stalled
from hybridfe.runtime.parallel import TINY, anywhere, to_numpy, together
from hybridfe.studies.response import Response
from hybridfe.studies.surrogates import regression
from hybridfe.studies.surrogates.basis import Basis
from hybridfe.studies.surrogates.sampler import Sampler
from hybridfe.surrogate import Surrogate

# The space gets this share of each tolerance, and of the time at most.
SPACE_SHARE = 0.4
# The default tolerance of the field is this many times that of the goals, unless the equations are
# linear and hold no motion.
LOOSER_FIELD = 10.0
# A field gives a new mode if the others miss it by this share of its tolerance.
MODE_SHARE = 0.1
# The first fit has so many samples for each input. Each round then adds the share `GROWTH` of all
# so far, and `FEWEST_TESTS` at least.
FIRST_SAMPLES = 4
GROWTH = 0.4
FEWEST_TESTS = 30
# The error of the space is estimated at so many samples of a round.
CHECKED_SAMPLES = 3
# A goal that passes through zero is compared with this share of its largest size.
LEAST_SIZE = 0.1
# Networks are tried for up to so many outputs, once there are so many samples for each input.
MOST_NETWORKS = 4
NETWORK_SAMPLES = 25
# The fit has stalled if `PATIENT_ROUNDS` cut its error by less than the factor `LEAST_GAIN`.
PATIENT_ROUNDS = 4
LEAST_GAIN = 1.3
# A checkpoint is of the same response if its first sample agrees to this share.
SAME_SAMPLE = 1e-7

type Description = dict[str, Any]


class _Tested(NamedTuple):
    """The best maps of a round, with their errors on its samples.

    Attributes:
        excess: The largest ratio of an error to its tolerance.
    """

    goals: Description
    weights: Description | None
    errors: np.ndarray
    field_error: float
    modes: int
    excess: float


@dataclass
class _Samples:
    """All samples so far.

    Attributes:
        weights: Those of each field, and maybe of its slopes, in the modes that there were then.
    """

    z: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    slopes: list[np.ndarray | None] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)

    @property
    def padded_weights(self) -> np.ndarray:
        """The weights in all modes, (samples, 1 + slopes, modes)."""
        count = self.weights[-1].shape[1]
        return np.array([np.pad(own, ((0, 0), (0, count - own.shape[1]))) for own in self.weights])


class Rounds:
    """The rounds of one fit, on a space that has been adapted. Its methods are collective."""

    def __init__(
        self, sampler: Sampler, tol: float, field_tol: float, clock: Clock, max_time: float
    ) -> None:
        self.sampler = sampler
        self.tol = tol
        self.field_tol = field_tol
        self.clock = clock
        self.max_time = max_time
        self.first = sampler.sample(np.zeros(len(sampler.ranges)), with_slopes=False)
        solved = self.first.found.solved if self.first.found else None
        has_field = solved and not anywhere(clock.comm, bool(solved.lift.pieces))
        self.basis = Basis(solved) if solved and has_field else None
        self.affine = sampler.affine() if self.basis else None
        self.samples = _Samples()
        self._readouts: np.ndarray | None = None
        self._needs_slopes = self.affine is None

    def is_late(self) -> bool:
        return self.clock.elapsed() > self.max_time or self.clock.interrupted()

    def extend(self, count: int, maps: list[Map]) -> np.ndarray:
        """Add samples, and return the errors of the fields whose weights some `maps` give there."""
        samples = self.samples
        errors = []
        for number, z in enumerate(self.sampler.points(len(samples.z), count)):
            if number >= FEWEST_TESTS and self.is_late():
                break
            sample = self.sampler.sample(z, self._needs_slopes)
            samples.z.append(z)
            samples.values.append(sample.values)
            samples.slopes.append(sample.slopes)
            if self.basis and sample.found:
                solved = sample.found.solved
                errors.append(self.basis.errors(solved, [self._at(m, z[None])[0] for m in maps]))
                slopes = [] if self.affine else self.sampler.field_slopes(sample)
                samples.weights.append(self.basis.add(solved, slopes, MODE_SHARE * self.field_tol))
        return np.array(errors)

    def _at(self, own: Map, z: np.ndarray) -> np.ndarray:
        return to_numpy(own(torch.tensor(self.sampler.unscaled(z)), torch.tensor(z)))

    def _galerkin(self) -> tuple[Description | None, Description]:
        """Return Galerkin's maps to the goals, if they are linear, and to the weights."""
        basis, affine = self.basis, self.affine
        assert basis and affine
        matrices, loads = zip(*map(basis.projected, affine.equations), strict=True)
        shared = {
            "kind": "galerkin",
            "matrices": affine.terms(matrices),
            "loads": affine.terms(loads),
        }
        known = self._readouts
        found = self.sampler.readouts(affine, basis, 0 if known is None else known.shape[2])
        if found is not None:
            self._readouts = found if known is None else np.concatenate([known, found], axis=2)
        goals = (
            None if self._readouts is None else shared | {"readouts": affine.terms(self._readouts)}
        )
        return goals, shared | {"readouts": np.eye(len(basis.vectors))[None, 1:]}

    def _maps(self, best: _Tested | None) -> tuple[list[Description], list[Description]]:
        """Fit the candidates for the goals, and for the weights of the modes."""
        samples = self.samples
        z, values = np.array(samples.z), np.array(samples.values)
        of_goals: list[Description] = []
        of_weights = []
        if self.affine:
            goals, weights = self._galerkin()
            of_goals += [goals] if goals else []
            of_weights.append(weights)
        elif self.basis:
            padded = samples.padded_weights
            of_weights.append(regression.polynomial(z, padded[:, 0], padded[:, 1:].mT))
        sloped = [number for number, own in enumerate(samples.slopes) if own is not None]
        if 2 * len(sloped) < len(z):
            of_goals.append(regression.polynomial(z, values, None))
        else:
            data = z[sloped], values[sloped], np.array([samples.slopes[n] for n in sloped])
            of_goals.append(regression.polynomial(*data))
            falls_short = best is not None and best.errors.max() > self.tol
            if (
                falls_short
                and values.shape[1] <= MOST_NETWORKS
                and len(z) >= NETWORK_SAMPLES * z.shape[1]
            ):
                ends = time.perf_counter() + (self.max_time - self.clock.elapsed()) / 2
                of_goals.append(
                    regression.network(*data, self.sampler.seed, lambda: time.perf_counter() > ends)
                )
        # Ranks may round differently, so all take the maps of rank 0.
        maps: tuple[list[Description], list[Description]] = self.clock.comm.bcast(
            (of_goals, of_weights)
        )
        return maps

    def round(self, best: _Tested | None) -> _Tested:
        """Fit maps to the samples so far, and test them on new ones."""
        samples = self.samples
        of_goals, of_weights = self._maps(best)
        modes = len(self.basis.vectors) - 1 if self.basis else 0
        start = len(samples.z)
        of_fields = self.extend(max(int(GROWTH * start), FEWEST_TESTS), [*map(Map, of_weights)])
        z, values = np.array(samples.z[start:]), np.array(samples.values[start:])
        sizes = self._by_goal(np.abs(values))
        sizes = np.maximum(sizes, LEAST_SIZE * sizes.max(axis=0)) + TINY
        own, own_field = zip(*map(self.sampler.own_errors, z[:CHECKED_SAMPLES]), strict=True)
        of_space = (self._by_goal(np.array(own)) / sizes[:CHECKED_SAMPLES]).max(axis=0)
        missed = (np.abs(self._at(Map(each), z) - values) for each in of_goals)
        errors = (
            np.nan_to_num([(self._by_goal(m) / sizes).max(axis=0) for m in missed], nan=inf)
            + of_space
        )
        errors, field_error = self.clock.comm.bcast(
            (errors, float(np.hypot(of_fields.max(), max(own_field))) if of_weights else 0.0)
        )
        chosen = int(errors.max(axis=1).argmin())
        self._needs_slopes |= of_goals[chosen]["kind"] != "galerkin"
        excess = max(
            errors[chosen].max() / max(self.tol, TINY), field_error / max(self.field_tol, TINY)
        )
        weights = of_weights[0] if of_weights else None
        return _Tested(of_goals[chosen], weights, errors[chosen], field_error, modes, excess)

    def _by_goal(self, array: np.ndarray) -> np.ndarray:
        """Return the largest entry of each goal in the rows of an array over all outputs."""
        sizes = [prod(shape) for shape in self.sampler.study.shapes.values()]
        return np.maximum.reduceat(array, np.cumsum([0, *sizes[:-1]]), axis=1)

    def surrogate(self, best: _Tested, reason: Reason) -> Surrogate:
        """Return the surrogate with the maps of a round."""
        sampler = self.sampler
        goals = zip(sampler.study.shapes.items(), best.errors.tolist(), strict=True)
        description = {
            "ranges": sampler.ranges,
            "is_logarithmic": sampler.is_logarithmic,
            "goals": [[name, list(shape), error] for (name, shape), error in goals],
            "map": best.goals,
            "weights": best.weights,
            "reason": reason,
            "solves": len(self.samples.z),
        }
        return Surrogate(description, self._modes(best, reason), self.clock.comm)

    def _modes(self, best: _Tested, reason: Reason) -> ModesResult | None:
        """Return the base and the modes of a round as one result, whose estimate is the field's."""
        last = self.sampler.study.result
        if self.basis is None or last is None:
            return None
        assert isinstance(last.function, HpSolution)
        count = 1 + best.modes
        function = replace(last.function, local=self.basis.stacked(count))
        history = [replace(last.report.history[-1], errors=[])]
        outcome = {"estimate": best.field_error, "tol": self.field_tol, "reason": reason}
        report = replace(last.report, goals={}, history=history, warning="", **outcome)  # type: ignore[arg-type]
        size = self.clock.comm.allreduce(float(np.square(last.indicators).sum())) ** 0.5
        indicators = last.indicators * best.field_error / max(size, TINY)
        whole = replace(last, function=function, report=report, indicators=indicators)
        return modes_result(
            whole, np.zeros(count), np.zeros(count), np.zeros((len(indicators), count))
        )

    def _identity(self) -> np.ndarray:
        """Return the numbers by which a checkpoint knows its fit."""
        settings = (
            self.tol,
            self.field_tol,
            self.sampler.seed,
            self.sampler.study.size,
            self.clock.comm.size,
        )
        return np.concatenate([self.sampler.ranges.ravel(), settings, self.first.values])

    def save(self, path: Path) -> None:
        """Write all samples and the modes to a checkpoint."""
        vectors = self.clock.comm.gather(to_numpy(self.basis.vectors) if self.basis else None)
        content = vars(self.samples) | {"identity": self._identity(), "vectors": vectors}
        archive.write(self.clock.comm, path, "surrogate checkpoint", content)

    def resume(self, path: Path) -> None:
        """Take the samples and the modes from a checkpoint, or refuse that of another fit."""
        with together(self.clock.comm), archive.checked(path):
            content = archive.read(path, "surrogate checkpoint")
            saved, own = content.pop("identity"), self._identity()
            if saved.shape != own.shape or not np.allclose(saved, own, rtol=SAME_SAMPLE, atol=0):
                raise InputError(
                    f"{path} is the checkpoint of another response, space, ranges, tolerance, seed "
                    "or number of ranks: delete it, or name another file"
                )
            vectors = content.pop("vectors")[self.clock.comm.rank]
            if self.basis:
                archive.require_array(vectors, (-1, self.basis.vectors.shape[1]))
                self.basis.vectors = self.basis.vectors.new_tensor(vectors)
            self.samples = _Samples(**content)


def fit_surrogate(
    response: Response,
    ranges: ArrayLike,
    *,
    tol: float = 1e-3,
    field_tol: float | None = None,
    seed: int = 0,
    max_time: float | None = 600.0,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Surrogate:
    """Fit a quick stand-in for a response, with samples until its errors meet `tol`. Collective.

    The errors are the largest on samples that the fit has not seen, and include those of the
    discretization. A fit that ends above a tolerance gives a `ConvergenceWarning`, and returns the
    best surrogate that it has tested.

    Args:
        response: A response whose inputs are `fem.Constant`s. It is not changed, and its own `tol`
            and space play no part.
        ranges: The lowest and the highest value of each number among the inputs. A positive range
            that spans a factor of 10 or more is sampled by its logarithm.
        tol: The relative error that each goal may have.
        field_tol: The relative error that the whole field may have, in the energy norm. By default
            it is `tol`; or ten times that if the problem is nonlinear or has a motion.
        seed: The seed of the samples and the networks.
        max_time: Seconds for the fit; None for no limit. One round of samples is always tested.
        checkpoint: A file that the samples are saved to after each round, and resumed from.
        progress: Whether to show a progress bar on rank 0; by default only on a terminal.

    Returns:
        The `Surrogate`.

    Raises:
        InputError: If an argument is invalid, or the response fails somewhere within the ranges.

    Example:
        The solution of −k u'' = 1 has the mean 1 / (12 k).

        >>> import hybridfe as hf
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mpi4py import MPI
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
        >>> u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
        >>> problem = hf.Problem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
        >>> response = hf.Response(problem, inputs=[k], goals={"mean": hf.Integral()})
        >>> model = hf.fit_surrogate(response, ranges=[(0.1, 10)])
        >>> (12 * model([[0.5], [4.0]])["mean"]).numpy().round(6).tolist()
        [2.0, 0.25]
    """
    started = time.perf_counter()
    if not isinstance(response, Response) or response._ranks.size > 1:
        raise InputError("fit_surrogate needs an hf.Response, and one without comm=")
    check_numbers(tol, seed, max_time=max_time, field_tol=field_tol)
    sampler = Sampler(response, ranges, seed)
    comm = sampler.inputs.comm
    seconds = inf if max_time is None else max_time
    if field_tol is None:
        field_tol = tol if sampler.study.is_linear and not sampler.motion else LOOSER_FIELD * tol
    with (
        running_clock(comm, started, saves=checkpoint is not None) as clock,
        progress_bar(comm, progress, None) as bar,
    ):
        sampler.adapt(SPACE_SHARE * tol, SPACE_SHARE * field_tol, clock, SPACE_SHARE * seconds)
        fit = Rounds(sampler, tol, field_tol, clock, seconds)
        if checkpoint is not None and comm.bcast(Path(checkpoint).exists()):
            fit.resume(Path(checkpoint))
        else:
            fit.extend(FIRST_SAMPLES * (1 + len(sampler.ranges)), [])
        rounds: list[_Tested] = []
        best = None
        reason: Reason | None = None
        while reason is None:
            rounds.append(fit.round(best))
            best = min(rounds, key=lambda each: each.excess)
            if checkpoint is not None:
                fit.save(Path(checkpoint))
            bar.set_postfix_str(
                f"{len(fit.samples.z)} solves, {best.excess:.2g} times the tolerance"
            )
            bar.update()
            if best.excess <= 1:
                reason = "converged"
            elif fit.is_late():
                reason = "interrupted" if clock.interrupted() else "time"
            elif has_stalled([each.excess for each in rounds], PATIENT_ROUNDS, LEAST_GAIN):
                reason = "stalled"
    assert best is not None
    surrogate = fit.surrogate(best, reason)
    if not surrogate.converged and tol > 0:
        cure = (
            "narrow the ranges, or raise tol" if reason == "stalled" else "raise max_time, or tol"
        )
        text = f"the surrogate misses tol = {tol:.1e} or field_tol = {field_tol:.1e}: {cure}.\n"
        warnings.warn(text + str(surrogate), ConvergenceWarning, stacklevel=2)
    return surrogate
