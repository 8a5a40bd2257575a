"""An order of elimination that keeps the LU factors sparse, and their pattern in it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, triu
from scipy.sparse.linalg import spilu

from powerflow_service.kernel.data import Pattern
from varflow_model.arrays import Ints
from varflow_model.errors import InputError
from varflow_model.recent import Recent

# These bound a thread's memory, and the time of a factorisation. Real grids stay far below:
# one of 82,000 buses needs 0.7 million blocks and 7 million updates.
MAX_BLOCKS, MAX_UPDATES = 4_000_000, 100_000_000
_BUSES_IN_CACHE = 256


class Layout(NamedTuple):
    """The blocks of L and U, and where the entries of Ybus lie among them."""

    pattern: Pattern
    mutual: Ints
    """For each branch: the slot in its from bus's row and, in a second row, in its to bus's."""
    by_row: Ints
    """The slots by row and then column. `rows` has the row of each of those."""
    rows: Ints


_RECENT_ORDERS, _RECENT_LAYOUTS = Recent[Ints](), Recent[Layout]()


def elimination_order(size: int, ends: Ints) -> Ints:
    """The place of each bus. `ends` has a column for each branch."""
    return _RECENT_ORDERS.get((size, ends), lambda: _minimum_degree(size, *ends))


def factor_layout(size: int, ends: Ints) -> Layout:
    """When buses are eliminated in the order of their numbers."""
    return _RECENT_LAYOUTS.get((size, ends), lambda: _layout(size, *ends))


def _layout(size: int, from_bus: Ints, to_bus: Ints) -> Layout:
    pattern, every = _symbolic_factorisation(size, from_bus, to_bus), np.arange(size)
    rows = np.concatenate([every.repeat(np.diff(each)) for each in (pattern.lower, pattern.upper)])
    keys = rows * size + pattern.column
    by_row = np.argsort(keys)
    wanted = np.array([from_bus * size + to_bus, to_bus * size + from_bus])
    return Layout(pattern, by_row[np.searchsorted(keys[by_row], wanted)], by_row, rows[by_row])


def _minimum_degree(size: int, from_bus: Ints, to_bus: Ints) -> Ints:
    links = _links(size, from_bus, to_bus)
    matrix = (diags_array(links.sum(axis=0) + 1.0) - links).tocsc()
    # Only the order is wanted, so drop all fill: on a dense mesh it could exhaust memory.
    no_fill = {"drop_tol": 1.0, "fill_factor": 1, "drop_rule": "basic", "diag_pivot_thresh": 0}
    factors = spilu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}, **no_fill)
    place = np.asarray(factors.perm_c, np.int64)
    return _by_subtree(_links(size, place[from_bus], place[to_bus]))[place]


def _by_subtree(links: csr_array) -> Ints:
    """New places with the same fill, in which each small subtree of the elimination tree is whole.

    A subtree's factors then stay in cache. Within one, buses keep the order of their degrees,
    which makes the lengths of the kernel's loops easy to predict.
    """
    parent = _elimination_tree(links)
    size = len(parent)
    below = [1] * (size + 1)
    for bus, above in enumerate(parent):
        below[above] += below[bus]
    # Postorder: each subtree takes the last free places of its parent's range.
    end, free = [size] * (size + 1), [size] * (size + 1)
    for bus in reversed(range(size)):
        end[bus] = free[parent[bus]]
        free[parent[bus]], free[bus] = end[bus] - below[bus], end[bus] - 1
    block = (np.array(end[:size]) - 1) // math.ceil(size / math.ceil(size / _BUSES_IN_CACHE))
    return np.argsort(np.argsort(block, stable=True))


def _elimination_tree(links: csr_array) -> list[int]:
    """Liu's algorithm. The parent of a root is the number of buses."""
    size, starts, columns = links.shape[0], links.indptr.tolist(), links.indices.tolist()
    parent, ancestor = [size] * size, [size] * size
    for bus in range(size):
        for other in columns[starts[bus] : starts[bus + 1]]:
            while other < bus:
                if (above := ancestor[other]) == size:
                    parent[other] = bus
                ancestor[other], other = bus, above
    return parent


def _symbolic_factorisation(size: int, from_bus: Ints, to_bus: Ints) -> Pattern:
    above = triu(_links(size, from_bus, to_bus), format="csr")
    linked = above.indices.tolist()
    later = [set(linked[begin:end]) for begin, end in pairwise(above.indptr.tolist())]
    blocks, updates = size, 0
    for neighbours in later:
        # Eliminating a bus joins its later neighbours. The first of them hands the rest on.
        if neighbours:
            first = min(neighbours)
            later[first] |= neighbours - {first}
        blocks, updates = blocks + 2 * len(neighbours), updates + len(neighbours) ** 2
        if blocks > MAX_BLOCKS or updates > MAX_UPDATES:
            raise InputError("grid.branches", "the grid is too densely meshed to factorise")

    columns = np.array([j for neighbours in later for j in sorted(neighbours)], np.int64)
    starts = np.cumsum([0, *map(len, later)])
    upper = csr_array((np.ones(len(columns)), columns, starts), shape=(size, size))
    lower = csr_array(upper.T + eye_array(size))
    lower.sort_indices()
    return Pattern(
        lower=lower.indptr.astype(np.uint32),
        upper=(starts + lower.nnz).astype(np.uint32),
        column=np.concatenate([lower.indices, columns]).astype(np.uint32),
    )


def _links(size: int, from_bus: Ints, to_bus: Ints) -> csr_array:
    apart = from_bus != to_bus  # An open branch may join a bus to itself.
    links = coo_array((np.ones(apart.sum()), (from_bus[apart], to_bus[apart])), shape=(size, size))
    return csr_array(links + links.T)
