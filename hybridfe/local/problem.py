"""All that the local hybrid knows of a problem before it chooses a space."""

from dataclasses import dataclass

from torch import Tensor

from hybridfe.fe.setting import Setting
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.mesh.geometry import Sample
from hybridfe.singular.vertices import Vertices


@dataclass(frozen=True)
class LocalProblem:
    setting: Setting
    form: PointwiseForm
    vertices: Vertices

    def guess(self, sample: Sample) -> Tensor | None:
        """The jets of the user's first guess, shaped like a flux; None for a linear problem."""
        setting = self.setting
        if setting.problem.linear:
            return None
        return setting.space.jets(setting.guess, sample.patch).mT
