"""The transmission loss of a round muffler, by Helmholtz's equation for the complex sound pressure.

A plane wave of 1 Pa enters, and both pipes absorb what leaves. The walls are hard, so the reflected
and the transmitted power add up to that of the wave. Plane-wave theory gives 13.2 dB at its peaks.
"""

from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner

muffler = hf.read_mesh(Path(__file__).parent / "../meshes/muffler.geo")
V = fem.functionspace(muffler.mesh, ("Lagrange", 1))
p, v = ufl.TrialFunction(V), ufl.TestFunction(V)
r = ufl.SpatialCoordinate(muffler.mesh)[1]
k = 2 * np.pi * 1200 / 343  # 1.2 kHz in air
inlet, outlet = muffler.ds("inlet"), muffler.ds("outlet")

a = (inner(grad(p), grad(v)) - k**2 * inner(p, v)) * r * ufl.dx
a += 1j * k * inner(p, v) * r * (inlet + outlet)
L = inner(2j * k, v) * r * inlet
mean = 2 * r / 0.025**2
goals = {
    "reflected": hf.Integral(lambda p: (p - 1) * mean * inlet),
    "transmitted": hf.Integral(lambda p: p * mean * outlet),
}
solution = hf.solve(hf.Problem(a, L), goals=goals, tol=1e-6)

solution.plot("output/muffler.png", "modulus", label="amplitude in Pa")
solution.write("output/muffler.vtu")
if muffler.mesh.comm.rank == 0:
    reflected, transmitted = (abs(goal.value) ** 2 for goal in solution.goals.values())
    print(solution)
    loss = -10 * np.log10(transmitted)
    print(f"The loss in dB, and the sum of the powers: {loss:.5f} {reflected + transmitted:.7f}")
