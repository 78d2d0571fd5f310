"""Gradients of flows, of waves, and of problems with weak conditions."""

import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from helpers import side, square, stokes, taylor_hood
from ufl import dot, ds, dx, grad, inner

import hybridfe as hf
from hybridfe.gallery import meshes
from hybridfe.gallery.case import arguments, laplace


@pytest.mark.ranks
def test_the_pressure_drop_of_a_channel_by_its_viscosity_inflow_and_height():
    w = fem.Function(taylor_hood(mesh := square(2)))
    nu, flow, height = inputs = [fem.Constant(mesh, 1.0) for _ in range(3)]
    x = ufl.SpatialCoordinate(mesh)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = stokes((u, p), (v, q), nu) + dot(grad(u) * u, v) * dx
    bcs = [
        hf.Dirichlet(0, np.append(side(mesh, 1, 0), side(mesh, 1, 1)), field=0),
        hf.Dirichlet(6 * flow * x[1] * (height - x[1]) / height**3, side(mesh, 0, 0), 0),
        hf.Dirichlet(0, component=1),
    ]
    goals = {"drop": hf.PointValue((0, 0.5), lambda w: w[2])}
    motion = ufl.as_vector([0, (height - 1) * x[1]])
    response = hf.Response(hf.NonlinearProblem(F, w, bcs), inputs, goals, motion=motion)
    values = torch.tensor([0.1, 0.3, 0.8], dtype=torch.float64, requires_grad=True)
    found, exact = response(*values)["drop"], 12 * values[0] * values[1] / values[2] ** 3
    assert found.item() == pytest.approx(exact.item(), rel=1e-8)
    torch.testing.assert_close(*(torch.autograd.grad(each, values) for each in (found, exact)))


@pytest.mark.ranks
def test_a_complex_goal_is_a_complex_tensor():
    u, v, _ = arguments(mesh := meshes.interval(2).mesh)
    k, z = inputs = [fem.Constant(mesh, 1.0) for _ in range(2)]
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * z * inner(u, v) * ds
    problem = hf.Problem(a, None, [hf.Dirichlet(1, side(mesh, 0, 0))])
    response = hf.Response(problem, inputs, {"end": hf.PointValue(1.0)}, tol=1e-9)
    values = torch.tensor([6.0, 0.5], dtype=torch.float64, requires_grad=True)
    found, exact = (
        response(*values)["end"],
        1 / (values[0].cos() - 1j * values[1] * values[0].sin()),
    )
    torch.testing.assert_close(found, exact)
    assert response.errors["end"].dtype == torch.float64 and response.errors["end"] < 1e-8
    ours, theirs = (torch.autograd.grad(each.imag, values)[0] for each in (found, exact))
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(response.gradients(*values)["end"][1].value.imag, theirs[1])
    with pytest.raises(hf.InputError, match="real goals"):
        hf.fit_surrogate(response, [(5, 6), (0.5, 1)])
    with pytest.raises(hf.InputError, match="must be real"):
        hf.Response(problem, [fem.Constant(mesh, 1j)], {"end": hf.PointValue(1.0)})


def test_weak_conditions_pass_gradcheck_and_have_a_surrogate_of_their_goals():
    u, v, x = arguments(mesh := square(2))
    k, g = inputs = [fem.Constant(mesh, 1.0) for _ in range(2)]
    n = ufl.FacetNormal(mesh)
    test = k * (10 * v / ufl.CellDiameter(mesh) - dot(grad(v), n))
    a = k * laplace(u, v) * dx + (u * test - k * dot(grad(u), n) * v) * ds
    problem = hf.Problem(a, v * dx + g * x[0] * test * ds)
    response = hf.Response(problem, inputs, {"mean": hf.Integral()}, tol=1e-3).freeze()
    values = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in (2.0, 0.5)]
    assert torch.autograd.gradcheck(
        lambda *each: response(*each)["mean"], values, eps=1e-4, atol=1e-8, rtol=0
    )
    model = hf.fit_surrogate(response, [(1, 2), (0, 1)], tol=1e-2)
    assert model([1.5, 0.5])["mean"].item() == pytest.approx(0.0351443 / 1.5 + 0.25, rel=1e-2)


@pytest.mark.ranks
def test_the_pressure_in_a_closed_tank_has_the_mean_zero_on_the_moved_mesh():
    space = taylor_hood(mesh := square(2))
    height, x = fem.Constant(mesh, 1.0), ufl.SpatialCoordinate(mesh)
    tests = ufl.TestFunctions(space)
    a = stokes(ufl.TrialFunctions(space), tests)
    problem = hf.Problem(a, -tests[0][1] * dx, [hf.Dirichlet(0, field=0)])
    goals = {"floor": hf.PointValue((0.3, 0), lambda w: w[2]), "zero": hf.Reaction(None, 0)}
    motion = ufl.as_vector([0, (height - 1) * x[1] ** 2])  # uneven, so that the two means differ
    response = hf.Response(problem, [height], goals, motion=motion)
    value = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    floor = response(value)["floor"]
    floor.backward()
    assert (floor.item(), value.grad.item()) == pytest.approx((0.75, 0.5), rel=1e-8)
    assert response.errors["floor"] < 1e-6


def test_the_slope_of_a_modulus_on_a_moved_mesh():
    u, v, x = arguments(mesh := meshes.interval(2).mesh)
    length = fem.Constant(mesh, 1.0)
    problem = hf.Problem(laplace(u, v) * dx, None, [hf.Dirichlet(x[0] + 1j)])
    goals = {"slope": hf.PointValue(0.5, lambda u: abs(u).dx(0))}
    response = hf.Response(problem, [length], goals, motion=(length - 1) * x)
    assert response(1.5)["slope"].item() == pytest.approx(0.6)
