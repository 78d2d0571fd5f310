"""The files of format 8, which knew no laws, standard errors or inputs for edges."""

import shutil

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import ROOT, WORLD, unfinished

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace


def string(with_field=False):
    """Return −(k u')' = 1 with three values of the solution for k = 2."""
    mesh = dmesh.create_unit_interval(WORLD, 4)
    u, v, _ = arguments(mesh)
    unknown = hf.Field(mesh, hf.Network((3,))) if with_field else fem.Constant(mesh, 1.0)
    k = ufl.exp(unknown.expression) if with_field else unknown
    x = np.array([0.2, 0.5, 0.9])
    data = hf.Observations(x[:, None], x * (1 - x) / 4, noise=1e-3)
    a = k * laplace(u, v) * ufl.dx
    return hf.Problem(a, v * ufl.dx, [hf.Dirichlet(0)], observations=data, unknowns=[unknown])


def test_a_field_without_standard_errors_opens():
    (field,) = hf.load(ROOT / "tests/data/version_8_field.hfe").fields
    assert field([[0.3]]) == pytest.approx(0.6983991194084758, rel=1e-12)
    with pytest.raises(hf.InputError, match="no standard errors"):
        field.standard_error([[0.3]])


def test_a_finished_fit_resumes_with_its_constant_but_no_standard_error(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_8_constant.ckpt", tmp_path)
    resumed = hf.solve(string(), tol=1e-4, checkpoint=path)
    assert resumed.constants == pytest.approx([1.9999998369582268], rel=1e-12)
    assert np.isnan(resumed.standard_errors).all()
    for _ in range(2):  # a file of today keeps what the errors need
        fit = hf.solve(string(), tol=1e-4, checkpoint=tmp_path / "new.ckpt")
        assert fit.standard_errors == pytest.approx(
            [8e-3 / np.linalg.norm([0.16, 0.25, 0.09])], rel=1e-3
        )


def test_grown_features_are_kept(tmp_path):
    path = shutil.copy(ROOT / "tests/data/version_8_grown.ckpt", tmp_path)
    resumed = hf.solve(hf.gallery.get("corner").problem, hybrid=False, tol=1e-8, checkpoint=path)
    assert resumed.converged and resumed.parameters == 148


def test_a_network_without_inputs_for_edges_goes_on_as_it_was(tmp_path):
    # Fichera's corner comes from a file, since each build of gmsh meshes it in its own way.
    u, v, _ = arguments(hf.read_mesh(ROOT / "tests/data/version_8_solid.msh").mesh)
    problem = hf.Problem(laplace(u, v) * ufl.dx, v * ufl.dx, [hf.Dirichlet(0)])
    path = shutil.copy(ROOT / "tests/data/version_8_solid_network.ckpt", tmp_path)
    for _ in range(2):  # the second time, the file has the present format
        options = {"model": hf.Network((4, 4)), "tol": 1e-2, "max_steps": 3}
        resumed = unfinished(problem, checkpoint=path, **options)
    assert resumed.history[-1].loss == pytest.approx(0.6255455131768687, rel=1e-6)
