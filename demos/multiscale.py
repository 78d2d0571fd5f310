"""Multiscale diffusion (MS): −(A u')' = 1, u(0) = u(1) = 0, with A = 1 / (2 + cos 32πx).

Each of the 16 cells holds a whole period of A. Higher degrees supply the oscillation.
"""

import hybridfe as hf
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

interval = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
V = fem.functionspace(interval, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
(x,) = ufl.SpatialCoordinate(interval)
A = 1 / (2 + ufl.cos(32 * ufl.pi * x))

problem = hf.Problem(A * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, bcs=[hf.Dirichlet(0.0)])
solution = hf.solve(problem, tol=1e-12)
solution.plot("output/multiscale.png", "gradient")

slope = solution.gradient([0.25])[0, 0]
if interval.comm.rank == 0:
    print(f"u'(1/4), which is 3/4: {slope:.12f}")
