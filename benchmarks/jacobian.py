"""The weak residual and Jacobian of the paper's 1605-parameter network on 50,000 points.

The peer is the same computation with torch.func's vmap of jacrev for the tangents, at its best
chunk size. The rate counts only the matrix products that a Gauss–Newton step cannot avoid.
"""

import resource
import time

import hybridfe as hf
import numpy as np
import torch
from common import store
from dolfinx import mesh as dmesh
from hybridfe.neural.projection.quadrature import Quadrature
from hybridfe.gallery.case import poisson
from hybridfe.runtime.hardware import choose_device
from hybridfe.runtime.hardware import shared_cores
from hybridfe.models.base import Scales
from hybridfe.models.base import Model
from mpi4py import MPI
from torch.func import grad_and_value, jacrev, vmap
from hybridfe.fe.compiler import compile_problem
from hybridfe.neural.projection.testspace import build_test_space


class Autograd(Model):
    def __init__(self, network, chunk):
        self.network, self.size, self.chunk = network, network.size, chunk
        self.jets, self.describe = network.jets, network.describe

    jets = describe = None

    def at_point(self, parameters, x):
        first, *hidden, last = self.network._layers(parameters)

        def value(x):
            a = torch.cat([x, torch.sin(first[:, :-1] @ x + first[:, -1])])
            for layer in hidden:
                a = torch.tanh(layer[:, :-1] @ a + layer[:, -1])
            return last[0, :-1] @ a + last[0, -1]

        slope, height = grad_and_value(value)(x)
        return torch.cat([height[None], slope])

    def contract(self, parameters, points, functionals, out):
        for run, part, tile in points.tiles(self.chunk):
            tangents = vmap(jacrev(self.at_point), (None, 0))(parameters, tile.x.flatten(0, 1))
            for stream, weights in functionals.items():
                out[run] += weights[run, part, 0].mT @ tangents[:, stream].unflatten(
                    0, tile.x.shape[:2]
                )


def timed(work, repeats=3):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return min(times)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


imports, device = peak_memory(), choose_device("auto", MPI.COMM_WORLD)
with shared_cores(MPI.COMM_WORLD):
    problem = poisson(dmesh.create_unit_square(MPI.COMM_WORLD, 23, 23), lambda x: x[0] ** 5).problem
    compiled = compile_problem(problem, device)
    rule = Quadrature.graded(compiled.cells, 8, np.zeros((0, 2)))
    space = build_test_space(compiled, compiled.space.of_degree(4), rule)
    scales = Scales(compiled.cells.low, compiled.cells.high, 1, 1, 1.0, device)
    network, parameters = hf.Network((32, 32), fourier=12, normalize=False).build(scales, 0)
    points, rows = sum(batch.weights.numel() for batch in space.form.batches), space.space.dofs.size

    def moments(model):
        trial = hf.DualNorm().objective(space, model, False).trial
        return trial.derivatives(trial.state(parameters))[0]

    results = {
        "points": points,
        "parameters": network.size,
        "rows": rows,
        "ours": timed(lambda: moments(network), 5),
    }
    results["GB in all"], results["GB beyond imports"] = peak_memory(), peak_memory() - imports
    objective = hf.DualNorm().objective(space, network, True)
    results["step"] = timed(
        lambda: hf.LevenbergMarquardt().step(objective, parameters, {"damping": 1e3}, None), 2
    )
    torch.testing.assert_close(moments(Autograd(network, 500)), moments(network))
    results["vmap of jacrev"] = min(
        timed(lambda c=c: moments(Autograd(network, c)), 2) for c in (250, 500, 2000)
    )
    matrix = torch.randn(2500, 2500, dtype=torch.float64, device=device)
    rate = 2 * 2500**3 / timed(lambda: matrix @ matrix)

needed = (
    2 * points * 2 * space.space.width * network.size + rows * network.size**2 + network.size**3 / 3
)
results |= {
    "speed-up": results["vmap of jacrev"] / results["ours"],
    "GFLOP/s of matmul": rate / 1e9,
    "share of that in a step": needed / results["step"] / rate,
}
store("jacobian", results)
print(*(f"{name}: {value:.5g}" for name, value in results.items()), sep="\n")
