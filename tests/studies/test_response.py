"""The gradients of a response, by each kind of input, against differences and closed forms."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import POINTS, ROOT, WORLD, box, periodic, side, square
from mpi4py import MPI
from ufl import ds, dx, exp, grad

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace
from hybridfe.hp.adaptation.tasks import Budget


def function_of(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def heated(dim):
    """Return a nonlinear response with each kind of input, in the forms and in the condition."""
    mesh = square(2) if dim == 2 else box(1, 1, 1)
    _, v, x = arguments(mesh)
    u = fem.Function(v.ufl_function_space())
    c, shape = fem.Constant(mesh, [0.5, 0.3]), fem.Constant(mesh, 0.1)
    k = function_of(mesh, ("DG", 0), lambda x: 1 + x[0])
    g = function_of(mesh, ("Lagrange", 1), lambda x: x[1])
    field, law = hf.Field(mesh, hf.Network((2,))), hf.Law(hf.Network((2,)), [(0, 2)])
    conductivity = k * exp(field.expression + law(u)) * (1 + u**2 / 4)
    n = ufl.FacetNormal(mesh)
    F = (conductivity * laplace(u, v) + (u.dx(0) - x[1]) * v) * dx + (c[0] * u - n[1]) * v * ds
    bc = hf.Dirichlet(c[1] * x[1] ** 2 + g, side(mesh, 0, 0))
    points = np.column_stack([POINTS, POINTS[:, 0]])[:3, :dim]
    goals = {
        "flow": hf.Reaction(),
        "mean": hf.Integral(lambda u: k * u**2 * dx + c[0] * u * x[0] * ds),
        "flux": hf.PointValue(points[0], lambda u: k * exp(law(u)) * grad(u)),
        "many": hf.PointValue(points),
    }
    motion = shape * ufl.as_vector([x[0] * x[1], x[1] ** 2, x[0]][:dim])
    inputs = [c, shape, k, g, field, law]
    return hf.Response(
        hf.NonlinearProblem(F, u, [bc]), inputs, goals, tol=0.1, motion=motion
    ), inputs


def total(values):
    flat = torch.cat([each.flatten() for each in values.values()])
    return flat @ torch.cos(torch.arange(len(flat), dtype=torch.float64))


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_the_gradient_by_each_kind_of_input_is_that_of_differences(dim):
    response, inputs = heated(dim)
    response.freeze()
    values = response.initial
    for each in values[4:]:  # networks start with no output, and so with no slope in their layers
        each += 0.2 * torch.sin(torch.arange(len(each)))
    total(response(*(each.requires_grad_() for each in values))).backward()
    for number, (given, value) in enumerate(zip(inputs, values, strict=True)):
        direction = torch.cos(1.0 + torch.arange(value.numel())).double().view(value.shape)
        slope = float((value.grad * direction).sum())
        if isinstance(given, fem.Function):
            x = given.function_space.tabulate_dof_coordinates()
            direction = torch.tensor(np.cos(x @ [3, 2, 1]))
            slope = WORLD.allreduce(float(value.grad @ direction))
        with torch.no_grad():
            moved = (
                [*values[:number], value + h * direction, *values[number + 1 :]]
                for h in (1e-4, -1e-4)
            )
            ahead, behind = (float(total(response(*each))) for each in moved)
        assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-6), number
    assert not inputs[5]([1.0]).any() and float(inputs[1].value) == 0.1


def block(ranks=WORLD, **options):
    """Return −k u'' = f on an interval of the length 1 + s, whose integral is f (1 + s)³ / 12 k."""
    mesh = dmesh.create_unit_interval(ranks, 3)
    u, v, x = arguments(mesh)
    k, f, s = (fem.Constant(mesh, value) for value in (1.0, 1.0, 0.0))
    problem = hf.Problem(k * laplace(u, v) * dx, f * v * dx, [hf.Dirichlet(0)])
    goals = {"integral": hf.Integral(), "top": hf.Peak()}
    return hf.Response(problem, [k, f, s], goals, motion=s * x, **options)


@pytest.mark.ranks
@pytest.mark.parametrize("shares_out", [False, True])
def test_a_batch_meets_the_closed_form_and_passes_gradcheck(shares_out):
    response = block(MPI.COMM_SELF, comm=WORLD) if shares_out else block()
    k = torch.tensor([0.5, 2.0, 3.0], dtype=torch.float64, requires_grad=True)
    s = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    values = response(k, 2.0, s)
    torch.testing.assert_close(values["integral"], 2 * (1 + s) ** 3 / (12 * k))
    torch.testing.assert_close(values["top"], 2 * (1 + s) ** 2 / (8 * k))
    assert response.errors["top"].shape == (3,)
    if WORLD.size > 1:
        with pytest.raises(hf.InputError, match="differs between the ranks"):
            response(k + WORLD.rank, 2.0, s)
    response.freeze()
    assert response.solution(2.0, 2.0, 1.0)([[0.5]]) == pytest.approx(0.5)
    assert torch.autograd.gradcheck(lambda k, s: tuple(response(k, 2.0, s).values()), (k, s))
    assert torch.autograd.gradcheck(lambda k: response(k[0], 2.0, 0.1)["top"], k)


@pytest.mark.ranks
@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_call_that_fails_can_be_caught_and_the_next_works(is_frozen):
    response = block().freeze(is_frozen)
    before = response(1.0, 1.0, 0.0)
    for message, inputs in [
        ("folds the mesh", (1.0, 1.0, -1.5)),
        ("not elliptic|singular", (0.0, 1.0, 0.0)),
        ("not elliptic", (-1.0, 1.0, 0.0)),
        ("NaN", (np.nan, 1.0, 0.0)),
        ("sample 1 of the batch", (1.0, 1.0, [0.0, -2.0])),
        ("differ in length", ([1.0, 2.0], [1.0] * 3, 0.0)),
        ("needs the shape", ([[1.0]], 1.0, 0.0)),
        ("but gets 1", (1.0,)),
    ]:
        with pytest.raises(hf.InputError, match=message):
            response(*inputs)
    torch.testing.assert_close(response(1.0, 1.0, 0.0), before)


def test_the_shape_gradient_at_a_corner_has_an_honest_error():
    case = hf.gallery.get("L")
    mesh = case.problem.space.mesh
    s = fem.Constant(mesh, 0.0)
    x = ufl.SpatialCoordinate(mesh)
    # A stretch multiplies the compliance by its fourth power, and a motion inside changes nothing.
    inside = x[0] * x[1] * (1 - x[0] ** 2) * (1 - x[1] ** 2) * ufl.as_vector([1, 2])
    sizes = []
    for tol in 1e-3, 1e-6:
        response = hf.Response(
            case.problem, [s], {"work": hf.Integral()}, tol=tol, motion=s * (x + inside)
        )
        ((value, error),) = response.gradients(0.0)["work"]
        assert abs(value - 4 * case.compliance) < error < 1000 * tol
        sizes.append(response.size)
        assert abs(response(0.0)["work"] - case.compliance) < response.errors["work"] < tol
        assert response.size == sizes[-1]
    assert sizes[0] < sizes[1]


def test_a_gradient_at_many_points_stays_finite_at_a_singular_one():
    case = hf.gallery.get("L")
    s, x = (
        fem.Constant(case.problem.space.mesh, 0.0),
        ufl.SpatialCoordinate(case.problem.space.mesh),
    )
    points = [[-0.5, 0.5], [-1, 1], [0, 0]]
    goals = {"slopes": hf.PointValue(points, grad)}
    found = hf.Response(case.problem, [s], goals, tol=0.5, motion=s * x)(0.0)["slopes"]
    np.testing.assert_allclose(
        found[0], hf.solve(case.problem, tol=1e-4).gradient(points)[0], atol=0.02
    )
    assert found.abs().max() < 100


def test_other_data_may_change_between_calls_and_before_backward():
    u, v, _ = arguments(mesh := dmesh.create_unit_interval(WORLD, 2))
    k, f, level = (fem.Constant(mesh, value) for value in (1.0, 12.0, 10.0))
    problem = hf.Problem(k * laplace(u, v) * dx, f * v * dx, [hf.Dirichlet(level)])
    response = hf.Response(problem, [k], {"mean": hf.Integral()}).freeze()
    value = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    first = response(value)["mean"]
    f.value, level.value = 24, 20
    second = response(value)["mean"]
    (first + second).backward()
    assert [first.item(), second.item(), value.grad.item()] == pytest.approx([11, 22, -3])
    with pytest.raises(hf.InputError, match="no second derivatives"):
        torch.autograd.functional.hessian(lambda own: response(own)["mean"], value)


def test_the_error_of_a_gradient_counts_the_quadrature_of_a_narrow_source():
    u, v, x = arguments(mesh := square(3))
    q = fem.Constant(mesh, 0.0)
    spot = exp(-((x[0] - 0.43) ** 2 + (x[1] - 0.52) ** 2) / 0.008**2) / (np.pi * 0.008**2)
    problem = hf.Problem(laplace(u, v) * dx, (1 + q * spot) * v * dx, [hf.Dirichlet(0)])
    ((value, error),) = hf.Response(problem, [q], {"mean": hf.Integral()}).gradients(0.0)["mean"]
    exact = hf.solve(problem, tol=1e-6)([[0.43, 0.52]])[0] - 0.008**2 / 4
    assert 1e-5 < abs(value - exact) < 3 * error


@pytest.mark.ranks
def test_no_entry_of_a_gradient_has_too_low_an_error_by_chance():
    """By the load of each cell, a point's value has the integral of Green's function there."""
    u, v, _ = arguments(mesh := hf.gallery.l_shape().mesh)
    f = function_of(mesh, ("DG", 0), lambda x: 1 + 0 * x[0])
    problem = hf.Problem(laplace(u, v) * dx, f * v * dx, [hf.Dirichlet(0)])
    goals = {n: hf.PointValue(x) for n, x in [("a", (-0.37, 0.29)), ("b", (0.6, 0.55))]}
    right = hf.Response(problem, [f], goals, tol=1e-9).gradients(f.x.array)
    for tol in 1e-1, 1e-2, 1e-4:
        found = hf.Response(problem, [f], goals, tol=tol).gradients(f.x.array)
        for name, ((value, error),) in found.items():
            assert ((value - right[name][0].value).abs() <= 3 * error).all()


def test_the_error_of_a_gradient_counts_the_step_in_a_dirichlet_value():
    u, v, _ = arguments(mesh := dmesh.create_unit_interval(WORLD, 2))
    metres = fem.Constant(mesh, 0.0)
    problem = hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(exp(metres / 1e-3))])
    ((value, error),) = hf.Response(problem, [metres], {"u": hf.Integral()}).gradients(0.0)["u"]
    assert abs(value - 1e3) < error < 1


@pytest.mark.ranks
def test_the_errors_of_gradients_take_a_smaller_space_if_memory_is_short(monkeypatch):
    case = hf.gallery.get("L")
    s = fem.Constant(case.problem.space.mesh, 0.0)
    motion = s * ufl.SpatialCoordinate(case.problem.space.mesh)
    response = hf.Response(case.problem, [s], {"work": hf.Integral()}, motion=motion).freeze()
    ((_, usual),) = response.gradients(0.0)["work"]
    monkeypatch.setattr(Budget, "allows", lambda *_: False)
    ((value, error),) = response.gradients(0.0)["work"]
    assert abs(value - 4 * case.compliance) < usual < error


def test_the_space_grows_only_when_the_inputs_need_it():
    u, v, _ = arguments(mesh := square(2))
    k = fem.Constant(mesh, 1.0)
    problem = hf.Problem((k * laplace(u, v) + u * v) * dx, v * dx, [hf.Dirichlet(0)])
    response = hf.Response(problem, [k], {"mean": hf.Integral()}, tol=1e-5)
    sizes = [(response(value), response.size)[1] for value in (1.0, 1.1, 1e-3, 1.0)]
    assert sizes[0] == sizes[1] < sizes[2] == sizes[3]


def steel(u):
    return 1.6e11 * ufl.sym(grad(u)) + 1.2e11 * ufl.div(u) * ufl.Identity(2)


def test_a_hoop_stress_follows_a_pressed_bore():
    """A quarter of a thick tube has the hoop stress p (b² + a²) / (b² − a²) at its bore."""
    tube = hf.read_mesh(ROOT / "tests/studies/tube.geo", exact=True)
    u, v, x = arguments(tube.mesh, shape=(2,))
    a, p = fem.Constant(tube.mesh, 0.1), fem.Constant(tube.mesh, 1e7)
    r = ufl.sqrt(ufl.dot(x, x))
    n = ufl.FacetNormal(tube.mesh)
    bcs = [
        hf.Dirichlet(0.0, tube.facets(name), axis) for axis, name in enumerate(("left", "bottom"))
    ]
    forms = (
        ufl.inner(steel(u), grad(v)) * dx,
        -p * ufl.dot(n, v) * tube.ds("bore"),
    )
    goals = {"hoop": hf.PointValue((0.1, 0), lambda u: steel(u)[1, 1])}
    motion = (a - 0.1) * (0.2 - r) / 0.1 * x / r
    response = hf.Response(hf.Problem(*forms, bcs), [a, p], goals, tol=1e-7, motion=motion)
    by_bore, by_pressure = response.gradients(0.12, 1e7)["hoop"]
    assert by_pressure.value == pytest.approx((0.04 + 0.0144) / (0.04 - 0.0144), rel=1e-6)
    exact = 1e7 * 4 * 0.12 * 0.04 / (0.04 - 0.0144) ** 2
    assert abs(by_bore.value - exact) < min(by_bore.error, 1e-6 * exact)


@pytest.mark.ranks
def test_eigenvalues_follow_a_rectangles_side_and_its_density():
    u, v, x = arguments(mesh := square(2))
    rho, s = fem.Constant(mesh, 2.0), fem.Constant(mesh, 0.0)
    problem = hf.EigenProblem(laplace(u, v) * dx, rho * u * v * dx, [hf.Dirichlet(0)], count=3)
    response = hf.Response(problem, [rho, s], tol=1e-8, motion=ufl.as_vector([s * x[0], 0]))
    by_rho, by_side = response.gradients(2.0, 0.25)["values"]
    along, across = np.pi**2 * np.array([[1, 4, 1], [1, 1, 4]])
    np.testing.assert_allclose(by_rho.value, -(along / 1.25**2 + across) / 4, rtol=1e-6)
    errors = np.abs(by_side.value.numpy() + along / 1.25**3)
    assert (errors < by_side.error.numpy()).all() and errors.max() < 1e-5
    side_of_square = torch.zeros((), dtype=torch.float64, requires_grad=True)
    values = response(2.0, side_of_square)["values"]
    values[1:].sum().backward(retain_graph=True)
    assert side_of_square.grad == pytest.approx(-5 * np.pi**2, rel=1e-6)
    with pytest.raises(hf.InputError, match="only their sum"):
        values[1].backward()
    problem.count = 2
    with pytest.raises(hf.InputError, match="only their sum"):
        hf.Response(problem, [rho], tol=1e-3).gradients(2.0)


@pytest.mark.ranks
def test_a_periodic_cell_has_the_mean_zero():
    u, v, x = arguments(mesh := square(2))
    contrast = fem.Constant(mesh, 3.0)
    k = ufl.conditional(x[0] < 0.5, contrast, 1)
    problem = hf.Problem(k * laplace(u, v) * dx, -k * v.dx(0) * dx, periodic(mesh, (0, 1)))
    response = hf.Response(problem, [contrast], {"k": hf.Integral(lambda u: k * (1 + u.dx(0)))})
    assert response.gradients(3.0)["k"][0].value == pytest.approx(2 / (1 + 3) ** 2)
    # The solution is a triangle wave of the slope (k − 1) / (k + 1), with the mean zero.
    goals = {"u": hf.PointValue([(0.5, 0.3), (0.25, 0.1)]), "top": hf.Peak()}
    response = hf.Response(problem, [contrast], goals)
    assert response(3.0)["u"].tolist() == pytest.approx([-1 / 8, 0], abs=1e-12)
    assert response.gradients(3.0)["u"][0].value.tolist() == pytest.approx([-1 / 32, 0], abs=1e-12)
    assert response.gradients(3.0)["top"][0].value == pytest.approx(1 / 32)
    model = hf.fit_surrogate(response, [(2, 4)], tol=1e-4)
    assert model([3.0])["top"].item() == pytest.approx(1 / 8, rel=1e-3)
    assert model.solution([3.0])([[0.5, 0.3]]) == pytest.approx([-1 / 8], rel=1e-2)


@pytest.mark.ranks
def test_the_gradient_of_a_solution_that_keeps_the_mean_of_its_guess():
    _, v, x = arguments(mesh := meshes.interval(4).mesh)
    u, q = fem.Function(v.ufl_function_space()), fem.Constant(mesh, 1.0)
    u.x.array[:] = 1
    problem = hf.NonlinearProblem(u * laplace(u, v) * dx - q * (2 * x[0] - 1) * v * ufl.ds, u)
    goals = {"end": hf.PointValue(0.0), "slope": hf.Integral(lambda u: u.dx(0))}
    response = hf.Response(problem, [q], goals, tol=1e-9)
    found = response.gradients(0.5)
    ahead, behind = response(0.5 + 1e-5), response(0.5 - 1e-5)
    for name in goals:
        slope = (ahead[name] - behind[name]).item() / 2e-5
        assert found[name][0].value.item() == pytest.approx(slope, rel=1e-7)


def test_bad_arguments_are_explained():
    u, v, x = arguments(mesh := square(1))
    k, unused = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)
    forms = k * laplace(u, v) * dx, v * dx
    space = u.ufl_function_space()
    copied = fem.dirichletbc(k, fem.locate_dofs_topological(space, 1, side(mesh, 0, 0)), space)
    usual = {"inputs": [k], "goals": {"mean": hf.Integral()}}
    for message, bc, options in [
        ("not among the data", hf.Dirichlet(0), {"inputs": [k, unused]}),
        ("listed twice", hf.Dirichlet(0), {"inputs": [k, k]}),
        ("must be a list of", hf.Dirichlet(0), {"inputs": [2 * k]}),
        ("needs goals", hf.Dirichlet(0), {"goals": None}),
        ("must be a UFL vector", hf.Dirichlet(0), {"motion": k}),
        ("number or in UFL", hf.Dirichlet(lambda x: x[0]), {"motion": k * x}),
        ("use hf.Dirichlet", copied, {}),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.Response(hf.Problem(*forms, [bc]), **usual | options)
