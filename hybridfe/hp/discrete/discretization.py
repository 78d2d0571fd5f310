"""A problem on one hp space: all that stays the same for its operators and its loads."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI

from hybridfe.forms.pointwise import PointwiseForm
from hybridfe.hp.discrete.blocks import BlockEquations, blocks_of
from hybridfe.hp.discrete.dirichlet import DirichletData, dirichlet_data
from hybridfe.hp.discrete.distribution import Distribution
from hybridfe.hp.discrete.operator import Operator, SolverSettings
from hybridfe.hp.discrete.problem import HpProblem
from hybridfe.hp.linalg.system import Functions, members
from hybridfe.hp.spaces.basis import ENRICHMENT, PROBE
from hybridfe.hp.spaces.function import HpFunction
from hybridfe.hp.spaces.space import HpSpace, padded
from hybridfe.runtime.parallel import together


class Discretization:
    """A discretization holds the quadrature and the data of a problem on one space.

    It knows nothing of costs, clocks or earlier solves. Its constructor and methods are collective.

    Attributes:
        blocks: This rank's leaves, and its facets with terms, in groups that share an element.
        data: The Dirichlet values.
        forces: The point loads on the numbered functions, (functions, components).
        offset: A constant for each component, which the equations take off the solution.
    """

    def __init__(
        self, problem: HpProblem, space: HpSpace, offset: np.ndarray | None = None
    ) -> None:
        self.problem = problem
        self.space = space
        self.offset = np.zeros(problem.compiled.components) if offset is None else offset
        self.data = dirichlet_data(problem.compiled, problem.survey, space)
        self.forces = padded(problem.survey.data.loads, len(space.is_coarse))
        self.blocks = blocks_of(problem, space)
        self._distributions: dict[bool, Distribution] = {}

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.compiled.comm

    @property
    def free(self) -> np.ndarray:
        """The mask of the numbered functions' coefficients that are coarse unknowns."""
        return ~self.data.fixed & members(
            self.space.spare, self.problem.compiled.pressures, is_rich=False
        )

    @property
    def unknowns(self) -> int:
        """The number of unknowns of the coarse space on all ranks."""
        inside = sum(
            self.space.interior_size(-int(each)) for each in self.problem.compiled.pressures
        )
        return self._count(self.free, inside)

    @property
    def rich_unknowns(self) -> int:
        """The number of unknowns of the rich space on all ranks."""
        extras = np.where(self.problem.compiled.pressures, ENRICHMENT - 1, PROBE)
        free = ~self.data.fixed & members(
            self.space.spare, self.problem.compiled.pressures, is_rich=True
        )
        return self._count(free, sum(map(self.space.interior_size, extras)))

    def _count(self, free: np.ndarray, inside: int) -> int:
        copies = np.where(self.problem.compiled.pressures, self._touches.sum(axis=1)[:, None], 1)
        outer = int((free * copies)[self.space.shared.owned].sum())
        return int(self.comm.allreduce(outer + inside))

    @cached_property
    def _touches(self) -> np.ndarray:
        """Whether leaves of each colour have each numbered function, (functions, colours)."""
        survey = self.problem.survey
        space = self.space
        if not survey.colours.any():
            return np.ones((len(space.spare), 1), dtype=bool)
        touches = np.zeros((len(space.spare) + 1, survey.colours.max() + 1), dtype=bool)
        for block in self.blocks:
            touches[block.numbers, survey.colours_in(space.mesh)[block.leaves, None]] = True
        return space.shared.combine(touches[:-1], np.maximum)

    def with_data(self, data: DirichletData, forces: np.ndarray | None = None) -> Self:
        """Return the same discretization with other Dirichlet values, and maybe point loads."""
        other = copy.copy(self)
        other.data = data
        other.forces = self.forces if forces is None else forces
        other._distributions = {}
        return other

    def of(self, problem: HpProblem) -> Self:
        """Return the same discretization for a problem that lacks some terms of the form."""
        other = copy.copy(self)
        other.problem = problem
        return other

    def equations(self, form: PointwiseForm) -> list[BlockEquations]:
        """Return the equations of a bilinear form on each block, without a load."""
        equations = []
        with together(self.comm):
            for block in self.blocks:
                tangent = form.tangent(block.sample.batch, None, {})
                shape = len(tangent), block.streams, self.problem.compiled.components, 1
                zero = tangent.new_zeros(shape)
                equations.append(BlockEquations(tangent, zero, block.tested(zero)))
        return equations

    def operator(
        self,
        equations: list[BlockEquations],
        settings: SolverSettings,
        start: Operator | None = None,
        is_alike: bool = False,
    ) -> Operator:
        """Return the operator of some equations. `Operator` explains `start` and `is_alike`."""
        distribution = self.distribution(settings.is_matrix_free)
        return Operator(distribution, equations, settings, start, is_alike)

    def distribution(self, matrix_free: bool) -> Distribution:
        """Return the distribution of the leaves among the ranks that suits a kind of solver."""
        if matrix_free not in self._distributions:
            space = self.space
            data = self.data
            offsets = data.fixed * self.offset * (space.levels == 1)[:, None]
            functions = Functions(
                names=space.names,
                levels=space.levels,
                is_coarse=space.is_coarse,
                fixed=data.fixed,
                coarse=data.coarse - offsets,
                rich=data.rich - offsets,
                forces=self.forces,
                spare=space.spare,
                touches=self._touches,
                x=padded(space.mesh.x, len(self.forces), np.nan),
            )
            self._distributions[matrix_free] = Distribution(
                self.problem, space, self.blocks, functions, self.offset, matrix_free
            )
        return self._distributions[matrix_free]


def offset_of(function: HpFunction) -> np.ndarray:
    """Return each component's midrange if that exceeds its range, as in kelvin, and else zero.

    The next solve takes this offset off its unknown. Otherwise a Robin or reaction term would bring
    the offset's rounding into the loads of all functions.
    """
    low, high = function.bounds()
    middle = (low + high) / 2
    return np.where(np.abs(middle) > high - low, middle, 0)
