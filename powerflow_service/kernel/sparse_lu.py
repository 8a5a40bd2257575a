"""LU factors of a sparse matrix of 2x2 blocks, on a pattern that every lane shares.

A block is held as its two columns, each a complex number, and acts on a complex number as on
a pair of reals. The diagonal holds inverted pivots, and U has been divided by them.
"""

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.data import Indices, Pattern
from powerflow_service.kernel.lanes import Complex, Real, abs2, im, pair, re, spread, sqrt, where
from powerflow_service.kernel.memory import Block, Lanes

# Lanes cannot pivot each their own way. A pivot that is next to nothing beside the rest of
# its row is nudged instead, and Newton's next step takes out the small error.
_TINY_DETERMINANT = 1e-10
_NUDGE = 1e-5


@inlined
def _times(block: Block, x: Complex) -> Complex:
    return block[0] * re(x) + block[1] * im(x)


@inlined
def _less(total: Complex, block: Block, x: Complex) -> Complex:
    return total - block[0] * re(x) - block[1] * im(x)


@inlined
def _row_squares(block: Block) -> Complex:
    a, b = block
    return pair(re(a) * re(a) + re(b) * re(b), im(a) * im(a) + im(b) * im(b))


@inlined
def _determinant(block: Block) -> Complex:
    return re(block[0]) * im(block[1]) - re(block[1]) * im(block[0])


@inlined
def clear_row(pattern: Pattern, lu: Lanes, slot: Indices, i: int) -> None:
    """Zero row `i`, and point `slot` at its blocks, ready for `add` and `eliminate_row`."""
    for starts in (pattern.lower, pattern.upper):
        for s in range(starts[i], starts[i + 1]):
            slot[pattern.column[s]] = s
            lu[s] = (0j, 0j)


@inlined
def add(lu: Lanes, s: int, first: Complex, second: Complex) -> None:
    block = lu[s]
    lu[s] = (block[0] + first, block[1] + second)


@inlined
def fix_unknowns(pattern: Pattern, lu: Lanes, i: int, first: int, second: int) -> None:
    """In the masked lanes, turn row `i`'s first or second equation into that of an identity."""
    for starts in (pattern.lower, pattern.upper):
        for s in range(starts[i], starts[i + 1]):
            a, b = lu[s]
            lu[s] = (
                pair(where(first, 0.0, re(a)), where(second, 0.0, im(a))),
                pair(where(first, 0.0, re(b)), where(second, 0.0, im(b))),
            )
    add(lu, pattern.lower[i + 1] - 1, where(first, 1 + 0j, 0j), where(second, 1j, 0j))


@inlined
def eliminate_row(pattern: Pattern, lu: Lanes, slot: Indices, i: int) -> None:
    """Turn row `i` into its factors, given those of the rows above it."""
    lower, upper, column = pattern
    diagonal = lower[i + 1] - 1
    for s in range(lower[i], diagonal):
        left, k = lu[s], column[s]
        for u in range(upper[k], upper[k + 1]):
            above, target = lu[u], slot[column[u]]
            block = lu[target]
            lu[target] = (_less(block[0], left, above[0]), _less(block[1], left, above[1]))

    pivot = lu[diagonal]
    size = _row_squares(pivot)
    for u in range(upper[i], upper[i + 1]):
        size += _row_squares(lu[u])
    determinant = _determinant(pivot)
    tiny = determinant * determinant < _TINY_DETERMINANT**2 * re(size) * im(size)
    if tiny:
        pivot = (
            where(tiny, pivot[0] + _NUDGE * sqrt(re(size)), pivot[0]),
            where(tiny, pivot[1] + pair(0.0, _NUDGE * sqrt(im(size))), pivot[1]),
        )
        determinant = where(tiny, _determinant(pivot), determinant)

    a, b = pivot
    scale = spread(1.0) / determinant
    inverse = (pair(im(b), -im(a)) * scale, pair(-re(b), re(a)) * scale)
    lu[diagonal] = inverse
    for u in range(upper[i], upper[i + 1]):
        block = lu[u]
        lu[u] = (_times(inverse, block[0]), _times(inverse, block[1]))


@compiled
def substitute(pattern: Pattern, lu: Lanes, x: Lanes) -> Real:
    """Replace the right-hand side `x` with the solution, and return its squared length."""
    lower, upper, column = pattern
    size = len(lower) - 1
    for i in range(size):
        total, diagonal = x[i], lower[i + 1] - 1
        for s in range(lower[i], diagonal):
            total = _less(total, lu[s], x[column[s]])
        x[i] = _times(lu[diagonal], total)
    length = spread(0.0)
    for i in range(size - 1, -1, -1):
        total = x[i]
        for u in range(upper[i], upper[i + 1]):
            total = _less(total, lu[u], x[column[u]])
        x[i] = total
        length += abs2(total)
    return length
