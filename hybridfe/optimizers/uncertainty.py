"""The standard errors of a least-squares fit, from its Gauss–Newton matrix.

Let J be the Jacobian of the residuals, each divided by its noise. A network has more weights than
the data determine, so each is taken to scatter by a deviation s before any data are seen. The
covariance of the parameters is then (JᵀJ + 1 / s²)⁻¹. A constant has s = ∞.
"""

from typing import NamedTuple

import numpy as np

# Directions whose singular value is below this share of the largest are lost in rounding.
UNDETERMINED = 1e-9
# A direction with a singular value below this one changes the prior's variance by under 0.01%.
UNSEEN = 1e-2
# The usual deviation of a network's weights, and the least one that the data may choose.
USUAL_DEVIATION = 1.0
LEAST_DEVIATION = 0.1


class Uncertainty(NamedTuple):
    """The covariance of some parameters, as diag(`deviations`²) − `explained` `explained`ᵀ.

    It holds within each network. For a constant, the deviation is the standard error itself.
    """

    deviations: np.ndarray
    explained: np.ndarray

    def of(self, columns: slice | np.ndarray) -> "Uncertainty":
        """Return the uncertainty of some of the parameters."""
        return Uncertainty(self.deviations[columns], self.explained[columns])

    def scaled(self, units: np.ndarray) -> "Uncertainty":
        """Return the uncertainty of the parameters times their `units`."""
        return Uncertainty(units * self.deviations, units[:, None] * self.explained)

    def standard_errors(self, tangents: np.ndarray) -> np.ndarray:
        """Return the standard errors of numbers with the derivatives (numbers, parameters)."""
        before = np.square(tangents * self.deviations).sum(axis=1)
        after = before - np.square(tangents @ self.explained).sum(axis=1)
        return np.asarray(np.sqrt(np.maximum(after, np.finfo(float).eps * before)))

    @property
    def degrees_of_freedom(self) -> float:
        """The number of combinations of a network's weights that the data determine."""
        return float(np.square(self.explained / self.deviations[:, None]).sum())

    def likeliest_deviation(self, change: np.ndarray) -> float:
        """Return the deviation that best explains a network's `change` (MacKay, 1992)."""
        return max(
            float(np.sqrt(change @ change / max(self.degrees_of_freedom, 1))), LEAST_DEVIATION
        )


def uncertainty_of(jacobian: np.ndarray, deviations: np.ndarray) -> Uncertainty:
    """Return a fit's uncertainty, from its Jacobian over the noise and its prior deviations."""
    is_free = np.isinf(deviations)
    free = jacobian[:, is_free]
    scaled = jacobian[:, ~is_free] * deviations[~is_free]
    # The data tell of the networks only what no change of the constants can mimic.
    rest = scaled - free @ np.linalg.lstsq(free, scaled)[0] if is_free.any() else scaled
    _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
    seen = sizes > UNSEEN
    explained = np.zeros((len(deviations), seen.sum()))
    shares = sizes[seen] / np.hypot(1, sizes[seen])
    explained[~is_free] = deviations[~is_free, None] * directions[seen].T * shares
    found = deviations.copy()
    if is_free.any():
        # To the constants, the networks' freedom is further noise. With S for `scaled`, the noise's
        # covariance is 1 + S Sᵀ, and the rows are multiplied by its inverse root.
        patterns, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
        free = free - patterns * (1 - 1 / np.hypot(1, sizes)) @ (patterns.T @ free)
        found[is_free] = standard_errors(free, np.ones(len(free)))
    return Uncertainty(found, explained)


def standard_errors(jacobian: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the standard errors of parameters without a prior, given the `noise` of each row.

    A parameter that the rows do not determine has an infinite error.
    """
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(jacobian / norms, UNDETERMINED)
    resolved = np.einsum("pr,rp->p", inverse, jacobian / norms)
    errors = np.linalg.norm(inverse * noise, axis=1) / norms
    return np.where(resolved > 1 - UNDETERMINED**0.5, errors, np.inf)
