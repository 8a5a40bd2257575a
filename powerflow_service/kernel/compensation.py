"""The compensation method: solving with the base case's factors, although some rows differ.

With J = LU and rows r replaced by rows a, the solution is inv(U) (y + W c). Here y = inv(L) b, W
has the columns inv(L) e_r, G has the rows a inv(U), and (G W) c = b_r - G y. This is Woodbury's
identity, applied between the two substitutions, where W and G are sparse: they lie on the paths of
the elimination tree from the changed buses to its root (Alsac, Stott and Tinney, 1983).

Each scenario has its own rows. So in W and G alone, the lanes are rows of one scenario.
"""

from typing import Any, NamedTuple

import numpy as np

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import Indices, Network, Pattern
from powerflow_service.kernel.equations import differentiate_row
from powerflow_service.kernel.lanes import WIDTH, Mask, Real, im, lane, pair, re, spread
from powerflow_service.kernel.memory import allocate, lanes, shared
from powerflow_service.kernel.references import by_reference
from powerflow_service.kernel.sparse_lu import backward, forward, less, times
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats, Ints

# Beyond these, a factorisation is the quicker.
_GROUPS, _MOST_NODES = 4, 1024
MOST_ROWS = _GROUPS * WIDTH


class BaseRows(NamedTuple):
    """Which equations the base factors are of. The first three are as in `State`."""

    holds_angle: Ints
    holds_voltage: Ints
    coupled: Ints
    mirror: Indices
    """By slot of U: the slot of L that has its row and column exchanged."""


@by_reference
class Compensation(NamedTuple):
    """What one thread needs. The first eight arrays are by scenario."""

    rank: Ints
    rows: Ints
    """Those replaced: twice the node, and 1 more for its reactive equation."""
    wanted: Floats
    """The right-hand side in those rows."""
    length: Ints
    path: Ints
    """The nodes on its paths, each before its descendants."""
    w: Floats
    """By group of rows and place on the path, as is `g`."""
    g: Floats
    product: Floats
    """G W, transposed."""
    system: Floats
    place: Ints
    """By node: its place on the path that is being made, or -1."""
    touched: Ints
    """By node: the lanes in which an admittance or a coupling has changed."""


def new_compensation(size: int) -> Compensation:
    return Compensation(
        rank=np.zeros(WIDTH, np.int64),
        rows=np.zeros((WIDTH, MOST_ROWS), np.int64),
        wanted=np.zeros((WIDTH, MOST_ROWS)),
        length=np.zeros(WIDTH, np.int64),
        path=np.zeros((WIDTH, _MOST_NODES), np.int64),
        w=allocate(WIDTH * _GROUPS * _MOST_NODES, 2),
        g=allocate(WIDTH * _GROUPS * _MOST_NODES, 2),
        product=np.zeros((WIDTH, MOST_ROWS, MOST_ROWS)),
        system=np.zeros((MOST_ROWS, MOST_ROWS + 1)),
        place=np.full(size, -1),
        touched=np.zeros(size, np.int64),
    )


def mirror_slots(pattern: Pattern) -> Indices:
    lower, upper, column = pattern
    below = np.delete(np.arange(lower[-1]), lower[1:] - 1)
    mirror = np.zeros(len(column), np.uint32)
    mirror[upper[0] :] = below[np.argsort(column[below], stable=True)]
    return mirror


