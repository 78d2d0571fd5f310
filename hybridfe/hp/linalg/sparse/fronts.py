"""The plan of a multifrontal factorization: which unknowns are eliminated together, and when.

A *front* is a dense matrix. It sums the matrices of some leaves and what its children have left,
eliminates its *pivots*, and leaves a Schur complement on its *border* (Duff and Reid). Unknowns
that lie on the same leaves form one *node*, so the planning costs no more at a high degree.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, triu

# The orderings that PETSc may have, best first, with the packages that they need.
ORDERINGS = ("metis", "metisnd"), ("amd", "amd"), ("suitesparse", "amd")
# A front joins its parent if that saves time. These are the costs, in floating-point operations,
# of a front as such, of an entry that it passes on, and of an entry of the factor.
FRONT_COST = 1e6
PASSING_COST = 40
STORING_COST = 150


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


def fill_of(leaves: np.ndarray, kept: np.ndarray, weight: int) -> tuple[float, float]:
    """Return the entries of a factor and the operations for it, if each unknown is `weight` many.

    The arguments are those of `tree_of`, for a single batch.
    """
    groups = _groups([leaves], kept, weight)[-1]
    pivots, widths = np.array([(group.pivots, group.width) for group in groups], dtype=float).T
    return float(pivots @ (pivots / 2 + widths)), float(
        ((pivots + widths) ** 3 - widths**3).sum() / 3
    )


def tree_of(leaves: list[np.ndarray], kept: np.ndarray) -> Tree:
    """Plan the elimination of all unknowns that are not in the mask `kept`.

    Args:
        leaves: For each batch, the unknowns of its leaves, (leaves, dofs), with −1 for none.
    """
    nodes, sizes, groups = _groups(leaves, kept, 1)
    final = np.array([n for group in groups for n in group.nodes] + groups[-1].border, dtype=int)
    ranks = final.argsort()
    starts = np.append(0, sizes[final].cumsum())
    fronts = []
    start = 0
    for group in groups:
        own = np.sort(ranks[group.border])
        border = _ranges(starts[own], starts[own + 1])
        fronts.append(Front(start, start + group.pivots, border, len(group.children)))
        start += group.pivots
    return Tree(ranks[nodes].argsort(kind="stable"), fronts)


def _groups(
    leaves: list[np.ndarray], kept: np.ndarray, weight: int
) -> tuple[np.ndarray, np.ndarray, list["_Group"]]:
    """Return each unknown's node, the nodes' sizes, and their groups in postorder."""
    nodes, incidence = _nodes(leaves, kept)
    graph = (incidence.T @ incidence).tocsr()
    inner = np.ones(incidence.shape[1], dtype=bool)
    inner[nodes[kept]] = False
    free = np.flatnonzero(inner)
    sequence = np.append(free[_ordering(graph[free][:, free])], np.flatnonzero(~inner))
    sizes = weight * np.bincount(nodes, minlength=len(inner))[sequence]
    upper = triu(graph[sequence][:, sequence], k=1, format="csr")
    groups = _postorder(_grouped(upper, sizes.tolist(), len(free)))
    return sequence.argsort()[nodes], sizes, groups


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


def _ordering(graph: csr_array) -> np.ndarray:
    """Return an order of a graph's nodes in which their elimination makes little fill."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    graph.sort_indices()
    arrays = (each.astype(PETSc.IntType) for each in (graph.indptr, graph.indices))
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=tuple(arrays), comm=PETSc.COMM_SELF)
    names = (name for package, name in ORDERINGS if PETSc.Sys.hasExternalPackage(package))
    rows, columns = matrix.getOrdering(next(names, "nd"))
    order = np.array(rows.getIndices())
    for each in rows, columns, matrix:
        each.destroy()
    return order


@dataclass(slots=True)
class _Group:
    """The `nodes` of a front. The counts `pivots` and `width` are of unknowns.

    While the group may still grow, its border is the set `reach`.
    """

    nodes: list[int]
    pivots: int
    reach: set[int]
    width: int
    border: list[int] = field(default_factory=list)
    children: list["_Group"] = field(default_factory=list)

    def is_cheaper_in(self, size: int) -> bool:
        """Tell whether this group should join a front of a given size, padded with zeros."""
        zeros = self.pivots * (size - self.width)
        padding = zeros * (self.pivots + self.width + size + STORING_COST)
        return padding < FRONT_COST + PASSING_COST * self.width**2 / 2


def _grouped(upper: csr_array, sizes: list[int], count: int) -> _Group:
    """Eliminate the first `count` nodes of a graph in turn, and return the root of their groups."""
    starts = upper.indptr.tolist()
    neighbours = upper.indices.tolist()
    waiting: list[list[_Group]] = [[] for _ in range(count + 1)]
    for node in range(count):
        children = sorted(waiting[node], key=lambda child: -child.width)
        waiting[node] = []
        # The widest child hands on its set, so that a long separator is never copied.
        reach, width = (children[0].reach, children[0].width) if children else (set(), 0)
        others = (child.reach for child in children[1:])
        new = {node}.union(neighbours[starts[node] : starts[node + 1]], *others) - reach
        width += sum(map(sizes.__getitem__, new)) - sizes[node]
        group = _Group([node], sizes[node], reach, width)
        for child in children:
            if child.is_cheaper_in(group.pivots + width):
                child.nodes += group.nodes
                group.nodes = child.nodes
                group.pivots += child.pivots
                group.children += child.children
            else:
                child.border = list(child.reach)
                child.reach = set()
                group.children.append(child)
        reach |= new
        reach.remove(node)
        # The parent is the first node of the border. Inside a separator, that is the next one.
        parent = node + 1 if node + 1 in reach else min(reach, default=count)
        waiting[min(parent, count)].append(group)
    for child in waiting[count]:
        child.border = list(child.reach)
    return _Group([], 0, set(), 0, list(range(count, len(sizes))), waiting[count])


def _postorder(root: _Group) -> list[_Group]:
    """List the groups of a tree, each right after all its descendants."""
    groups = []
    stack = [root]
    while stack:
        groups.append(stack.pop())
        stack += groups[-1].children
    return groups[::-1]


def _ranges(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the integers of several ranges in turn."""
    lengths = ends - starts
    return np.arange(lengths.sum()) + (ends - lengths.cumsum()).repeat(lengths)
