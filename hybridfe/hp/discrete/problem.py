"""All that the hp solver knows of a problem before it chooses a space."""

from dataclasses import dataclass

from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.mesh.geometry import Sample
from hybridfe.singular.survey import Survey


@dataclass(frozen=True)
class HpProblem:
    """A compiled problem with its pointwise form and its survey of singular places."""

    compiled: CompiledProblem
    form: PointwiseForm
    survey: Survey

    def guess(self, sample: Sample) -> Tensor | None:
        """Return the jets of the user's guess, shaped like a flux; None for a linear problem."""
        compiled = self.compiled
        if compiled.linear:
            return None
        return compiled.space.jets(compiled.guess, sample.batch).mT


def hp_problem(compiled: CompiledProblem, survey: Survey) -> HpProblem:
    """Return a compiled problem as the hp solver needs it. Collective."""
    integrals = compiled.residual, compiled.jacobian
    form = PointwiseForm(compiled.problem, compiled.cells, *integrals, compiled.sign)
    return HpProblem(compiled, form, survey)
