"""The error estimate: the distance from the rich solution, plus what that solution cannot see.

For e = u_rich − u, a leaf's share is the energy of e, raised by the geometric series that the
decay of the leaf's *spectrum*, its energy in each degree, implies for the degrees beyond. Added to
it are the parts of the data that are too rough for the rich space: in the flux, in the facet loads,
and in the Dirichlet values.

Shares are relative to the energy of u less its mean, so no offset changes them. A huge penalty or
contrast can fill that energy from one place. So the plain H¹ seminorm is measured too, and each
leaf takes the larger of its two shares.

Several fields are each estimated in their own norm, and the worst counts.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import Block, BlockEquations, without_zero_streams
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.neumann import mean_of, require_balance
from hybridfe.hp.estimators.estimate import FLAT, ROUNDING, SLOWEST_DECAY, Estimate, Needs, worst_of
from hybridfe.hp.estimators.gradient import guarded
from hybridfe.hp.estimators.rounding import lost_energies
from hybridfe.hp.estimators.views import FieldView, leaf_weights, vanishing_shares, views_of
from hybridfe.hp.spaces.basis import ENRICHMENT
from hybridfe.runtime.parallel import TINY, added, largest, smallest, to_numpy, to_tensor

# The weight of a leaf's squared share in the H¹ seminorm. It is below 1, since the seminorm is only
# a guard and the energy should decide.
SEMINORM_WEIGHT = 0.5
# A field turns rigidly, as a fluid in a spinning vessel does, if its energy is below this share of
# what its gradient would have. That then stands in for its energy.
RIGID = 1e-13


class _Squares(NamedTuple):
    """Squared norms on each leaf, (2, leaves): in energy, and in the H¹ seminorm.

    Attributes:
        difference: The norms of the rich solution less the coarse one.
        solution: The norms of the rich solution less its mean.
        rough: The norms of the error that the data cause beyond the rich space.
    """

    difference: np.ndarray
    solution: np.ndarray
    rough: np.ndarray


class EnergyEstimator:
    """The `Estimator` of the error in the energy norm."""

    needs = Needs()

    def __call__(self, solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
        return estimate(solved, rich, energy)


def estimate(solved: Solved, rich: list[Tensor], energy: float | None = None) -> Estimate:
    """Estimate the error, given the coefficients of the `rich` solution on each block.

    For an eigenmode, `energy` is the squared norm that the error is relative to, and the mode's
    mean is not taken off. Collective.
    """
    compiled = solved.discrete.problem.compiled
    if compiled.balanced.any():
        require_balance(solved)
    if compiled.roles is None:
        return _estimate(FieldView(solved, False), rich, energy)
    each = [_estimate(view, view.of(rich), None) for view in views_of(solved)]
    shares = vanishing_shares(solved, rich, np.array([own.total for own in each]))
    each = [own.scaled_to(share * own.total) for own, share in zip(each, shares, strict=True)]
    return worst_of(compiled.comm, each)


def _estimate(view: FieldView, rich: list[Tensor], energy: float | None) -> Estimate:
    """Return the `estimate` of one field."""
    solved = view.solved
    compiled = solved.discrete.problem.compiled
    space = solved.discrete.space
    mean = mean_of(solved, rich)
    conductivities = _conductivities(solved)
    squares = _squares(view, rich, mean, conductivities)
    decays, probes, tails = _spectra(view, rich)
    if solved.discrete.problem.has_waves and not view.is_pressure:
        squares = _at_origins(solved, squares, tails, conductivities)
    squares = _Squares(*np.array(squares) * leaf_weights(solved))
    errors = squares.difference / (1 - decays ** (2 * ENRICHMENT)) + squares.rough
    # Rough data decay slowly, whatever the spectrum of the solution says.
    decays = np.where(2 * squares.rough[0] > errors[0], SLOWEST_DECAY, decays)

    level = float(mean @ mean) * compiled.volume
    level /= 1 if view.is_pressure else compiled.cells.diameter**2
    norms = _norms(compiled.comm, squares, level)
    if energy is None and compiled.linear and solved.components is None:
        norms = _unless_cancelled(solved, conductivities, norms)
    if solved.components is not None and not view.is_pressure:
        gross = smallest(compiled.comm, conductivities) * norms[1]
        norms[0] = gross if norms[0] < RIGID * gross else norms[0]
    if energy is not None:
        norms = np.array([energy, norms[1] + level])
    is_zero = not level and norms[1] <= TINY
    noise = solved.solver.noise if solved.components is None else 0  # it is a sum over all fields
    floor = ROUNDING**2 * (not is_zero) + noise / norms[0]
    floor += (added(compiled.comm, lost_energies(solved, rich).sum()) / norms[0]) ** 2
    energies = _relative(squares.solution, norms)
    misfit = added(compiled.comm, energies @ compiled.cells.misfit_shares[space.mesh.parents])
    floor += misfit
    shares = _relative(errors, norms)
    if energy is None and not view.is_pressure:
        shares = guarded(solved, rich, shares)
    shares += (floor + solved.unconverged**2) / space.mesh.total
    return Estimate(
        shares=shares,
        decays=decays,
        probes=probes * space.has_powers,
        energies=energies,
        misfit=misfit**0.5,
        floor=floor**0.5,
        norm=norms[0] ** 0.5,
        total=float(np.sqrt(added(compiled.comm, shares.sum()))),
        least_norm=min(norms[0], smallest(compiled.comm, conductivities) * norms[1]) ** 0.5,
    )


class LeafErrors(NamedTuple):
    """What the rich space shows of a function on each leaf. The squared norms are energies.

    Attributes:
        difference, solution, rough: The squared norms that `_Squares` explains.
        decays, probes: The arrays that `Estimate` explains.
        lost: The error that rounding may cause in the energy.
    """

    difference: np.ndarray
    solution: np.ndarray
    rough: np.ndarray
    decays: np.ndarray
    probes: np.ndarray
    lost: np.ndarray


def leaf_errors(view: FieldView, rich: list[Tensor], has_data: bool = True) -> LeafErrors:
    """Compare two solutions leaf by leaf. Only one that `has_data` can be rough. Collective."""
    solved = view.solved
    mean = mean_of(solved, rich)
    squares = _squares(view, rich, mean, _conductivities(solved) if has_data else None)
    decays, probes, _ = _spectra(view, rich)
    probes = probes * solved.discrete.space.has_powers
    in_energy = squares.difference[0], squares.solution[0], squares.rough[0]
    return LeafErrors(*in_energy, decays, probes, lost_energies(solved, rich))


def _squares(
    view: FieldView, rich: list[Tensor], mean: np.ndarray, conductivities: np.ndarray | None
) -> _Squares:
    """Return the squared norms on each leaf from which the estimate is made.

    Without `conductivities`, the data are not examined.
    """
    solved = view.solved
    discrete = solved.discrete
    conductivities = None if view.is_pressure else conductivities
    squares = np.zeros((3, 2, len(discrete.space.mesh)))
    # The pin that holds a free pressure shifts all of it by the error at that one vertex.
    shift = np.zeros_like(mean)
    if view.is_pressure and discrete.problem.compiled.floats[solved.components].any():
        shift = mean - mean_of(solved, solved.coefficients)
    blocks = zip(discrete.blocks, solved.equations, solved.coefficients, rich, strict=True)
    for block, equations, coarse, fine in blocks:
        difference, centred = fine - coarse, fine.clone()
        difference[:, 0] -= to_tensor(shift, fine.device)
        centred[:, 0] -= to_tensor(mean, fine.device)
        energies = _energies(block, equations.tangent, [difference, centred])
        if view.is_pressure:  # its norm has no gradient
            plain = (block.jets(own)[:, 0].square().sum(dim=1) for own in (difference, centred))
            energies[:, 1] = torch.stack([block.integral(own).abs() for own in plain])
            energies *= not block.on_facets
        rough = np.zeros((2, len(block.leaves)))
        if conductivities is not None:
            rough = _roughness(solved, block, equations, coarse, conductivities[block.leaves])
        parts = np.concatenate([to_numpy(energies), [rough]])
        if block.on_facets:  # a leaf may have several
            np.add.at(squares.T, block.leaves, parts.T)
        else:
            squares[..., block.leaves] += parts
    if conductivities is not None:
        misfits = discrete.data.misfits[:, solved.components or slice(None)].sum(axis=1)
        squares[2] += [misfits * conductivities, misfits]
    return _Squares(*squares)


def _spectra(view: FieldView, rich: list[Tensor]) -> tuple[np.ndarray, ...]:
    """Return each leaf's decay for each degree, the probe's part in its added energy, and that."""
    discrete = view.solved.discrete
    tails = np.zeros((3, len(discrete.space.mesh)))
    for block, fine in zip(discrete.blocks, rich, strict=True):
        if not block.on_facets:
            spectrum = to_numpy(block.element.spectrum(fine))
            if view.is_pressure:  # it lacks the highest degree
                spectrum = np.delete(spectrum, -2, axis=1)
            tails[:, block.leaves] = _tails(spectrum)
    below, beyond, probe = tails + TINY
    decays = (beyond / np.maximum(below, beyond)) ** (0.5 / ENRICHMENT)
    return np.minimum(decays, SLOWEST_DECAY), probe / (probe + beyond), probe + beyond


def _at_origins(
    solved: Solved, squares: _Squares, tails: np.ndarray, conductivities: np.ndarray
) -> _Squares:
    """Return the squares with the difference shared out by the energy of the leaves' added degrees.

    A wave carries an error far from the leaf that has caused it. Collective.
    """
    mesh = solved.discrete.space.mesh
    causes = tails * mesh.lengths.mean(axis=1) ** (mesh.dim - 2) * conductivities ** np.c_[[1, 0]]
    totals, of_causes = added(mesh.comm, np.sum([squares.difference, causes], axis=2))
    return squares._replace(difference=causes / of_causes[:, None] * totals[:, None])


def _norms(comm: MPI.Comm, squares: _Squares, level: float) -> np.ndarray:
    """Return the solution's squared energy norm and H¹ seminorm.

    A constant solution has neither, so its squared `level` stands in for them.
    """
    energy, seminorm = added(comm, squares.solution.sum(axis=1) + squares.rough.sum(axis=1))
    if seminorm <= FLAT**2 * level:
        energy = level * (max(energy / seminorm, 1) if seminorm else 1)
        seminorm = level
    return np.maximum([energy, seminorm], TINY)


def _unless_cancelled(solved: Solved, conductivities: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return the solution's squared norms; or those of its loads, if they cancel to rounding."""
    of_loads = np.zeros(2)
    for block, equations in zip(solved.discrete.blocks, solved.equations, strict=True):
        if not block.on_facets and equations.flux[:, 1:].any():
            squares = to_numpy(block.integral(equations.flux[:, 1:].square().sum(dim=(1, 2))))
            of_loads += squares @ conductivities[block.leaves, None] ** [-1.0, -2.0]
    of_loads = added(solved.discrete.comm, of_loads)
    return of_loads if (norms < FLAT**2 * of_loads).all() else norms


