"""A network as the unknown conductivity k(T) of a steel, from thermocouples in three experiments.

A block of 100 mm by 50 mm is held at 300 K on its left, loses heat at its top, and is heated from
its right or from within. The readings come from solves with a k(T) that has a bump, and get 0.1% of
noise. The network stands for log(k / 20), so that k stays positive and the first guess is 20.
"""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

SIZE = np.array([0.1, 0.05])
HEATINGS = (6e4, 0), (1.3e5, 0), (4e4, 2e6)  # in W/m² at the right, and in W/m³ within

block = mesh.create_rectangle(MPI.COMM_WORLD, [0 * SIZE, SIZE], (4, 2))
V = fem.functionspace(block, ("Lagrange", 1))
T, v = fem.Function(V), ufl.TestFunction(V)
T.x.array[:] = 500


def side(axis, at):
    return mesh.locate_entities_boundary(block, 1, lambda x: np.isclose(x[axis], at))


def on(facets):
    return ufl.Measure("ds", block, subdomain_data=mesh.meshtags(block, 1, facets, 1))(1)


def experiment(k, heating, **data):
    flux, source = (fem.Constant(block, float(each)) for each in heating)
    F = (k * ufl.inner(ufl.grad(T), ufl.grad(v)) - source * v) * ufl.dx
    F += 20 * (T - 300) * v * on(side(1, SIZE[1])) - flux * v * on(side(0, SIZE[0]))
    return hf.NonlinearProblem(F, T, [hf.Dirichlet(300.0, side(0, 0))], **data)


def true_k(T, exp=np.exp):
    return 15 + 0.012 * (T - 300) + 12 * exp(-(((T - 620) / 60) ** 2))


law = hf.Law(hf.Network((8, 8)), ranges=[(300, 1000)])
random = np.random.default_rng(0)
experiments = []
for heating in HEATINGS:
    points = SIZE * random.random((50, 2))
    exact = hf.solve(experiment(true_k(T, ufl.exp), heating), tol=1e-4)(points)
    data = hf.Observations(points, random.normal(exact, 1e-3 * exact), noise=1e-3 * exact)
    experiments.append(experiment(20 * ufl.exp(law(T)), heating, observations=data, unknowns=[law]))

fits = hf.solve(experiments, tol=1e-3)
fitted = fits[0].laws[0]
fitted.plot("output/conductivity_law.png", inputs=["T in K"], label="log(k / 20)")
fitted.save("output/conductivity_law.hfe")

temperatures = np.linspace(*fitted.determined[0], 100)
errors = 20 * np.exp(fitted(temperatures)) / true_k(temperatures) - 1
if block.comm.rank == 0:
    print(fits[1])
    print(f"Median standard error of k: {np.median(fitted.standard_error(temperatures)):.4f}")
    print(f"Root mean square of its true relative error: {np.sqrt(np.mean(errors**2)):.4f}")
