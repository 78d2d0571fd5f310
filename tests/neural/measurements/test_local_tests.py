"""Tests with a small support keep it, and are applied in blocks."""

import numpy as np
import torch
from helpers import space_of, unit_load
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.neural.measurements.family import product_with


@given(st.integers(1, 100), st.sampled_from([0.0, 0.03, 0.5]))
def test_the_sparse_product_is_the_dense_one(count, share):
    random = np.random.default_rng(count)
    tests = torch.tensor(random.normal(size=(count, 50)) * (random.random((count, 50)) < share))
    x = torch.tensor(random.normal(size=(50, 3)))
    torch.testing.assert_close(product_with(tests)(x), tests @ x)


def test_a_hat_lives_on_the_cells_about_it():
    space = space_of(unit_load(12), 4)
    functions, _ = hf.RandomHats(20, (0.1, 0.1)).draw(space, np.random.default_rng(0))
    assert (functions != 0).any(dim=1).double().mean(dim=0).max() < 0.2
    np.testing.assert_allclose(functions.amax(dim=(0, 1)), 0.9, atol=0.2)
