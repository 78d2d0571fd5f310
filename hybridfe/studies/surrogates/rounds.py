"""The rounds of a surrogate's fit, whose new samples first test the maps fitted to the old ones.

Galerkin's method in the modes serves where the equations are affine in the inputs. Otherwise a
polynomial is fitted, and networks too if that falls short. The best on the new samples is kept.
"""

import time
from dataclasses import dataclass, field, replace
from math import ceil, inf, prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridfe.hp.analyses.eigen.modes import ModesResult, modes_result
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.io import archive
from hybridfe.models.portable import Map
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.limits import Clock, Reason
from hybridfe.runtime.parallel import TINY, anywhere, to_numpy, together
from hybridfe.studies.surrogates import regression
from hybridfe.studies.surrogates.basis import Basis
from hybridfe.studies.surrogates.sampler import Sampler
from hybridfe.surrogate import Surrogate

# A field gives a new mode if the others miss it by this share of its tolerance.
MODE_SHARE = 0.1
# Each round adds the share `GROWTH` of all samples so far, and `FEWEST_TESTS` at least.
GROWTH = 0.4
FEWEST_TESTS = 30
# The error of the space is estimated at so many samples of a round.
CHECKED_SAMPLES = 3
# A goal that passes through zero is compared with this share of its largest size.
LEAST_SIZE = 0.1
# Networks are tried for up to so many outputs, once there are so many samples for each input.
MOST_NETWORKS = 4
NETWORK_SAMPLES = 25
# Galerkin's goals err as the square of the field, so these shares of the principal modes may do.
TRUNCATIONS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
# A checkpoint is of the same response if its first sample agrees to this share.
SAME_SAMPLE = 1e-7

type Description = dict[str, Any]


class Tested(NamedTuple):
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
        sizes: The norm of each field.
    """

    z: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)
    slopes: list[np.ndarray | None] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)

    @property
    def padded_weights(self) -> np.ndarray:
        """The weights in all modes, (samples, 1 + slopes, modes)."""
        count = self.weights[-1].shape[1]
        return np.array([np.pad(own, ((0, 0), (0, count - own.shape[1]))) for own in self.weights])


def _in_modes(galerkin: Description, modes: np.ndarray) -> Description:
    """Return Galerkin's map in some combinations of its modes, which are the rows of `modes`."""
    base, readouts = np.split(galerkin["readouts"], [1], axis=2)
    return galerkin | {
        "matrices": modes @ galerkin["matrices"] @ modes.T,
        "loads": galerkin["loads"] @ modes.T,
        "readouts": np.concatenate([base, readouts @ modes.T], axis=2),
    }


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
        # The modes are orthonormal in an energy, which several fields or a penalty do not have.
        has_field = has_field and solved and not solved.discrete.problem.compiled.needs_factors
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
                samples.sizes.append(self.basis.size(solved))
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

    def _maps(self, best: Tested | None) -> tuple[list[Description], list[Description]]:
        """Fit the candidates for the goals, and for the weights of the modes."""
        samples = self.samples
        z, values = np.array(samples.z), np.array(samples.values)
        # The best map so far is tested again, so that a round need not train new networks.
        of_goals = [best.goals] if best else []
        of_weights = []
        if self.affine:
            goals, weights = self._galerkin()
            if goals:
                modes = np.linalg.svd(
                    samples.padded_weights[:, 0] / np.c_[samples.sizes].clip(TINY)
                )[2]
                of_goals += [_in_modes(goals, modes[: ceil(s * len(modes))]) for s in TRUNCATIONS]
            of_weights.append(weights)
        elif self.basis:
            padded = samples.padded_weights
            sizes = np.array(samples.sizes)
            of_weights.append(regression.polynomial(z, padded[:, 0], padded[:, 1:].mT, sizes))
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

    def round(self, best: Tested | None) -> Tested:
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
        # The maps are listed from the quickest on, so the first that meets `tol` is taken.
        worst = errors.max(axis=1)
        chosen = int(np.maximum(worst, self.tol).argmin())
        self._needs_slopes |= of_goals[chosen]["kind"] != "galerkin"
        excess = max(
            errors[chosen].max() / max(self.tol, TINY), field_error / max(self.field_tol, TINY)
        )
        weights = of_weights[0] if of_weights else None
        return Tested(of_goals[chosen], weights, errors[chosen], field_error, modes, excess)

    def _by_goal(self, array: np.ndarray) -> np.ndarray:
        """Return the largest entry of each goal in the rows of an array over all outputs."""
        sizes = [prod(shape) for shape in self.sampler.study.shapes.values()]
        return np.maximum.reduceat(array, np.cumsum([0, *sizes[:-1]]), axis=1)

    def surrogate(self, best: Tested, reason: Reason) -> Surrogate:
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

    def _modes(self, best: Tested, reason: Reason) -> ModesResult | None:
        """Return the base and the modes of a round as one result, whose estimate is the field's."""
        last = self.sampler.study.result
        if self.basis is None or last is None:
            return None
        assert isinstance(last.function, HpSolution)
        count = 1 + best.modes
        function = replace(last.function, local=self.basis.stacked(count, self.field_tol))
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
