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
    and each branch's ratio, in that order. Quantities are in per unit.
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
        self._by_flow = self._differentiate_flows(model, voltage, lines)

        ends, every = np.append(topology.from_bus, topology.to_bus), np.arange(size)
        incidence = coo_array((np.ones(2 * count), (ends, np.arange(2 * count))), (size, 2 * count))
        shunt = (resolved.shunt_mw - 1j * resolved.settings(ControlKind.SHUNT, vector)) / base
        entries = np.append(2 * shunt * self._vm, -1j * self._vm**2)
        places = np.tile(every, 2), np.append(size + every, 2 * size + every)
        by_shunt = coo_array((entries, places), (size, self._shape[1]))
        self._by_injection = (incidence @ self._by_flow + by_shunt).tocsr()

    @classmethod
    def of(cls, resolved: ResolvedStudy, vector: Floats, solution: Solution) -> Self:
        buses = solution.buses
        return cls(resolved, vector, _phasors(buses["vm_pu"], buses["va_deg"]), buses["mode"])

    @classmethod
    def after_outage(
        cls, resolved: ResolvedStudy, vector: Floats, solution: Solution, number: int
    ) -> Self:
        """At one outage of a solution that holds its outages' voltages."""
        assert solution.outage_vm_pu is not None
        assert solution.outage_va_deg is not None
        assert solution.outage_modes is not None
        voltage = _phasors(solution.outage_vm_pu[number], solution.outage_va_deg[number])
        modes = solution.outage_modes[number].astype(np.int64)
        return cls(resolved, vector, voltage, modes, resolved.outages[number])

    @property
    def voltages(self) -> Floats:
        """NaN where a bus is not energised."""
        return np.where(self._modes == BusMode.DE_ENERGISED, np.nan, self._vm)

    @property
    def flows(self) -> Floats:
        """The apparent power at each branch's more loaded end."""
        return np.asarray(abs(self._flows).reshape(2, -1).max(axis=0))

    def of_losses(self) -> Floats | None:
        """An entry for each control. None, as for `of_limited`, if the Jacobian is singular."""
        slopes = self._total(self._by_flow.real.sum(axis=0)[None])
        return None if slopes is None else slopes[0]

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
            ends = rows + len(self.flows) * abs(self._flows).reshape(2, -1).argmax(axis=0)[rows]
            direction = np.exp(-1j * np.angle(self._flows[ends]))
            return np.asarray((diags_array(direction) @ self._by_flow[ends]).real.toarray())
        partials = {
            ViolationKind.VOLTAGE: eye_array(len(self._vm), self._shape[1], k=len(self._vm)),
            ViolationKind.GENERATOR_Q: self._by_injection.imag,
            ViolationKind.SLACK_P: self._by_injection.real,
        }
        return np.asarray(partials[kind].tocsr()[rows].toarray())

    def _differentiate_flows(self, model: BranchModel, voltage: Complexes, lines: Ints) -> Any:
        topology, size, count = self._resolved.topology, len(voltage), self._shape[0] // 2
        from_bus, to_bus = topology.from_bus[lines], topology.to_bus[lines]
        from_from, from_to, to_from, to_to = model.admittances()
        rows, columns, entries = [], [], []
        # The flow at one end is an own part, in its |V| squared, and a mutual part.
        for at, own_bus, other_bus, own_y, mutual_y, ratio_power in (
            (lines, from_bus, to_bus, from_from, from_to, 2),
            (count + lines, to_bus, from_bus, to_to, to_from, 0),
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
                -(ratio_power * own + mutual) / model.ratio,
            ]
        places = np.concatenate(rows), np.concatenate(columns)
        return coo_array((np.concatenate(entries), places), self._shape).tocsr()

    @cached_property
    def _equations(self) -> tuple[Any, Ints, Any]:
        """The partial derivatives of the balances, the unknowns, and the Jacobian's factors."""
        modes, size = self._modes, len(self._modes)
        has_p = np.flatnonzero(~np.isin(modes, (BusMode.DE_ENERGISED, BusMode.SLACK)))
        has_q = np.flatnonzero(np.isin(modes, (BusMode.PQ, BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)))
        balances = vstack([self._by_injection[has_p].real, self._by_injection[has_q].imag], "csc")
        unknowns = np.append(has_p, size + has_q)
        try:
            return balances, unknowns, splu(balances[:, unknowns])
        except RuntimeError:
            return balances, unknowns, None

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
        # A set-point acts through its bus's voltage, and not at all while the bus is at a Q limit.
        total[:, size : 2 * size] *= np.isin(self._modes, (BusMode.PV, BusMode.SLACK))
        kinds = ControlKind.VOLTAGE, ControlKind.SHUNT, ControlKind.TAP
        columns = np.concatenate(resolved.control_columns(*kinds))
        slopes = np.zeros((len(total), len(resolved.controls)))
        slopes[:, columns[columns >= 0]] = total[:, size:][:, columns >= 0]
        return slopes / resolved.control_base


def _phasors(vm_pu: Floats, va_deg: Floats) -> Complexes:
    return np.asarray(vm_pu * np.exp(1j * np.radians(va_deg)))
