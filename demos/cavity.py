"""Stokes flow in a square cavity under a moving lid, and its stream function ψ.

The velocity jumps at the lid's corners, where the pressure goes as 1 / r. The published value at
the centre is ψ = −0.058951155592215.
"""

import hybridfe as hf
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import div, dot, dx, grad, inner

square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
velocity, scalar = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
W = fem.functionspace(square, mixed_element([velocity, scalar, scalar]))
(u, p, psi), (v, q, phi) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
a += dot(grad(psi) - ufl.perp(u), grad(phi)) * dx  # ∇ψ is u, turned to the left

lid = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[1], 1))
bcs = [hf.Dirichlet(0, field=0), hf.Dirichlet((1, 0), lid, field=0), hf.Dirichlet(0, field=2)]
goals = {"centre": hf.PointValue((0.5, 0.5), lambda w: ufl.split(w)[2])}
solution = hf.solve(hf.Problem(a, None, bcs), goals=goals, tol=1e-6)

solution.plot("output/cavity.png", label="speed", range=(0, 1), streamlines=True)
solution.write("output/cavity.vtu")
if square.comm.rank == 0:
    print(solution)
    print(f"The stream function at the centre: {solution.goals['centre'].value:.9f}")
