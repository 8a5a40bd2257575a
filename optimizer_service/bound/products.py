"""The products W[i, j] = V[i] conj(V[j]) of complex voltages, as variables of a conic program."""

from collections.abc import Sequence
from itertools import combinations, groupby

import numpy as np

from optimizer_service.bound.cliques import Clique
from optimizer_service.bound.conic_program import ConicProgram, Linear, times, triangle
from varflow_model.arrays import Floats, Ints


class VoltageProducts:
    """W has rank 1. All that is kept of that is that its block for each clique is semidefinite."""

    def __init__(
        self, program: ConicProgram, magnitudes: Floats, cliques: Sequence[Clique]
    ) -> None:
        """`magnitudes` has each node's least and most."""
        self._program, self._cliques, self._nodes = program, cliques, magnitudes.shape[1]
        pairs = [a * self._nodes + b for clique in cliques for a, b in combinations(clique, 2)]
        self._pairs = np.unique(np.array(pairs, np.int64))
        largest = magnitudes[1][np.array(np.divmod(self._pairs, self._nodes))].prod(axis=0)
        self._squares = program.variables(*magnitudes**2)
        # With an entry to spare, for the pairs of a node with itself.
        self._real, self._imaginary = (
            np.append(program.variables(-largest, largest), 0) for _ in range(2)
        )

    def square(self, nodes: Ints) -> Linear:
        return self._program.select(self._squares[nodes])

    def product(self, first: Ints, second: Ints) -> Linear:
        keys = np.minimum(first, second) * self._nodes + np.maximum(first, second)
        pair, select = np.searchsorted(self._pairs, keys), self._program.select
        real = np.where(first == second, self._squares[first], self._real[pair])
        return select(real) + select(self._imaginary[pair], 1j * np.sign(second - first))

    def constrain(self) -> None:
        for size, group in groupby(sorted(self._cliques, key=len), len):
            nodes = np.array(list(group))
            if size == 2:
                one, other = map(self.square, nodes.T)
                twice = 2 * self.product(*nodes.T)
                self._program.norms(one + other, [one - other, twice.real, twice.imag])
                continue
            # A Hermitian X + jY is semidefinite exactly if the real [[X, -Y], [Y, X]] is.
            rows, columns, _ = triangle(2 * size)
            entries = self.product(nodes[:, rows % size].ravel(), nodes[:, columns % size].ravel())
            turn = np.resize(np.where((rows < size) == (columns < size), 1, 1j), entries.shape[0])
            self._program.semidefinite(2 * size, times(turn, entries).real)
