"""The warning of a solve that has not converged, with its likely causes and cures."""

import numpy as np
from dolfinx import fem

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.integrals import laws_in
from hybridfe.forms.problem import BaseProblem
from hybridfe.neural.projection.function import ModelFunction
from hybridfe.results.report import Result
from hybridfe.runtime.errors import place
from hybridfe.runtime.parallel import gathered


def complaint(compiled: CompiledProblem, result: Result, seconds: float) -> str:
    """Return the text of the warning for a result that has not converged. Collective."""
    text = result.report.complaint(seconds, _narrow_support(compiled))
    if isinstance(result.function, ModelFunction):
        text += _interpolation_advice(compiled.problem) + _observation_advice(compiled.problem)
    return text + _law_advice(compiled)


def _observation_advice(problem: BaseProblem) -> str:
    """Return advice for observations that the paper's hybrid weighs against the PDE, or ""."""
    if not problem.observations:
        return ""
    return (
        ". The observations pull the solution away from that of the PDE, by their noise or because "
        "the model is wrong: compare it with them, and lower their weight or raise tol"
    )


def _narrow_support(compiled: CompiledProblem) -> str:
    """Return words for a support on single vertices or edges, if there is one. Collective."""
    cells = compiled.cells
    pinned = np.zeros(cells.vertices.shape, dtype=bool)
    for condition in compiled.boundary.conditions:
        pinned |= condition.pins is not None and condition.pins
    found = gathered(cells.comm, cells.vertex_x[pinned][:1])
    if cells.dim == 1 or compiled.floating or not len(found):
        return ""
    return (
        f"The support at {place(found[0])} is only a point or a line. If it carries a load, the "
        "solution has infinite energy, and no time helps: hold a patch of facets instead"
    )


def _interpolation_advice(problem: BaseProblem) -> str:
    """Return advice against interpolated data, whose kinks a global model cannot follow, or ""."""
    data = [c for _, form in problem.forms for c in form.coefficients() if c is not problem.unknown]
    functions = [c for c in data if isinstance(c, fem.Function)]
    interpolated = any(not c.ufl_element().discontinuous for c in functions)
    interpolated |= any(hasattr(getattr(bc, "g", None), "function_space") for bc in problem.bcs)
    if not interpolated:
        return ""
    return (
        ". Data given as a fem.Function have a kink at every facet, which limits the digits: "
        "pass a UFL expression instead, or hf.Dirichlet(callable, facets)"
    )


def _law_advice(compiled: CompiledProblem) -> str:
    """Return advice for a problem with observations and a law that has not converged, or ""."""
    if not (compiled.problem.observations and laws_in(compiled.residual)):
        return ""
    if not compiled.unknowns.has_laws:
        return ". The Law in the form is fixed: to fit it, list it in unknowns="
    return (
        ". A Law turns rough if it fits noise, and stays stiff if its inputs fill little of its "
        "ranges: check noise= and ranges="
    )
