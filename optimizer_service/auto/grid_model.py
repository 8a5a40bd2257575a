"""The AC equations and a study's limits as a smooth program, in per unit and polar form.

Every limit is elastic: it can be broken at a price. So the program always has a solution, and
where the limits cannot all hold it is the one that breaks them least.
"""

from typing import Any

import numpy as np

from optimizer_service.auto.ipopt import ca
from optimizer_service.auto.program import Program
from optimizer_service.moves import Moves
from varflow_api.arrays import Floats, Ints
from varflow_api.controls import ControlKind
from varflow_api.solution import Solution, ViolationKind
from varflow_api.study import ResolvedStudy

_INSIDE_PU = 2e-7
"""How far inside each limit the model aims."""
# Switching at a Q limit is a corner, which the model rounds off. It then aims further inside.
_CORNER_PU = 2e-3
_INSIDE_CORNER_PU = 1e-4
_DROOP = 0.02
_LOWEST_VOLTAGE_PU = 0.2


def _flows(*arguments: Any) -> list[Any]:
    """P and Q into a branch at its from end, then at its to end."""
    vm_from, vm_to, va_from, va_to, tap, ratio, shift, g, b, g_from, b_from, g_to, b_to = arguments
    near, angle = vm_from / (tap * ratio), va_from - va_to - shift
    cos, sin = near * vm_to * ca.cos(angle), near * vm_to * ca.sin(angle)
    return [
        (g + g_from) * near**2 - g * cos - b * sin,
        -(b + b_from) * near**2 + b * cos - g * sin,
        (g + g_to) * vm_to**2 - g * cos + b * sin,
        -(b + b_to) * vm_to**2 + b * cos + g * sin,
    ]


def loadings(*arguments: Any) -> list[Any]:
    """At each end, a smooth figure that near the rating is the overload."""
    p_from, q_from, p_to, q_to = _flows(*arguments[:-1])
    rating = arguments[-1]
    return [(p * p + q * q - rating**2) / (2 * rating) for p, q in ((p_from, q_from), (p_to, q_to))]


def _fixed_shunt(vm: Any, g: Any, b: Any) -> list[Any]:
    return [g * vm**2, -b * vm**2]


def _switched_shunt(vm: Any, b: Any, sign: Any) -> list[Any]:
    return [sign * b * vm**2]


def _regulator(vm: Any, setpoint: Any, q: Any, q_min: Any, q_max: Any) -> list[Any]:
    """0 when the voltage is at its set-point, or Q is at the limit that keeps it from there."""
    wanted = q + (setpoint - vm) / _DROOP
    low, high = (ca.sqrt((wanted - limit) ** 2 + _CORNER_PU**2) for limit in (q_min, q_max))
    return [q - (q_min + q_max + low - high) / 2]


