"""How rich the tests must be for a model, and how much memory that takes."""

from math import comb, factorial

import numpy as np

from hybridfe.errors import InputError
from hybridfe.fe.setting import Setting
from hybridfe.hardware import memory_share

HIGHEST_DEGREE = {1: 48, 2: 22, 3: 9}
TESTS_PER_PARAMETER = 3.5
FEWEST_TESTS = {1: 200, 2: 1500, 3: 2000}


def check_degree(degree: int) -> int:
    return degree + max(2, degree // 5)


class Resolution:
    def __init__(self, setting: Setting, regions: int, max_memory: float | None) -> None:
        self.setting, cells = setting, setting.cells
        self.dim, self._simplex = cells.dim, len(cells.corners) == cells.dim + 1
        self._cells = cells.comm.allreduce(np.bincount(cells.regions, minlength=regions))
        self.highest = max(HIGHEST_DEGREE[cells.dim], setting.space.degree + 2)
        self.max_memory = memory_share(cells.comm) if max_memory is None else max_memory

    def tests(self, degree: int) -> np.ndarray:
        """About how many tests each region has."""
        each = degree**self.dim / (factorial(self.dim) if self._simplex else 1)
        return self._cells * each * self.setting.components

    def degree_for(self, parameters: int, by_region: np.ndarray | None = None) -> int:
        """The lowest degree with enough tests, in all and in each region."""
        wanted = max(TESTS_PER_PARAMETER * parameters, FEWEST_TESTS[self.dim])
        for degree in range(self.setting.space.degree + 1, self.highest):
            tests = self.tests(degree)
            if tests.sum() >= wanted and (by_region is None or (tests >= 2 * by_region).all()):
                return degree
        return self.highest

    def _width(self, degree: int) -> int:
        nodes = comb(degree + self.dim, self.dim) if self._simplex else (degree + 1) ** self.dim
        return nodes * self.setting.components

    def rows(self, degree: int) -> int:
        return self.setting.cells.total * self._width(degree)

    def memory(self, degree: int, parameters: int) -> float:
        """Bytes on each rank: the Jacobian, the cell matrices, the points and the factors."""
        setting, checked = self.setting, check_degree(degree)
        cells = setting.cells.total / setting.comm.size
        points = (checked + 3) ** self.dim * (1 + self.dim) * (2 + 4 * setting.components)
        each = self._width(degree) * (2 * parameters + 800) + 8 * self._width(checked) ** 2 + points
        return 8 * (cells * each + 12 * parameters**2)

    def require(self, degree: int, parameters: int) -> None:
        if (needed := self.memory(degree, parameters)) > self.max_memory:
            raise InputError(
                f"{self.setting.cells.total} cells with tests of degree {degree} and {parameters} "
                f"parameters need about {needed / 1e9:.3g} GB of memory a rank, past the limit of "
                f"{self.max_memory / 1e9:.3g} GB: use a coarser mesh, a smaller model or more "
                "ranks, or raise max_memory"
            )
