"""How rich the tests must be for a model, and how much memory that takes."""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np

from hybridfe.fe.compiled import CompiledProblem
from hybridfe.runtime.errors import too_large

# The highest degree of the tests, by dimension. Beyond it, Lagrange bases lose digits, or their
# cell matrices grow too large.
HIGHEST_DEGREE = {1: 48, 2: 22, 3: 9}
# With too few tests, a fit hides its error between them. The least numbers are: for each parameter
# overall, for each parameter within a region, and in total by dimension.
TESTS_PER_PARAMETER = 3.5
REGION_TESTS_PER_PARAMETER = 2
FEWEST_TESTS = {1: 200, 2: 1500, 3: 2000}
# The check's degree exceeds that of the tests by one part in this many, and by two at least.
CHECK_EXCESS = 5
# The floats that a step holds: beside each row of the Jacobian and its copy, for each entry of the
# check's cell matrices, and for each pair of parameters.
WORK_COLUMNS = 800
MATRIX_COPIES = 8
GRAM_COPIES = 12


def check_degree(degree: int) -> int:
    """Return the degree of the space that checks a fit, given the degree of its tests."""
    return degree + max(2, degree // CHECK_EXCESS)


@dataclass(frozen=True)
class Resolution:
    """The rules that choose the degree of the tests, and predict the memory of a step.

    `region_cells` is the number of cells in each region, on all ranks together.
    """

    compiled: CompiledProblem
    region_cells: np.ndarray
    max_memory: float

    @property
    def highest(self) -> int:
        """The highest degree that is chosen for the tests."""
        return max(HIGHEST_DEGREE[self.compiled.cells.dim], self.compiled.space.degree + 2)

    def _tests(self, degree: int) -> np.ndarray:
        """Return about how many tests of this degree each region has."""
        cells = self.compiled.cells
        each = degree**cells.dim / (factorial(cells.dim) if cells.are_simplices else 1)
        return np.asarray(self.region_cells * each * self.compiled.components)

    def degree_for(self, parameters: int, by_region: np.ndarray | int = 0) -> int:
        """Return the lowest degree with enough tests for the parameters, overall and by region."""
        wanted = max(TESTS_PER_PARAMETER * parameters, FEWEST_TESTS[self.compiled.cells.dim])
        for degree in range(self.compiled.space.degree + 1, self.highest):
            tests = self._tests(degree)
            if tests.sum() >= wanted and (tests >= REGION_TESTS_PER_PARAMETER * by_region).all():
                return degree
        return self.highest

    def raised(self, degree: int, share: float) -> int:
        """Return the degree raised by a share of itself and by at least one, up to `highest`."""
        return max(degree, min(self.highest, degree + max(1, int(share * degree))))

    def width(self, degree: int) -> int:
        """Return the number of dofs, and so of rows, that each cell has at this degree."""
        cells = self.compiled.cells
        simplex = comb(degree + cells.dim, cells.dim)
        cube = (degree + 1) ** cells.dim
        return int((simplex if cells.are_simplices else cube) * self.compiled.components)

    def memory(self, degree: int, parameters: int) -> float:
        """Estimate each rank's bytes for the Jacobian, cell matrices, points and factors."""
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
        """Raise an error if tests of this degree and the model would exceed `max_memory`."""
        if not self.fits(degree, parameters):
            what = f"{self.compiled.cells.total} cells with tests of degree {degree}"
            raise too_large(
                f"{what} and {parameters} parameters",
                self.memory(degree, parameters),
                self.max_memory,
                "a coarser mesh, a smaller model",
            )
