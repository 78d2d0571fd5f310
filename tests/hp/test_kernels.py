"""The compiled kernels against torch, and a whole solve on a machine that cannot build them."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
import ufl
from helpers import CPU, box, side, unfinished
from hypothesis import given
from hypothesis import strategies as st

import hybridfe as hf
from hybridfe.gallery.case import arguments
from hybridfe.gallery.everyday import isotropic_stress
from hybridfe.hp.linalg import condensation
from hybridfe.hp.linalg.sparse import cholesky, fronts
from hybridfe.hp.linalg.system import Batch
from hybridfe.hp.spaces import fluxes
from hybridfe.hp.spaces.basis import basis_for
from hybridfe.hp.spaces.element import element_for
from hybridfe.mesh.geometry import Metric
from hybridfe.models.powers import powers_for

BASES = st.sampled_from(
    [basis_for(1, 4), basis_for(2, 3), basis_for(2, 7), basis_for(3, 3), basis_for(3, 7)]
    + [basis_for(2, 5, powers_for(2, 1, 5))]
)


def drawn(random, *shape):
    return torch.tensor(random.normal(size=shape))


@given(st.integers(0, 999), BASES, st.integers(1, 3), st.booleans(), st.booleans(), st.booleans())
def test_the_compiled_fluxes_are_those_of_torch(seed, basis, components, curved, varies, first):
    random = np.random.default_rng(seed)
    element = element_for(basis, basis.degree + 1, CPU)
    points, streams = len(element.weights), 1 + basis.dim
    slopes = drawn(random, 3, basis.dim, basis.dim, points if curved else 1)
    metric = Metric(slopes.transpose(1, 2), slopes[:, 0, 0].abs())
    tangent = drawn(random, 3, streams, components, streams, components, points if varies else 1)
    given = element, metric, tangent.transpose(2, 3), drawn(random, 3, basis.size, components)
    assert fluxes.kernel() is not None
    compiled = fluxes.images(*given, int(first))
    with mock.patch.object(fluxes, "kernel", lambda: None):
        plain = fluxes.images(*given, int(first))
    torch.testing.assert_close(compiled, plain, rtol=0, atol=1e-12 * float(plain.abs().max()))


def definite_batch(random, basis, components):
    streams = 1 + basis.dim
    roots = drawn(random, 5, *[streams * components] * 2)
    tangent = roots @ roots.mT + torch.eye(streams * components)
    tangent = tangent.view(5, streams, components, streams, components, 1).transpose(2, 3)
    metric = Metric(
        torch.eye(basis.dim).double().expand(5, -1, -1)[..., None], tangent.new_ones(5, 1)
    )
    element = element_for(basis, basis.degree + 1, CPU)
    load = drawn(random, 5, basis.size, components)
    pairs = list(np.ndindex(streams, streams))
    return Batch(element, np.zeros((5, basis.outer), dtype=int), metric, tangent, pairs, load)


@given(st.integers(0, 999), BASES, st.integers(1, 3), st.booleans())
def test_the_compiled_condensation_is_that_of_lapack(seed, basis, components, definite):
    random = np.random.default_rng(seed)
    batch = definite_batch(random, basis, components)
    if not definite:  # the kernel must give up, and leave these leaves to LU
        batch = replace(batch, tangent=-batch.tangent)
    loads = drawn(random, *batch.load.shape, 2)
    assert condensation.kernel() is not None
    compiled = condensation.condense(batch, True, reusable=True)
    with mock.patch.object(condensation, "kernel", lambda: None):
        plain = condensation.condense(batch, True, reusable=True)
    for ours, theirs in zip(compiled, plain, strict=True):
        assert ours.definite == theirs.definite
        arrays = ([own.schur, own.interior, *own.reduced(loads)] for own in (ours, theirs))
        for found, right in zip(*arrays, strict=True):
            size = np.abs(np.asarray(right)).max(initial=0)
            np.testing.assert_allclose(found, right, rtol=0, atol=1e-9 * size)


@pytest.mark.ranks
def test_a_machine_without_a_compiler_finds_the_same_goal(monkeypatch):
    mesh = box(3, 2, 2)
    u, v, x = arguments(mesh, shape=(3,))
    a = ufl.inner((1 + x[0]) * isotropic_stress(u, 1.0, 0.3), ufl.grad(v)) * ufl.dx
    problem = hf.Problem(a, v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))])
    goals = {"tip": hf.PointValue((1, 0.5, 0.5), lambda u: u[2])}
    compiled = unfinished(problem, goals=goals, max_time=0).goals["tip"]
    for module, name in (fluxes, "kernel"), (condensation, "kernel"), (fronts, "planner"):
        monkeypatch.setattr(module, name, lambda: None)
    monkeypatch.setattr(cholesky, "kernels", lambda: None)
    plain = unfinished(problem, goals=goals, max_time=0).goals["tip"]
    assert plain.value == pytest.approx(compiled.value, rel=1e-3)
    assert plain.error == pytest.approx(compiled.error, rel=0.1)
