"""Slices of the spectrum lose no pair, and find none twice."""

import numpy as np
import pytest
from scipy import sparse

from hybridfe.neural.projection import eigenpairs


def grid(points, copies):
    """Five-point Laplacians, with their known eigenvalues. Most are double on each copy."""
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points))
    own = 2 - 2 * np.cos(np.pi * np.arange(1, points + 1) / (points + 1))
    matrix = sparse.csc_array(sparse.block_diag([sparse.kronsum(line, line)] * copies))
    return matrix, np.sort(np.tile((own[:, None] + own).ravel(), copies))


@pytest.mark.parametrize(("points", "copies", "sliced"), [(34, 1, True), (10, 11, False)])
def test_the_lowest_pairs_are_found_with_their_multiplicities(points, copies, sliced, monkeypatch):
    stiffness, expected = grid(points, copies)
    mass = sparse.csc_array(2 * sparse.identity(len(expected)))
    if sliced:
        monkeypatch.setattr(eigenpairs.scipy.linalg, "eigh", None)
    monkeypatch.setattr(eigenpairs, "DENSE_COST", 1)
    values, vectors = eigenpairs.lowest_pairs(stiffness, mass, 250, -0.01)
    np.testing.assert_allclose(values, expected[:250] / 2, rtol=1e-10)
    np.testing.assert_allclose(vectors.T @ mass @ vectors, np.eye(250), atol=1e-8)
    np.testing.assert_allclose(stiffness @ vectors, mass @ vectors * values, atol=1e-8)
