"""The paper's test families and measurements."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, network, space_of

import hybridfe as hf
from hybridfe.forms.evaluate import compile_with_gradient, jets_of
from hybridfe.gallery import meshes, paper
from hybridfe.gallery.case import poisson
from hybridfe.mesh.locate import locate
from hybridfe.neural.measurements import green
from hybridfe.neural.measurements.clipping import clipped_batches
from hybridfe.neural.measurements.family import uniform_points
from hybridfe.paper.presets import paper_setup


def exact_and_zero_rows(case, family, degree, singular=()):
    """The family's rows for the exact solution, and for zero."""
    space = space_of(case.problem, degree, singular)
    kernel, form = compile_with_gradient(case.exact, space.compiled.cells), space.form
    rows = family.rows(space, 0)
    states = [jets_of(kernel, batch) for batch in form.batches]
    return [
        rows(form.vector(space.space, form.fluxes(s, {}))[..., None], space.trace.data)
        for s in (states, None)
    ]


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("MS", hf.H10Sections(50)),
        ("MS", hf.GreenSections(50)),
        ("MS", hf.RandomHats(50)),
        ("smooth-linear", hf.NeumannGreenSections(20)),
        ("JF", hf.H10Sections(30)),
        ("JF", hf.EigenGreen(60, 20)),
        ("LS", hf.H10Sections(30)),
        ("LS", hf.RandomHats(30)),
        ("RC", hf.RandomHats(30, (0.02, 0.1))),
        ("RC", hf.EigenGreen(60, 20, 1.0)),
    ],
)
def test_exact_solution_has_no_residual(name, family):
    exact, zero = exact_and_zero_rows(
        hf.gallery.get(name), family, 20 if name == "MS" else 6, [[0, 0]] * (name == "RC")
    )
    assert exact.norm() < 1e-10 * zero.norm()


def errors_at(case, space, x):
    """−u at points: the error of the zero function."""
    cells = space.compiled.cells
    held = locate(cells, x)
    return -jets_of(
        compile_with_gradient(case.exact, cells), cells.scattered(held.cells, held.reference)
    )[:, 0, 0]


def test_green_sections_measure_pointwise_errors():
    case = paper.multiscale()
    space = space_of(case.problem, 20)
    centres = uniform_points(space.compiled.cells, 40, np.random.default_rng([0, 0]))
    rows = exact_and_zero_rows(case, hf.GreenSections(40, normalize=False), 20)[1]
    torch.testing.assert_close(
        rows[:40] * 40**0.5, errors_at(case, space, centres), rtol=0, atol=1e-12
    )
    case = paper.smooth_linear()
    rows = exact_and_zero_rows(case, hf.NeumannGreenSections(21, normalize=False), 16)[1]
    np.testing.assert_allclose(
        rows[:, 0] * 21**0.5, -np.cos(np.pi * np.linspace(-1, 1, 21)), atol=1e-12
    )


def test_tensor_sections_have_their_closed_form_moments():
    """∫ g_t(x) sin πx = sin πt / π², so the load 2π² sin πx sin πy has a closed form."""
    from hybridfe.gallery.case import poisson

    case = poisson(
        meshes.paper_square(4, 3).mesh, lambda x: ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    )
    t, s = np.random.default_rng([0, 0]).uniform(size=(12, 2)).T
    rows = exact_and_zero_rows(case, hf.H10Sections(12, normalize=False), 9)[1][:12, 0] * 12**0.5
    np.testing.assert_allclose(
        rows, -2 * np.sin(np.pi * t) * np.sin(np.pi * s) / np.pi**2, atol=1e-7
    )


def test_clipping_measures_a_triangle_exactly():
    cells = space_of(paper.jump_forcing().problem, 2).compiled.cells
    planes = np.array([[[1.0, 0, -0.13], [0, 1, -0.21], [-1, -1, 0.94]]])
    assert sum(p.weights.sum() for _, p in clipped_batches(cells, planes, 2)) == pytest.approx(
        0.18, abs=1e-14
    )


@pytest.mark.parametrize("family", [hf.RandomHats(1), hf.EigenGreen(1, 10), hf.H10Sections(1)])
def test_tests_have_unit_energy(family):
    space = space_of(paper.jump_forcing().problem, 4)
    functions, mixing = family.draw(space, np.random.default_rng([0, 0]))
    test = functions if mixing is None else functions @ mixing.T
    moments = space.norm.system.matrices @ test
    norm = (moments * test).sum().sqrt()
    assert family.rows(space, 0)(moments, 0 * space.trace.data).norm() == pytest.approx(
        float(norm), rel=1e-10
    )


def test_redrawn_tests_change_and_fixed_ones_do_not():
    space = space_of(paper.multiscale().problem, 8)
    model, parameters = network(space)
    for redraw in (False, True):
        objective = hf.RandomHats(10, redraw=redraw).objective(space, model, True)
        before = objective.residual(parameters)
        objective = objective.for_step(parameters, 1)
        assert torch.equal(before, objective.residual(parameters)) != redraw


def test_own_test_functions():
    case = paper.smooth_linear()
    (x,) = ufl.SpatialCoordinate(case.problem.space.mesh)
    tests = hf.TestFunctions([ufl.as_ufl(1.0), *(x**n for n in range(1, 30))])
    solution = hf.solve(case.problem, model=hf.Features(12), tests=tests, tol=1e-5)
    assert solution.errors(case.exact).h1 < 2e-5


def test_strong_residual_is_derived_from_the_form():
    case = paper.multiscale()
    space, u = space_of(case.problem, 8), case.problem.unknown
    (x,) = ufl.SpatialCoordinate(case.problem.space.mesh)
    given = -(u.dx(0) / (2 + ufl.cos(32 * np.pi * x))).dx(0) - 1
    model, parameters = network(space)
    rows = [
        hf.Collocation(30, r).objective(space, model, False).residual(parameters)
        for r in (None, given)
    ]
    torch.testing.assert_close(*rows)
    assert len(rows[0]) == 32


def test_strong_residual_of_a_line_source_is_refused():
    with pytest.raises(hf.InputError, match="distribution"):
        hf.solve(paper.line_source().problem, tests=hf.Collocation(50), hybrid=False)


def test_energy_has_its_gradient_and_its_minimum():
    case = paper.smooth_cubic()
    space = space_of(case.problem, 8)
    model, parameters = network(space)
    objective, direction = hf.Energy().objective(space, model, False), torch.ones_like(parameters)
    slope = (
        objective.loss(parameters + 1e-6 * direction)
        - objective.loss(parameters - 1e-6 * direction)
    ) / 2e-6
    assert 2 * objective.linearize(parameters).gradient @ direction == pytest.approx(
        slope, rel=1e-7
    )
    case, options = paper_setup("smooth-linear", "energy")
    solution = hf.solve(case.problem, **options | {"max_steps": 60})
    assert solution.history[-1].loss == pytest.approx(-(np.pi**2 + 1), abs=1e-9)


def test_the_sines_of_a_box_are_the_computed_modes(monkeypatch):
    mesh = dmesh.create_rectangle(WORLD, [[1, -1], [3, 0.3]], [4, 3])
    space = space_of(poisson(mesh, lambda x: x[0]).problem, 7)

    def sections():
        functions, mixing = hf.EigenGreen(5, 7, 1.0).draw(space, np.random.default_rng(0))
        return functions @ mixing.T

    assert green._box_modes(space, 7) is not None and green._box_modes(space, 500) is None
    sines = sections()
    monkeypatch.setattr(green, "_box_modes", lambda *_: None)
    torch.testing.assert_close(sines, sections(), rtol=0, atol=1e-5)
