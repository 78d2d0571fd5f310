"""The plan of a multifrontal factorization: which unknowns are eliminated together, and when.

A *front* is a dense matrix. It sums the matrices of some leaves and what its children have left,
eliminates its *pivots*, and leaves a Schur complement on its *border* (Duff and Reid). Unknowns
that lie on the same leaves form one *node*, so the planning costs no more at a high degree.
"""

import ctypes
import hashlib
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from hybridfe.runtime.native import library

# The orderings that PETSc may have, best first, with the packages that they need. In the plane, the
# first takes longer than it saves.
ORDERINGS = ("metis", "metisnd"), ("amd", "amd"), ("suitesparse", "amd")
# A front joins its parent if that saves time. These are the costs, in floating-point operations,
# of a front as such, of an entry that it passes on, and of an entry of the factor.
FRONT_COST = 1e6
PASSING_COST = 40
STORING_COST = 150
# The entries and the operations for a cube of n³ vertices, over n⁴ and over n⁶.
CUBE_ENTRIES = 8.0
CUBE_OPERATIONS = 6.0
NODE = np.dtype(
    [(name, np.int64) for name in ["size", "parent", "joins", "pivots", "width", "start", "length"]]
)


class Front(NamedTuple):
    """A front with the pivots from `start` to `end`, and the number of its `children`.

    Unknowns are counted in the order of elimination, and the `border` is sorted.
    """

    start: int
    end: int
    border: np.ndarray
    children: int


class Tree(NamedTuple):
    """The fronts in postorder, and the unknowns in the `order` of their elimination.

    The last front has no pivots. Its border holds the unknowns that are kept.
    """

    order: np.ndarray
    fronts: list[Front]


class _Plan(NamedTuple):
    """The symbolic elimination, whose nodes are counted in its order.

    Attributes:
        of_unknowns: The node of each unknown.
        nodes: The structures `Node` of `fronts.c`. Those from `inner` on are kept.
        borders: The nodes on the borders of all fronts, if they were asked for.
    """

    of_unknowns: np.ndarray
    nodes: np.ndarray
    inner: int
    borders: np.ndarray

    @property
    def lasts(self) -> np.ndarray:
        """The last node of each front."""
        return np.flatnonzero(self.nodes["joins"][: self.inner] == 0)


@cache
def planner() -> ctypes.CDLL | None:
    """Return the compiled `fronts.c`, or None if it cannot be compiled here."""
    found = library(Path(__file__).with_suffix(".c"))
    if found is not None:
        found.plan.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 4]
        found.plan.restype = ctypes.c_int64
    return found


def fill_of(leaves: np.ndarray, kept: np.ndarray, weight: int) -> tuple[float, float]:
    """Return the entries of a factor and the operations for it, if each unknown is `weight` many.

    The arguments are those of `tree_of`, for a single batch of a solid.
    """
    if planner() is None:  # nested dissection of a cube
        side = len(kept) ** (1 / 3)
        return CUBE_ENTRIES * weight**2 * side**4, CUBE_OPERATIONS * weight**3 * side**6
    plan = _planned([leaves], kept, weight, is_solid=True, with_borders=False)
    pivots, widths = (plan.nodes[name][plan.lasts].astype(float) for name in ("pivots", "width"))
    operations = ((pivots + widths) ** 3 - widths**3).sum() / 3
    return float(pivots @ (pivots / 2 + widths)), float(operations)


# The number of plans that are remembered: those of a coarse and a rich space, and of their seams.
KEPT_TREES = 4
_TREES: dict[tuple[object, ...], Tree] = {}


def tree_of(leaves: list[np.ndarray], kept: np.ndarray, is_solid: bool) -> Tree:
    """Plan the elimination of all unknowns that are not in the mask `kept`.

    Newton's steps, time steps and the calls of a response ask for the same plans again and again,
    so the last ones are remembered.

    Args:
        leaves: For each batch, the unknowns of its leaves, (leaves, dofs), with −1 for none.
    """
    digests = ((a.shape, hashlib.sha1(np.ascontiguousarray(a)).digest()) for a in (*leaves, kept))
    key = is_solid, *digests
    tree = _TREES.pop(key, None) or _new_tree(leaves, kept, is_solid)
    _TREES[key] = tree
    for older in list(_TREES)[:-KEPT_TREES]:
        _TREES.pop(older, None)
    return tree


