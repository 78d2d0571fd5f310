"""Several elliptic fields, each with its own unit."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import mixed_space, side, square, unfinished
from ufl import dot, dx, grad

import hybridfe as hf


def joule_bar(metre, volt, kelvin):
    """A copper L between two contacts. One metre, volt and kelvin have these values."""
    mesh = hf.gallery.l_shape(0.7).mesh
    contacts = side(mesh, 0, 1), side(mesh, 1, -1)
    mesh.geometry.x[:] *= 0.01 * metre
    w = fem.Function(mixed_space(mesh, 1, 1))
    w.sub(1).interpolate(lambda x: np.full(x.shape[1], 300 * kelvin))
    (phi, T), (psi, S) = ufl.split(w), ufl.TestFunctions(w.function_space)
    sigma = 5.8e7 / (metre * volt**2) / (1 + 0.0039 * (T / kelvin - 300))
    conduction = 2.44e-8 * (volt / kelvin) ** 2 * T * dot(grad(T), grad(S))
    F = sigma * (dot(grad(phi), grad(psi)) + conduction - dot(grad(phi), grad(phi)) * S) * dx
    bcs = [hf.Dirichlet((0.1 * volt * n, 300 * kelvin), own) for n, own in enumerate(contacts)]
    return hf.solve(hf.NonlinearProblem(F, w, bcs), goals={"T": hf.Peak(lambda w: w[1])}, tol=1e-6)


def test_a_joule_heated_bar_obeys_kohlrausch_in_any_units():
    si, other = joule_bar(1, 1, 1), joule_bar(1e3, 1e-6, 1e3)
    assert si.goals["T"].value == pytest.approx(np.sqrt(300**2 + 0.01 / 9.76e-8), rel=1e-8)
    assert other.goals["T"].value == pytest.approx(1e3 * si.goals["T"].value, rel=1e-10)
    assert other.size == si.size


def species(small=1.0, sign=1.0):
    """The first field is smooth and feeds the second, which is wavy and has the size `small`."""
    space = mixed_space(square(3), 1, 1)
    x = ufl.SpatialCoordinate(space.mesh)
    exact = x[0] * x[1], small * ufl.sin(7 * x[0]) * ufl.exp(x[1])
    v, q = ufl.TestFunctions(space)

    def form(a, b):
        return (dot(grad(a), grad(v)) + sign * (dot(grad(b), grad(q)) - small * a * q)) * dx

    bcs = [hf.Dirichlet(own, field=n) for n, own in enumerate(exact)]
    return hf.Problem(form(*ufl.TrialFunctions(space)), form(*exact), bcs), exact


@pytest.mark.ranks
def test_a_small_field_hides_no_error_behind_a_large_one():
    problem, exact = species(1e-12, -1e5)
    solution = hf.solve(problem, tol=1e-6)
    assert 1 / 3 < solution.sub(1).errors(exact[1]).h1 / solution.estimate < 3
    assert solution.fe_unknowns == 8


def test_a_piezoelectric_block_in_si_units_has_its_free_strain_and_charge():
    space = mixed_space(square(2), (1, "vector"), 1)
    mesh = space.mesh
    (u, phi), (v, psi) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    stiffness = np.array([[1.26e11, 7.4e10, 0], [7.4e10, 1.15e11, 0], [0, 0, 2.6e10]])
    coupling = np.array([[0, 0, 12.7], [-5.2, 15.1, 0]])
    C, e = ufl.as_matrix(stiffness.tolist()), ufl.as_matrix(coupling.tolist())

    def strain(u):
        return ufl.as_vector([u[0].dx(0), u[1].dx(1), u[0].dx(1) + u[1].dx(0)])

    a = dot(C * strain(u) + e.T * grad(phi), strain(v)) * dx
    a += dot(e * strain(u) - 6e-9 * grad(phi), grad(psi)) * dx
    top = side(mesh, 1, 1)
    bcs = [hf.Dirichlet(0, side(mesh, axis, 0), axis, field=0) for axis in (0, 1)]
    bcs += [hf.Dirichlet(0, side(mesh, 1, 0), field=1), hf.Dirichlet(100, top, field=1)]
    solution = hf.solve(hf.Problem(a, None, bcs))
    free = -np.linalg.solve(stiffness, 100 * coupling[1])
    assert solution.sub(0)([[1, 1]])[0] == pytest.approx(free[:2], rel=1e-9)
    assert solution.sub(1).reaction(top) == pytest.approx(6e-7 - coupling[1] @ free, rel=1e-9)


def test_a_field_without_a_condition_gets_the_mean_zero():
    space = mixed_space(square(2), 1, 1)
    (phi, T), (psi, S) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    a = (dot(grad(phi), grad(psi)) + dot(grad(T), grad(S)) + (T - phi.dx(0)) * S) * dx
    solution = hf.solve(hf.Problem(a, ufl.FacetNormal(space.mesh)[0] * psi * ufl.ds))
    assert solution([[0.9, 0.3]])[0] == pytest.approx([0.4, 1], rel=1e-10)


@pytest.mark.ranks
def test_a_mixed_solve_resumes_from_its_checkpoint(folder):
    problem, _ = species()
    unfinished(problem, tol=1e-6, max_steps=1, checkpoint=folder / "mixed.ckpt")
    resumed = hf.solve(problem, tol=1e-6, checkpoint=folder / "mixed.ckpt")
    assert resumed.size == hf.solve(problem, tol=1e-6).size and len(resumed.history) > 2


def test_the_papers_hybrid_takes_fields_of_one_unit(tmp_path):
    problem, exact = species()
    solution = hf.solve(problem, model=hf.Features(100), tol=1e-4)
    assert solution.sub(1).errors(exact[1]).h1 < 1e-4
    with pytest.raises(hf.InputError, match="whole solution"):
        solution.sub(1).save(tmp_path / "part.hfe")
    with pytest.raises(hf.InputError, match="different units or signs"):
        hf.solve(species(sign=-1)[0], model=hf.Network())
