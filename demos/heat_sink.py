"""The spread of a heat sink's temperature over a million samples, from a surrogate.

The alloy's conductivity, the chip's heat flux and the cooling between and outside the fins are
uncertain. T is the temperature above the air's, and half of the section is modelled.
"""

from pathlib import Path

import hybridfe as hf
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

sink = hf.read_mesh(Path(__file__).parent / "../meshes/heat_sink.geo")
V = fem.functionspace(sink.mesh, ("Lagrange", 1))
T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k, flux, inner, outer = inputs = [fem.Constant(sink.mesh, 1.0) for _ in range(4)]
a = k * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx
a += inner * T * v * sink.ds("inner") + outer * T * v * sink.ds("outer")
problem = hf.Problem(a, flux * v * sink.ds("chip"))

response = hf.Response(problem, inputs, {"chip": hf.PointValue((0, 0))})
ranges = np.array([(120, 220), (2e4, 4e4), (15, 60), (30, 100)])  # in SI units
model = hf.fit_surrogate(response, ranges, tol=1e-3)

low, high = ranges.T
samples = low + (high - low) * np.random.default_rng(0).beta(4, 4, (1_000_000, 4))
chip = model(samples)["chip"].numpy()
model.solution(samples[chip.argmax()]).plot("output/heat_sink.png", title="The hottest sample")

if sink.mesh.comm.rank == 0:
    axes = Figure(figsize=(6, 3.5), layout="constrained").subplots()
    axes.hist(chip, 200, density=True)
    axes.set(xlabel="the chip's temperature above the air in K", ylabel="density in 1/K")
    Path("output").mkdir(exist_ok=True)
    axes.figure.savefig("output/heat_sink_spread.png", dpi=130)
    print(model)
    print(
        "Median and 99.9th percentile in K: {:.2f} {:.2f}".format(*np.percentile(chip, [50, 99.9]))
    )