def _new_tree(leaves: list[np.ndarray], kept: np.ndarray, is_solid: bool) -> Tree:
    plan = _planned(leaves, kept, 1, is_solid, with_borders=True)
    nodes, count = plan.nodes, plan.inner
    # Each node's front is known by its last node, and that of the kept ones by `count`.
    owners = np.arange(len(nodes) + 1).clip(max=count)
    owners[:count] = np.where(nodes["joins"][:count], nodes["parent"][:count], owners[:count])
    while (owners != owners[owners]).any():
        owners = owners[owners]
    children = defaultdict(list)
    for last, parent in zip(
        plan.lasts.tolist(), owners[nodes["parent"][plan.lasts]].tolist(), strict=True
    ):
        children[parent].append(last)
    lasts = _postorder(children, count)
    places = np.zeros(count + 1, dtype=np.int64)
    places[lasts] = np.arange(len(lasts))
    final = places[owners[:-1]].argsort(kind="stable")
    ranks = final.argsort()
    starts = np.append(0, nodes["size"][final].cumsum())
    own = nodes[lasts[:-1]]
    reached = ranks[plan.borders[_ranges(own["start"], own["start"] + own["length"])]]
    reached = reached[np.lexsort([reached, np.arange(len(own)).repeat(own["length"])])]
    borders = np.split(_ranges(starts[reached], starts[reached + 1]), own["width"].cumsum())
    borders[-1] = np.arange(starts[count], len(kept))
    ends = np.cumsum([0, *own["pivots"], 0]).tolist()
    fronts = map(Front, ends, ends[1:], borders, (len(children[last]) for last in lasts))
    return Tree(ranks[plan.of_unknowns].argsort(kind="stable"), list(fronts))


def _planned(
    leaves: list[np.ndarray], kept: np.ndarray, weight: int, is_solid: bool, with_borders: bool
) -> _Plan:
    """Order the nodes, and eliminate them symbolically."""
    native = planner()
    assert native is not None
    of_unknowns, incidence = _nodes(leaves, kept)
    graph = (incidence.T @ incidence).tocsr()
    inner = np.ones(incidence.shape[1], dtype=bool)
    inner[of_unknowns[kept]] = False
    free = np.flatnonzero(inner)
    order = _ordering(graph if inner.all() else graph[free][:, free], is_solid)
    sequence = np.append(free[order], np.flatnonzero(~inner))
    ranks = sequence.argsort()
    graph = graph[sequence]
    nodes = np.zeros(len(sequence), dtype=NODE)
    nodes["size"] = weight * np.bincount(of_unknowns, minlength=len(inner))[sequence]
    costs = np.array([FRONT_COST, PASSING_COST, STORING_COST], dtype=float)
    arrays = graph.indptr.astype(np.int64), ranks[graph.indices].astype(np.int64), costs
    given = nodes.ctypes.data, len(free), len(nodes), *(each.ctypes.data for each in arrays)
    listed = native.plan(*given, None)
    borders = np.zeros(max(listed, 0) * with_borders, dtype=np.int64)
    if listed < 0 or (with_borders and native.plan(*given, borders.ctypes.data) < 0):
        raise MemoryError
    return _Plan(ranks[of_unknowns], nodes, len(free), borders)


def _nodes(leaves: list[np.ndarray], kept: np.ndarray) -> tuple[np.ndarray, csr_array]:
    """Return the node of each unknown, and the matrix that says which leaf has which nodes.

    Unknowns are told apart by sums of random keys of their leaves. Two nodes that merge by chance
    only make the fronts a little larger.
    """
    unknowns = np.concatenate([np.zeros(0, dtype=int), *(own.ravel() for own in leaves)])
    widths = np.repeat([own.shape[1] for own in leaves], [len(own) for own in leaves]).astype(int)
    rows = np.arange(len(widths)).repeat(widths)[unknowns >= 0]
    unknowns = unknowns[unknowns >= 0]
    keys = np.random.default_rng(0).integers(1, 2**40, len(widths))
    sums = 1 + np.bincount(unknowns, keys[rows], len(kept))
    _, first, nodes = np.unique(np.where(kept, -sums, sums), return_index=True, return_inverse=True)
    entries = np.ones(len(rows), dtype=bool), (rows, nodes[unknowns])
    return nodes, csr_array(entries, shape=(len(widths), len(first)))


def _ordering(graph: csr_array, is_solid: bool) -> np.ndarray:
    """Return an order of a graph's nodes in which their elimination makes little fill."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    graph.sort_indices()
    arrays = (each.astype(PETSc.IntType) for each in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=tuple(arrays), comm=PETSc.COMM_SELF)
    names = (
        name for package, name in ORDERINGS[not is_solid :] if PETSc.Sys.hasExternalPackage(package)
    )
    rows, columns = matrix.getOrdering(next(names, "nd"))
    order = np.array(rows.getIndices())
    for each in rows, columns, matrix:
        each.destroy()
    return order


def _postorder(children: dict[int, list[int]], root: int) -> list[int]:
    """List the members of a tree, each right after all its descendants."""
    members = []
    stack = [root]
    while stack:
        members.append(stack.pop())
        stack += children[members[-1]]
    return members[::-1]


def _ranges(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the integers of several ranges in turn."""
    lengths = ends - starts
    return np.arange(lengths.sum()) + (ends - lengths.cumsum()).repeat(lengths)
