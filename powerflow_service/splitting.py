"""The parts into which opening some branches splits a grid, without a search for each set.

This is cycle-space sampling, by Pritchard and Thurimella. Each branch outside a spanning tree gets
a random label, and each branch of the tree the XOR of the labels of the cycles through it. Branches
are a cut exactly if their labels XOR to 0.
"""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, depth_first_order

from varflow_model.arrays import Ints

Part = list[tuple[int, int]]
"""Connected nodes, as ranges of `Splitter.tree`."""

_SPARE_BITS = 64
"""Labels are longer by this than any set is large, so a false cut has a chance of 2 ** -64."""


class Splitter:
    """`tree` has the nodes in depth-first order, and `place` is its inverse.

    `islands` are ranges of `tree`, and `island` has each node's index among those.
    """

    def __init__(self, size: int, from_node: Ints, to_node: Ints, most_opened: int) -> None:
        links = coo_array((np.ones(len(from_node)), (from_node, to_node)), shape=(size, size))
        roots = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
        ends = np.append(from_node, roots), np.append(to_node, np.full(len(roots), size))
        links = coo_array((np.ones(len(ends[0])), ends), shape=(size + 1, size + 1))
        order, parent = depth_first_order((links + links.T).tocsr(), size)
        self.tree: Ints = order[1:].astype(np.int64)
        self.place: Ints = np.argsort(self.tree)
        starts = np.sort(self.place[roots])
        self.islands = list(pairwise([*starts.tolist(), size]))
        self.island: Ints = np.searchsorted(starts, self.place, side="right") - 1

        lower = np.where(self.place[from_node] > self.place[to_node], from_node, to_node)
        to_parent = np.flatnonzero(parent[lower] == from_node + to_node - lower)
        in_tree = to_parent[np.unique(lower[to_parent], return_index=True)[1]]
        self._island_of = self.island[lower].tolist()
        self._labels, passing, sizes = [0] * len(lower), [0] * (size + 1), [1] * (size + 1)
        rng = random.Random(0)
        for branch in np.setdiff1d(np.arange(len(lower)), in_tree).tolist():
            self._labels[branch] = label = rng.getrandbits(_SPARE_BITS + most_opened)
            passing[from_node[branch]] ^= label
            passing[to_node[branch]] ^= label
        for node, above in zip(order[:0:-1].tolist(), parent[order[:0:-1]].tolist(), strict=True):
            passing[above] ^= passing[node]
            sizes[above] += sizes[node]
        self._below: dict[int, tuple[int, int]] = {}
        """By branch of the tree: the range of nodes that hang on it."""
        for branch, node in zip(in_tree.tolist(), lower[in_tree].tolist(), strict=True):
            self._labels[branch], first = passing[node], int(self.place[node])
            self._below[branch] = first, first + sizes[node]

    def parts(self, opened: Sequence[int]) -> dict[int, list[Part]]:
        """Of each island that splits."""
        # Crossing a branch of a cut changes that cut's side. A part has the same side of each.
        toggles: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        for number, cut in enumerate(self._cuts(opened)):
            for branch in cut:
                for edge in self._below.get(branch, ()):
                    toggles[self._island_of[branch]][edge] ^= 1 << number
        found = {}
        for island, toggled in toggles.items():
            by_sides, sides = defaultdict(list), 0
            for begin, end in pairwise(sorted({*toggled, *self.islands[island]})):
                sides ^= toggled[begin]
                by_sides[sides].append((begin, end))
            found[island] = list(by_sides.values())
        return found

    def _cuts(self, opened: Sequence[int]) -> Iterator[list[int]]:
        """A basis of the cuts among these branches, by Gaussian elimination over GF(2)."""
        pivots: dict[int, tuple[int, int]] = {}
        for place, branch in enumerate(opened):
            label, members = self._labels[branch], 1 << place
            while pivot := pivots.get(label.bit_length()):
                label, members = label ^ pivot[0], members ^ pivot[1]
            if label:
                pivots[label.bit_length()] = label, members
            else:
                yield [each for n, each in enumerate(opened) if members >> n & 1]
