"""torch-fem's shape gradient of the L-shape's compliance, on meshes that are graded by hand.

It prints the runs as JSON. Each time is the median of three warm runs, without the meshing.
"""

import json
import time

import numpy as np
import torch
from torchfem import PlanarHeat
from torchfem.elements import linear_to_quadratic
from torchfem.materials import IsotropicConductivity2D

torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)


def l_shape(cells, grading):
    """Return quadratic quadrilaterals, with so many across each of the three squares."""
    half = np.linspace(0, 1, cells + 1) ** grading
    line = np.concatenate([-half[:0:-1], half])
    nodes = np.stack(np.meshgrid(line, line, indexing="ij"), axis=2).reshape(-1, 2)
    i, j = np.indices((2 * cells, 2 * cells)).reshape(2, -1)
    first = (i * len(line) + j)[(i < cells) | (j >= cells)]
    used, elements = np.unique(
        first[:, None] + [0, len(line), len(line) + 1, 1], return_inverse=True
    )
    return linear_to_quadratic(torch.tensor(nodes[used]), torch.tensor(elements.reshape(-1, 4)))


def gradient(nodes, elements):
    x, y = nodes.T
    s = torch.zeros((), requires_grad=True)
    model = PlanarHeat(
        nodes + s * torch.stack([x * (1 + y / 2), y], 1), elements, IsotropicConductivity2D(1.0)
    )
    is_held = (nodes.abs() > 1 - 1e-12).any(dim=1) | ((x > -1e-12) & (y < 1e-12))
    model.constraints[is_held] = True
    ones = torch.ones(len(nodes), requires_grad=True)
    (load,) = torch.autograd.grad(model.integrate_field(ones).sum(), ones, create_graph=True)
    model.heat_flux = load[:, None]
    u = model.solve(method="direct", differentiable_parameters=s)[0]
    (load @ u[:, 0]).backward()
    return float(s.grad)


runs = []
for grading in 1, 2, 3:
    for cells in (8, 16, 32, 64) if grading == 1 else (6, 8, 12, 16):
        mesh = l_shape(cells, grading)
        seconds = []
        for _ in range(4):
            started = time.perf_counter()
            found = gradient(*mesh)
            seconds.append(time.perf_counter() - started)
        setting = f"{cells} cells, grading {grading}"
        run = {"setting": setting, "unknowns": len(mesh[0]), "gradient": found}
        runs.append(run | {"seconds": np.median(seconds[1:])})
print(json.dumps(runs))
