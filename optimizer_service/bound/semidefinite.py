"""The AC equations and a study's base-case limits, relaxed to a semidefinite program in per unit.

Every power flow that the evaluator would call feasible is a point of this program. Powers are
linear in the products of voltages. A tap that may vary has a node behind its ideal transformer.
"""

import numpy as np

from optimizer_service.bound.conic_program import (
    ConicProgram,
    ConicSolution,
    Linear,
    summed,
    times,
)
from optimizer_service.bound.products import VoltageProducts
from optimizer_service.bound.relaxed_branches import RelaxedBranches
from optimizer_service.bound.relaxed_network import MISMATCH_PU, RelaxedNetwork
from varflow_model.arrays import Floats, Ints
from varflow_model.dc_links import Converters
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind

_MISMATCH_BY_ADMITTANCE = 1e-14
"""More than rounding leaves at a bus, for each p.u. of its admittances."""


class SemidefiniteAc:
    """Adds a study's variables and constraints to a program, with its losses as the cost."""

    def __init__(self, program: ConicProgram, network: RelaxedNetwork, largest_clique: int) -> None:
        self._program, self._network, resolved = program, network, network.resolved
        self._resolved, self._base = resolved, resolved.grid.base_mva
        self._products = VoltageProducts(
            program, np.sort(network.magnitudes, axis=0), network.cliques(largest_clique)
        )
        least, most = network.magnitudes
        self._switched = np.flatnonzero(network.shunt[network.buses] >= 0)
        self._mvar = network.ranges[:, network.shunt[network.buses[self._switched]]] / self._base
        supply = abs(self._mvar).max(axis=0) * most[self._switched] ** 2
        self._supplied = program.variables(-supply, supply)
        self._current = resolved.injections.current_mva[network.buses] / self._base
        self._drawing = np.flatnonzero(self._current)
        self._vm = program.variables(least[self._drawing], most[self._drawing])
        self._converted = program.variables(*_converter_ranges(resolved.converters)[:2])
        self._branches = RelaxedBranches(program, network)

        self._products.constrain()
        program.between(self._products.square(np.arange(len(least))), least**2, most**2)
        self._secants = self._add_taps()
        flows = self._branches.flows(self._products)
        self._add_ratings(flows)
        self._add_balances(flows)
        program.cost[:] = (flows[0] + flows[1]).real.sum(axis=0)

    def looseness(self, solution: ConicSolution) -> Floats:
        """For each of the network's `taps`, about what fixing it would add to the cost."""
        network, w = self._network, self._products
        bus, node = network.start[network.varied], network.near[network.varied]
        before, both, behind = (
            each @ solution.values
            for each in (w.square(bus), w.product(bus, node).real, w.square(node))
        )
        variance = before - both**2 / behind.clip(min=1e-9)
        return np.asarray(variance * solution.duals[self._secants])

    def _add_taps(self) -> Ints:
        """V_bus = ratio V_node, so their product is real and (ratio - lo)(hi - ratio) >= 0."""
        network, w = self._network, self._products
        bus, node = network.start[network.varied], network.near[network.varied]
        (lo, hi), both = network.ratios[:, network.varied], w.product(bus, node)
        self._program.between(both.imag, 0.0, 0.0)
        secant = times(lo + hi, both.real) - w.square(bus) - times(lo * hi, w.square(node))
        return self._program.nonnegative(secant)

    def _add_ratings(self, flows: list[Linear]) -> None:
        network, ratings = self._network, self._resolved.ratings
        rating = self._resolved.bounds[ViolationKind.BRANCH_FLOW].upper[network.rows] / self._base
        for power, bus, weights in zip(
            flows, (network.start, network.end), ratings.weights[:, network.rows], strict=True
        ):
            rated = np.flatnonzero(np.isfinite(rating) & (weights > 0))
            loading = times(weights[rated] / (rating[rated] + LIMIT_TOLERANCE_PU), power[rated])
            # |loading|^2 <= w, which is the voltage's square for a current, and otherwise 1.
            by_current = ratings.by_current[network.rows[rated]]
            half = times(by_current / 2, self._products.square(bus[rated]))
            constants = 1 - by_current / 2, by_current / -2
            self._program.norms(half, [half, loading.real, loading.imag], constants)

    def _add_balances(self, flows: list[Linear]) -> None:
        """What leaves each bus, and what its loads draw, is what its generators can give."""
        network, resolved, base, program = self._network, self._resolved, self._base, self._program
        buses, size = network.buses, len(network.buses)
        shunts = resolved.shunt_mw - 1j * resolved.shunt_mvar * (network.shunt < 0)
        fixed = (shunts + resolved.injections.impedance_mva)[buses] / base
        leaving = times(fixed, self._products.square(np.arange(size)))
        stiffness = abs(fixed)
        for bus, power, own in zip(
            (network.start, network.end), flows, self._branches.stiffness, strict=True
        ):
            leaving += summed(bus, size, power)
            stiffness += np.bincount(bus, own, size)
        for bus, power in self._add_shunts(), self._add_current_loads(), self._add_dc_links():
            leaving += summed(bus, size, power)

        error = MISMATCH_PU + _MISMATCH_BY_ADMITTANCE * stiffness
        program.between(leaving.real, *network.real, error=error)
        program.between(leaving.imag, *network.reactive, error=error)

    def _add_shunts(self) -> tuple[Ints, Linear]:
        """Each of these three returns some buses, and the power drawn at each."""
        supplied, square = (
            self._program.select(self._supplied),
            self._products.square(self._switched),
        )
        lo, hi = self._mvar
        self._program.between(supplied - times(lo, square), 0.0, np.where(lo < hi, np.inf, 0.0))
        self._program.nonnegative((times(hi, square) - supplied)[lo < hi])
        return self._switched, -1j * supplied

    def _add_current_loads(self) -> tuple[Ints, Linear]:
        """A magnitude lies between the square root of its square, and that curve's secant."""
        vm, square = self._program.select(self._vm), self._products.square(self._drawing)
        lo, hi = self._network.magnitudes[:, self._drawing]
        self._program.norms(square, [square, 2 * vm], (1.0, -1.0))
        self._program.between(times(lo + hi, vm) - square, lo * hi, np.inf)
        return self._drawing, times(self._current[self._drawing], vm)

    def _add_dc_links(self) -> tuple[Ints, Linear]:
        """One that follows the angles may carry anything, and lose up to what it can at most."""
        converters, drawn = self._resolved.converters, self._program.select(self._converted)
        (least, most, lost), links = _converter_ranges(converters), len(converters.bus) // 2
        self._program.between(drawn, least, most)
        self._program.between(
            drawn[:links] + drawn[links:], 0.0, lost.reshape(2, links).max(axis=0)
        )
        return self._network.place[converters.bus], drawn


def _converter_ranges(each: Converters) -> Floats:
    """By converter: the least and most that it draws, and the most lost on the way to it."""
    reach = np.pi * abs(each.droop)
    least, most = (np.clip(each.offset + way * reach, each.least, each.most) for way in (-1, 1))
    on_line = each.other_efficiency * (sent := (-least).clip(min=0))
    lost = sent - each.own_efficiency * (on_line - each.resistance * on_line**2)
    return np.array([least, np.maximum(most, lost), lost])
