"""A network as the unknown conductivity k in −div(k ∇u) = 1, from 200 noisy values of u.

The data come from a solve with a hill of k from 1 to 5, and get 0.1% of noise. The network stands
for log k, so that k stays positive.
"""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(square)


def problem(k, **data):
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0.0)], **data)


true_k = 5 ** ufl.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.08)
random = np.random.default_rng(0)
points = random.random((200, 2))
values = hf.solve(problem(true_k), tol=1e-5)(points)
noise = 1e-3 * np.sqrt(np.mean(values**2))
data = hf.Observations(points, random.normal(values, noise), noise=noise)

log_k = hf.Field(square, hf.Network((16, 16)))
fit = hf.solve(problem(ufl.exp(log_k.expression), observations=data, unknowns=[log_k]), tol=1e-3)
k = ufl.exp(fit.fields[0].expression)
fit.plot("output/unknown_field.png", lambda _: k, title="The fitted conductivity")

squares = [fit.integrate(lambda _, f=f: f**2 * ufl.dx) for f in (k - true_k, true_k)]
if square.comm.rank == 0:
    print(fit)
    print(f"Relative L² error of k: {np.sqrt(squares[0] / squares[1]):.3f}")
