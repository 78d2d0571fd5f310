"""The solves of a response at samples of its inputs, on one space that suits all of them."""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import torch
from dolfinx import fem
from scipy.stats import qmc
from torch import Tensor

from hybridfe.hp.analyses.fitting.sensitivities import DIFFERENCE
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.results.functionals import Largest
from hybridfe.runtime.errors import InputError
from hybridfe.runtime.hardware import shared_cores
from hybridfe.runtime.limits import Clock
from hybridfe.runtime.parallel import summed, to_numpy
from hybridfe.studies.adjoint import Evaluation
from hybridfe.studies.response import Response, jacobians_of
from hybridfe.studies.static import StaticStudy
from hybridfe.studies.surrogates.basis import Affine, Basis, flat

# An input is sampled by its logarithm if its range spans at least this factor.
WIDE_RANGE = 10.0
# The space is adapted at corners of the ranges, until so many in a row have not changed it, or the
# most have been tried.
QUIET_CORNERS = 6
MOST_CORNERS = 40
# The gradients of more outputs than this would cost more than further samples do.
MOST_ADJOINTS = 12


class Sample(NamedTuple):
    """The outputs at the scaled inputs `z`, with their `slopes` by z if those were wanted.

    Attributes:
        found: The solution, unless the outputs are eigenvalues.
    """

    z: np.ndarray
    values: np.ndarray
    slopes: np.ndarray | None
    found: Evaluation | None