@inlined
def _first(k: int, row: int) -> int:
    """Where the group of one of scenario `k`'s rows begins, in `w` and `g`."""
    return (k * _GROUPS + row // WIDTH) * _MOST_NODES


@inlined
def _add_row(own: Compensation, row: int, chosen: Mask) -> None:
    for k in range(WIDTH):
        if chosen >> k & 1:
            own.rows[k, min(own.rank[k], MOST_ROWS - 1)] = row
            own.rank[k] += 1


@compiled
def _find_rows(
    network: Network, state: State, base: BaseRows, own: Compensation, dead: Ints, chosen: Mask
) -> None:
    """Nothing that is energised depends on a dead bus, so its rows may stay as they were."""
    for k in range(WIDTH):
        if chosen >> k & 1:
            own.rank[k] = 0
    for c in range(len(network.couplings)):
        own.touched[network.couplings[c].bus] |= state.coupled[c] ^ base.coupled[c]
    for i in range(len(network.nodes)):
        touched, t = own.touched[i], state.first_term[i]
        while t >= len(network.terms):
            touched |= 1 << (t - len(network.terms)) // network.outage_terms
            t = state.terms[t].next
        real = (state.holds_angle[i] ^ base.holds_angle[i]) | (touched & ~state.holds_angle[i])
        reactive = (state.holds_voltage[i] ^ base.holds_voltage[i]) | touched
        if real | reactive:
            own.touched[i] = 0
            _add_row(own, 2 * i, real & chosen & ~dead[i])
            _add_row(own, 2 * i + 1, reactive & chosen & ~dead[i])


@compiled
def _extend_path(pattern: Pattern, own: Compensation, k: int, i: int) -> bool:
    """From node `i` up to where it joins. Returns whether there was room."""
    begin = end = own.length[k]
    while own.place[i] < 0:
        if end == _MOST_NODES:
            return False
        own.path[k, end], end = i, end + 1
        if pattern.upper[i] == pattern.upper[i + 1]:
            break
        i = int(pattern.column[pattern.upper[i]])
    for n in range((end - begin) // 2):
        low, high = begin + n, end - 1 - n
        own.path[k, low], own.path[k, high] = own.path[k, high], own.path[k, low]
    for n in range(begin, end):
        own.place[own.path[k, n]] = n
    own.length[k] = end
    return True


@compiled
def _load_rows(network: Network, state: State, jacobian: Any, own: Compensation, k: int) -> bool:
    """Put each e_r in `w` and each a in `g`. Returns whether there was room."""
    pattern, own.length[k] = network.pattern, 0
    for r in range(own.rank[k]):
        i, part, first = own.rows[k, r] // 2, own.rows[k, r] % 2, _first(k, r)
        differentiate_row(network, state, lanes(jacobian), i, False)
        for starts in (pattern.lower, pattern.upper):
            for s in range(starts[i], starts[i + 1]):
                j, known = int(pattern.column[s]), own.length[k]
                by_angle, by_magnitude = jacobian[s, 0, part, k], jacobian[s, 1, part, k]
                if by_angle == 0 and by_magnitude == 0 and j != i:
                    continue
                if not _extend_path(pattern, own, k, j):
                    return False
                for group in range(0, own.rank[k], WIDTH):
                    for n in range(_first(k, group) + known, _first(k, group) + own.length[k]):
                        lanes(own.w)[n] = lanes(own.g)[n] = 0j
                own.g[first + own.place[j], 0, r % WIDTH] = by_angle
                own.g[first + own.place[j], 1, r % WIDTH] = by_magnitude
        own.w[first + own.place[i], part, r % WIDTH] = 1.0
    return True


@inlined
def _in_double(factors: Any, s: int) -> Any:
    return (
        spread(complex(factors[s, 0, 0, 0], factors[s, 0, 1, 0])),
        spread(complex(factors[s, 1, 0, 0], factors[s, 1, 1, 0])),
    )


@compiled
def _along_paths(pattern: Pattern, factors: Any, base: BaseRows, own: Compensation, k: int) -> None:
    """Multiply `w` by inv(L) and `g` by inv(U), and fill `product`."""
    w, g, length = lanes(own.w), lanes(own.g), own.length[k]
    for group in range(0, own.rank[k], WIDTH):
        first = _first(k, group)
        for n in range(length - 1, -1, -1):
            i = own.path[k, n]
            column = times(_in_double(factors, pattern.lower[i + 1] - 1), w[first + n])
            w[first + n], row = column, g[first + n]
            for u in range(pattern.upper[i], pattern.upper[i + 1]):
                target = first + own.place[pattern.column[u]]
                w[target] = less(w[target], _in_double(factors, base.mirror[u]), column)
                a, b = _in_double(factors, u)
                g[target] = less(g[target], (pair(re(a), re(b)), pair(im(a), im(b))), row)
    for r in range(own.rank[k]):
        for group in range(0, own.rank[k], WIDTH):
            total, at = spread(0.0), _first(k, r)
            for n in range(length):
                row = g[_first(k, group) + n]
                total += (
                    re(row) * own.w[at + n, 0, r % WIDTH] + im(row) * own.w[at + n, 1, r % WIDTH]
                )
            for n in range(WIDTH):
                own.product[k, r, group + n] = lane(total, n)


@compiled
def compensate(
    network: Network,
    state: State,
    factors: Any,
    jacobian: Any,
    base: BaseRows,
    own: Compensation,
    dead: Ints,
    chosen: Mask,
) -> Mask:
    """Replace the rows in which the `chosen` lanes differ. Returns those that have too many.

    `factors` are the base case's, and `jacobian` is the lanes' own, for scratch.
    """
    _find_rows(network, state, base, own, dead, chosen)
    failed = 0
    for k in range(WIDTH):
        if chosen >> k & 1:
            if own.rank[k] <= MOST_ROWS and _load_rows(network, state, jacobian, own, k):
                _along_paths(network.pattern, factors, base, own, k)
            else:
                failed |= 1 << k
            for n in range(own.length[k]):
                own.place[own.path[k, n]] = -1
    return failed


@compiled
def _eliminate(system: Floats, size: int) -> None:
    """Gauss-Jordan, with partial pivoting. Column `size` becomes the solution."""
    for p in range(size):
        best = p
        for r in range(p + 1, size):
            best = r if abs(system[r, p]) > abs(system[best, p]) else best
        scale = 1.0 / system[best, p]
        for c in range(p, size + 1):
            system[best, c], system[p, c] = system[p, c], system[best, c] * scale
        for r in range(size):
            factor = system[r, p] if r != p else 0.0
            for c in range(p, size + 1):
                system[r, c] -= factor * system[p, c]


@compiled
def _correct(y: Any, own: Compensation, k: int) -> None:
    """Add W c to lane `k` of y."""
    rank, system, g = own.rank[k], own.system, lanes(own.g)
    for group in range(0, rank, WIDTH):
        total = spread(0.0)
        for n in range(own.length[k]):
            row, i = g[_first(k, group) + n], own.path[k, n]
            total += re(row) * y[i, 0, k] + im(row) * y[i, 1, k]
        for r in range(group, min(group + WIDTH, rank)):
            system[r, rank] = own.wanted[k, r] - lane(total, r - group)
            for c in range(rank):
                system[r, c] = own.product[k, c, r]
    _eliminate(system, rank)
    for n in range(own.length[k]):
        for part in range(2):
            change = 0.0
            for r in range(rank):
                change += own.w[_first(k, r) + n, part, r % WIDTH] * system[r, rank]
            y[own.path[k, n], part, k] += change


@compiled
def solve_compensated(
    pattern: Pattern, factors: Any, x: Any, own: Compensation, chosen: Mask
) -> Real:
    """As `substitute`, in the `chosen` lanes."""
    for k in range(WIDTH):
        for r in range(own.rank[k] if chosen >> k & 1 else 0):
            own.wanted[k, r] = x[own.rows[k, r] // 2, own.rows[k, r] % 2, k]
    forward(pattern, shared(factors), lanes(x))
    for k in range(WIDTH):
        if chosen >> k & 1:
            _correct(x, own, k)
    return backward(pattern, shared(factors), lanes(x))
