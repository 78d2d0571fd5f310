"""What DOLFINx can assemble, we either agree with or refuse."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import torch
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, side, space_of, square, unfinished, written
from ufl import dS, ds, dx

import hybridfe as hf
from hybridfe.gallery.case import arguments, laplace, poisson
from hybridfe.neural.projection.assembly import JIT_OPTIONS

element = basix.ufl.element
pytestmark = pytest.mark.ranks


def assembled(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form, jit_options=JIT_OPTIONS)))


def total_load(mesh, load):
    """The integral of the solution of −Δu + u = load, which is that of the load."""
    u, v, _ = arguments(mesh)
    return unfinished(hf.Problem((laplace(u, v) + u * v) * dx, load(v)), tol=1).integrate()


def data_spaces(cell):
    lagrange = element("P", cell, 1)
    spaces = [
        element("P", cell, 3),
        element("DG", cell, 2, basix.LagrangeVariant.legendre),
        element("RT", cell, 2),
        element("N1curl", cell, 2),
        element("P", cell, 1, shape=(2, 2), symmetry=True),
        basix.ufl.mixed_element([element("P", cell, 2, shape=(2,)), element("BDM", cell, 1)]),
        basix.ufl.mixed_element([lagrange, basix.ufl.mixed_element([lagrange] * 2)]),
    ]
    if cell == "triangle":
        mini = basix.ufl.enriched_element([lagrange, element("Bubble", cell, 3)])
        return [*spaces, mini, element("CR", cell, 1), element("Regge", cell, 1)]
    tensor_order = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType[cell], 3, basix.LagrangeVariant.gll_warped
    )
    variants = basix.DPCVariant.simplex_equispaced, basix.DPCVariant.diagonal_gll
    others = [element("DPC", cell, 2, dpc_variant=variant) for variant in variants]
    return [*spaces, *others, element("S", cell, 2), basix.ufl.wrap_element(tensor_order)]


@pytest.mark.parametrize(("seed", "cell"), [(0, "triangle"), (1, "quadrilateral")])
def test_drawn_forms_agree_with_dolfinx(seed, cell):
    """Each term has a constant of its own, so that one compiled form serves all."""
    random = np.random.default_rng(seed)
    mesh = square(2, cell)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[1, 0.2], [0.3, 0.8]]
    terms = []
    for space in data_spaces(cell):
        f = fem.Function(fem.functionspace(mesh, space))
        f.x.array[:] = np.cos(np.arange(len(f.x.array)) + WORLD.rank)
        f.x.scatter_forward()
        if space.is_mixed:
            terms.append((f.sub(1)[1] ** 2, dx))
        for measure in dx, [ds, dS][random.integers(2)]:
            part = f[tuple(map(int, random.integers(f.ufl_shape)))] if f.ufl_shape else f
            slope = random.random() < 0.5 and measure is not dS
            part = part.dx(int(random.integers(2))) if slope else part
            terms.append((part("+") * part("-") if measure is dS else part**2, measure))
    switches = fem.Constant(mesh, np.zeros(len(terms)))
    form = sum(switches[n] * term * measure for n, (term, measure) in enumerate(terms))
    form = fem.form(form, jit_options=JIT_OPTIONS)
    solution = hf.solve(poisson(mesh, lambda x: x[0]).problem, tol=1)
    agreed = 0
    for unit, (term, measure) in zip(np.eye(len(terms)), terms, strict=True):
        switches.value = unit
        right = WORLD.allreduce(fem.assemble_scalar(form))
        try:
            found = solution.integrate(term * measure)
        except hf.InputError as error:
            assert measure is dS, error
            continue
        assert found == pytest.approx(right, rel=1e-8), repr(term)
        agreed += 1
    assert agreed > 0.7 * len(terms)


def test_subdomain_data_as_dolfinx_takes_it():
    mesh = square(4)
    owned = mesh.topology.index_map(2).size_local
    left = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.3)
    tags = dmesh.meshtags(mesh, 2, left, 1)
    left = left[left < owned]
    top = side(mesh, 1, 1)
    mesh.topology.create_connectivity(1, 2)
    middle = dmesh.locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    middle = middle[middle < mesh.topology.index_map(1).size_local]
    kinds = fem.IntegralType
    dim = [1] * dolfinx.__version__.startswith("0.9")
    outer = fem.compute_integration_domains(kinds.exterior_facet, mesh.topology, top, *dim)
    inner = fem.compute_integration_domains(kinds.interior_facet, mesh.topology, middle, *dim)
    for load, right in (
        (lambda v: v * dx((1, 2), subdomain_data=[(1, left), (2, left)]), 0.5),
        (lambda v: 2 * v * ds(4, subdomain_data=[(4, outer)]), 2),
        (lambda v: 3 * v("+") * dS(4, subdomain_data=[(4, inner)]), 3),
        (lambda v: v * dx(1, subdomain_data=tags) + 3 * v * dx(1) + v * dx, 2),
    ):
        assert total_load(mesh, load) == pytest.approx(right, rel=1e-9)
    for data, cause in ([(1, [10**6])], "pairs of a tag"), (tags, "another mesh"):
        with pytest.raises(hf.InputError, match=cause):
            total_load(square(4), lambda v, data=data: v * dx(1, subdomain_data=data))


def test_overlapping_groups_by_name_and_by_tag(folder):
    text = """*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT,TYPE=CPS3,ELSET=all\n1,1,2,3\n2,1,3,4
        *ELSET,ELSET=half\n1\n*NSET,NSET=outer\n1,2,3,4\n*SURFACE,NAME=rim\n1,S1\n1,S3"""
    domain = hf.read_mesh(written(folder / "square.inp", text))
    everything, outer = domain.cell_names["all"], domain.facet_names["outer"]
    for measure, right in (
        (domain.dx()(everything), 1),
        (domain.ds()(degree=2)(outer), 4),
        (domain.ds("rim"), 1),
        (domain.ds(["rim", "outer"]), 4),
    ):
        assert total_load(domain.mesh, lambda v, own=measure: v * own) == pytest.approx(right)
    assert assembled(1 * domain.ds()(outer)) == pytest.approx(4)
    with pytest.warns(UserWarning, match="overlaps"):
        total_load(domain.mesh, lambda v: v * dx(everything, subdomain_data=domain.cell_tags))


def test_a_submesh_solves_saves_and_refuses_its_parents_data(folder):
    parent = square(4)
    half = dmesh.create_submesh(parent, 2, dmesh.locate_entities(parent, 2, lambda x: x[0] > 0.4))[
        0
    ]
    case = poisson(half, lambda x: ufl.exp(x[0] * x[1]))
    solution = hf.solve(case.problem, tol=1e-6)
    assert solution.errors(case.exact).h1 < 1e-6
    solution.save(folder / "half.hfe")
    assert hf.load(folder / "half.hfe")([0.6, 0.3]) == pytest.approx(np.exp(0.18), abs=1e-6)
    assert unfinished(case.problem, model=hf.Features(30)).errors(case.exact).h1 < 1e-3
    with pytest.raises(hf.InputError, match="another mesh: interpolate"):
        solution.integrate(fem.Function(fem.functionspace(parent, ("P", 1))) * dx(domain=half))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_dirichletbc_that_is_empty_or_spans_a_gap():
    strip = dmesh.create_unit_square(WORLD, 3, 1)
    u, v, _ = arguments(strip)
    space = u.ufl_function_space()
    walls = np.concatenate([side(strip, 1, 0), side(strip, 1, 1)])
    ends = ds(1, subdomain_data=dmesh.meshtags(strip, 1, side(strip, 0, 0), 1))

    def solve(facets, load):
        bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
        return hf.solve(hf.Problem((laplace(u, v) + u * v) * dx, load, [bc]), tol=1)

    with pytest.warns(UserWarning, match="Dirichlet condition .* fixes no dof"):
        solve(walls[:0], v * dx)
    with pytest.warns(UserWarning, match="gap.*hf.Dirichlet"):
        solve(walls, v * ends)
    solve(side(strip, 1, 0), v * ends + v * ds)


def test_petsc_options_of_dolfinxs_demos():
    mesh = square(2)
    _, v, _ = arguments(mesh)
    u = fem.Function(v.ufl_function_space())
    strict = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
    problem = hf.NonlinearProblem((laplace(u, v) + (u**3 - 8) * v) * dx, u, petsc_options=strict)
    assert hf.solve(problem, tol=1e-6).integrate() == pytest.approx(2)


def test_petsc_options_reach_the_test_families(monkeypatch):
    problem = poisson(square(2), lambda x: x[0] ** 3).problem
    problem.petsc_options = {"ksp_type": "cg", "pc_type": "jacobi"}
    monkeypatch.setattr("hybridfe.fe.factorization.DIRECT", {"pc_type": "none of PETSc's"})
    assert hf.RandomHats(4).rows(space_of(problem), 0)


def test_unknown_constants_beside_data_that_numpy_evaluates():
    mesh = square(2)
    u, v, x = arguments(mesh)
    k = fem.Constant(mesh, 1.5)
    a = (1 + ufl.bessel_J(0, k * x[0]) + ufl.bessel_I(1, x[1])) * laplace(u, v) * dx
    seen = hf.Observations([[0.5, 0.5]], [0.03])
    space = space_of(hf.Problem(a, v * dx, [hf.Dirichlet(0)], observations=seen, unknowns=[k]))
    form, unknowns = space.form, space.compiled.unknowns
    states = space.compensator.states(None, space.galerkin)
    (slopes,) = form.slopes(states, torch.zeros(1, dtype=torch.float64))
    above, below = (
        form.fluxes(states, unknowns.values(torch.tensor([step], dtype=torch.float64)))
        for step in (1e-5, -1e-5)
    )
    for slope, high, low in zip(slopes, above, below, strict=True):
        torch.testing.assert_close(slope, (high - low) / 2e-5, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", ["tensor order", "part of a mixed space"])
def test_unusual_lagrange_spaces_for_the_unknown(kind):
    mesh = square(2, "quadrilateral")
    plain = element("P", "quadrilateral", 2, basix.LagrangeVariant.gll_warped)
    if kind == "tensor order":
        space = fem.functionspace(mesh, data_spaces("quadrilateral")[-1])
    else:
        space = fem.functionspace(mesh, basix.ufl.mixed_element([plain, plain])).sub(1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    with pytest.raises(hf.InputError, match="fem.functionspace"):
        hf.Problem(laplace(u, v) * dx, v * dx, [hf.Dirichlet(0)])
