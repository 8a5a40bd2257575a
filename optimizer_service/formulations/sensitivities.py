"""How losses and limited quantities change with the controls, at a solved power flow."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_array, diags_array, eye_array, vstack
from scipy.sparse.linalg import splu

from varflow_api.solution import Solution
from varflow_model.arrays import Complexes, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.limits import ViolationKind
from varflow_model.outages import Outage
from varflow_model.resolved import ResolvedStudy


class Sensitivities:
    """First derivatives by the adjoint method, with every bus in the mode that the solve gave it.

    Partial derivatives have a column for each bus's angle, each bus's magnitude, each bus's shunt
    and each branch's ratio, in that order. Quantities are in per unit. The slack takes up any
    change in losses, which is nearly right for a distributed slack too.
    """

    def __init__(
        self,
        resolved: ResolvedStudy,
        vector: Floats,
        voltage: Complexes,
        modes: Ints,
        outage: Outage | None = None,
    ) -> None:
        self._resolved, self._modes, self._vm = resolved, modes, abs(voltage)
        topology, base = resolved.topology, resolved.grid.base_mva
        closed = topology.live_branch & (modes != BusMode.DE_ENERGISED)[topology.from_bus]
        if outage and outage.branch is not None:
            closed[outage.branch] = False
        size, count, lines = len(voltage), len(closed), np.flatnonzero(closed)
        self._shape = 2 * count, 3 * size + count
        self._flows = np.zeros(2 * count, np.complex128)
        """Into each branch at its from end, then into each at its to end."""
        ratio = resolved.settings(ControlKind.TAP, vector)[lines]
        model = BranchModel.of(resolved.grid.branches[lines])._replace(ratio=ratio)
        change, slope = np.zeros((2, len(lines)), np.complex128)
        for i in np.flatnonzero(np.isin(lines, list(resolved.series_curves))):
            change[i], slope[i] = resolved.series_curves[lines[i]].at(ratio[i])
        self._by_flow = self._differentiate_flows(
            model._replace(series=model.series + change), slope, voltage, lines
        )

        ends, every = np.append(topology.from_bus, topology.to_bus), np.arange(size)
        incidence = coo_array((np.ones(2 * count), (ends, np.arange(2 * count))), (size, 2 * count))
        shunt = (resolved.shunt_mw - 1j * resolved.settings(ControlKind.SHUNT, vector)) / base
        loads, links = resolved.injections, resolved.converters
        by_vm = 2 * (shunt + loads.impedance_mva / base) * self._vm + loads.current_mva / base
        energised = modes != BusMode.DE_ENERGISED
        droop = links.drawn(np.angle(voltage))[1] * energised[links.bus] * energised[links.other]
        entries = np.concatenate([by_vm, -1j * self._vm**2, droop, -droop])
        rows = np.concatenate([every, every, links.bus, links.bus])
        columns = np.concatenate([size + every, 2 * size + every, links.bus, links.other])
        by_bus = coo_array((np.nan_to_num(entries), (rows, columns)), (size, self._shape[1]))
        self._by_injection = (incidence @ self._by_flow + by_bus).tocsr()
        """Of what each bus's generators give."""
        self._regulating = np.isin(modes, (BusMode.PV, BusMode.SLACK))
        self._held = np.isin(every, resolved.regulation.regulated[self._regulating]) & energised
        vm = np.where(energised, self._vm, 1.0)[ends] ** np.tile(resolved.ratings.by_current, 2)
        self._ends, self._scales = ends, resolved.ratings.weights.ravel() / vm

    @classmethod
    def of(cls, resolved: ResolvedStudy, vector: Floats, solution: Solution) -> Self:
        buses = solution.buses
        return cls(resolved, vector, _phasors(buses["vm_pu"], buses["va_deg"]), buses["mode"])

    @classmethod
    def after_outage(
        cls,
        resolved: ResolvedStudy,
        vector: Floats,
        solution: Solution,
        number: int,
        outage: Outage,
    ) -> Self:
        """At one outage of a solution that holds its outages' voltages."""
        assert solution.outage_vm_pu is not None
        assert solution.outage_va_deg is not None
        assert solution.outage_modes is not None
        voltage = _phasors(solution.outage_vm_pu[number], solution.outage_va_deg[number])
        modes = solution.outage_modes[number].astype(np.int64)
        return cls(resolved, vector, voltage, modes, outage)

    @property
    def voltages(self) -> Floats:
        """NaN where a bus is not energised."""
        return np.where(self._modes == BusMode.DE_ENERGISED, np.nan, self._vm)

    @property
    def flows(self) -> Floats:
        """Each branch's loading, as `varflow_model.ratings` defines it."""
        return np.asarray(abs(self._flows * self._scales).reshape(2, -1).max(axis=0))

    def of_losses(self) -> Floats | None:
        """An entry for each control. None, as for `of_limited`, if the Jacobian is singular."""
        slopes = self._total(self._by_flow.real.sum(axis=0)[None])
        return None if slopes is None else slopes[0]

    def of_losses_by_supplied_q(self) -> Floats:
        """An entry for each bus. It is 0 where a generator holds the voltage."""
        total, size = self._by_parameters(self._by_flow.real.sum(axis=0)[None]), len(self._vm)
        return np.zeros(size) if total is None else total[0, 2 * size : 3 * size]

    def of_limited(self, kind: ViolationKind, rows: Ints) -> Floats | None:
        """Of the quantity that a kind of limit bounds: a row for each of these elements."""
        return self._total(self._partials(kind, rows))

    def by_supplied_q(self, kind: ViolationKind, rows: Ints, buses: Ints) -> Floats:
        """Of each limited quantity, by Q supplied at its bus. 0 where a generator holds that."""
        if (total := self._by_parameters(self._partials(kind, rows))) is None:
            return np.zeros(len(rows))
        by_shunt = total[np.arange(len(rows)), 2 * len(self._vm) + buses]
        return np.asarray(by_shunt / self._vm[buses] ** 2)

    def _partials(self, kind: ViolationKind, rows: Ints) -> Floats:
        if kind is ViolationKind.BRANCH_FLOW:
            loading = abs(self._flows * self._scales)
            ends = rows + len(self.flows) * loading.reshape(2, -1).argmax(axis=0)[rows]
            direction = np.exp(-1j * np.angle(self._flows[ends])) * self._scales[ends]
            slopes = (diags_array(direction) @ self._by_flow[ends]).real.toarray()
            currents = np.flatnonzero(self._resolved.ratings.by_current[rows] & (loading[ends] > 0))
            buses = self._ends[ends[currents]]
            slopes[currents, len(self._vm) + buses] -= loading[ends[currents]] / self._vm[buses]
            return np.asarray(slopes)
        partials = {
            ViolationKind.VOLTAGE: eye_array(len(self._vm), self._shape[1], k=len(self._vm)),
            ViolationKind.GENERATOR_Q: self._by_injection.imag,
            ViolationKind.SLACK_P: self._by_injection.real,
        }
        return np.asarray(partials[kind].tocsr()[rows].toarray())

    def _differentiate_flows(
        self, model: BranchModel, slope: Complexes, voltage: Complexes, lines: Ints
    ) -> Any:
        """`slope` is that of the series admittance by the ratio."""
        topology, size, count = self._resolved.topology, len(voltage), self._shape[0] // 2
        from_bus, to_bus = topology.from_bus[lines], topology.to_bus[lines]
        from_from, from_to, to_from, to_to = model.admittances()
        rows, columns, entries = [], [], []
        v_pi, v_to = voltage[from_bus] * model.inverse_ratio, voltage[to_bus]
        current = (slope * (v_pi - v_to)).conj()
        # The flow at one end is an own part, in its |V| squared, and a mutual part.
        for at, own_bus, other_bus, own_y, mutual_y, ratio_power, by_series in (
            (lines, from_bus, to_bus, from_from, from_to, 2, v_pi * current),
            (count + lines, to_bus, from_bus, to_to, to_from, 0, -v_to * current),
        ):
            own = own_y.conj() * self._vm[own_bus] ** 2
            mutual = voltage[own_bus] * (mutual_y * voltage[other_bus]).conj()
            self._flows[at] = own + mutual
            rows += [at] * 5
            columns += [own_bus, other_bus, size + own_bus, size + other_bus, 3 * size + lines]
            entries += [
                1j * mutual,
                -1j * mutual,
                (2 * own + mutual) / self._vm[own_bus],
                mutual / self._vm[other_bus],
                by_series - (ratio_power * own + mutual) / model.ratio,
            ]
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_array((np.concatenate(entries), places), self._shape).tocsr()

    @cached_property
    def _equations(self) -> tuple[Any, Ints, Any]:
        """The partial derivatives of the balances, the unknowns, and the Jacobian's factors."""
        modes, size = self._modes, len(self._modes)
        has_p = np.flatnonzero(~np.isin(modes, (BusMode.DE_ENERGISED, BusMode.SLACK)))
        has_q = np.flatnonzero(np.isin(modes, (BusMode.PQ, BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)))
        by_p, by_q = self._by_injection.real, self._by_injection.imag
        balances = vstack([by_p[has_p], by_q[has_q], self._sharing() @ by_q], "csc")
        free = np.flatnonzero((modes != BusMode.DE_ENERGISED) & ~self._held)
        unknowns = np.append(has_p, size + free)
        try:
            return balances, unknowns, splu(balances[:, unknowns])
        except RuntimeError:
            return balances, unknowns, None

    def _sharing(self) -> Any:
        """Rows that keep the Q of each group's regulating members in proportion."""
        rows = [coo_array((0, len(self._modes)))]
        for group in self._resolved.regulation.groups:
            regulating = self._regulating[group.members]
            if len(buses := group.members[regulating]) > 1:
                level = (
                    eye_array(len(self._modes), format="csr")[buses]
                    / group.shares[regulating, None]
                )
                rows.append(level.tocsr()[1:] - level.tocsr()[:-1])
        return vstack(rows)

    def _by_parameters(self, partials: Floats) -> Floats | None:
        """Total derivatives, in the same columns as the partial ones."""
        balances, unknowns, factors = self._equations
        if factors is None:
            return None
        return np.asarray(partials - (balances.T @ factors.solve(partials[:, unknowns].T, "T")).T)

    def _total(self, partials: Floats) -> Floats | None:
        if (total := self._by_parameters(partials)) is None:
            return None
        size, resolved = len(self._modes), self._resolved
        # A set-point acts through its bus's voltage, and not at all while its regulators saturate.
        total[:, size : 2 * size] *= self._held
        kinds = ControlKind.VOLTAGE, ControlKind.SHUNT, ControlKind.TAP
        columns = np.concatenate(resolved.control_columns(*kinds))
        slopes = np.zeros((len(total), len(resolved.controls)))
        slopes[:, columns[columns >= 0]] = total[:, size:][:, columns >= 0]
        return slopes / resolved.control_base


def _phasors(vm_pu: Floats, va_deg: Floats) -> Complexes:
    return np.asarray(vm_pu * np.exp(1j * np.radians(va_deg)))
