"""All that the hp solver knows of a problem before it chooses a space."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.mesh.geometry import Sample
from hybridfe.runtime.parallel import anywhere, largest, to_numpy, to_tensor
from hybridfe.singular.coefficients import wave_numbers
from hybridfe.singular.first import centres_of
from hybridfe.singular.survey import Survey

# Coefficients that differ from their transposes by less than this share are symmetric.
ASYMMETRY = 1e-14


class Material(NamedTuple):
    """What the coefficients at the cells' centres say of the cost of a solid's equations.

    Attributes:
        stiffness_ratio: The largest ratio of the stiffnesses against compression and shear along
            an axis, (λ + 2 μ) / μ. It is 1 unless the unknown is a displacement in space.
    """

    is_symmetric: bool
    stiffness_ratio: float


@dataclass(frozen=True)
class HpProblem:
    """A compiled problem with its pointwise form and its survey of singular places."""

    compiled: CompiledProblem
    form: PointwiseForm
    survey: Survey

    @cached_property
    def material(self) -> Material:
        """The material at the user's guess. Collective."""
        compiled = self.compiled
        symmetric = True
        ratios = np.ones(1)
        for batch in centres_of(compiled) if compiled.cells.dim == 3 else ():
            state = None if compiled.linear else compiled.space.jets(compiled.guess, batch).mT
            tangent = self.form.tangent(batch, state, {}).nan_to_num_()
            symmetric = is_symmetric(tangent)
            if compiled.components == 3:
                along = np.einsum("ckkii->cki", to_numpy(tangent)[:, 1:, 1:, :, :, 0])
                normal = np.einsum("ckk->c", along)
                shear = (along.sum(axis=(1, 2)) - normal) / 2
                ratios = np.append(ratios, normal[shear > 0] / shear[shear > 0])
        comm = compiled.comm
        return Material(not anywhere(comm, not symmetric), float(largest(comm, ratios)))

    @cached_property
    def has_waves(self) -> bool:
        """Whether a mixed or complex problem spans more than a radian of a wave. Collective."""
        compiled = self.compiled
        if compiled.roles is None:
            return False
        return largest(compiled.comm, wave_numbers(compiled)) * compiled.cells.diameter > 1

    def guess(self, sample: Sample) -> Tensor | None:
        """Return the jets of the user's guess, shaped like a flux; None for a linear problem."""
        compiled = self.compiled
        if compiled.linear:
            return None
        return compiled.space.jets(compiled.guess, sample.batch).mT


def is_symmetric(tangent: Tensor) -> bool:
    """Tell whether a dense tangent equals its transpose, but for rounding."""
    if tangent.shape[-1] > 1:
        # One sum over the points stands for all of them. Its weights follow no pattern of a rule.
        weights = 2 + to_tensor(np.cos(np.arange(tangent.shape[-1])), tangent.device)
        tangent = (tangent.transpose(2, 3) @ weights).transpose(2, 3)[..., None]
    transposed = tangent.permute(0, 2, 1, 4, 3, 5)
    if torch.equal(tangent, transposed):
        return True
    sizes = tangent.abs().amax(dim=(3, 4), keepdim=True)
    sizes[:, 1:, 1:] = sizes[:, 1:, 1:].sum(dim=(1, 2), keepdim=True)
    return bool(((tangent - transposed).abs() <= ASYMMETRY * sizes).all())


def hp_problem(compiled: CompiledProblem, survey: Survey) -> HpProblem:
    """Return a compiled problem as the hp solver needs it. Collective."""
    integrals = compiled.residual, compiled.jacobian
    form = PointwiseForm(compiled.problem, compiled.cells, *integrals, compiled.sign)
    return HpProblem(compiled, form, survey)
