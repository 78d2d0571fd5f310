"""The lowest eigenpairs of K x = λ M x on one rank, by SciPy's shift-and-invert Lanczos method.

Lanczos's work grows with the square of the pairs that it holds. So it takes the spectrum in
overlapping slices, each the pairs nearest to a shift.
"""

import numpy as np
import scipy.linalg
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator, eigsh, splu

# A dense solver is quicker up to DENSE_SIZE unknowns, or for more than the share DENSE_SHARE of all
# pairs.
DENSE_SIZE = 1000
DENSE_SHARE = 0.75
# The dense solver takes as long as the slices do for size² / DENSE_COST pairs.
DENSE_COST = 9000
# A slice has SLICE pairs. It is cut at the widest gap among its LAST_PAIRS last ones, so that no
# multiple eigenvalue is split. The next shift lies ADVANCE radii of the slice above the cut.
SLICE = 60
LAST_PAIRS = 5
ADVANCE = 0.85
# Eigenvalues with a smaller relative gap count as one multiple eigenvalue. Lanczos's method finds
# all its vectors only by rounding errors, and so has to run to full precision.
SAME_EIGENVALUE = 1e-9
# With a low threshold SuperLU seldom pivots, so it keeps the symmetric ordering and has little
# fill.
PIVOT_THRESHOLD = 0.01

type Pairs = tuple[np.ndarray, np.ndarray]


def lowest_pairs(stiffness: csc_array, mass: csc_array, count: int, below: float) -> Pairs:
    """Return the lowest eigenvalues in rising order, and M-orthonormal vectors as columns.

    `below` is a lower bound for all eigenvalues.
    """
    size = stiffness.shape[0]
    few = size > DENSE_SIZE and count < min(DENSE_SHARE * size, size**2 / DENSE_COST)
    pairs = _by_slices(stiffness, mass, count, below) if few else None
    values, vectors = pairs or scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    return values[:count], vectors[:, :count]


def _by_slices(stiffness: csc_array, mass: csc_array, count: int, below: float) -> Pairs | None:
    """Return at least `count` pairs, or None if an eigenvalue has too many vectors for a slice."""
    found: list[Pairs] = []
    cut = shift = below
    while sum(len(values) for values, _ in found) < count:
        values, vectors = _nearest(stiffness, mass, shift)
        radius = np.abs(values - shift).max()
        if shift - radius > cut:  # The pairs just above the cut may be missing.
            shift = (shift + cut) / 2
            continue
        gaps = np.diff(values[-LAST_PAIRS:])
        end = SLICE - LAST_PAIRS + 1 + int(gaps.argmax())
        new = np.flatnonzero(values[:end] > cut)
        if not len(new) or gaps.max() < SAME_EIGENVALUE * values[-1]:
            return None
        found.append((values[new], vectors[:, new]))
        cut = values[end - 1 : end + 1].mean()
        shift = cut + ADVANCE * (values[-1] - values[0]) / 2
    return np.concatenate([own for own, _ in found]), np.hstack([own for _, own in found])


def _nearest(stiffness: csc_array, mass: csc_array, shift: float) -> Pairs:
    """Return the slice of eigenpairs nearest to a shift, in rising order."""
    factors = splu(
        stiffness - shift * mass,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=PIVOT_THRESHOLD,
        options={"SymmetricMode": True},
    )
    inverse = LinearOperator(mass.shape, factors.solve, dtype=float)
    start = np.random.default_rng(0).normal(size=mass.shape[0])
    values, vectors = eigsh(stiffness, SLICE, mass, sigma=shift, OPinv=inverse, v0=start)
    order = np.argsort(values)
    return values[order], vectors[:, order]
