"""Scales for the matrices of several fields, so that pivoting is blind to their units.

A diagonal scaling leaves one freedom: a factor on each field's equations, and its inverse on the
field's unknowns. These *similarity* factors are chosen to make the couplings small.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hybridfe.fe.factorization import require_regular
from hybridfe.runtime.parallel import TINY, Halo

# The size at which couplings are aimed, which one that acts in one direction only can reach. It is
# below the 0.01 from which MUMPS accepts a pivot, so the rounding of one field cannot reach a field
# that does not depend on it.
WEAK_COUPLING = 1e-3


class FieldScales(NamedTuple):
    """What the solver knows of each component of a mixed or complex problem.

    Attributes:
        fields: The field that it belongs to.
        pressures: Whether it is that of a pressure, and so has one degree less.
        similarity: Its similarity factor.
        rows: The factor that makes its equations comparable with the others.
    """

    fields: np.ndarray
    pressures: np.ndarray
    similarity: np.ndarray
    rows: np.ndarray


def field_scales(
    sizes: np.ndarray, fields: np.ndarray, pressures: np.ndarray, is_symmetric: bool
) -> FieldScales:
    """Return the scales, given the `sizes` of the operator between each pair of fields.

    With a for the sizes, the similarity factors s bring all sᵢ aᵢⱼ / (sⱼ √(aᵢᵢ aⱼⱼ)) as near to
    `WEAK_COUPLING` as they can, by least squares in the logarithms.
    """
    roots = np.sqrt(sizes.diagonal()) + TINY
    rows, columns = np.nonzero(sizes * (1 - np.eye(len(sizes))))
    logarithms = np.zeros(len(sizes))
    if len(rows) and not is_symmetric:
        differences = np.eye(len(sizes))[rows] - np.eye(len(sizes))[columns]
        excess = np.log(sizes[rows, columns] / WEAK_COUPLING) - np.log(roots[rows] * roots[columns])
        logarithms = np.linalg.lstsq(differences, -excess)[0]
    similarity = np.exp(logarithms)
    return FieldScales(fields, pressures, similarity[fields], (similarity / roots)[fields])


def equilibrate(
    halo: Halo, matrix: csr_array, components: np.ndarray, scales: FieldScales
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors for the rows and for the columns of a matrix. Collective.

    A diagonal entry may vanish, as a pressure's does. So the size of a row is taken from all its
    entries in its own field. A pressure adds the Schur complement of its couplings.

    Args:
        components: The component of each unknown.
    """
    fields, is_pressure = scales.fields[components], scales.pressures[components]
    similarity = scales.similarity[components]
    squares = matrix.power(2)
    by_field = squares @ np.eye(scales.fields.max() + 1)[fields]
    sizes = np.sqrt(halo.sum(by_field[np.arange(len(fields)), fields]))
    if scales.pressures.any():
        # Entry (i, j) is scaled by sᵢ / sⱼ, and so its square by the square of that.
        weights = np.where(is_pressure, 0, 1 / (similarity**2 * sizes + TINY))
        sizes += is_pressure * similarity**2 * halo.sum(squares @ weights)
    require_regular(halo.comm, np.isfinite(sizes).all() and sizes.all())
    return similarity / np.sqrt(sizes), 1 / (similarity * np.sqrt(sizes))
