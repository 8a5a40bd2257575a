"""LU factors of a sparse matrix of 2x2 blocks, on a pattern that every lane shares.

A block is held as its two columns, each a complex number, and acts on a complex number as on
a pair of reals. The diagonal holds inverted pivots, and U has been divided by them.
"""

from powerflow_service.kernel.compiler import compiled, inlined, keep_loops_rolled
from powerflow_service.kernel.data import Indices, Pattern
from powerflow_service.kernel.lanes import (
    Complex,
    Mask,
    Real,
    finite_or_inf,
    im,
    in_double,
    pair,
    re,
    spread,
    sqrt,
    where,
)
from powerflow_service.kernel.memory import Block, Lanes

# Static pivoting, since lanes cannot pivot independently. A pivot that is tiny beside the rest of
# its row is perturbed instead, and Newton's next step takes out the small error.
_TINY_DETERMINANT = 1e-10
_PERTURBATION = 1e-5


@inlined
def times(block: Block, x: Complex) -> Complex:
    return block[0] * re(x) + block[1] * im(x)


@inlined
def less(total: Complex, block: Block, x: Complex) -> Complex:
    return total - block[0] * re(x) - block[1] * im(x)


@inlined
def _row_squares(block: Block) -> Complex:
    a, b = block
    return pair(re(a) * re(a) + re(b) * re(b), im(a) * im(a) + im(b) * im(b))


@inlined
def _determinant(block: Block) -> Complex:
    return re(block[0]) * im(block[1]) - re(block[1]) * im(block[0])


@inlined
def masked(block: Block, first: Mask, second: Mask) -> Block:
    """The block without its first row in some lanes, and without its second in others."""
    a, b = block
    return (
        pair(where(first, 0.0, re(a)), where(second, 0.0, im(a))),
        pair(where(first, 0.0, re(b)), where(second, 0.0, im(b))),
    )


@inlined
def identity(first: Mask, second: Mask) -> Block:
    """What the diagonal block needs in place of those rows."""
    return where(first, 1 + 0j, 0j), where(second, 1j, 0j)


@inlined
def plus(block: Block, other: Block) -> Block:
    return block[0] + other[0], block[1] + other[1]


@inlined
def eliminate_row(pattern: Pattern, lu: Lanes, slot: Indices, i: int) -> None:
    """Turn row `i` into its factors, given those above it and the `slot` of each column."""
    lower, upper, column = pattern
    diagonal = lower[i + 1] - 1
    for s in range(lower[i], diagonal):
        left, k = lu[s], column[s]
        for u in range(upper[k], upper[k + 1]):
            above, target = lu[u], slot[column[u]]
            block = lu[target]
            lu[target] = (less(block[0], left, above[0]), less(block[1], left, above[1]))

    pivot = lu[diagonal]
    size = _row_squares(pivot)
    for u in range(upper[i], upper[i + 1]):
        size += _row_squares(lu[u])
    determinant = _determinant(pivot)
    tiny = determinant * determinant < _TINY_DETERMINANT**2 * re(size) * im(size)
    if tiny:
        pivot = (
            where(tiny, pivot[0] + _PERTURBATION * sqrt(re(size)), pivot[0]),
            where(tiny, pivot[1] + pair(0.0, _PERTURBATION * sqrt(im(size))), pivot[1]),
        )
        determinant = where(tiny, _determinant(pivot), determinant)

    a, b = pivot
    scale = spread(1.0) / determinant
    inverse = (pair(im(b), -im(a)) * scale, pair(-re(b), re(a)) * scale)
    lu[diagonal] = inverse
    for u in range(upper[i], upper[i + 1]):
        block = lu[u]
        lu[u] = (times(inverse, block[0]), times(inverse, block[1]))


@compiled
def forward(pattern: Pattern, lu: Lanes, x: Lanes) -> None:
    """Multiply `x`, which is of the factors' precision, by inv(L)."""
    keep_loops_rolled()
    lower, _, column = pattern
    for i in range(len(lower) - 1):
        total, diagonal = x[i], lower[i + 1] - 1
        for s in range(lower[i], diagonal):
            total = less(total, lu[s], x[column[s]])
        x[i] = times(lu[diagonal], total)


@compiled
def backward(pattern: Pattern, lu: Lanes, x: Lanes) -> Real:
    """Multiply `x` by inv(U), and return the square of its largest number."""
    keep_loops_rolled()
    _, upper, column = pattern
    largest = check = abs(re(x[len(upper) - 2]))
    for i in range(len(upper) - 2, -1, -1):
        total = x[i]
        for u in range(upper[i], upper[i + 1]):
            total = less(total, lu[u], x[column[u]])
        x[i] = total
        largest = max(largest, max(abs(re(total)), abs(im(total))))
        check += re(total) + im(total)
    length = finite_or_inf(in_double(largest), in_double(check))
    return length * length


@inlined
def substitute(pattern: Pattern, lu: Lanes, x: Lanes) -> Real:
    """Replace the right-hand side `x` with the solution. Returns as `backward` does."""
    forward(pattern, lu, x)
    return backward(pattern, lu, x)
