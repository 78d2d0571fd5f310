"""Mixed and complex forms as real ones: their residuals and tangents, against DOLFINx's."""

from functools import cache, partial
from itertools import chain

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from helpers import CPU, WORLD, mixed_space, square
from hypothesis import given
from hypothesis import strategies as st
from ufl import div, dot, ds, dx, grad, inner

import hybridfe as hf
from hybridfe.fe.compiler import compile_problem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader, compile_with_gradient, jets_of
from hybridfe.mesh.rules import cell_rule, facet_rule

FACTORS = st.one_of(st.just(0.0), st.floats(-2, 2), st.complex_numbers(max_magnitude=2))


def terms(w):
    """Return the terms of a flow that carries a species. All are polynomials on each cell."""
    mesh = w.function_space.mesh
    (u, p, c), (v, q, d) = ufl.split(w), ufl.TestFunctions(w.function_space)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    always = (inner(grad(u), grad(v)) - inner(p, div(v)) + inner(div(u), q)) * dx
    always += inner(grad(c), grad(d)) * dx
    return always, [
        inner(grad(u) * u, v) * dx,
        inner(dot(u, grad(c)), d) * dx,
        x[0] * inner(c, v[1]) * dx,
        abs(c) ** 2 * inner(c, d) * dx,
        inner(u, grad(c)) * ufl.conj(q) * dx,
        (ufl.real(p) + ufl.imag(c)) * ufl.conj(d) * dx,
        inner(c, d) * ds,
        (inner(grad(u) * n, v) + inner(p * n, v)) * ds,
        inner(x[1] ** 2, d) * dx,
    ]


@cache
def reference():
    """Return a state, the factors of the terms, and DOLFINx's complex form of their sum."""
    w = fem.Function(mixed_space(square(2), (2, "vector"), (1, "DG"), 1), dtype=complex)
    always, others = terms(w)
    factors = fem.Constant(w.function_space.mesh, np.zeros(len(others), dtype=complex))
    whole = sum((factors[n] * each for n, each in enumerate(others)), always)
    return w, factors, fem.form(whole, dtype=np.complex128)


def assembled(form, z):
    owned = z.function_space.dofmap.index_map.size_local
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return WORLD.allreduce(vector.array[:owned] @ z.x.array[:owned])


def ours(compiled, z, change=None):
    """Return R(guess; z), or its derivative in the direction of a `change`."""
    cells = compiled.cells
    layout = compiled.space.layout
    test = compile_with_gradient(z, cells)
    batches = chain(
        cells.batches(cells.all, cell_rule(cells.type, 5)),
        cells.batches_on(cells.exterior, partial(facet_rule, cells.type, order=5)),
    )
    total = 0
    for batch in batches:
        reader = Reader(batch, compiled.space.jets(compiled.guess, batch))
        if change is None:
            flux = co.flux_of(compiled.residual, reader, compiled.components)
        else:
            direction = compile_with_gradient(layout.components_of(change), cells)
            flux = co.apply(co.tangent_of(compiled.jacobian, reader), jets_of(direction, batch))
        flux = layout.values(flux.numpy()).conj()
        total += np.einsum("cq,csqi,csqi", batch.weights, flux, jets_of(test, batch))
    return WORLD.allreduce(total)


@pytest.mark.ranks
@given(st.lists(FACTORS, min_size=9, max_size=9), st.booleans(), st.integers(0, 99))
def test_a_drawn_residual_and_its_tangent_are_those_of_dolfinx(factors, is_complex, seed):
    theirs, constants, form = reference()
    random = np.random.default_rng([seed, WORLD.rank])
    factors = factors if is_complex else np.real(factors).tolist()
    kind = complex if is_complex else float
    w, change, z = (fem.Function(theirs.function_space, dtype=each) for each in (kind, kind, float))
    for function in w, change, z:
        values = random.normal(size=2 * len(z.x.array)).view(function.x.array.dtype)
        function.x.array[:] = values[: len(z.x.array)]
        function.x.scatter_forward()
    always, others = terms(w)
    F = sum((factor * each for factor, each in zip(factors, others, strict=True) if factor), always)
    compiled = compile_problem(hf.NonlinearProblem(F, w, [hf.Dirichlet(0, field=0)]), CPU)
    assert compiled.space.layout.is_complex == is_complex

    def residual(step):
        constants.value[:] = factors
        theirs.x.array[:] = w.x.array + step * change.x.array
        return assembled(form, z)

    assert ours(compiled, z) == pytest.approx(residual(0), rel=1e-11)
    # The residual is a cubic in the step, for which this difference is exact.
    slope = (8 * (residual(1) - residual(-1)) - (residual(2) - residual(-2))) / 12
    assert ours(compiled, z, change) == pytest.approx(slope, rel=1e-10)
