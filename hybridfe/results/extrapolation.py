"""The warnings that a solution uses a fitted law where no data have determined it."""

from functools import partial

import numpy as np
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms import coefficients as co
from hybridfe.forms.evaluate import Reader
from hybridfe.forms.integrals import laws_in
from hybridfe.forms.laws import LawFunction
from hybridfe.mesh.rules import cell_rule, facet_rule
from hybridfe.results.reactions import fitted_values
from hybridfe.results.report import Result
from hybridfe.runtime.errors import warn
from hybridfe.runtime.parallel import bounds, to_numpy

# The inputs are sampled at so many points across each cell and facet.
SAMPLE_ORDER = 2
# A smooth law holds for this share of the determined range beyond its ends.
MARGIN = 0.1


def warn_of_extrapolation(compiled: CompiledProblem, result: Result) -> None:
    """Warn of each law whose inputs leave the range that its fit determined. Collective."""
    if any(law.evidence and not len(law.evidence.states) for law in result.laws):
        warn(
            "the observations determine the fitted law nowhere: see its standard_error. Does it "
            "share a factor with another unknown, or does it need a measured force or flow?"
        )
    fitted = fitted_values(compiled, result)
    for law in laws_in(compiled.residual):
        if law in fitted or law.evidence is None or not len(law.evidence.states):
            continue
        low, high = law.evidence.determined.T
        least, most = _reach(compiled, result, law)
        margin = MARGIN * (high - low)
        for n in np.flatnonzero((least < low - margin) | (most > high + margin))[:1]:
            warn(
                f"input {n} of a fitted law runs from {least[n]:.4g} to {most[n]:.4g} in this "
                f"solution, but its data determined it only from {low[n]:.4g} to {high[n]:.4g}. "
                "The estimate does not count the law's own error"
            )


def _reach(
    compiled: CompiledProblem, result: Result, law: LawFunction
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest value of each input of a law in a solution. Collective."""
    cells = result.function.space.cells
    seen = [np.zeros((0, law.inputs))]

    def noting(x: Tensor, order: int) -> Tensor:
        seen.append(to_numpy(x).reshape(-1, law.inputs))
        return law.jets(x, order)

    constants = {**fitted_values(compiled, result), law: noting}
    for integral in (each for each in compiled.residual if each.kernel.reads(law)):
        on_facets = partial(facet_rule, cells.type, order=SAMPLE_ORDER)
        inside = cell_rule(cells.type, SAMPLE_ORDER)
        rule = on_facets if integral.on_facets else lambda _, inside=inside: inside
        for batch in cells.batches_on(integral.where != 0, rule):
            co.tangent_of([integral], Reader(batch, result.function.jets(batch), constants))
    return bounds(cells.comm, np.vstack(seen))
