"""The factorization by fronts, against dense algebra and against MUMPS."""

import copy
from unittest import mock

import numpy as np
import pytest
import ufl
from helpers import WORLD, box, prefer, side, unfinished
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.hp.linalg.sparse import cholesky as frontal
from hybridfe.hp.linalg.sparse import factors
from hybridfe.hp.linalg.sparse.assembly import assembled
from hybridfe.hp.linalg.sparse.fronts import fill_of
from hybridfe.runtime.native import library


def drawn_leaves(seed, functions, components):
    """Random leaves and facets along a chain, with fixed coefficients and periodic twins."""
    random = np.random.default_rng(seed)
    free = random.random((functions, components)) < 0.9
    index = np.full((functions + 1, components), -1)
    index[:-1][free] = random.permutation(free.sum())
    numbers, matrices = [], []
    for width in 9, 4:
        own = np.arange(functions)[:, None] + random.integers(0, 40, (functions, width))
        own[:, 0] = np.arange(functions)
        numbers.append(np.where(own < functions, own, -1))
        roots = random.normal(size=(functions, *[width * components] * 2))
        matrices.append(roots @ roots.mT + np.eye(width * components))
    return index, int(free.sum()), matrices, numbers, [3, 2]


@given(st.integers(0, 999), st.integers(1, 300), st.sampled_from([1, 3]), st.sampled_from([0, 0.2]))
def test_the_factor_solves_and_leaves_the_schur_complement(seed, functions, components, share):
    index, size, matrices, numbers, dims = drawn_leaves(seed, functions, components)
    dense = assembled(index, size, matrices, numbers, dims).toarray()
    random = np.random.default_rng(seed)
    kept = random.random(size) < share
    given = [matrices[0].__getitem__, matrices[1]]  # the first are formed when they are needed
    with mock.patch.object(frontal, "FORMED_AT_ONCE", 5000):
        factor, schur, diagonal = frontal.cholesky(given, [index[n] for n in numbers], dims, kept)
    np.testing.assert_allclose(diagonal, dense.diagonal(), rtol=1e-12)
    factor = copy.deepcopy(factor)
    assert set(factor.order[size - len(schur) :]) == set(np.flatnonzero(kept))
    for shape in (size,), (size, 5):
        loads = random.normal(size=shape)
        x = factor.forward(loads)
        x[size - len(schur) :] = np.linalg.solve(schur, x[size - len(schur) :])
        np.testing.assert_allclose(dense @ factor.backward(x), loads, atol=1e-10)


def test_an_indefinite_matrix_has_no_factor():
    index, size, matrices, numbers, dims = drawn_leaves(0, 50, 3)
    matrices[0][20] *= -100
    kept = np.zeros(size, dtype=bool)
    assert frontal.cholesky(matrices, [index[own] for own in numbers], dims, kept) is None


def bent(*divisions, degree=2, **options):
    mesh = box(*divisions)
    u, v, x = arguments(mesh, degree, shape=(3,))
    a = ufl.inner((1 + x[0]) * isotropic_stress(u, 1.0, 0.3), ufl.grad(v)) * ufl.dx
    return hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))], **options)


@pytest.mark.ranks
def test_fronts_agree_with_mumps_which_serves_options_and_machines_without_a_compiler(monkeypatch):
    prefer(monkeypatch, np.inf)
    found = []
    cholesky = factors.cholesky
    monkeypatch.setattr(factors, "cholesky", lambda *a: found.append(cholesky(*a)) or found[-1])

    def tip(**options):
        found.clear()
        return unfinished(bent(3, 2, 2, **options), max_time=0)([[1, 0.3, 0.6]])

    by_fronts = tip()
    assert len(found) == (2 if WORLD.size == 1 else 4) and all(found)  # the interfaces too
    assert tip(petsc_options={"mat_mumps_icntl_14": 50}) == pytest.approx(by_fronts, rel=1e-10)
    assert not found
    monkeypatch.setattr(frontal, "kernels", lambda: None)
    assert tip() == pytest.approx(by_fronts, rel=1e-10)
    assert found == [None, None]


@pytest.mark.ranks
def test_a_solid_with_a_huge_contrast_keeps_its_digits(monkeypatch):
    """A conductor floats between two layers that are 1e11 times poorer."""
    prefer(monkeypatch, np.inf)
    mesh = box(6, 3, 3)
    u, v, x = arguments(mesh, 2)
    k = ufl.conditional(abs(x[0] - 0.5) < 1 / 6, 1e11, 1)
    bcs = [hf.Dirichlet(float(end), side(mesh, 0, end)) for end in (0, 1)]
    solution = unfinished(hf.Problem(k * laplace(u, v) * ufl.dx, None, bcs), max_time=0)
    assert solution([[0.45, 0.3, 0.8]]) == pytest.approx(0.5, abs=1e-10)


def test_a_thin_wall_fills_in_far_less_than_a_compact_body():
    flops = []
    for divisions in (60, 12, 1), (10, 9, 8):
        cells = box(*divisions).topology.connectivity(3, 0).array.reshape(-1, 4)
        flops.append(fill_of(cells, np.zeros(cells.max() + 1, dtype=bool), 48)[1])
    assert flops[0] < flops[1] / 2


def test_a_library_is_cached_and_survives_a_useless_cache(tmp_path, monkeypatch):
    source = tmp_path / "answer.c"
    source.write_text("int answer(void) { return 42; }")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert library(source).answer() == 42
    (cached,) = (tmp_path / "hybridfe").iterdir()
    written = cached.stat().st_mtime_ns
    assert library(source).answer() == 42 and cached.stat().st_mtime_ns == written
    source.write_text("int answer(void) { return 43; }")
    monkeypatch.setenv("XDG_CACHE_HOME", str(source))  # a file, where no folder can be made
    assert library(source).answer() == 43
    source.write_text("this is no C")
    assert library(source) is None


@pytest.mark.ranks
def test_a_large_interface_goes_to_mumps_and_a_large_matrix_is_ordered_on_all_ranks(monkeypatch):
    prefer(monkeypatch, np.inf)
    tips = [unfinished(bent(4, 3, 3), max_time=0)([[1, 0.3, 0.6]])]
    monkeypatch.setattr(factors, "LARGEST_REPLICATED", 0)
    tips.append(unfinished(bent(4, 3, 3), max_time=0)([[1, 0.3, 0.6]]))
    monkeypatch.setattr(factors, "LARGEST_SERIAL", 0)
    monkeypatch.setattr(frontal, "kernels", lambda: None)
    tips.append(unfinished(bent(4, 3, 3), max_time=0)([[1, 0.3, 0.6]]))
    np.testing.assert_allclose(tips[1:], [tips[0]] * 2, rtol=1e-10)
