"""pyMOR's greedy reduced basis for the thermal block, on uniform meshes of linear triangles.

It reads the samples and their true values of ∫u as JSON, and prints its runs likewise. That goal is
the compliance, so the root of its relative error is the error in energy.
"""

import json
import sys
import time

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_stationary_cg
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor

set_log_levels({"pymor": "ERROR"})
given = json.load(sys.stdin)
runs = []
for cells in 48, 96:
    started = time.perf_counter()
    model, _ = discretize_stationary_cg(thermal_block_problem((3, 3), (0.1, 10)), 2**0.5 / cells)
    coercivity = ExpressionParameterFunctional("min(diffusion)", model.parameters)
    reductor = CoerciveRBReductor(
        model, product=model.h1_0_semi_product, coercivity_estimator=coercivity
    )
    training = 10 ** np.random.default_rng(0).uniform(-1, 1, (200, 9))
    greedy = rb_greedy(model, reductor, [*map(model.parameters.parse, training)], max_extensions=80)
    seconds = time.perf_counter() - started
    load = model.rhs.as_vector()
    errors = []
    for sample, right in zip(given["samples"], given["means"], strict=True):
        mu = model.parameters.parse(sample)
        fields = reductor.reconstruct(greedy["rom"].solve(mu)), model.solve(mu)
        errors.append([abs(1 - load.inner(u).item() / right) ** 0.5 for u in fields])
    reduced, full = np.max(errors, axis=0)
    runs.append({"unknowns": model.order, "seconds": seconds, "reduced": reduced, "full": full})
print(json.dumps(runs))
