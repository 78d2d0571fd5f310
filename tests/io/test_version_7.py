"""The files of format 7 whose solves went otherwise when they were written."""

import shutil

import pytest
import ufl
from helpers import ROOT, box, side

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
