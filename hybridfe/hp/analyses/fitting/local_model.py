"""One step of a calibration: the least-squares problem that is linear in the laws' values.

The observations depend only mildly nonlinearly on a law as a function, but a network depends
strongly on its weights. So the PDE is linearized in the function, and the networks are then trained
on that model with many cheap steps, which solve no PDE. The damping also acts on the function. That
is Levenberg's method in the space of laws, and takes about ten steps where the weights take
hundreds.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from mpi4py import MPI
from scipy.spatial import KDTree
from torch import Tensor

from hybridfe.forms.inverse.unknowns import UnknownLaw, Unknowns
from hybridfe.hp.analyses.fitting.influence import Influence
from hybridfe.models.laws import derivatives
from hybridfe.optimizers.base import Linearization, Memory, Objective
from hybridfe.optimizers.levenberg import LevenbergMarquardt
from hybridfe.optimizers.uncertainty import USUAL_DEVIATION, Uncertainty, uncertainty_of
from hybridfe.runtime.limits import has_stalled
from hybridfe.runtime.parallel import TINY, to_numpy, to_tensor

# The networks are trained in rounds, after each of which their priors are chosen anew.
ROUNDS = 3
# A round ends after `MOST_STEPS`, or once `PATIENT_STEPS` lower the loss by less than `LEAST_GAIN`.
MOST_STEPS = 40
PATIENT_STEPS = 5
LEAST_GAIN = 1.002
# A step moves the solutions to inputs that they have not reached before. So the damping also holds
# the law at every `HALO_STRIDE`-th node, moved to `HALO` times its distance from their centre.
HALO = 1.5
HALO_STRIDE = 3
# Two nodes are taken to lie at least this share of the ranges apart, since two may coincide.
NEAREST = 1e-3
# The prior of a formula's parameters, relative to their first values. It only keeps finite those
# that the data do not determine.
FORMULA_DEVIATION = 100.0


def first_priors(unknowns: Unknowns) -> np.ndarray:
    """Return the prior standard deviation of each parameter, before the data have chosen any."""
    priors = np.where(unknowns.is_constant, np.inf, FORMULA_DEVIATION)
    for columns in _network_columns(unknowns):
        priors[columns] = USUAL_DEVIATION
    return priors


def _network_columns(unknowns: Unknowns) -> list[slice]:
    """Return the columns of each field, and of each law that is no formula."""
    return [
        unknowns.columns[terminal]
        for terminal, each in unknowns.networks.items()
        if not (isinstance(each, UnknownLaw) and each.terminal.model.is_formula)
    ]


@dataclass(frozen=True)
class LawAtNodes:
    """An unknown law at the nodes of its `influence`. `columns` are those of its parameters."""

    law: UnknownLaw
    columns: slice
    influence: Influence

    @cached_property
    def _x(self) -> Tensor:
        """The nodes, and then some round them, at which only the damping reads the law."""
        x = self.influence.x
        centre = x.mean(axis=0)
        halo = centre + HALO * (x[::HALO_STRIDE] - centre)
        # Beyond its ranges, a module may have no value.
        box = np.vstack([x, self.law.terminal.model.ranges.T])
        halo = halo.clip(box.min(axis=0), box.max(axis=0))
        return to_tensor(np.vstack([x, halo]), self.law.guess.device)

    @cached_property
    def weights(self) -> Tensor:
        """The derivative of the rows by the `values`."""
        weights = to_tensor(self.influence.weights, self._x.device)
        return torch.nn.functional.pad(weights, (0, len(self._x) - weights.shape[2])).flatten(1)

    @cached_property
    def units(self) -> Tensor:
        """The factors that turn each of the `values` into a change across the law's ranges."""
        spans = np.ptp(self.law.terminal.model.ranges, axis=1)
        units = np.array([spans[list(axes)].prod() for axes in self.influence.read])
        return to_tensor(units.repeat(len(self._x)), self._x.device)

    @cached_property
    def _neighbours(self) -> tuple[Tensor, Tensor]:
        """The pairs of near nodes, (2, pairs), and the nodes' spread over each one's distance."""
        x = to_numpy(self._x) / np.ptp(self.law.terminal.model.ranges, axis=1)
        distances, nearest = KDTree(x).query(x, k=list(range(2, min(2 + x.shape[1], len(x) + 1))))
        pairs = [np.arange(len(x)).repeat(nearest.shape[1]), nearest.ravel()]
        factors = np.linalg.norm(x.std(axis=0)) / distances.ravel().clip(min=NEAREST)
        return to_tensor(np.array(pairs), self._x.device), to_tensor(factors, self._x.device)

    def size(self, parameters: Tensor) -> float:
        """Return the typical size of the `values` in their `units`; for a network, 1 at least."""
        values = (self.units * self.values(parameters)).view(-1, len(self._x))
        size = float(values[:, : len(self.influence.x)].square().mean().sqrt())
        return (size or 1.0) if self.law.terminal.model.is_formula else max(size, 1.0)

    def norm_rows(self, changes: Tensor) -> Tensor:
        """Return rows whose norm is the size of each column of `changes` to the `values`.

        It counts their slopes too, which enter the tangent of the equations.
        """
        (first, second), factors = self._neighbours
        own = (self.units[:, None] * changes).unflatten(0, (-1, len(self._x)))
        slopes = factors[:, None] * (own[:, first] - own[:, second])
        return torch.cat([own, slopes], dim=1).flatten(0, 1) / len(changes) ** 0.5

    def values(self, parameters: Tensor) -> Tensor:
        """Return each derivative that is read at each node, as one vector."""
        read = self.influence.read
        order = max(map(len, read))
        jets = self.law.value(parameters[self.columns])(self._x, order)
        entries = [derivatives(order, self._x.shape[1]).index(axes) for axes in read]
        return jets[:, entries].T.flatten().nan_to_num(0, 0, 0)

    def tangents(self, parameters: Tensor) -> Tensor:
        """Return the derivatives of the `values` by the law's own parameters."""
        own = parameters[self.columns]
        return torch.cat([self.law.tangents(own, self._x, axes) for axes in self.influence.read])