class Sampler:
    """The source of samples of a response, which it leaves as it is. Its methods are collective."""

    def __init__(self, response: Response, ranges: Any, seed: int) -> None:
        self.inputs = response._inputs
        self.motion = response._motion
        self.study = response._study.fresh()
        self.seed = seed
        if not all(isinstance(each, fem.Constant) for each in self.inputs.terminals):
            raise InputError("the inputs of a surrogate must be fem.Constants")
        if self.study.complex_goals:
            raise InputError("a surrogate needs real goals: ask for their ufl.real and ufl.imag")
        count = sum(map(prod, self.inputs.shapes))
        try:
            self.ranges = np.array(ranges, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            self.ranges = np.zeros((0, 2))
        is_finite = self.ranges.shape == (count, 2) and np.isfinite(self.ranges).all()
        if not (is_finite and (np.diff(self.ranges) > 0).all()):
            raise InputError(
                f"ranges needs a low and then a higher value for each of the {count} number(s) "
                f"among the inputs, not {ranges!r}"
            )
        low, high = self.ranges.T
        self.is_logarithmic = (low > 0) & (high >= WIDE_RANGE * low)
        self._ends = self.ranges.copy()
        self._ends[self.is_logarithmic] = np.log(self.ranges[self.is_logarithmic])

    def unscaled(self, z: np.ndarray) -> np.ndarray:
        """Return the inputs for scaled ones, which run from −1 to 1."""
        x = self._ends.mean(axis=1) + z * np.ptp(self._ends, axis=1) / 2
        return np.where(self.is_logarithmic, np.exp(x * self.is_logarithmic), x)

    def points(self, start: int, count: int) -> np.ndarray:
        """Return some scaled inputs of one endless sequence.

        They crowd towards the ends of the ranges as Chebyshev's do, since fits err most there.
        """
        sequence = qmc.Halton(len(self.ranges), seed=self.seed)
        return np.asarray(np.cos(np.pi * sequence.random(start + count)[start:]))

    def _set_to(self, x: np.ndarray) -> Any:
        shapes = self.inputs.shapes
        parts = np.split(x, np.cumsum([*map(prod, shapes)])[:-1])
        return self.inputs.set_to([own.reshape(s) for own, s in zip(parts, shapes, strict=True)])

    def _solving(self, z: np.ndarray, work: Any) -> Any:
        """Do some work with the inputs set, and name them in its error."""
        x = self.unscaled(z)
        try:
            with self._set_to(x), shared_cores(self.inputs.comm), torch.enable_grad():
                if self.motion:
                    self.motion.require_unfolded()
                return work()
        except InputError as error:
            raise InputError(f"for the inputs {x.tolist()} within the ranges: {error}") from None

    def adapt(self, tol: float, field_tol: float | None, clock: Clock, until: float) -> None:
        """Adapt the space to the centre and to corners of the ranges, and then keep it."""
        study = self.study
        random = np.random.default_rng(self.seed)
        corners = random.choice([-1.0, 1.0], (MOST_CORNERS, len(self.ranges)))
        distinct = corners[np.sort(np.unique(corners, axis=0, return_index=True)[1])]
        if isinstance(study, StaticStudy):
            study.field_tol = field_tol
        sizes: list[int] = []
        for z in 0 * corners[0], *distinct:
            study.options = replace(
                study.options, tol=tol, max_time=max(until - clock.elapsed(), 0)
            )
            self._solving(z, study.adapted)
            sizes.append(study.size)
            is_quiet = len(sizes) > QUIET_CORNERS and sizes[-1 - QUIET_CORNERS] == sizes[-1]
            if is_quiet or clock.elapsed() > until or clock.interrupted():
                break
        study.options = replace(study.options, max_steps=0, max_time=np.inf)

    def sample(self, z: np.ndarray, with_slopes: bool) -> Sample:
        """Solve on the kept space."""

        def work() -> Sample:
            found = self.study.frozen()
            if not np.isfinite(found.values).all():
                raise InputError("a goal is NaN or infinite")
            slopes = None
            if with_slopes and len(found.values) <= MOST_ADJOINTS:
                slopes = np.hstack([own.reshape(len(own), -1) for own in jacobians_of(found)])
                slopes *= (
                    np.ptp(self._ends, axis=1)
                    / 2
                    * np.where(self.is_logarithmic, self.unscaled(z), 1)
                )
            return Sample(z, found.values, slopes, found if isinstance(found, Evaluation) else None)

        sample: Sample = self._solving(z, work)
        return sample

    def field_slopes(self, sample: Sample) -> list[Tensor]:
        """Return the derivatives of a sample's field by each scaled input, as flat vectors.

        They take one solve each with the sample's factors, for central differences of the residual.
        """
        study, found = self.study, sample.found
        assert isinstance(study, StaticStudy) and found is not None
        held, loads = [], []
        for shift in DIFFERENCE * np.eye(len(sample.z)):
            ahead, behind = (
                self._solving(z, partial(study.defect, found.solved))
                for z in (sample.z + shift, sample.z - shift)
            )
            held.append(flat(ahead[0]) - flat(behind[0]))
            loads.append(
                [first - second for first, second in zip(ahead[1], behind[1], strict=True)]
            )
        columns = [torch.stack(own, dim=3) for own in zip(*loads, strict=True)]
        free = self._solving(sample.z, lambda: found.operator.solve(columns, is_rich=True))
        return [
            (own + flat([each[..., n] for each in free])) / (2 * DIFFERENCE)
            for n, own in enumerate(held)
        ]

    def own_errors(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the space's absolute error in each output, and its relative one in energy."""
        errors = self._solving(z, self.study.adapted)[1]
        return errors, self.study.field_error if isinstance(self.study, StaticStudy) else 0.0

    def affine(self) -> Affine | None:
        """Return the equations on the kept space if they are affine in the inputs."""
        study = self.study
        if not (isinstance(study, StaticStudy) and study.has_fixed_data):
            return None

        def equations(x: np.ndarray) -> list[BlockEquations]:
            with self._set_to(x):
                return study.linear_equations()

        centre = self.unscaled(np.zeros(len(self.ranges)))
        corners = np.vstack([centre, centre + np.diag(self.ranges[:, 1] - centre)])
        found = Affine(corners, [*map(equations, corners)])
        tried = *self.ranges.T, *self.unscaled(self.points(0, 2))
        return (
            found if all(found.holds_at(x, equations(x), self.inputs.comm) for x in tried) else None
        )

    def readouts(self, affine: Affine, basis: Basis, start: int) -> np.ndarray | None:
        """Return what each vector of a basis from `start` on adds to the outputs, at each corner.

        The shape is (corners, outputs, vectors). It is None for a peak, which is not linear.
        """
        study = self.study
        assert isinstance(study, StaticStudy)
        if any(isinstance(each, Largest) for each in study.functionals.values()):
            return None
        base = basis.vectors[0]
        fields = [base, *(base + mode for mode in basis.vectors[max(start, 1) :])]
        found = []
        for x in affine.corners:
            with self._set_to(x), torch.no_grad():
                values = torch.stack([study.outputs_of(basis.on_blocks(u)) for u in fields], dim=1)
            values[:, 1:] -= values[:, :1]
            found.append(to_numpy(summed(self.inputs.comm, values[:, 1:] if start else values)))
        return np.array(found)
