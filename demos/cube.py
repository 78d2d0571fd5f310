"""The unit cube in hexahedra: −Δu = 3π² sin πx sin πy sin πz, with u = 0 on its faces.

The boundary condition is an ordinary DOLFINx one.
"""

import hybridfe as hf
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3, mesh.CellType.hexahedron)
V = fem.functionspace(cube, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y, z = ufl.pi * ufl.SpatialCoordinate(cube)
f = 3 * ufl.pi**2 * ufl.sin(x) * ufl.sin(y) * ufl.sin(z)

cube.topology.create_connectivity(2, 3)
fixed = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(cube.topology))
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, f * v * ufl.dx
solution = hf.solve(hf.Problem(a, L, bcs=[fem.dirichletbc(0.0, fixed, V)]), tol=1e-6)
solution.plot("output/cube.png")

mean = solution.integrate()
if cube.comm.rank == 0:
    print(f"The mean of u, which is 8/π³: {mean:.9f}")