def _relative(squares: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return the larger of each leaf's two shares: in energy, and in the weighted seminorm."""
    return np.maximum(squares[0] / norms[0], SEMINORM_WEIGHT * squares[1] / norms[1])


def _conductivities(solved: Solved) -> np.ndarray:
    """Return the mean diagonal of the principal part on each of this rank's leaves."""
    discrete = solved.discrete
    values = np.zeros(len(discrete.space.mesh))
    for block, equations in zip(discrete.blocks, solved.equations, strict=True):
        if not block.on_facets:
            diagonal = torch.einsum("cssiiq->csiq", equations.tangent[:, 1:, 1:])
            values[block.leaves] = to_numpy(diagonal.abs().mean(dim=(1, 2, 3)))
    return np.where(values > 0, values, largest(discrete.comm, values))


def _tails(spectrum: np.ndarray) -> np.ndarray:
    """Return the energies of the last coarse degrees, of the added degrees, and of the probe."""
    below = spectrum[:, -1 - 2 * ENRICHMENT : -1 - ENRICHMENT].sum(axis=1)
    return np.array([below, spectrum[:, -1 - ENRICHMENT : -1].sum(axis=1), spectrum[:, -1]])


def _energies(block: Block, tangent: Tensor, functions: list[Tensor]) -> Tensor:
    """Return the squared energy norms and H¹ seminorms on each leaf, (functions, 2, leaves).

    The energy is that of the principal part and of the positive part of the reaction.
    """
    leaves, streams = tangent.shape[:2]
    reaction = tangent[:, 0, 0].diagonal(dim1=1, dim2=2).mT.clamp(min=0)
    energies = tangent.new_zeros((len(functions), 2, leaves))
    if block.host is not None:  # a penalty is no part of the problem's energy
        return energies
    if block.on_facets or max(tangent.shape[-1], block.sample.slopes.shape[-1]) > 1:
        for row, coefficients in zip(energies, functions, strict=True):
            jets = block.jets(coefficients)
            flux = applied(tangent[:, 1:, 1:], jets[:, 1:])
            density = (flux * jets[:, 1:]).sum(dim=1) + reaction * jets[:, 0].square()
            row[0] = block.integral(density.sum(dim=1))
            row[1] = block.integral(jets[:, 1:].square().sum(dim=(1, 2)))
        return energies.clamp(min=0)
    # In the leaves' coordinates, both norms are combinations of a few products.
    slopes = block.sample.slopes[..., 0]
    measure = block.sample.measure[:, 0]
    principal = torch.einsum("cak,cklij,cbl->cabij", slopes, tangent[:, 1:, 1:, :, :, 0], slopes)
    plain = slopes @ slopes.mT
    reacts = int(reaction.any())
    pairs = [(0, 0)] * reacts + list(product(range(1, streams), range(1, streams)))
    for row, coefficients in zip(energies, functions, strict=True):
        products = block.element.products(coefficients, pairs)
        squares = products.diagonal(dim1=2, dim2=3)
        row[0] = (principal.flatten(1, 2) * products[:, reacts:]).sum(dim=(1, 2, 3))
        row[0] += (reaction[..., 0] * squares[:, 0]).sum(dim=1)
        row[1] = (plain.flatten(1) * squares[:, reacts:].sum(dim=2)).sum(dim=1)
        row *= measure
    return energies.clamp(min=0)


def _roughness(
    solved: Solved,
    block: Block,
    equations: BlockEquations,
    coarse: Tensor,
    conductivity: np.ndarray,
) -> np.ndarray:
    """Return the squared norms, (2, leaves), of the error that too rough a flux may cause."""
    flux = equations.flux
    tangent = equations.tangent
    if (
        solved.discrete.problem.compiled.linear
        and tangent.shape[-1] > 1
        and solved.components is None
    ):
        flux = flux + applied(tangent, block.jets(coarse))
    flux = flux[:, :1] if block.on_facets else flux
    if flux.shape[-1] == 1:
        return np.zeros((2, len(block.leaves)))
    rough = block.element.roughness(without_zero_streams(flux))
    k = to_tensor(conductivity[:, None], flux.device)
    # The rough part varies over these lengths at most, and so do the errors that it causes.
    lengths = solved.discrete.space.mesh.lengths[block.leaves].max(axis=1)[:, None]
    lengths = lengths / (np.pi * block.basis.degree)
    radii = None if block.basis.radial is None else block.element.rule.radii(block.element.points)
    lengths = lengths if radii is None else lengths * radii
    # A load takes its length before it is squared, which might overflow next to a vertex.
    reach = to_tensor(np.sqrt(lengths) if block.on_facets else lengths, flux.device)
    loads = (rough[:, 0] * reach[:, None]).square().sum(dim=1)
    if radii is not None:
        # Next to the vertex the load was not read, and may be twice what it seems.
        unread = radii < solved.discrete.space.geometry.nearest(block.leaves)[:, None]
        whole = (flux[:, 0] * reach[:, None]).square().sum(dim=1) * to_tensor(unread, flux.device)
        loads += (np.pi * block.basis.degree) ** 2 * whole
    reaction = tangent[:, 0, 0].diagonal(dim1=1, dim2=2).amin(dim=2).clamp(min=0)
    stiffness = k + reaction * reach.square()
    by_load = loads / stiffness
    by_flux = rough[:, 1:].square().sum(dim=(1, 2)) / k
    seminorm = by_load / stiffness + by_flux / k
    # One of Basix's rules has a negative weight, so even the integral of a square may be negative.
    return to_numpy(block.integral(torch.stack([by_load + by_flux, seminorm], dim=1)).abs()).T
