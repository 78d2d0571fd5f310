"""Two unknown conductivities from 20 temperatures: −div(k ∇T) = 0 in two layers.

The top takes the flux 200 (1 + cos πx). The observations come from the closed-form solution for
k = 1.38 below y = 0.4 and k = 12 above. Both guesses start at 5.
"""

from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem


def temperature(x, y, lower=1.38, upper=12.0):
    below, above = np.minimum(y, 0.4), np.maximum(y - 0.4, 0)
    value, slope = np.sinh(0.4 * np.pi), lower / upper * np.cosh(0.4 * np.pi)
    wave = np.sinh(np.pi * below) * np.cosh(np.pi * above) + slope * np.sinh(np.pi * above)
    flux = upper * np.pi * (value * np.sinh(0.6 * np.pi) + slope * np.cosh(0.6 * np.pi))
    return 200 * (below / lower + above / upper + np.cos(np.pi * x) * wave / flux)


domain = hf.read_mesh(Path(__file__).parent / "../meshes/layers.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, _ = ufl.SpatialCoordinate(domain.mesh)
lower, upper = fem.Constant(domain.mesh, 5.0), fem.Constant(domain.mesh, 5.0)

flux = ufl.inner(ufl.grad(u), ufl.grad(v))
points = np.random.default_rng(0).random((20, 2))
problem = hf.Problem(
    lower * flux * domain.dx("glass") + upper * flux * domain.dx("copper"),
    200 * (1 + ufl.cos(ufl.pi * x)) * v * domain.ds("top"),
    bcs=[hf.Dirichlet(0.0, domain.facets("bottom"))],
    observations=hf.Observations(points, temperature(*points.T)),
    unknowns=[lower, upper],
)
solution = hf.solve(problem)

if domain.mesh.comm.rank == 0:
    print("Conductivities: {:.9f} {:.9f}".format(*solution.constants))
