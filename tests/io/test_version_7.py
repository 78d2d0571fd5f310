"""The files of format 7 whose solves went otherwise when they were written."""

import shutil

import pytest
import ufl
from helpers import ROOT, box, side, unfinished

import hybridfe as hf
from hybridfe.gallery.case import arguments
from hybridfe.gallery.everyday import isotropic_stress


def bent_block(load=1.0):
    mesh = box(2, 1, 1)
    u, v, _ = arguments(mesh, shape=(3,))
    a = ufl.inner(isotropic_stress(u, 1.0, 0.3), ufl.grad(v)) * ufl.dx
    return hf.Problem(a, load * v[2] * ufl.dx, [hf.Dirichlet(0.0, side(mesh, 0, 0))])


def test_a_checkpoint_of_a_solid_that_began_on_linear_cells_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_7_elastic_solid.ckpt", tmp_path)
    with pytest.raises(hf.InputError, match="another problem"):
        hf.solve(bent_block(1.01), tol=5e-2, checkpoint=path)
    resumed = hf.solve(bent_block(), tol=5e-2, checkpoint=path)
    whole = hf.solve(bent_block(), tol=5e-2)
    assert resumed.history[0].parameters == 0 < whole.history[0].parameters
    assert resumed([[1, 0.5, 0.5]]) == pytest.approx(whole([[1, 0.5, 0.5]]), abs=0.02)


def test_a_network_without_singular_inputs_opens_and_goes_on_as_it_was(tmp_path):
    problem = hf.gallery.get("RC").problem
    path = shutil.copy(ROOT / "tests/data/version_7_network.ckpt", tmp_path)
    for steps in 6, 8:  # the second time, the file has the present format
        options = {"model": hf.Network((6, 6)), "tol": 1e-2, "max_steps": steps}
        resumed = unfinished(problem, checkpoint=path, **options)
    assert resumed.history[-1].loss == pytest.approx(0.1678669816978588, rel=1e-6)
    saved = hf.load(ROOT / "tests/data/version_7_network.hfe")
    assert saved([[-0.5, 0.4]]) == pytest.approx(0.4607387201125017, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("grown", {"tests": hf.DualNorm()}),
        ("optimizer", {"optimizer": hf.DSGNAR()}),
        ("pure", {"hybrid": False}),
    ],
)
def test_a_checkpoint_of_grown_features_keeps_its_solution(name, options, tmp_path):
    case = hf.gallery.get("RC")
    path = shutil.copy(ROOT / f"tests/data/version_7_{name}.ckpt", tmp_path)
    resumed = hf.solve(case.problem, tol=1e-11, checkpoint=path, **options)
    assert resumed.parameters == 278 and resumed.errors(case.exact).h1 < 1e-11
