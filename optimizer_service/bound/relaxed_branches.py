"""The branches' flows in the semidefinite relaxation, in per unit."""

import numpy as np

from optimizer_service.bound.conic_program import ConicProgram, Linear, summed, times
from optimizer_service.bound.products import VoltageProducts
from optimizer_service.bound.relaxed_network import RelaxedNetwork
from varflow_model.arrays import Ints

_STIFF = 1e4
"""A branch is stiff if its admittance is this many times the load of an average bus."""


class RelaxedBranches:
    """Arrays are by energised branch. U is the voltage across its series admittance y.

    Attributes:
        stiffness: A row for each end, with about how much power a p.u. of voltage drives there.
    """

    def __init__(self, program: ConicProgram, network: RelaxedNetwork) -> None:
        self._program, self._network = program, network
        self._spread = network.spread
        ratio = np.where(network.near == network.start, network.ratios[0], 1.0)
        self._model = model = network.model._replace(ratio=ratio)
        shunts = abs(np.array([model.from_shunt, model.to_shunt]))
        self.stiffness = (2 * abs(model.series) + shunts) / network.ratios[0].clip(max=1) ** 2

        most_vm = network.magnitudes[1]
        reach = 2 * np.maximum(most_vm[network.near] / ratio, most_vm[network.end]) ** 2
        resolved = network.resolved
        load = abs(resolved.injections.load_mva[network.buses]).mean() / resolved.grid.base_mva
        self._stiff = np.flatnonzero(abs(model.series) > _STIFF * load)
        most = (reach * abs(model.series))[self._stiff]
        self._through = [program.variables(-most, most) for _ in range(2)]
        self._absorbed = program.variables(0 * most, 2 * most)
        self._changing = np.flatnonzero(self._spread)
        most = (reach * abs(self._spread))[self._changing]
        self._added = [[program.variables(-most, most) for _ in range(2)] for _ in range(2)]
        self._magnetising = np.flatnonzero(network.shunt_spread.any(axis=0))
        self._magnetised = [
            [program.variables(-most, most) for _ in range(2)]
            for most in (reach * abs(network.shunt_spread))[:, self._magnetising]
        ]

    def flows(self, w: VoltageProducts) -> list[Linear]:
        """The complex power that enters each branch, at its from end and at its to end."""
        network, model = self._network, self._model
        near, far = times(model.ratio**-2, w.square(network.near)), w.square(network.end)
        across = times(model.inverse_ratio, w.product(network.near, network.end))
        drop = near + far - 2 * across.real
        plain = model.series.conj()
        plain[self._stiff] = 0.0
        flows = [
            times(plain, square - product) + times(shunt.conj(), square)
            for square, product, shunt in (
                (near, across, model.from_shunt),
                (far, across.conj(), model.to_shunt),
            )
        ]
        for own, more in (
            (self._stiff, self._stiff_flows(near, across, drop)),
            (self._changing, self._changed_flows([near, far], drop)),
            (self._magnetising, self._changed_shunts([near, far])),
        ):
            flows = [a + summed(own, len(plain), b) for a, b in zip(flows, more, strict=True)]
        return flows

    def _stiff_flows(self, near: Linear, across: Linear, drop: Linear) -> list[Linear]:
        """The branch flow model, since differences of nearly equal products would lose all digits.

        Its variables are the power that enters y, and |y| |U|^2.
        """
        program, own, y = self._program, self._stiff, self._model.series[self._stiff]
        power, absorbed = self._complex(self._through), program.select(self._absorbed)
        link = (near - across)[own] - times(1 / y.conj(), power)
        for equation in link.real, link.imag, drop[own] - times(1 / abs(y), absorbed):
            program.between(equation, 0.0, 0.0)
        program.products(
            near[own], [self._absorbed, *self._through], 1 / np.sqrt(np.hypot(y.real, y.imag))
        )
        return [power, times(y.conj() / abs(y), absorbed) - power]

    def _changed_flows(self, squares: list[Linear], drop: Linear) -> list[Linear]:
        """A change c of y adds |c V U| at each end, and conj(c) |U|^2 at both together."""
        program, own = self._program, self._changing
        added, spread, drop = list(map(self._complex, self._added)), self._spread[own], drop[own]
        total = added[0] + added[1]
        for part, most in (total.real, spread.real), (total.imag, spread.imag):
            program.nonnegative(times(most, drop) + part)
            program.nonnegative(times(most, drop) - part)
        for power, square in zip(added, squares, strict=True):
            scaled = times(2 / abs(spread), power)
            program.norms(square[own] + drop, [square[own] - drop, scaled.real, scaled.imag])
        return added

    def _changed_shunts(self, squares: list[Linear]) -> list[Linear]:
        """A change c of an admittance to ground adds conj(c) |V|^2 at its own end."""
        own, added = self._magnetising, list(map(self._complex, self._magnetised))
        spreads = self._network.shunt_spread[:, own]
        for power, square, spread in zip(added, squares, spreads, strict=True):
            for part, most in (power.real, spread.real), (power.imag, spread.imag):
                self._program.nonnegative(times(most, square[own]) + part)
                self._program.nonnegative(times(most, square[own]) - part)
        return added

    def _complex(self, parts: list[Ints]) -> Linear:
        return self._program.select(parts[0]) + self._program.select(parts[1], 1j)
