"""pyMOR's reduced bases for the thermal block, on uniform and graded meshes of linear triangles.

It reads the samples and their true values of ∫u as JSON, and prints its runs likewise. That goal is
the compliance, so the root of its relative error is the error in energy.
"""

import json
import sys
import time
from itertools import product

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.algorithms.pod import pod
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_stationary_cg
from pymor.discretizers.builtin.grids.boundaryinfos import AllDirichletBoundaryInfo
from pymor.discretizers.builtin.grids.unstructured import UnstructuredTriangleGrid
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.basic import StationaryRBReductor
from pymor.reductors.coercive import CoerciveRBReductor

PROBLEM = thermal_block_problem((3, 3), (0.1, 10))
# The radii of the rings are this power of evenly spaced numbers. It was the best from 2 to 8.
GRADING = 3
# The rings for each cell along half a block. At the same size, 3 was better than 2 and 5.
RINGS = 3
# POD gets about as many solves as hybridfe's surrogate takes.
SNAPSHOTS = 400


def graded_grid(cells: int) -> UnstructuredTriangleGrid:
    """Return a mesh with some `cells` along half a block, and square rings round the crossings."""
    side = 6 * cells
    points = [*product(range(side + 1), repeat=2)]
    lattice = np.arange(len(points)).reshape(side + 1, side + 1)
    quads = [
        lattice[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]]
        for i, j in product(range(side), repeat=2)
        if min(i, j) < cells or max(i, j) >= side - cells
    ]
    steps = np.arange(-cells, cells) * 1j + cells
    square = np.concatenate([steps * 1j**turn for turn in range(4)])
    offsets = np.column_stack([square.real, square.imag]).round().astype(int)
    fans = []
    for centre in product((2 * cells, 4 * cells), repeat=2):
        outer = lattice[tuple((centre + offsets).T)]
        for radius in np.linspace(1, 0, RINGS * cells, endpoint=False)[1:] ** GRADING:
            inner = len(points) + np.arange(len(offsets))
            points += [*(centre + radius * offsets)]
            quads += zip(outer, np.roll(outer, -1), np.roll(inner, -1), inner, strict=True)
            outer = inner
        fans += [(a, b, lattice[centre]) for a, b in zip(outer, np.roll(outer, -1), strict=True)]
    x = np.array(points) / side
    corners = np.array(quads)
    # The shorter diagonal avoids obtuse angles.
    diagonals = np.linalg.norm(x[corners[:, :2]] - x[corners[:, 2:]], axis=2)
    corners = np.where(diagonals[:, :1] <= diagonals[:, 1:], corners, np.roll(corners, 1, axis=1))
    faces = np.vstack([corners[:, :3], corners[:, [0, 2, 3]], fans])
    used, faces = np.unique(faces, return_inverse=True)
    return UnstructuredTriangleGrid.from_vertices(x[used], faces.reshape(-1, 3))


def model_on(mesh: str, cells: int):
    """Return the full model on a uniform or a graded mesh, with `cells` along half a block."""
    if mesh == "uniform":
        # pyMOR rounds the number of cells up. It must be a multiple of 3, to follow the blocks.
        return discretize_stationary_cg(PROBLEM, 1 / (6 * cells - 0.5))[0]
    grid = graded_grid(cells)
    walls = AllDirichletBoundaryInfo(grid)
    return discretize_stationary_cg(PROBLEM, grid=grid, boundary_info=walls)[0]


def training_set(model, count: int) -> list:
    return [*map(model.parameters.parse, 10 ** np.random.default_rng(0).uniform(-1, 1, (count, 9)))]


def by_greedy(model, modes: int) -> tuple:
    """Return a reductor and its model, by the greedy search with an error bound."""
    coercivity = ExpressionParameterFunctional("min(diffusion)", model.parameters)
    reductor = CoerciveRBReductor(
        model, product=model.h1_0_semi_product, coercivity_estimator=coercivity
    )
    greedy = rb_greedy(model, reductor, training_set(model, 200), max_extensions=modes)
    return reductor, greedy["rom"]


def by_pod(model, modes: int) -> tuple:
    """Return a reductor and its model, by the POD of snapshots of the same size in energy."""
    energy = model.h1_0_semi_product
    snapshots = model.solution_space.empty(reserve=SNAPSHOTS)
    for mu in training_set(model, SNAPSHOTS):
        snapshots.append(model.solve(mu))
    snapshots.scal(1 / snapshots.norm(energy))
    reductor = StationaryRBReductor(model, pod(snapshots, energy, modes)[0], energy)
    return reductor, reductor.reduce()


def run(given: dict, mesh: str, cells: int, reduce, modes: int) -> dict:
    """Return the figures of one reduced model."""
    started = time.process_time()
    model = model_on(mesh, cells)
    reductor, reduced = reduce(model, modes)
    seconds = time.process_time() - started
    load = model.rhs.as_vector()
    errors = []
    for sample, right in zip(given["samples"], given["means"], strict=True):
        mu = model.parameters.parse(sample)
        fields = reductor.reconstruct(reduced.solve(mu)), model.solve(mu)
        errors.append([abs(1 - load.inner(u).item() / right) ** 0.5 for u in fields])
    found = {"mesh": mesh, "unknowns": model.order, "basis": f"{reduce.__name__}, {reduced.order}"}
    worst = np.max(errors, axis=0)
    return found | {"seconds": seconds, "reduced": worst[0], "full": worst[1]}


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    given = json.load(sys.stdin)
    settings = [
        ("uniform", 11, by_pod, 180),
        ("graded", 9, by_greedy, 80),
        ("graded", 9, by_pod, 180),
        ("graded", 18, by_pod, 180),
    ]
    print(json.dumps([run(given, *each) for each in settings]))
