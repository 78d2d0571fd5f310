"""A network as the unknown strain energy of a rubber, from a sheet with a hole that is pulled.

At two travels of the grip, a camera gives the displacements of 50 dots to 0.01 mm, and a load cell
the force to 0.2%. The data come from a Gent solid. The fitted energy then predicts the force on a
strip with a waist. Both sheets are 2 mm thick, incompressible and in plane stress, and are modelled
by a quarter.
"""

from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem

MESHES = Path(__file__).parent / "../meshes"
plate, strip = (hf.read_mesh(MESHES / f"rubber_{n}.geo", exact=True) for n in ("plate", "strip"))


def pulled(sheet, energy, travel, **data):
    V = fem.functionspace(sheet.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(2) + ufl.grad(u)
    # The volume is kept, so the squared stretch through the thickness is 1 / det C.
    trace, determinant = ufl.tr(F.T * F), ufl.det(F) ** 2
    W = energy(trace + 1 / determinant, determinant + trace / determinant)
    bcs = [
        hf.Dirichlet(0.0, sheet.facets("left"), component=0),
        hf.Dirichlet(0.0, sheet.facets("bottom"), component=1),
        hf.Dirichlet(travel, sheet.facets("grip"), component=0),
    ]
    return hf.NonlinearProblem(ufl.derivative(2e-3 * W * ufl.dx, u, v), u, bcs, **data)


def force(sheet):
    return hf.Reaction(sheet.facets("grip"), component=0)


def measured(sheet, energy, travel):
    solution = hf.solve(pulled(sheet, energy, travel), goals={"force": force(sheet)}, tol=1e-4)
    return solution, solution.goals["force"].value


def gent(I1, I2):
    return -6e6 * ufl.ln(1 - (I1 - 3) / 20)


def in_pascals(law):
    return lambda I1, I2: 2e6 * law(I1, I2)


# An energy that is convex and increasing in both invariants is stable in tension.
law = hf.Law(hf.Network((8, 8)), ranges=[(3, 8), (3, 6)], constraints=("convex", "increasing"))
random = np.random.default_rng(0)
dots = random.random((100, 2)) * [0.04, 0.03]
dots = dots[np.hypot(*dots.T) > 0.0101][:50]
experiments = []
for travel in 0.008, 0.02:
    test, load = measured(plate, gent, travel)
    data = [
        hf.Observations(dots, random.normal(test(dots), 1e-5), noise=1e-5),
        hf.Observations(force(plate), random.normal(load, 2e-3 * load), noise=2e-3 * load),
    ]
    experiments.append(pulled(plate, in_pascals(law), travel, observations=data, unknowns=[law]))

fits = hf.solve(experiments, tol=2e-2)
fitted = fits[0].laws[0]
fitted.plot("output/rubber_law.png", inputs=["I₁", "I₂"], label="W", title="The energy W in 2 MPa")
fits[1].plot("output/rubber_plate.png", deform=1, title="The sheet with the fitted energy")

predicted, true = (measured(strip, energy, 0.02)[1] for energy in (in_pascals(fitted), gent))
if plate.mesh.comm.rank == 0:
    print(fits[1])
    print(f"Force on half of the strip: predicted {predicted:.3f} N, true {true:.3f} N")
    print(f"Relative error: {abs(predicted / true - 1):.4f}")
