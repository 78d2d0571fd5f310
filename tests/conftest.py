import hybridfe  # isort: skip  (starts MPI before any test imports DOLFINx)
import pytest
import ufl
from helpers import WORLD, square
from hypothesis import settings

from hybridfe.gallery.case import poisson
from hybridfe.runtime.limits import Clock

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def standing_clock(monkeypatch):
    """No result depends on the machine's speed: a test that wants time to pass sets the clock."""
    monkeypatch.setattr(Clock, "elapsed", lambda _: 1e-6)


@pytest.fixture(scope="session")
def solution():
    """That of a Poisson problem on the unit square, to ten digits."""
    case = poisson(square(3), lambda x: ufl.exp(x[0]) * x[1] ** 2)
    return hybridfe.solve(case.problem, tol=1e-10)


@pytest.fixture
def folder(tmp_path):
    """A temporary one that all ranks share."""
    yield WORLD.bcast(tmp_path)
    WORLD.barrier()
