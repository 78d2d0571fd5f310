"""Advection and diffusion on quadrilaterals: −0.05 Δu + u_x = 0, with u = x at x = 0 and 1.

The cell Péclet number is 2.5, so Galerkin's u_n oscillates. The hybrid solution needs no
stabilization: it is (e^(20x) − 1) / (e^20 − 1).
"""

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
diffusion = fem.Constant(square, 0.05)

a = (diffusion * ufl.inner(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
ends = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
solution = hf.solve(hf.Problem(a, None, bcs=[hf.Dirichlet(lambda x: x[0], ends)]), tol=1e-8)

value = solution([0.95, 0.5])[0]
if square.comm.rank == 0:
    print(f"u(0.95, 0.5), which is about 1/e: {value:.9f}")
