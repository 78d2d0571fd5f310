"""How rich the tests must be for a model, and how much memory that takes."""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.runtime.errors import too_large

# By dimension. Beyond these, Lagrange bases lose digits, or their cell matrices grow too large.
HIGHEST_DEGREE = {1: 48, 2: 22, 3: 9}
# With fewer tests than these, a fit hides its error between them: in all, in a region, at least.
TESTS_PER_PARAMETER = 3.5
REGION_TESTS_PER_PARAMETER = 2
FEWEST_TESTS = {1: 200, 2: 1500, 3: 2000}
# The check's degree is higher by this share, and by two at least.
CHECK_EXCESS = 5
# The numbers that a step holds: beside each row of the Jacobian and its copy, for each entry of
# the check's cell matrices, and for each pair of parameters.
WORK_COLUMNS = 800
MATRIX_COPIES = 8
GRAM_COPIES = 12


def check_degree(degree: int) -> int:
    return degree + max(2, degree // CHECK_EXCESS)


@dataclass(frozen=True)
class Resolution:
    """For a problem with so many `region_cells` in each region, on all ranks together."""

    compiled: CompiledProblem
    region_cells: np.ndarray
    max_memory: float

    @property
    def highest(self) -> int:
        return max(HIGHEST_DEGREE[self.compiled.cells.dim], self.compiled.space.degree + 2)

    def _tests(self, degree: int) -> np.ndarray:
        """About how many tests each region has."""
        cells = self.compiled.cells
        each = degree**cells.dim / (factorial(cells.dim) if cells.are_simplices else 1)
        return np.asarray(self.region_cells * each * self.compiled.components)

    def degree_for(self, parameters: int, by_region: np.ndarray | int = 0) -> int:
        """The lowest degree with enough tests, in all and in each region."""
        wanted = max(TESTS_PER_PARAMETER * parameters, FEWEST_TESTS[self.compiled.cells.dim])
        for degree in range(self.compiled.space.degree + 1, self.highest):
            tests = self._tests(degree)
            if tests.sum() >= wanted and (tests >= REGION_TESTS_PER_PARAMETER * by_region).all():
                return degree
        return self.highest

    def raised(self, degree: int, share: float) -> int:
        """Higher by this share or by one, if it is not the highest."""
        return max(degree, min(self.highest, degree + max(1, int(share * degree))))

    def width(self, degree: int) -> int:
        """The rows of each cell."""
        cells = self.compiled.cells
        simplex = comb(degree + cells.dim, cells.dim)
        cube = (degree + 1) ** cells.dim
        return int((simplex if cells.are_simplices else cube) * self.compiled.components)

    def memory(self, degree: int, parameters: int) -> float:
        """Bytes on each rank: the Jacobian, the cell matrices, the points and the factors."""
        compiled = self.compiled
        dim = self.compiled.cells.dim
        checked = check_degree(degree)
        jacobian = self.width(degree) * (2 * parameters + WORK_COLUMNS)
        matrices = MATRIX_COPIES * self.width(checked) ** 2
        points = (checked + 3) ** dim * (1 + dim) * (2 + 4 * compiled.components)
        cells = compiled.cells.total / compiled.comm.size
        return float(8 * (cells * (jacobian + matrices + points) + GRAM_COPIES * parameters**2))

    def fits(self, degree: int, parameters: int) -> bool:
        return self.memory(degree, parameters) <= self.max_memory

    def require(self, degree: int, parameters: int) -> None:
        if not self.fits(degree, parameters):
            what = f"{self.compiled.cells.total} cells with tests of degree {degree}"
            raise too_large(
                f"{what} and {parameters} parameters",
                self.memory(degree, parameters),
                self.max_memory,
                "a coarser mesh, a smaller model",
            )