@dataclass(frozen=True)
class LocalModel(Objective):
    """The model of the misfit near the parameters `origin`. Every rank holds all of it.

    Its rows are the misfit over the noise, the parameters over their prior, and the damped change.

    Attributes:
        misfit: The misfit at the origin.
        jacobian: Its derivative by the constants and the fields, with zeros for the laws.
        noise: The standard deviation of each of its rows.
        deviations: The prior standard deviation of each parameter; infinite for a constant.
        damping: The cost of a change by 1, as a share of the misfit's squared norm.
        correction: What the model has missed at the end of a step, which it adds to the misfit.
    """

    unknowns: Unknowns
    origin: Tensor
    misfit: Tensor
    jacobian: Tensor
    laws: list[LawAtNodes]
    noise: Tensor
    deviations: np.ndarray
    damping: float = 0.0
    correction: Tensor | float = 0.0
    comm = MPI.COMM_SELF

    @cached_property
    def _first_values(self) -> list[Tensor]:
        return [law.values(self.origin) for law in self.laws]

    @cached_property
    def _precisions(self) -> Tensor:
        return self.origin.new_tensor(1 / self.deviations)

    @cached_property
    def _unit_damping(self) -> Tensor:
        """The damped row of a change by 1."""
        return self.damping**0.5 * (self.misfit / self.noise).norm()

    @cached_property
    def _law_dampings(self) -> list[Tensor]:
        """The factor that damps the change of each law, which counts relative to its size."""
        return [self._unit_damping / law.size(self.origin) for law in self.laws]

    @cached_property
    def _parameter_dampings(self) -> Tensor:
        """The factors that damp the change of each parameter. Those of a law's weights are zero."""
        effects = self.damping**0.5 * (self.jacobian / self.noise[:, None]).norm(dim=0)
        is_constant, is_logarithm = (
            to_tensor(mask, effects.device)
            for mask in (self.unknowns.is_constant, self.unknowns.is_logarithm)
        )
        sizes = torch.where(is_logarithm, 1, self.origin.abs().clamp(min=1))
        # A constant whose guess is far too small must not be held back by its unit.
        of_constants = torch.minimum(effects, self._unit_damping / sizes)
        return torch.where(is_constant, of_constants, self._unit_damping * (effects > 0))

    def cost(self, misfit: Tensor, parameters: Tensor) -> float:
        """Return what the calibration minimizes, for the true or a predicted `misfit`."""
        return self.squared(torch.cat([misfit / self.noise, self._precisions * parameters]))

    def _changes(self, parameters: Tensor) -> list[Tensor]:
        """Return the change of the parameters, and then of each law's values."""
        pairs = zip(self.laws, self._first_values, strict=True)
        return [parameters - self.origin, *(law.values(parameters) - old for law, old in pairs)]

    def _misfit(self, changes: list[Tensor]) -> Tensor:
        matrices = self.jacobian, *(law.weights for law in self.laws)
        terms = (matrix @ change for matrix, change in zip(matrices, changes, strict=True))
        return self.misfit + self.correction + sum(terms)

    def predicted(self, parameters: Tensor) -> Tensor:
        """Return the misfit that the model predicts."""
        return self._misfit(self._changes(parameters))

    def residual(self, parameters: Tensor) -> Tensor:
        changes = self._changes(parameters)
        damped = [self._parameter_dampings * changes[0]]
        for law, factor, change in zip(self.laws, self._law_dampings, changes[1:], strict=True):
            damped.append(factor * law.norm_rows(change[:, None])[:, 0])
        fitted = self._misfit(changes) / self.noise
        return torch.cat([fitted, self._precisions * parameters, *damped])

    def linearize(self, parameters: Tensor) -> Linearization:
        fitted = self.jacobian.clone()
        damped = [self._parameter_dampings.diag()]
        for law, factor in zip(self.laws, self._law_dampings, strict=True):
            tangents = law.tangents(parameters)
            fitted[:, law.columns] = law.weights @ tangents
            others = law.columns.start, len(parameters) - law.columns.stop
            damped.append(torch.nn.functional.pad(factor * law.norm_rows(tangents), others))
        jacobian = torch.cat([fitted / self.noise[:, None], self._precisions.diag(), *damped])
        residual = self.residual(parameters)
        return Linearization(self.squared(residual), residual, jacobian)

    def uncertainty(self, parameters: Tensor) -> Uncertainty:
        """Return the uncertainty that the Gauss–Newton matrix at some parameters gives."""
        jacobian = self.linearize(parameters).jacobian[: len(self.misfit)]
        return uncertainty_of(to_numpy(jacobian), self.deviations)

    def minimum(self) -> tuple[Tensor, np.ndarray]:
        """Return the parameters that minimize the model, and the priors that suit them best."""
        model = self
        parameters = model._trained(self.origin)
        for _ in range(ROUNDS - 1 if self.unknowns.networks else 0):
            uncertainty = model.uncertainty(parameters)
            deviations = model.deviations.copy()
            for columns in _network_columns(self.unknowns):
                change = to_numpy(parameters[columns])
                deviations[columns] = uncertainty.of(columns).likeliest_deviation(change)
            model = replace(model, deviations=deviations)
            parameters = model._trained(parameters)
        return parameters, model.deviations

    def _trained(self, parameters: Tensor) -> Tensor:
        """Return the parameters that Levenberg–Marquardt steps reach from the given ones."""
        if not self.laws:  # the model is linear
            at = self.linearize(parameters)
            scales = at.jacobian.norm(dim=0) + TINY
            step = np.linalg.lstsq(to_numpy(at.jacobian / scales), to_numpy(at.residual))[0]
            return parameters - parameters.new_tensor(step) / scales
        optimizer = LevenbergMarquardt()
        memory: Memory = {"damping": float(self._precisions.max()) ** 2}
        losses = [self.loss(parameters)]
        for _ in range(MOST_STEPS):
            parameters, loss, memory, done = optimizer.step(
                self, parameters, memory, np.random.default_rng(0)
            )
            losses.append(loss)
            if done or has_stalled(losses, PATIENT_STEPS, LEAST_GAIN):
                break
        return parameters
