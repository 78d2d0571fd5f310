"""Each field of a mixed or complex solution as a solution of its own, for the estimators."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.couplings import couplings_of, field_sizes
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.runtime.parallel import gathered

# A field below this share of what the others would induce in it is zero, but for their rounding.
VANISHING = 1e-10
# Within this share of the diameter from a place of infinite energy, a norm is weighted with the
# square of the distance. The error that the place causes further off falls faster than that.
NEARBY = 0.25


@dataclass(frozen=True)
class Part:
    """One field, whose `solved` equations have the tangent of its own norm."""

    solved: Solved
    is_pressure: bool

    def of(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the field's components of some coefficients of all fields."""
        return [own[:, :, self.solved.part or slice(None)] for own in coefficients]


def parts_of(solved: Solved) -> list[Part]:
    """Return the fields of a solution. A real problem in a plain space has one."""
    compiled = solved.discrete.problem.compiled
    roles = compiled.roles
    if roles is None:
        return [Part(solved, False)]
    fluxes = []
    for block, each, own in zip(
        solved.discrete.blocks, solved.equations, solved.coefficients, strict=True
    ):
        is_rough = compiled.linear and each.tangent.shape[-1] > 1
        fluxes.append(each.flux + applied(each.tangent, block.jets(own)) if is_rough else each.flux)
    parts = []
    for field, part in enumerate(roles.layout.slices):
        equations = [
            BlockEquations(
                roles.norm_tangent(e.tangent, field), flux[:, :, part], e.load[..., part]
            )
            for e, flux in zip(solved.equations, fluxes, strict=True)
        ]
        coefficients = [own[:, :, part] for own in solved.coefficients]
        alone = replace(solved, coefficients=coefficients, equations=equations, part=part)
        parts.append(Part(alone, bool(roles.is_pressure[field])))
    return parts


def vanishing_shares(solved: Solved, rich: list[Tensor]) -> np.ndarray:
    """Return 1 for each field; or if it is zero but for rounding, its share of the others' effect.

    Such a field is the pressure of a shear flow, or the velocity of a fluid at rest. Collective.
    """
    compiled = solved.discrete.problem.compiled
    blocks = solved.discrete.blocks
    jets = [block.jets(own) for block, own in zip(blocks, rich, strict=True)]
    sizes = field_sizes(compiled, blocks, jets)[0]
    induced = couplings_of(compiled, blocks, solved.equations).induced(sizes)
    is_zero = sizes < VANISHING * induced
    return np.divide(sizes, induced, out=np.ones_like(sizes), where=is_zero)


def leaf_weights(solved: Solved) -> np.ndarray | float:
    """Return the weight of each leaf's squared norms. Collective.

    It is 1, unless the solution has infinite energy at places that no lift takes care of.
    """
    discrete = solved.discrete
    survey = discrete.problem.survey
    compiled = discrete.problem.compiled
    if not compiled.needs_factors or survey.finite_energy:
        return 1.0
    mesh = discrete.space.mesh
    if survey.takes_powers and mesh.dim == 2:
        return 1.0
    places = np.union1d(
        np.flatnonzero(survey.data.clashes), np.flatnonzero(survey.data.loads.any(1))
    )
    tree = KDTree(gathered(discrete.comm, mesh.x[places]))
    distances = tree.query(mesh.x[mesh.vertices].mean(axis=1))[0]
    return np.asarray((distances / (NEARBY * compiled.cells.diameter)).clip(max=1) ** 4)
