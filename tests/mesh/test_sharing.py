"""Items that ranks share by name."""

import numpy as np
import pytest
from helpers import WORLD
from hypothesis import given
from hypothesis import strategies as st

from hybridfe.hp.linalg.balance import Work, even_targets, line_order
from hybridfe.mesh.sharing import Shared, places_among_all


@given(st.lists(st.integers(0, 9), min_size=1))
def test_entries_are_listed_in_turn_and_keys_get_their_places(values):
    counts = np.array(values)
    starts = Shared(WORLD, np.arange(len(counts))).starts(counts)
    assert starts.tolist() == [sum(values[:n]) for n in range(len(values))]
    assert places_among_all(WORLD, counts).tolist() == [sorted({*values}).index(v) for v in values]


@pytest.mark.ranks
def test_plain_leaves_and_rare_bases_are_shared_out_evenly():
    """Rank 0 has all the work. The four rare bases cost as much as each other."""
    plain = [Work(np.arange(1000), 0, 1e-3, 0.0)]
    rare = [Work(np.arange(5), name, 1e-2, 0.5) for name in (1, 2, 3, 4)]
    targets = even_targets(WORLD, plain + rare if WORLD.rank == 0 else [])
    if WORLD.rank == 0:
        assert np.bincount(targets[0]).tolist() == [1000 // WORLD.size] * WORLD.size
        assert [set(own) for own in targets[1:]] == [{n * WORLD.size // 4} for n in range(4)]


@pytest.mark.ranks
def test_the_line_of_leaves_runs_from_the_lower_ranks_to_the_higher_ones():
    """Each rank has five intervals of a rod, in a shuffled order."""
    starts = np.array([3, 0, 4, 1, 2])
    shared = Shared(WORLD, 5 * WORLD.rank + np.arange(6))
    order = line_order(shared, np.column_stack([starts, starts + 1]))
    assert np.array_equal(order.argsort(), starts.argsort()) if WORLD.size > 1 else not order.any()
