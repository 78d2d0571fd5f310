"""Each field of a mixed or complex solution as a solution of its own, for the estimators."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from torch import Tensor

from hybridfe.forms.pointwise import applied
from hybridfe.hp.discrete.blocks import BlockEquations
from hybridfe.hp.discrete.couplings import couplings_of, field_sizes
from hybridfe.hp.discrete.linearizer import Solved
from hybridfe.hp.discrete.neumann import mean_of
from hybridfe.runtime.parallel import gathered, to_tensor

# A field whose error is over half its size may be zero, or a constant, for all that is known.
INDISTINCT = 0.5
# Below these shares of what the other fields would induce in it, a field is their rounding. A
# pressure has more of that, since it balances their derivatives.
ROUNDING_OF_FIELD = 1e-13
ROUNDING_OF_PRESSURE = 1e-10
# Below these shares, an indistinct field is taken to vanish. A slow flow under its own weight is a
# millionth of what its pressure would induce. A pressure may always be measured by the stress.
SMALL_FIELD = 1e-10
SMALL_PRESSURE = 1.0
# Within this share of the diameter from a place of infinite energy, a field is weighted with the
# square of the distance, since the error that the place causes further off falls faster than that.
# The share leaves most of a domain its plain norm.
NEARBY = 0.25


@dataclass(frozen=True)
class FieldView:
    """One field, whose `solved` equations have the tangent of its own norm."""

    solved: Solved
    is_pressure: bool

    def of(self, coefficients: list[Tensor]) -> list[Tensor]:
        """Return the field's components of some coefficients of all fields."""
        return [own[:, :, self.solved.components or slice(None)] for own in coefficients]


def views_of(solved: Solved) -> list[FieldView]:
    """Return the fields of a solution. A real problem in a plain space has one."""
    compiled = solved.discrete.problem.compiled
    roles = compiled.roles
    if roles is None:
        return [FieldView(solved, False)]
    fluxes = []
    for block, each, own in zip(
        solved.discrete.blocks, solved.equations, solved.coefficients, strict=True
    ):
        # The estimate looks for rough data in the flux, which in a linear problem has the loads
        # alone. The view's tangent lacks the couplings, so their roughness must go in there too.
        varies = compiled.linear and each.tangent.shape[-1] > 1
        fluxes.append(each.flux + applied(each.tangent, block.jets(own)) if varies else each.flux)
    views = []
    for field, components in enumerate(roles.layout.slices):
        equations = [
            BlockEquations(
                roles.norm_tangent(e.tangent, field),
                flux[:, :, components],
                e.load[..., components],
            )
            for e, flux in zip(solved.equations, fluxes, strict=True)
        ]
        coefficients = [own[:, :, components] for own in solved.coefficients]
        alone = replace(
            solved, coefficients=coefficients, equations=equations, components=components
        )
        views.append(FieldView(alone, bool(roles.is_pressure[field])))
    return views


def vanishing_shares(solved: Solved, rich: list[Tensor], errors: np.ndarray) -> np.ndarray:
    """Return 1 for each field; or if it seems to vanish, its share of what the others would induce.

    Such a field is the velocity of a fluid at rest, or the variation of a constant pressure, which
    is then measured by the stress. Collective.

    Args:
        errors: The relative error of each field.
    """
    compiled = solved.discrete.problem.compiled
    assert compiled.roles is not None
    blocks = solved.discrete.blocks
    jets = [block.jets(own) for block, own in zip(blocks, rich, strict=True)]
    whole = field_sizes(compiled, blocks, jets)[0]
    induced = couplings_of(compiled, blocks, solved.equations).induced(whole)
    mean = to_tensor(mean_of(solved, rich), compiled.device)
    for own in jets:
        own[:, 0] -= mean[:, None]
    sizes = field_sizes(compiled, blocks, jets)[0]
    is_pressure = compiled.roles.is_pressure
    rounding = np.where(is_pressure, ROUNDING_OF_PRESSURE, ROUNDING_OF_FIELD)
    is_rounding = sizes < rounding * np.maximum(induced, whole)
    small = np.where(is_pressure, SMALL_PRESSURE, SMALL_FIELD)
    is_small = (errors > INDISTINCT) & (sizes < small * induced)
    scales = np.select([is_rounding, is_small], [np.maximum(induced, whole), induced], sizes)
    return np.divide(sizes, scales, out=np.ones_like(sizes), where=scales > 0)


def leaf_weights(solved: Solved) -> np.ndarray | float:
    """Return the weight of each leaf's squared norms. Collective.

    It is 1, unless the solution has infinite energy at places that no lift takes care of. Only
    mixed, complex and weakly held problems have such places, and `needs_factors` tells those.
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
