"""Training a model."""

import numpy as np
import pytest
import torch
from helpers import unfinished, unit_load

import hybridfe as hf
from hybridfe.gallery import reference
from hybridfe.gallery.errors import energy_error
from hybridfe.neural.training.resolution import Resolution


def test_a_torch_module_is_trained_and_left_untouched():
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(1, 10), torch.nn.Tanh(), torch.nn.Linear(10, 1))
    before, case = module[0].weight.clone(), hf.gallery.get("smooth-linear")
    solution = hf.solve(case.problem, model=module, tol=1e-4)
    assert solution.errors(case.exact).h1 < 2e-4 and solution.size == 9 + 31
    assert torch.equal(module[0].weight, before)


def test_pure_method_has_no_fe_part_and_meets_dirichlet_data():
    case, points = reference.corner(), np.array([[0.5, 0.5], [-0.2, 0.1]])
    solution = hf.solve(case.problem, hybrid=False, tol=1e-8)
    assert solution.fe_unknowns == 0 and not solution.fe_part(points).any()
    assert solution.errors(case.exact).h1 < 2e-8


@pytest.mark.parametrize("max_steps", [20, None])
def test_nan_keeps_the_best_solution(max_steps):
    class Poisoned(hf.LevenbergMarquardt):
        def step(self, objective, parameters, memory, random):
            count = memory.get("count", 0) + 1
            update = super().step(objective, parameters, memory, random)
            parameters = update.parameters * (np.nan if count > 7 else 1)
            return update._replace(parameters=parameters, memory={**update.memory, "count": count})

    case = hf.gallery.get("smooth-linear")
    method = {"model": hf.Network((8,)), "optimizer": Poisoned(), "max_time": None}
    solution = unfinished(case.problem, max_steps=max_steps, **method)
    # Without a limit on its steps the network widens, and goes on from its last finite weights.
    assert len(solution.history) == 9 if max_steps else solution.estimate < 1e-3
    assert solution.errors(case.exact).h1 < solution.history[0].estimate / 2


def test_the_estimate_of_the_galerkin_solution_is_its_error():
    case = hf.gallery.get("mixed")
    solution = unfinished(case.problem, max_steps=0)
    assert solution.estimate == pytest.approx(energy_error(case, solution), rel=0.01)


def test_the_best_iterate_is_kept_unless_the_last_is_wanted():
    uphill = hf.GaussNewton(steps=[-1.0], ridge=1e-3)
    options = {"model": hf.Network((4,)), "optimizer": uphill, "max_steps": 1}
    best, last = (unfinished(unit_load(), keep=keep, **options) for keep in ("best", "last"))
    assert best.estimate == best.history[0].estimate and not best.parameters
    assert last.estimate == last.history[1].estimate > best.estimate


def test_the_tests_get_richer_when_the_model_hides_from_them(monkeypatch):
    monkeypatch.setattr(Resolution, "degree_for", lambda *_: 2)
    case, model = hf.gallery.get("smooth-linear"), hf.Network((10,))
    free, fixed = (
        unfinished(case.problem, model=model, tests=hf.DualNorm(degree=degree), tol=1e-4).estimate
        for degree in (None, 2)
    )
    assert free < 1e-4 < fixed