class GridModel:
    """`program` has no objective yet: `slack_p`, `vm` and `excess` are what to make one of."""

    def __init__(self, resolved: ResolvedStudy, moves: Moves, start: Solution) -> None:
        self._resolved = resolved
        self.program = program = Program()
        study, topology, controls = resolved.study, resolved.topology, resolved.controls
        self._base = study.grid.base_mva
        self.buses = np.flatnonzero(topology.live_bus)
        self.place = np.cumsum(topology.live_bus) - 1
        self.excess: dict[ViolationKind, Ints] = {}
        """The variables that say how far limits are broken."""

        self.unit = np.where(controls.kind == ControlKind.SHUNT, self._base, 1.0)
        self.controls = program.variables(moves.idle / self.unit)
        self.followers = np.flatnonzero(moves.size == 0)
        self.gang_rows = program.rows(np.zeros(len(self.followers)), 0.0)
        program.add_linear(self.gang_rows, self.controls[self.followers], 1.0)
        program.add_linear(self.gang_rows, self.controls[moves.leader[self.followers]], -1.0)

        # A generator whose set-point is free need never switch: it could be set where it ends up.
        free = (moves.lower == controls.lower) & (moves.upper == controls.upper)
        self._switching = study.q_limits & topology.holds_voltage & ~topology.slack
        may_switch = self._switching.copy()
        if not moves.counted:
            self._switching[controls.row[free & (controls.kind == ControlKind.VOLTAGE)]] = False
        self._inside = _INSIDE_CORNER_PU if self._switching.any() else _INSIDE_PU

        self._add_voltages(start)
        self._add_balances(np.flatnonzero(may_switch & ~self._switching))
        self._add_shunts()
        self._add_branches()

    def elastic(self, rows: Ints, sign: float) -> Ints:
        """New variables by which rows may pass their upper (1) or lower (-1) bounds."""
        excess = self.program.variables(np.zeros(len(rows)), lower=0.0)
        self.program.add_linear(rows, excess, -sign)
        return excess

    def _limit(self, kind: ViolationKind, rows: Ints) -> None:
        program = self.program
        lower, upper = program.row_lower[rows], program.row_upper[rows]
        inside = np.minimum(self._inside, (upper - lower) / 2)
        program.row_lower[rows] = np.minimum(lower + inside, upper - inside)
        program.row_upper[rows] = upper - inside
        ends = self.elastic(rows[lower > -np.inf], -1), self.elastic(rows[upper < np.inf], 1)
        self.excess[kind] = np.concatenate(ends)

    def _controlled(self, kind: ControlKind) -> tuple[Ints, Ints]:
        """The grid's rows, and the variables, of the controls of a kind."""
        chosen = self._resolved.controls.kind == kind
        return self._resolved.controls.row[chosen], self.controls[chosen]

    def _add_voltages(self, start: Solution) -> None:
        program, buses, resolved = self.program, self.buses, self._resolved
        topology, bounds = resolved.topology, resolved.bounds
        state = (start.buses if start.converged else resolved.study.grid.buses)[buses]
        angle, slack = np.radians(state["va_deg"]), topology.slack[buses]
        self.va = program.variables(
            angle, np.where(slack, angle, -np.inf), np.where(slack, angle, np.inf)
        )

        self._setpoint = np.full(len(topology.live_bus), -1)
        rows, variables = self._controlled(ControlKind.VOLTAGE)
        self._setpoint[rows] = variables
        fixed = topology.holds_voltage & (self._setpoint < 0)
        self._setpoint[fixed] = program.variables(*[topology.setpoint_pu[fixed]] * 3)

        self.vm = self._setpoint[buses]
        floating = (~topology.holds_voltage | self._switching)[buses]
        vm = np.where(state["vm_pu"] > 0, state["vm_pu"], 1.0)
        self.vm[floating] = program.variables(vm[floating], lower=_LOWEST_VOLTAGE_PU)

        # A set-point can break its limit only by staying where it is.
        lower, upper = bounds.vm_min_pu[buses], bounds.vm_max_pu[buses]
        limited = floating & (np.isfinite(lower) | np.isfinite(upper))
        setpoint = topology.setpoint_pu[buses]
        limited |= ~fixed[buses] & ((setpoint < lower) | (setpoint > upper))
        slack_pu = np.where(floating, 0.0, self._inside)[limited]
        rows = program.rows(lower[limited] - slack_pu, upper[limited] + slack_pu)
        program.add_linear(rows, self.vm[limited], 1.0)
        self._limit(ViolationKind.VOLTAGE, rows)

    def _add_balances(self, kept_from_switching: Ints) -> None:
        """Rows for the power that leaves each bus by its branches and shunt."""
        program, buses, base = self.program, self.buses, self._base
        study, topology, bounds = (
            self._resolved.study,
            self._resolved.topology,
            self._resolved.bounds,
        )
        p, q, q_min, q_max = (
            topology.by_bus(study.grid.generators[column]) / base
            for column in ("p_mw", "q_mvar", "q_min_mvar", "q_max_mvar")
        )
        load_p, load_q = (
            study.grid.buses[column] * study.load_scale / base
            for column in ("load_mw", "load_mvar")
        )
        net = np.where(topology.slack, 0.0, p) - load_p
        self.p_rows = program.rows(net[buses], net[buses])
        self.loss_constant = float(net[buses].sum())
        slacks = np.flatnonzero(topology.slack)
        self.slack_p = program.variables(p[slacks])
        program.add_linear(self.p_rows[self.place[slacks]], self.slack_p, -1.0)
        rows = program.rows(bounds.p_min_mw[slacks] / base, bounds.p_max_mw[slacks] / base)
        program.add_linear(rows, self.slack_p, 1.0)
        self._limit(ViolationKind.SLACK_P, rows)

        regulating = topology.holds_voltage & ~self._switching
        q[self._switching] = 0.0
        lower = np.where(regulating, bounds.q_min_mvar / base, q)
        upper = np.where(regulating, bounds.q_max_mvar / base, q)
        for side, limit in ((lower, q_min), (upper, q_max)):
            side[kept_from_switching] = limit[kept_from_switching]
        self.q_rows = program.rows((lower - load_q)[buses], (upper - load_q)[buses])
        self._limit(ViolationKind.GENERATOR_Q, self.q_rows[regulating[buses]])

        rows = np.flatnonzero(self._switching)
        limits = [q_min[rows].clip(min=-1e3), q_max[rows].clip(max=1e3)]
        output = program.variables(np.clip(0.0, *limits))
        program.add_linear(self.q_rows[self.place[rows]], output, -1.0)
        columns = [self.vm[self.place[rows]], self._setpoint[rows], output]
        program.add(_regulator, columns, limits, [program.rows(np.zeros(len(rows)), 0.0)])

    def _add_shunts(self) -> None:
        table = self._resolved.study.grid.buses[self.buses]
        rows, variables = self._controlled(ControlKind.SHUNT)
        at = self.place[rows]
        self.shunt_g: Floats = table["shunt_mw"] / self._base
        b = table["shunt_mvar"] / self._base
        b[at] = 0.0
        has = (self.shunt_g != 0) | (b != 0)
        balances = [self.p_rows[has], self.q_rows[has]]
        add, sign = self.program.add, np.full(len(at), -1.0)
        self.shunts = (
            add(_fixed_shunt, [self.vm[has]], [self.shunt_g[has], b[has]], balances),
            add(_switched_shunt, [self.vm[at], variables], [sign], [self.q_rows[at]]),
        )

    def _add_branches(self) -> None:
        program, resolved, topology = self.program, self._resolved, self._resolved.topology
        table, live = resolved.study.grid.branches, topology.live_branch
        tap = np.repeat(program.variables([1.0], 1.0, 1.0), len(table))
        ratio = np.where(table["tap_ratio"] == 0, 1.0, table["tap_ratio"])
        rows, variables = self._controlled(ControlKind.TAP)
        tap[rows], ratio[rows] = variables, 1.0

        table = table[live]
        near, far = self.place[topology.from_bus[live]], self.place[topology.to_bus[live]]
        series = 1 / (table["r_pu"] + 1j * table["x_pu"])
        columns = [self.vm[near], self.vm[far], self.va[near], self.va[far], tap[live]]
        constants = [ratio[live], np.radians(table["shift_deg"]), series.real, series.imag]
        for end in ("from", "to"):
            constants += [table[f"{end}_g_pu"], table[f"{end}_b_pu"] + table["b_pu"] / 2]
        balances = [self.p_rows[near], self.q_rows[near], self.p_rows[far], self.q_rows[far]]
        self.flows = program.add(_flows, columns, constants, balances)

        rating = resolved.bounds.rating_mva[live] / self._base
        rated = np.flatnonzero(np.isfinite(rating))
        ends = [program.rows(-np.inf, np.full(len(rated), -self._inside)) for _ in range(2)]
        constants = [constant[rated] for constant in (*constants, rating)]
        program.add(loadings, [column[rated] for column in columns], constants, ends)
        self.excess[ViolationKind.BRANCH_FLOW] = overload = self.elastic(ends[0], 1)
        program.add_linear(ends[1], overload, -1.0)
