"""Partial derivatives of the power-flow equations and of the branch flows, in per unit.

Node i has rows 2i and 2i + 1, for its real and reactive balance, and columns 2i and 2i + 1, for
its angle and magnitude. Those columns are the state. The parameters follow: each control, then
the shift of each distributed slack. Nodes are the kernel's, so they are in a good order of
elimination.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from powerflow_service.kernel.data import CONVERTER, HOLD, LEVEL, LOAD, MEMBER, Network
from powerflow_service.operating_point import OperatingPoint
from varflow_model.arrays import Bools, Complexes, Floats, Ints
from varflow_model.branch import VARYING_PARTS, BranchModel
from varflow_model.dc_links import Converters
from varflow_model.resolved import ResolvedStudy

# A loading has a corner at 0, and the direction of a flow this small is the solver's rounding.
_NO_FLOW_PU = 1e-8


class Entries(NamedTuple):
    """Of a sparse matrix. Those at one place add up."""

    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: Bools) -> "Entries":
        return Entries(self.row[chosen], self.column[chosen], self.value[chosen])


class Structure:
    """What depends only on the study: the branch model, and where each derivative lies.

    Arrays by end have each branch's from end, then each branch's to end.
    """

    def __init__(self, resolved: ResolvedStudy, network: Network) -> None:
        self.resolved, self.network = resolved, network
        branches, couplings, size = network.branches, network.couplings, len(network.nodes)
        self.states = 2 * size
        self.first_shift = self.states + len(resolved.controls)
        self.width = self.first_shift + len(network.islands)

        is_bus = network.nodes["kind"] != LEVEL
        self.node = np.full(len(resolved.grid.buses), -1)
        """By bus of the grid, or -1. `branch` is the same for branches."""
        self.node[network.buses["row"][is_bus]] = np.flatnonzero(is_bus)
        self.branch = np.full(len(resolved.grid.branches), -1)
        self.branch[branches["row"]] = np.arange(len(branches))

        self.own = np.append(branches["from_bus"], branches["to_bus"])
        self.other = np.append(branches["to_bus"], branches["from_bus"])
        model = resolved.branch_model(branches["row"])
        self.admittances = _by_end(model)
        taps = network.tap_controls
        self.tapped = BranchModel(*(values[taps["target"]] for values in model))
        self.tapped_ends = np.append(taps["target"], len(branches) + taps["target"])
        self.curves = [
            (n, resolved.tap_curves[row])
            for n, row in enumerate(branches["row"][taps["target"]].tolist())
            if row in resolved.tap_curves
        ]
        self.bank_curves = [
            (n, resolved.bank_curves[row])
            for n, row in enumerate(network.buses["row"][network.shunt_controls["target"]].tolist())
            if row in resolved.bank_curves
        ]
        # An end with no tap control has a derivative of 0 by it, which may go in any column.
        by_ratio = 2 * self.own
        by_ratio[self.tapped_ends] = self.states + np.tile(taps["column"], 2)
        own, other = 2 * self.own, 2 * self.other
        self.flow_columns = np.array([own, other, own + 1, other + 1, by_ratio])

        fixed_mvar = resolved.shunt_mvar[network.buses["row"]]
        self.impedance = network.buses["shunt_g"] - 1j * fixed_mvar / network.base_mva
        """By node: what its shunts draw at 1 p.u., less any that is a control."""
        self.impedance.imag[network.shunt_controls["target"]] = 0.0
        self.loads, self.links, self.members, self.holds = (
            np.flatnonzero(couplings["kind"] == kind) for kind in (LOAD, CONVERTER, MEMBER, HOLD)
        )
        self.converters = Converters(*(couplings[name][self.links] for name in Converters._fields))
        self._find_pattern()

    def _find_pattern(self) -> None:
        """Compressed rows that serve every outage and every mode of every bus."""
        network, links, nodes = self.network, self.converters, np.arange(self.states // 2)
        shunts, setpoints = network.shunt_controls, network.setpoint_controls
        members, holds = network.couplings[self.members], network.couplings[self.holds]
        # In the order of `_balances`. Each is complex, so it has a real row and a reactive one.
        node, column = map(
            np.concatenate,
            zip(
                (np.tile(self.own, len(self.flow_columns)), self.flow_columns.ravel()),
                (nodes, 2 * nodes + 1),
                (shunts["target"], self.states + shunts["column"]),
                (links.bus, 2 * links.bus),
                (links.bus, 2 * links.other),
                (network.participants["bus"], self.first_shift + network.participants["island"]),
                strict=True,
            ),
        )
        # A set-point enters its own bus's equation or, if a group regulates that, the level's.
        holder = nodes.copy()
        holder[holds["other"]] = holds["bus"]
        self.setpoint_nodes = holder[setpoints["target"]]
        places = [
            ((2 * node[:, None] + [0, 1]).ravel(), column.repeat(2)),
            (np.arange(self.states), np.arange(self.states)),
            (2 * members["bus"] + 1, 2 * members["other"] + 1),
            (2 * holds["bus"] + 1, 2 * holds["other"] + 1),
            (2 * self.setpoint_nodes + 1, self.states + setpoints["column"]),
        ]
        keys = [row * self.width + column for row, column in places]
        distinct, slots = np.unique(np.concatenate(keys), return_inverse=True)
        self.row, self.column = np.divmod(distinct, self.width)
        self.starts = np.searchsorted(self.row, np.arange(self.states + 1))
        self.slots, self.diagonal, self.member_slots, self.hold_slots, self.setpoint_slots = (
            np.split(slots, np.cumsum([len(each) for each in keys[:-1]]))
        )


class Linearisation:
    """At one operating point. Each method gives the entries of a row for each of its elements."""

    def __init__(self, structure: Structure, point: OperatingPoint) -> None:
        self._structure, self._point, self._vm = structure, point, abs(point.voltage)
        self._regulating = point.holds_voltage.copy()
        members = structure.members[point.coupled[structure.members]]
        self._regulating[structure.network.couplings["bus"][members]] = True
        is_saturated = structure.network.buses["compensated"] & ~self._regulating & point.energised
        self._saturated_slopes = np.where(is_saturated, 2 * point.generated_q, 0.0) / self._vm
        """Of the Q of compensators that are at a limit, by their voltage."""
        self._flows, self._by_flow = self._differentiate_flows()
        self._by_balance = self._balances()
        self.balanced: Bools = ~np.column_stack([point.holds_angle, point.holds_voltage]).ravel()
        """By row: whether its equation is a power balance."""

    def equations(self) -> Floats:
        """The derivatives of the equations in force, in the slots of the structure's pattern."""
        structure, point, couplings = (
            self._structure,
            self._point,
            self._structure.network.couplings,
        )
        values = np.where(self.balanced[structure.row], self._by_balance, 0.0)
        values[structure.diagonal[~self.balanced]] = 1.0
        regulated = point.holds_voltage & point.energised
        if len(structure.holds):
            sharing, holding = point.coupled[structure.members], point.coupled[structure.holds]
            shares = couplings["share"][structure.members]
            values[structure.member_slots[sharing]] = -shares[sharing]
            levels = couplings["bus"][structure.holds[holding]]
            values[structure.diagonal[2 * levels + 1]] = couplings["share"][
                structure.holds[holding]
            ]
            values[structure.hold_slots[holding]] = 1.0
            regulated[levels] = True
        values[structure.setpoint_slots[regulated[structure.setpoint_nodes]]] = -1.0
        return values

    def losses(self, shares: Floats | float = 1.0) -> Entries:
        """With these shares of the losses at each end."""
        structure = self._structure
        columns = structure.flow_columns.ravel()
        summed = np.bincount(columns, (shares * self._by_flow.real).ravel(), structure.width)
        column = np.flatnonzero(summed)
        return Entries(np.zeros(len(column), np.int64), column, np.asarray(summed[column], float))

    def voltages(self, buses: Ints) -> Entries:
        row, node = self._energised(buses)
        return Entries(row, 2 * node + 1, np.ones(len(row)))

    def reactive_outputs(self, buses: Ints) -> Entries:
        regulating, (row, node) = self._regulating, self._energised(buses)
        balances = self._balance_rows(row[regulating[node]], 2 * node[regulating[node]] + 1)
        by_voltage = Entries(row, 2 * node + 1, self._saturated_slopes[node])
        return Entries.joined([balances, by_voltage.where(by_voltage.value != 0)])

    def reactive_sums(self, sums: Ints) -> Entries:
        structure, resolved = self._structure, self._structure.resolved
        buses, ends = resolved.sums.by_bus[sums].tocoo(), resolved.sums.by_end[sums].tocoo()
        # A compensator's Q counts as it is at 1 p.u., which is Q over V squared.
        node = structure.node[buses.col]
        vm = np.where(resolved.regulation.compensated[buses.col], self._vm[node], 1.0)
        term, column, value = self.reactive_outputs(buses.col)
        parts = [Entries(buses.row[term], column, (buses.data / vm**2)[term] * value)]
        by_voltage = -2 * buses.data * self._point.output_q[node] / vm**3
        is_compensated = resolved.regulation.compensated[buses.col] & self._point.energised[node]
        parts.append(Entries(buses.row, 2 * node + 1, by_voltage).where(is_compensated))

        at_to_end, branch = np.divmod(ends.col, len(structure.branch))
        end = structure.branch[branch] + at_to_end * len(structure.network.branches)
        for columns, by_flow in zip(structure.flow_columns, self._by_flow, strict=True):
            parts.append(Entries(ends.row, columns[end], ends.data * by_flow[end].imag))
        return Entries.joined(parts)

    def real_outputs(self, buses: Ints) -> Entries:
        """A participant gives its part of the shift, and a slack gives its balance too."""
        structure, point = self._structure, self._point
        row, node = self._energised(buses)
        slack = point.holds_angle[node]
        balances = self._balance_rows(row[slack], 2 * node[slack])
        participants = structure.network.participants
        if not len(participants):
            return balances
        weight = np.bincount(participants["bus"], point.participation, len(self._vm))
        island = np.zeros(len(self._vm), np.int64)
        island[participants["bus"]] = participants["island"]
        shares = Entries(row, structure.first_shift + island[node], weight[node].astype(np.float64))
        return Entries.joined([balances, shares])

    def surpluses(self, islands: Ints) -> Entries:
        """What each island's slack gives beyond its schedule and its part of the shift."""
        return self._balance_rows(np.arange(len(islands)), 2 * self._point.slacks[islands])

    def loadings(self, branches: Ints) -> Entries:
        """At the end that is the more loaded."""
        structure, resolved = self._structure, self._structure.resolved
        ratings = resolved.emergency_ratings if self._point.after_outage else resolved.ratings
        row = np.flatnonzero(structure.branch[branches] >= 0)
        live = branches[row]
        ends = structure.branch[live] + [[0], [len(structure.own) // 2]]
        vm, by_current = self._vm[structure.own[ends]], ratings.by_current[live]
        scale = ratings.weights[:, live] / np.where(by_current, vm, 1.0)
        loading = scale * abs(self._flows[ends])
        larger = loading.argmax(axis=0), np.arange(len(row))
        end = ends[larger]
        direction = scale[larger] * np.exp(-1j * np.angle(self._flows[end]))
        values = (direction * self._by_flow[:, end]).real
        values[2] -= np.where(by_current, loading[larger] / vm[larger], 0.0)
        values[:, loading[larger] < _NO_FLOW_PU] = 0.0
        return Entries(
            np.tile(row, len(values)), structure.flow_columns[:, end].ravel(), values.ravel()
        )

    def _energised(self, buses: Ints) -> tuple[Ints, Ints]:
        """The places in `buses` of those that are energised, and their nodes."""
        node = self._structure.node[buses]
        row = np.flatnonzero((node >= 0) & self._point.energised[node])
        return row, node[row]

    def _balance_rows(self, row: Ints, balances: Ints) -> Entries:
        starts = self._structure.starts
        counts = starts[balances + 1] - starts[balances]
        slots = np.arange(counts.sum()) + (starts[balances + 1] - counts.cumsum()).repeat(counts)
        return Entries(row.repeat(counts), self._structure.column[slots], self._by_balance[slots])

    def _differentiate_flows(self) -> tuple[Complexes, Complexes]:
        """The power into each end, and its derivatives by the structure's `flow_columns`."""
        structure, point = self._structure, self._point
        ratio = point.vector[structure.network.tap_controls["column"]]
        change, slope = np.zeros((2, len(ratio), len(VARYING_PARTS)), np.complex128)
        for n, curve in structure.curves:
            change[n], slope[n] = curve.at(ratio[n]), curve.slope_at(ratio[n])
        model = structure.tapped._replace(ratio=ratio).changed_by(change)
        admittances, tapped = structure.admittances.copy(), structure.tapped_ends
        admittances[:, tapped] = _by_end(model)
        opened = np.flatnonzero(~point.closed)
        admittances[:, np.append(opened, len(point.closed) + opened)] = 0.0

        # The flow at one end is an own part, in its |V| squared, and a mutual part.
        v_own, v_other = point.voltage[structure.own], point.voltage[structure.other]
        vm_own = self._vm[structure.own]
        own = admittances[0].conj() * vm_own**2
        mutual = v_own * (admittances[1] * v_other).conj()
        by_flow = np.zeros(structure.flow_columns.shape, np.complex128)
        by_flow[0] = 1j * mutual
        by_flow[1] = -by_flow[0]
        by_flow[2] = (2 * own + mutual) * (1 / vm_own)
        by_flow[3] = mutual * (1 / self._vm[structure.other])

        at_from, at_to = tapped.reshape(2, -1)
        v_pi, v_to = v_own[at_from] * model.inverse_ratio, v_own[at_to]
        series, from_shunt, to_shunt = np.where(point.closed[at_from], slope.T, 0.0)
        through = series * (v_pi - v_to)
        by_flow[4, at_from] = v_pi * (through + from_shunt * v_pi).conj()
        by_flow[4, at_from] -= (2 * own[at_from] + mutual[at_from]) / ratio
        by_flow[4, at_to] = v_to * (to_shunt * v_to - through).conj() - mutual[at_to] / ratio
        return own + mutual, by_flow

    def _balances(self) -> Floats:
        """By slot: the derivatives of what each node draws, less its part of the shift."""
        structure, point, vm = self._structure, self._point, self._vm
        shunts, base_mva = structure.network.shunt_controls, structure.network.base_mva
        impedance, current = structure.impedance.copy(), np.zeros(len(vm), np.complex128)
        connected = ~np.isin(shunts["column"], point.lost_shunts["other"])
        mvar = point.vector[shunts["column"]]
        drawn, by_mvar = -1j * mvar / base_mva, np.full(len(mvar), -1j / base_mva)
        for n, curve in structure.bank_curves:
            drawn[n] += curve.at(mvar[n])[0]
            by_mvar[n] += curve.slope_at(mvar[n])[0]
        impedance[shunts["target"]] += connected * drawn
        impedance[point.lost_shunts["target"]] -= point.lost_shunts["value"].conj()
        loaded = structure.network.couplings["bus"][structure.loads]
        current[loaded] = point.load_parts[structure.loads, 0]
        impedance[loaded] += point.load_parts[structure.loads, 1]
        droop = np.zeros(0)
        if len(structure.links):
            slope = structure.converters.drawn(np.angle(point.voltage))[1]
            droop = np.where(point.coupled[structure.links], slope, 0.0)
        values = np.concatenate(
            [
                self._by_flow.ravel(),
                2 * impedance * vm + current - 1j * self._saturated_slopes,
                connected * by_mvar * vm[shunts["target"]] ** 2,
                droop,
                -droop,
                -point.participation,
            ]
        )
        return np.asarray(
            np.bincount(structure.slots, values.view(np.float64), len(structure.row)), np.float64
        )


def _by_end(model: BranchModel) -> Complexes:
    """Each end's own admittance, and in a second row its mutual admittance."""
    from_from, from_to, to_from, to_to = model.admittances()
    return np.concatenate([from_from, to_to, from_to, to_from]).reshape(2, -1)
