"""The nodes and edges that a study's semidefinite relaxation is built on."""

import numpy as np
from scipy.sparse import coo_array

from optimizer_service.bound.cliques import Clique, find_cliques
from optimizer_service.bound.implied_voltages import implied_voltages
from varflow_model.arrays import Complexes, Floats, Ints
from varflow_model.branch import VARYING_PARTS, BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.resolved import ResolvedStudy

MISMATCH_PU = 2e-9
"""More than the evaluator leaves in an equation, unless rounding leaves more."""
TOLERANCE_PU = np.array([[-LIMIT_TOLERANCE_PU], [LIMIT_TOLERANCE_PU]])
"""Widens a lower and an upper limit."""
_LEAST_VM_PU, _MOST_VM_PU = 1e-9, 1e9
"""In place of 0 and infinity, whose product is no number."""


class RelaxedNetwork:
    """For some `ranges` of the controls: a row of their lowest settings, and one of their highest.

    Attributes:
        magnitudes: The least and most voltage of each node: energised buses, and then taps.
        near: By energised branch: the node at the from end of its pi section.
        taps: The controls that have a node, in the order of `varied`, their branches.
        model: Of the energised branches, each with the middle of its admittances.
        spread: How far from that its tap can take the real part of its series admittance, and the
            imaginary part.
        shunt_spread: The same for the admittance to ground, with a row for each end.
        real, reactive: By energised bus: the least and most generation less constant load.
    """

    def __init__(self, resolved: ResolvedStudy, ranges: Floats) -> None:
        self.resolved, self.ranges, topology = resolved, ranges, resolved.topology
        self.buses, self.rows = map(np.flatnonzero, (topology.live_bus, topology.live_branch))
        self.place = np.cumsum(topology.live_bus) - 1
        self.start = self.place[topology.from_bus[self.rows]]
        self.end = self.place[topology.to_bus[self.rows]]
        kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
        setpoint, tap, self.shunt = resolved.control_columns(*kinds)
        self.ratios = self._range_of(ControlKind.TAP)[:, self.rows]
        self.varied = np.flatnonzero(self.ratios[0] < self.ratios[1])
        self.taps: Ints = tap[self.rows[self.varied]]
        self.near = self.start.copy()
        self.near[self.varied] = len(self.buses) + np.arange(len(self.varied))
        self.switches = resolved.study.q_limits & resolved.regulation.has_regulator
        self.switches &= ~topology.slack
        self.model, spreads = self._branches()
        self.spread, self.shunt_spread = spreads[0], spreads[1:]
        vm = self._voltages(setpoint)
        self.real, self.reactive = self._injections(vm)
        vm = vm[:, self.buses]
        vm[1] = self._most_voltages(vm[1])
        behind = vm[:, self.start[self.varied]] / self.ratios[::-1, self.varied]
        self.magnitudes: Floats = np.hstack([vm, behind])

    def cliques(self, largest: int) -> list[Clique]:
        ends = np.append(self.start, self.near).tolist(), np.append(self.near, self.end).tolist()
        return find_cliques(zip(*ends, strict=True), largest)

    def _range_of(self, kind: ControlKind) -> Floats:
        return np.array([self.resolved.settings(kind, end) for end in self.ranges])

    def _voltages(self, setpoint: Ints) -> Floats:
        """Within its limits and, unless its regulators can saturate, at its set-point."""
        regulation = self.resolved.regulation
        band = (np.array(self.resolved.bounds[ViolationKind.VOLTAGE]) + TOLERANCE_PU).clip(min=0)
        held = regulation.holds_voltage.copy()
        held[regulation.regulated[self.switches]] = held[regulation.sloped] = False
        settings = self._range_of(ControlKind.VOLTAGE)
        settings += np.where(setpoint < 0, MISMATCH_PU, LIMIT_TOLERANCE_PU) * np.sign(TOLERANCE_PU)
        both = np.maximum(band[0], settings[0]), np.minimum(band[1], settings[1])
        return np.asarray(np.where(held, both, band))

    def _branches(self) -> tuple[BranchModel, Complexes]:
        curves = self.resolved.tap_curves
        middle, spread = np.zeros((2, len(self.rows), len(VARYING_PARTS)), np.complex128)
        for b in np.flatnonzero(np.isin(self.rows, list(curves))).tolist():
            middle[b], spread[b] = curves[int(self.rows[b])].box(*self.ratios[:, b])
        return BranchModel.of(self.resolved.grid.branches[self.rows]).changed_by(middle), spread.T

    def _injections(self, vm: Floats) -> tuple[Floats, Floats]:
        """Those that follow the voltage may be anything that they are at some voltage in `vm`."""
        resolved, base = self.resolved, self.resolved.grid.base_mva
        topology, regulation = resolved.topology, resolved.regulation
        p = np.array(resolved.bounds[ViolationKind.SLACK_P]) / base + TOLERANCE_PU
        p = np.where(topology.slack, p, topology.by_bus(resolved.injections.generation_mw) / base)
        own = np.array([regulation.q_min_mvar, regulation.q_max_mvar]) / base
        q = np.array(resolved.bounds[ViolationKind.GENERATOR_Q]) / base
        q = np.where(self.switches, [np.maximum(q[0], own[0]), np.minimum(q[1], own[1])], q)
        q = np.where(regulation.has_regulator, q + TOLERANCE_PU, own)
        own_buses, squares = regulation.compensated, vm.clip(_LEAST_VM_PU, _MOST_VM_PU) ** 2
        q[:, own_buses] = _products(q[:, own_buses], squares[:, own_buses])
        mvar = self._range_of(ControlKind.SHUNT)
        for row, curve in resolved.bank_curves.items():
            middle, spread = (each[0].real for each in curve.box(*mvar[:, row]))
            p[:, row] += _products(np.array([-middle - spread, spread - middle]), squares[:, row])
        load = resolved.injections.constant_mva / base
        return (p - load.real)[:, self.buses], (q - load.imag)[:, self.buses]

    def _most_voltages(self, limits: Floats) -> Floats:
        resolved, model, buses, size = self.resolved, self.model, self.buses, len(self.buses)
        injections, base = resolved.injections, resolved.grid.base_mva
        mvar, squares = self._range_of(ControlKind.SHUNT), self.ratios**-2
        grounded = resolved.shunt_mw + 1j * mvar.mean(axis=0) + injections.impedance_mva.conj()
        middle, radius = grounded[buses] / base, (mvar[1] - mvar[0])[buses] / 2 / base
        at_start = model.series + model.from_shunt
        np.add.at(middle, self.start, at_start * squares.mean(axis=0))
        np.add.at(middle, self.end, model.series + model.to_shunt)
        varying = abs(at_start) * (squares[0] - squares[1]) / 2 + abs(self.spread) * squares[0]
        ends = np.append(self.start, self.end), np.append(self.end, self.start)
        varying += abs(self.shunt_spread[0]) * squares[0]
        at_end = abs(self.spread) + abs(self.shunt_spread[1])
        radius += np.bincount(ends[0], np.append(varying, at_end), size)
        mutual = np.tile((abs(model.series) + abs(self.spread)) / self.ratios[0], 2)
        injected = np.hypot(abs(self.real).max(axis=0), abs(self.reactive).max(axis=0))
        injected += abs(injections.current_mva[buses]) / base
        injected[self.place[resolved.converters.bus]] = np.inf
        mutual = coo_array((mutual, ends), shape=(size, size))
        return implied_voltages(limits, abs(middle) - radius, mutual, injected)


def _products(ends: Floats, factors: Floats) -> Floats:
    """The least and the most of a range's values times those of a range of positive factors."""
    return np.array([(ends[0] * factors).min(axis=0), (ends[1] * factors).max(axis=0)])
