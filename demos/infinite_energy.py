"""Data of infinite energy: a square with its sides at 70, 100, 60 and 10, and a point source.

The jumps bring angles, and the source a logarithm. Away from those points the values are right.
At the centre the sides give their mean, 60, and the source 50 times Green's function, 6.0819904.
"""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)


def held(value, axis, position):
    facets = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[axis], position))
    return hf.Dirichlet(value, facets)


problem = hf.Problem(
    ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
    None,
    bcs=[held(70, 0, 0), held(100, 1, 1), held(60, 0, 1), held(10, 1, 0)],
    point_loads=[hf.PointLoad((0.25, 0.5), 50.0)],
)
solution = hf.solve(problem, tol=1e-7)
solution.plot("output/infinite_energy.png")

centre = solution([0.5, 0.5])[0]
if square.comm.rank == 0:
    print(f"u at the centre: {centre:.7f}")
