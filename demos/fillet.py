"""The shape of a fillet that lowers the peak stress of a stepped bar, by gradients and SciPy.

The bar is pulled with 100 MPa, in plane stress, and half of it is modelled. Three numbers move the
fillet: they stretch it along the bar, and make it fuller near either of its ends. Its height stays.
"""

from pathlib import Path

import hybridfe as hf
import numpy as np
import torch
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.optimize import minimize

bar = hf.read_mesh(Path(__file__).parent / "../meshes/shoulder.geo", exact=True)
V = fem.functionspace(bar.mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(bar.mesh)


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return 210e9 / 0.91 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))


def surface_stress(u):
    """Return the stress along a free surface in MPa, which is the trace there."""
    return ufl.tr(stress(u)) / 1e6


bcs = [hf.Dirichlet(0.0, bar.facets("held"), 0), hf.Dirichlet(0.0, bar.facets("middle"), 1)]
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
problem = hf.Problem(a, 100e6 * v[0] * bar.ds("pulled"), bcs)

# The mesh moves along x alone, so the straight edges stay where they are. It rests at both ends.
shape = fem.Constant(bar.mesh, np.zeros(3))
height = (y - 0.015) / 0.008
along = x * ufl.exp(-((x / 0.03) ** 2)) * (1 - (x / 0.06) ** 2) * (1 + x / 0.05)
motion = ufl.as_vector(
    [along * (shape[0] + shape[1] * ufl.tanh(height) + shape[2] * ufl.tanh(4 * height)), 0]
)

# The peak has a kink where two places are equally loaded, so a high norm of the stress stands in.
goals = {
    "peak": hf.Peak(surface_stress, bar.facets("fillet")),
    "norm": hf.Integral(lambda u: (surface_stress(u) / 100) ** 24 * bar.ds("fillet")),
}
response = hf.Response(problem, [shape], goals, tol=1e-2, motion=motion)
before = response(np.zeros(3))["peak"].item()
response.freeze()


def objective(numbers):
    numbers = torch.tensor(numbers, requires_grad=True)
    value = response(numbers)["norm"].log() / 24
    value.backward()
    return value.item(), numbers.grad.numpy()


bounds = (0, 1), (-0.3, 0.3), (-0.3, 0.3)
best = minimize(objective, np.zeros(3), jac=True, bounds=bounds, options={"ftol": 1e-3})
after = response.freeze(False)(best.x)["peak"].item()

# A second response reads where the points of the outline go, and the stress there.
angles = np.linspace(0, np.pi / 2, 60)
outline = [0.008, 0.023] - 0.008 * np.column_stack([np.cos(angles), np.sin(angles)])
outline = np.vstack([outline, np.linspace([0.008, 0.015], [0.024, 0.015], 40)])
curve = hf.PointValue(outline, lambda u: ufl.as_vector([1e3 * x, 1e3 * y, surface_stress(u)]))
curves = hf.Response(problem, [shape], {"curve": curve}, tol=5e-2, motion=motion)
figure = Figure(figsize=(6, 5), layout="constrained")
upper, lower = figure.subplots(2, sharex=True)
for name, numbers in ("circle", np.zeros(3)), ("optimized", best.x):
    along_bar, across, stresses = curves(numbers)["curve"].T
    upper.plot(along_bar, across, label=name)
    lower.plot(along_bar, stresses)
upper.set(ylabel="y in mm", aspect="equal")
upper.legend()
lower.set(xlabel="x in mm", ylabel="stress along the surface in MPa")
if bar.mesh.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/fillet.png", dpi=130)
    print(f"The shape {best.x.round(2)} took {best.nfev} solves.")
    print(f"Peak stress in MPa, before and after: {before:.1f} {after:.1f}")
