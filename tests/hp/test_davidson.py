"""Davidson's method against dense eigenvalues."""

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from hybridfe.hp.linalg.eigen.davidson import Davidson


@given(st.integers(0, 999), st.integers(1, 4), st.sampled_from([3, 12]), st.booleans())
def test_the_largest_values_are_found_with_a_rough_inverse(seed, count, room, definite):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(60, 60)))[0]
    sizes = np.arange(1.0, 61) ** 2
    stiffness = axes * sizes @ axes.T
    mass = np.diag(random.uniform(0.5 if definite else -0.5, 1, 60))
    rough = axes / (sizes * random.uniform(0.7, 1.4, 60)) @ axes.T
    maps = (matrix.__matmul__ for matrix in (stiffness, mass, rough))
    start = rough @ random.normal(size=(60, count + 1))
    *steps, last = Davidson(MPI.COMM_SELF, *maps, room).steps(start, count, 1e-6)
    right = scipy.linalg.eigh(mass, stiffness)[0][::-1][:count]
    np.testing.assert_allclose(last.reciprocals[:count], right, rtol=1e-9)
    np.testing.assert_allclose(last.modes[0].T @ last.modes[1], np.eye(count), atol=1e-9)
    assert len(steps) < 100
