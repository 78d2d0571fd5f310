"""Test families computed on the mesh: Green functions, eigenfunctions, and the user's own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
import ufl
from torch import Tensor

from hybridfe.errors import InputError
from hybridfe.fe.cells import Patch
from hybridfe.fe.evaluate import compile_with_gradient, jets_of
from hybridfe.fe.locate import locate
from hybridfe.fe.space import Subset
from hybridfe.fe.testspace import TestSpace
from hybridfe.measurements.family import Family, laplace_and_mass, project, uniform_points
from hybridfe.parallel import gathered, on_root, summed, to_numpy, to_tensor


def _random_evaluations(
    space: TestSpace, count: int, random: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """For the uniform points that this rank holds: their numbers, cells, and basis values."""
    cells = space.setting.cells
    held = locate(cells, uniform_points(cells, count, random))
    patch = cells.scattered(held.cells, held.reference)
    return to_tensor(held.rows, cells.device), patch.index, space.space.table(patch.rule)[:, 0, 0]


@dataclass(frozen=True)
class GreenSections(Family):
    """The Green functions of the problem's own operator (the paper's A-Green), at uniform points.

    For a symmetric form, the residual of such a test is the error at its point.
    """

    count: int = 1000

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        self._require(space, self.count, (1, 2, 3))
        numbers, owners, basis = _random_evaluations(space, self.count, random)
        loads = basis.new_zeros((space.setting.cells.count, space.space.width, self.count))
        loads[owners, :, numbers] = basis
        return space.system.solve(loads), None


def _lowest_modes(
    stiffness: Any, mass: Any, count: int, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    size = stiffness.shape[0]
    if count > size / 10:
        values, vectors = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
        return values[:count], vectors[:, :count]
    return scipy.sparse.linalg.eigsh(
        stiffness, count, mass, sigma=-shift, v0=np.cos(np.arange(size))
    )


@dataclass(frozen=True)
class EigenGreen(Family):
    """Σ φ_k(z) φ_k / (λ_k + shift) over the Laplacian's lowest eigenpairs, for uniform z.

    SciPy finds the pairs in W, on rank 0, with the problem's Dirichlet boundary.

    Args:
        count: The number of centres z.
        modes: The number of eigenpairs, and so of independent conditions.
        shift: 1 gives the paper's shifted family.
    """

    count: int = 8192
    modes: int = 400
    shift: float = 0.0

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        self._require(space, min(self.count, self.modes), (1, 2, 3))
        cells, free = space.setting.cells, Subset(space.space, ~space.trace.fixed)
        comm, size, scale = cells.comm, free.halo.total, cells.diameter**-2
        rows, columns = np.broadcast_arrays(free.numbers[:, :, None], free.numbers[:, None, :])
        kept = (rows >= 0) & (columns >= 0)
        where = gathered(comm, rows[kept]), gathered(comm, columns[kept])
        matrices = [
            scipy.sparse.csc_array(
                (gathered(comm, to_numpy(part)[kept]), where), shape=(size, size)
            )
            for part in laplace_and_mass(space)
        ]
        values, vectors = comm.bcast(
            on_root(comm, lambda: _lowest_modes(matrices[0], matrices[1], self.modes, scale))
        )
        usable = values + self.shift > 1e-8 * scale  # natural conditions have λ = 0
        functions = space.galerkin.new_zeros((cells.count, space.space.width, int(usable.sum())))
        functions[free.entries] = to_tensor(
            vectors[:, usable][free.numbers[free.cells, free.local]], cells.device
        )
        numbers, owners, basis = _random_evaluations(space, self.count, random)
        at_centres = basis.new_zeros((self.count, functions.shape[2]))
        for node, column in enumerate(basis.T):
            at_centres[numbers] += column[:, None] * functions[owners, node]
        return functions, summed(comm, at_centres) / to_tensor(
            values[usable] + self.shift, cells.device
        )


@dataclass(frozen=True)
class TestFunctions(Family):
    """Your own tests: UFL expressions or `fem.Function`s of the unknown's shape.

    They should vanish on the Dirichlet boundary, and have kinks on facets only.
    """

    functions: Sequence[Any]

    def draw(self, space: TestSpace, random: np.random.Generator) -> tuple[Tensor, None]:
        setting = space.setting
        if not len(self.functions) or any(
            ufl.as_ufl(g).ufl_shape != setting.shape for g in self.functions
        ):
            raise InputError(f"TestFunctions needs one or more functions of shape {setting.shape}")
        programs = [compile_with_gradient(g, setting.cells) for g in self.functions]

        def samples() -> Iterator[tuple[np.ndarray, Patch, torch.Tensor]]:
            for number, program in enumerate(programs):
                for patch in space.form.patches:
                    if patch.rule.facet is None:
                        yield np.full(len(patch.cells), number), patch, jets_of(program, patch)

        return project(space, len(programs), samples()), None
