"""The AC power-flow equations and a study's limits as an NLP, in per unit and polar form.

Every limit is elastic: a variable of its own takes up any violation, at a penalty that the caller
sets. So the program is always feasible, and where the limits cannot all hold it says which do not.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from optimizer_service.formulations.ipopt import ca
from optimizer_service.formulations.program import Program
from optimizer_service.problems.moves import Moves
from varflow_api.solution import Solution
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode
from varflow_model.limits import ViolationKind
from varflow_model.objective import TERMS, Term
from varflow_model.resolved import ResolvedStudy

_BACK_OFF_PU = 2e-7
"""How far inside each limit the NLP aims."""
# PV-to-PQ switching is a complementarity condition. It is smoothed, so the NLP backs off further.
_SMOOTHING_PU = 2e-3
_SMOOTHED_BACK_OFF_PU = 1e-4
_DROOP = 0.02
_LOWEST_VOLTAGE_PU = 0.2


def branch_flows(*arguments: Any) -> list[Any]:
    """P and Q into a branch at its from end, then at its to end. See `varflow_model.branch`."""
    vm_from, vm_to, va_from, va_to, tap, ratio, shift, g, b, g_from, b_from, g_to, b_to = arguments
    vm_pi, angle = vm_from / (tap * ratio), va_from - va_to - shift
    cos, sin = vm_pi * vm_to * ca.cos(angle), vm_pi * vm_to * ca.sin(angle)
    return [
        (g + g_from) * vm_pi**2 - g * cos - b * sin,
        -(b + b_from) * vm_pi**2 + b * cos - g * sin,
        (g + g_to) * vm_to**2 - g * cos + b * sin,
        -(b + b_to) * vm_to**2 + b * cos + g * sin,
    ]


def branch_constants(model: BranchModel) -> list[Floats]:
    """The arguments of `branch_flows` that follow its variables."""
    admittances = model.series, model.from_shunt, model.to_shunt
    return [model.ratio, model.shift_rad, *(part for y in admittances for part in (y.real, y.imag))]


def _weighted_loss(*arguments: Any) -> list[Any]:
    """The sum of the two P of `branch_flows`, in which the susceptances cancel."""
    vm_from, vm_to, va_from, va_to, tap, ratio, shift, g, _, g_from, _, g_to, _, weight = arguments
    vm_pi = vm_from / (tap * ratio)
    cos = vm_pi * vm_to * ca.cos(va_from - va_to - shift)
    return [weight * ((g + g_from) * vm_pi**2 + (g + g_to) * vm_to**2 - 2 * g * cos)]


def _overloads(*arguments: Any) -> list[Any]:
    """At each end, a smooth function that near the rating equals the overload."""
    p_from, q_from, p_to, q_to = branch_flows(*arguments[:-1])
    rating = arguments[-1]
    return [(p * p + q * q - rating**2) / (2 * rating) for p, q in ((p_from, q_from), (p_to, q_to))]


def _fixed_shunt(vm: Any, g: Any, b: Any) -> list[Any]:
    return [g * vm**2, -b * vm**2]


def _switched_shunt(vm: Any, b: Any, sign: Any) -> list[Any]:
    return [sign * b * vm**2]


def _regulator(vm: Any, setpoint: Any, q: Any, q_min: Any, q_max: Any) -> list[Any]:
    """0 when V is at its set-point or Q at a limit: a Chen-Harker-Kanzow-Smale smoothing."""
    wanted = q + (setpoint - vm) / _DROOP
    low, high = (ca.sqrt((wanted - limit) ** 2 + _SMOOTHING_PU**2) for limit in (q_min, q_max))
    return [q - (q_min + q_max + low - high) / 2]


def _at_bad_voltage(start: Solution, resolved: ResolvedStudy) -> Bools:
    """By bus: it is at a Q limit and outside its voltage limits, where no set-point could be."""
    if not start.converged:
        return np.zeros(len(resolved.grid.buses), np.bool_)
    vm, at_limit = start.buses["vm_pu"], (BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)
    outside = vm != vm.clip(*resolved.bounds[ViolationKind.VOLTAGE])
    return np.asarray(outside & np.isin(start.buses["mode"], at_limit))


class PolarAc:
    """Adds a study's variables and constraints to a program. `add_term` adds to its objective.

    Attributes:
        buses: The index of each energised bus. `vm`, `va` and the balances follow this order.
        controls: The variable of each control, in per unit.
        excess: The elastic variables of each kind of limit.
        below: Those among them that are for lower limits.
    """

    def __init__(
        self, program: Program, resolved: ResolvedStudy, moves: Moves, start: Solution
    ) -> None:
        self._program, self._resolved, self._base = program, resolved, resolved.grid.base_mva
        topology = resolved.topology
        self.buses = np.flatnonzero(topology.live_bus)
        self._place = np.cumsum(topology.live_bus) - 1
        self.excess: dict[ViolationKind, Ints] = {}
        self.below: dict[ViolationKind, Ints] = {}
        self._limits: dict[ViolationKind, list[Ints]] = defaultdict(list)

        self.controls = program.variables(moves.idle / resolved.control_base)
        self.followers = np.flatnonzero(moves.size == 0)
        self.gangs = program.constraints(np.zeros(len(self.followers)), 0.0)
        program.add_linear(self.gangs, self.controls[self.followers], 1.0)
        program.add_linear(self.gangs, self.controls[moves.leader[self.followers]], -1.0)
        kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
        setpoint, tap, shunt = resolved.control_columns(*kinds)

        # A generator whose set-point is free need never switch: it could be set where it ends up.
        whole_range = (np.array([moves.lower, moves.upper]) == moves.range).all(axis=0)
        free = whole_range & (not moves.counted)
        may_switch = resolved.study.q_limits & resolved.regulation.has_regulator & ~topology.slack
        self._switching = may_switch & (
            ~np.append(free, False)[setpoint] | _at_bad_voltage(start, resolved)
        )
        self.back_off_pu = _SMOOTHED_BACK_OFF_PU if self._switching.any() else _BACK_OFF_PU

        self._add_voltages(start, setpoint)
        self._add_real_balances()
        self._add_reactive_balances(may_switch & ~self._switching)
        self._add_shunts(shunt[self.buses])
        self._add_branches(tap[topology.live_branch])

    def add_term(self, term: Term, weight: float) -> bool:
        """Add `weight` times a term in per unit. Returns False if there is no formula for it."""
        resolved, program = self._resolved, self._program
        ceiling = resolved.bounds[ViolationKind.VOLTAGE].upper[self.buses]
        if term is TERMS["loss"]:
            variables, constants = self._branches
            weights = np.full(len(variables[0]), weight)
            program.add_cost(_weighted_loss, variables, [*constants, weights])
            # These cancel the losses' curvature in Ipopt's first step, which saves iterations.
            program.start_duals[self.p_balances] = -weight
            return True
        if term is TERMS["voltage_deviation"]:
            chosen, target = resolved.regulation.pq_bus[self.buses], np.ones(len(ceiling))
        elif term is TERMS["voltage_profile"]:
            chosen, target = np.isfinite(ceiling), ceiling
        else:
            return False
        distances = program.distances(self.vm[chosen], target[chosen])
        program.cost[distances] = weight
        return True

    def add_allowances(self, kind: ViolationKind, rows: Ints, signs: Floats) -> Ints:
        """A second elastic variable for these elements' limits, which the caller bounds and prices.

        One for a limit that the controls cannot affect is in no constraint.
        """
        variables = self._program.variables(np.zeros(len(rows)), 0.0, 0.0)
        for constraint_of in self._limits[kind]:
            has = constraint_of[rows] >= 0
            self._program.add_linear(constraint_of[rows][has], variables[has], -signs[has])
        return variables

    def elastic_size(self, kind: ViolationKind, rows: Ints, excess_pu: Floats) -> Floats:
        """The value of an elastic variable at violations of this size."""
        if kind is not ViolationKind.BRANCH_FLOW:
            return excess_pu
        rating = self._resolved.bounds[kind].upper[rows] / self._base
        return np.asarray(excess_pu + excess_pu**2 / (2 * rating))

    def _note_limits(self, kind: ViolationKind, rows: Ints, constraints: Ints) -> None:
        constraint_of = np.full(len(self._resolved.bounds[kind].upper), -1)
        constraint_of[rows] = constraints
        self._limits[kind].append(constraint_of)

    def _make_elastic(self, kind: ViolationKind, rows: Ints, constraints: Ints) -> None:
        program = self._program
        lower, upper = program.constraint_lower[constraints], program.constraint_upper[constraints]
        back_off = np.minimum(self.back_off_pu, (upper - lower) / 2)
        program.constraint_lower[constraints] = np.minimum(lower + back_off, upper - back_off)
        program.constraint_upper[constraints] = upper - back_off
        self.below[kind] = program.elastic(constraints[lower > -np.inf], -1)
        above = program.elastic(constraints[upper < np.inf], 1)
        self.excess[kind] = np.append(self.below[kind], above)
        self._note_limits(kind, rows, constraints)

    def _add_voltages(self, start: Solution, columns: Ints) -> None:
        program, buses, resolved = self._program, self.buses, self._resolved
        regulation = resolved.regulation
        state = (start.buses if start.converged else resolved.grid.buses)[buses]
        angle, slack = np.radians(state["va_deg"]), resolved.topology.slack[buses]
        self.va = program.variables(
            angle, np.where(slack, angle, -np.inf), np.where(slack, angle, np.inf)
        )

        self._setpoint = np.append(self.controls, -1)[columns]
        fixed = regulation.holds_voltage & (columns < 0)
        self._setpoint[fixed] = program.variables(*[regulation.setpoint_pu[fixed]] * 3)

        self.vm = self._setpoint[buses]
        floating = (~regulation.holds_voltage | self._switching)[buses]
        vm = np.where(state["vm_pu"] > 0, state["vm_pu"], 1.0)
        self.vm[floating] = program.variables(vm[floating], lower=_LOWEST_VOLTAGE_PU)

        # A set-point can violate its limit only by staying where it is.
        lower, upper = (side[buses] for side in resolved.bounds[ViolationKind.VOLTAGE])
        limited = floating & (np.isfinite(lower) | np.isfinite(upper))
        setpoint = regulation.setpoint_pu[buses]
        limited |= ~fixed[buses] & ((setpoint < lower) | (setpoint > upper))
        exact = np.where(floating, 0.0, self.back_off_pu)[limited]
        limits = program.constraints(lower[limited] - exact, upper[limited] + exact)
        program.add_linear(limits, self.vm[limited], 1.0)
        self._make_elastic(ViolationKind.VOLTAGE, buses[limited], limits)

    def _add_real_balances(self) -> None:
        """The power that leaves each bus by its branches and shunts equals its injection."""
        program, resolved, topology = self._program, self._resolved, self._resolved.topology
        generation = topology.by_bus(resolved.injections.generation_mw) / self._base
        load = resolved.injections.load_mva.real / self._base
        injection = (np.where(topology.slack, 0.0, generation) - load)[self.buses]
        self.p_balances = program.constraints(injection, injection)
        slacks = np.flatnonzero(topology.slack)
        output = program.variables(generation[slacks])
        program.add_linear(self.p_balances[self._place[slacks]], output, -1.0)
        band = resolved.bounds[ViolationKind.SLACK_P]
        limits = program.constraints(*(side[slacks] / self._base for side in band))
        program.add_linear(limits, output, 1.0)
        self._make_elastic(ViolationKind.SLACK_P, slacks, limits)

    def _add_reactive_balances(self, kept_from_switching: Bools) -> None:
        """At a bus with a regulator the balance is a range: that of its generators' Q."""
        program, resolved, regulation = self._program, self._resolved, self._resolved.regulation
        own = np.array([regulation.q_min_mvar, regulation.q_max_mvar]) / self._base
        held = np.array(resolved.bounds[ViolationKind.GENERATOR_Q]) / self._base
        regulating = regulation.has_regulator & ~self._switching
        within_both = np.array([np.maximum(held[0], own[0]), np.minimum(held[1], own[1])])
        output = np.where(kept_from_switching, within_both, np.where(regulating, held, own))
        output[:, self._switching] = 0.0
        injection = output - resolved.injections.load_mva.imag / self._base
        self.q_balances = program.constraints(*injection[:, self.buses])

        rows = np.flatnonzero(self._switching)
        limits = [own[0, rows].clip(min=-1e3), own[1, rows].clip(max=1e3)]
        q = program.variables(np.clip(0.0, *limits))
        program.add_linear(self.q_balances[self._place[rows]], q, -1.0)
        # A margin on Q is a limit that a switching generator can still violate.
        inside = ((held[0] > own[0]) | (held[1] < own[1]))[rows]
        margins = program.constraints(*held[:, rows[inside]])
        program.add_linear(margins, q[inside], 1.0)
        limited = np.append(np.flatnonzero(regulating), rows[inside])
        constraints = np.append(self.q_balances[regulating[self.buses]], margins)
        self._make_elastic(ViolationKind.GENERATOR_Q, limited, constraints)
        variables = [self.vm[self._place[rows]], self._setpoint[rows], q]
        program.add(_regulator, variables, limits, [program.constraints(np.zeros(len(rows)), 0.0)])

    def _add_shunts(self, columns: Ints) -> None:
        switched, add = columns >= 0, self._program.add
        g = self._resolved.shunt_mw[self.buses] / self._base
        b = self._resolved.shunt_mvar[self.buses] * ~switched / self._base
        fixed = (g != 0) | (b != 0)
        balances = [self.p_balances[fixed], self.q_balances[fixed]]
        add(_fixed_shunt, [self.vm[fixed]], [g[fixed], b[fixed]], balances)
        variables = [self.vm[switched], self.controls[columns[switched]]]
        add(
            _switched_shunt, variables, [np.full(switched.sum(), -1.0)], [self.q_balances[switched]]
        )

    def _add_branches(self, columns: Ints) -> None:
        program, resolved, topology = self._program, self._resolved, self._resolved.topology
        live = topology.live_branch
        tap = np.append(self.controls, program.variables([1.0], 1.0, 1.0))[columns]
        model = BranchModel.of(resolved.grid.branches[live])
        constants = branch_constants(model._replace(ratio=np.where(columns < 0, model.ratio, 1.0)))
        ends = self._place[topology.from_bus[live]], self._place[topology.to_bus[live]]
        variables = [*(self.vm[end] for end in ends), *(self.va[end] for end in ends), tap]
        balances = [each[end] for end in ends for each in (self.p_balances, self.q_balances)]
        program.add(branch_flows, variables, constants, balances)
        self._branches = variables, constants

        rating = resolved.bounds[ViolationKind.BRANCH_FLOW].upper[live] / self._base
        rated = np.flatnonzero(np.isfinite(rating))
        limits = [
            program.constraints(-np.inf, np.full(len(rated), -self.back_off_pu)) for _ in ends
        ]
        constants = [constant[rated] for constant in (*constants, rating)]
        program.add(_overloads, [each[rated] for each in variables], constants, limits)
        self.excess[ViolationKind.BRANCH_FLOW] = overload = program.elastic(limits[0], 1)
        program.add_linear(limits[1], overload, -1.0)
        for at_one_end in limits:
            self._note_limits(ViolationKind.BRANCH_FLOW, np.flatnonzero(live)[rated], at_one_end)
