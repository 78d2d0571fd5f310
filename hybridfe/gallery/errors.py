"""The true error of a solution to a reference problem."""

import torch
import ufl
from torch import Tensor

from hybridfe.fe.compiler import compile_problem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader, compile_with_gradient, jets_of
from hybridfe.gallery.case import Case
from hybridfe.hp.spaces.solution import HpSolution
from hybridfe.mesh.cells import CellBatch
from hybridfe.results.function import error_bounds, mean_value
from hybridfe.solution import Solution


def energy_error(case: Case, solution: Solution) -> float:
    """Return the relative error in the norm that `solution.estimate` is for. Collective.

    The hp solver measures against the solution less its mean. A compliance tells the error
    against the solution itself, and only down to the root of the compliance's own error.
    """
    if case.exact is None:
        assert case.compliance is not None
        load = case.problem.forms[1][1]
        work = solution.integrate(lambda u: ufl.replace(load, {load.arguments()[0]: u}))
        return float(abs(1 - work / case.compliance) ** 0.5)
    function = solution._function
    compiled = compile_problem(case.problem, function.space.cells.device)
    exact = compile_with_gradient(case.exact, compiled.cells)
    mean = mean_value(function) * isinstance(function, HpSolution)

    def energies(batch: CellBatch, jets: Tensor) -> Tensor:
        truth = jets_of(exact, batch)
        tangent = co.tangent_of(compiled.jacobian, Reader(batch, truth))
        norm = co.energy_part(tangent, compiled.sign)
        error = jets - truth
        truth[:, 0] -= mean
        return torch.stack([(co.apply(norm, u) * u).sum(dim=(1, 3)) for u in (error, truth)], 2)

    allowed = error_bounds(compiled.cells, norms=[1, 1])
    inside, on_facets = (
        function.integrals(energies, 2, allowed, where, pointwise=True)
        for where in (None, compiled.facets_with_terms())
    )
    error, size = inside + on_facets
    return float((error / size) ** 0.5)
