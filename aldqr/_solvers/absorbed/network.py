"""Two crossed factors as a graph, such as firms joined by the workers who moved between them.

The nodes are the second factor's levels. A row less its key is an edge, from the key's node to
its own. Rows fix the effects of both factors when their edges make a spanning tree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import (
    connected_components,
    dijkstra,
    minimum_spanning_tree,
    reverse_cuthill_mckee,
)

from aldqr._base.linalg import Array

from .levels import Levels

_FILL = 500  # operations of a factorisation for each row, that cost about as much as a tree does
_PRODUCT = 10  # such operations, for each term of a sparse product


@dataclass(frozen=True)
class Network:
    levels: Levels  # of the largest factor
    nodes: Array  # each row's; levels whose effect is held at zero share the last, the root
    count: int  # of the nodes but the root

    def _edges(self, keys: Array) -> tuple[Array, Array, Array]:
        """Return the rows that leave their key's node, with the nodes at both ends."""
        start = self.nodes[keys][self.levels.codes]
        rows = np.flatnonzero(start != self.nodes)
        return rows, start[rows], self.nodes[rows]

    def rank(self, keys: Array, marked: Array) -> int:
        """Count the effects of the second factor that the `marked` rows fix."""
        rows, start, end = self._edges(keys)
        links = _graph(1.0 * marked[rows], start, end, self.count + 1)
        links.eliminate_zeros()
        return self.count + 1 - connected_components(links, directed=False)[0]

    def shortest_paths(self, keys: Array, up: Array, down: Array) -> Array:
        """Return for each node the row by which the shortest path from the root arrives.

        A row's edge has the length `up` towards its own node, and `down` towards its key's.
        """
        (rows, start, end), size = self._edges(keys), self.count + 1
        arcs = np.append(start * size + end, end * size + start)
        lengths = np.append(up[rows], down[rows]) + 1e-300  # a zero would mean no edge
        order = np.lexsort([lengths, arcs])
        order = order[np.diff(arcs[order], prepend=-1) > 0]  # the shortest of parallel edges
        graph = _graph(lengths[order], *np.divmod(arcs[order], size), size)
        before = dijkstra(graph, indices=self.count, return_predecessors=True)[1][:-1]
        last = before.astype(np.int64) * size + np.arange(self.count)
        return rows[order[arcs[order].searchsorted(last)] % len(rows)]

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """The pairs of a level and a node that occur, and each row's pair."""
        return np.unique(self.levels.codes * (self.count + 1) + self.nodes, return_inverse=True)

    @cached_property
    def _is_thin(self) -> bool:
        """Whether all rows make a factor with little fill, as when workers move to nearby firms.

        These are the networks across which iterations spread slowly.
        """
        _, start, end = self._edges(self.levels.first_rows)
        inner = (start < self.count) & (end < self.count)
        start, end = start[inner], end[inner]
        place = reverse_cuthill_mckee(_graph(np.ones(len(start)), start, end, self.count)).argsort()
        reach = np.zeros(self.count)
        np.maximum.at(reach, np.maximum(place[start], place[end]), abs(place[start] - place[end]))
        spread = np.bincount(self._cells[0] // (self.count + 1))
        return bool(reach @ reach + _PRODUCT * (spread @ spread) < _FILL * len(self.nodes))

    def backbone(self, weights: Array, loops: int) -> Array:
        """Mark the rows of the heaviest tree through both factors, and of so many more pairs."""
        if self._is_thin:
            return np.ones(len(weights), bool)
        (cells, of_row), first = self._cells, self.levels.count
        heft = np.bincount(of_row, weights) + 1e-300
        level, node = np.divmod(cells, self.count + 1)
        tree = minimum_spanning_tree(_graph(1 / heft, level, first + node, first + self.count + 1))
        ends = np.sort(tree.nonzero(), axis=0).astype(np.int64)
        heft[cells.searchsorted(ends[0] * (self.count + 1) + ends[1] - first)] = np.inf
        left_out = max(len(cells) - tree.nnz - loops, 0)
        kept = np.ones(len(cells), bool)
        kept[heft.argpartition(left_out)[:left_out]] = False
        return kept[of_row]


def connect(levels: Levels, codes: Array) -> tuple[Network, Array]:
    """Return the network of a second factor, and which of its levels are nodes of their own.

    In each connected part, the effect of the level with the most rows is held at zero.
    """
    sizes = np.bincount(codes)
    part = parts(levels.codes, codes)[2]
    order = np.lexsort([-sizes, part])
    free = np.sort(order[np.diff(part[order], prepend=-1) == 0])
    node = np.full(len(sizes), len(free))
    node[free] = np.arange(len(free))
    return Network(levels, node[codes], len(free)), free


def parts(one: Array, other: Array) -> tuple[int, Array, Array]:
    """Count the parts that rows connect, and give the part of each level of two factors."""
    split = int(one.max()) + 1
    links = _graph(np.ones(len(one)), one, other + split, split + int(other.max()) + 1)
    count, part = connected_components(links, directed=False)
    return count, part[:split], part[split:]


def _graph(values: Array, starts: Array, ends: Array, size: int) -> csr_array:
    """SciPy's graph routines take 32-bit indices only."""
    return csr_array((values, (starts.astype(np.int32), ends.astype(np.int32))), (size, size))
