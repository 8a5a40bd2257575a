"""The AC power-flow equations and a study's limits as an NLP, in per unit and polar form.

Every limit is elastic: a variable of its own takes up any violation, at a penalty that the caller
sets. So the program is always feasible, and where the limits cannot all hold it says which do not.
"""

from collections import defaultdict

import numpy as np

from optimizer_service.nlp import formulas
from optimizer_service.nlp.branches import Branches
from optimizer_service.nlp.piecewise import add_piecewise_linear
from optimizer_service.nlp.program import Program
from optimizer_service.nlp.regulators import Regulators
from varflow_api.solution import Solution
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import ViolationKind
from varflow_model.moves import Moves
from varflow_model.objective import TERMS, Term
from varflow_model.resolved import ResolvedStudy

_BACK_OFF_PU = 2e-7
"""How far inside each limit the NLP aims."""
# PV-to-PQ switching is a complementarity condition. It is smoothed, so the NLP backs off further.
_SMOOTHED_BACK_OFF_PU = 1e-4
_LOWEST_VOLTAGE_PU = 0.2


class PolarAc:
    """Adds a study's variables and constraints to a program. `add_term` adds to its objective.

    Attributes:
        buses: The index of each energised bus. `vm`, `va` and the balances follow this order.
        controls: The variable of each control, in per unit.
        excess: The elastic variables of each kind of limit.
        below: Those among them that are for lower limits.
    """

    def __init__(
        self, program: Program, resolved: ResolvedStudy, moves: Moves, free: Bools, start: Solution
    ) -> None:
        """`free` controls always move at no cost."""
        self._program, self._resolved, self._base = program, resolved, resolved.grid.base_mva
        topology = resolved.topology
        self.buses = np.flatnonzero(topology.live_bus)
        self._place = np.cumsum(topology.live_bus) - 1
        self.excess: dict[ViolationKind, Ints] = {}
        self.below: dict[ViolationKind, Ints] = {}
        self._limits: dict[ViolationKind, list[Ints]] = defaultdict(list)

        self.controls = program.variables(moves.idle / resolved.control_base)
        self.followers = np.flatnonzero(moves.size == 0)
        self.groups = program.constraints(*[moves.groups.offset[self.followers]] * 2)
        program.add_linear(self.groups, self.controls[self.followers], 1.0)
        program.add_linear(self.groups, self.controls[moves.master[self.followers]], -1.0)
        kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
        setpoint, tap, shunt = resolved.control_columns(*kinds)

        whole_range = (np.array([moves.lower, moves.upper]) == moves.range).all(axis=0)
        free_setpoint = np.append(whole_range & free & ~moves.groups.tied, False)[setpoint]
        self._regulators = Regulators(resolved, free_setpoint, start)
        self.back_off_pu = _SMOOTHED_BACK_OFF_PU if self._regulators.floats.any() else _BACK_OFF_PU

        self._add_voltages(start, setpoint, np.array([moves.lower, moves.upper]))
        self._add_real_balances(start)
        q = self._add_reactive_balances()
        self._add_varying_injections()
        self._add_shunts(shunt[self.buses])
        self._add_branches(tap[topology.live_branch])
        if len(resolved.sums):
            self._add_reactive_sums(q)

    def add_term(self, term: Term, weight: float) -> None:
        """Add `weight` times a term in per unit."""
        resolved, program = self._resolved, self._program
        ceiling = resolved.bounds[ViolationKind.VOLTAGE].upper[self.buses]
        own = resolved.scope.buses[self.buses]
        if term is TERMS["loss"]:
            shares = resolved.scope.loss_shares[resolved.topology.live_branch]
            self._branches.add_losses(weight * shares)
            # These cancel the losses' curvature in Ipopt's first step, which saves iterations.
            program.start_duals[self.p_balances[own]] = -weight
            return
        if term is TERMS["voltage_deviation"]:
            chosen, target = resolved.regulation.pq_bus[self.buses], np.ones(len(ceiling))
        elif term is TERMS["voltage_profile"]:
            chosen, target = np.isfinite(ceiling), ceiling
        elif term is TERMS["voltage_target"]:
            target = resolved.target_pu[self.buses]
            chosen = np.isfinite(target)
        else:
            raise NotImplementedError(f"the NLP has no formula for {term.column}")
        distances = program.distances(self.vm[chosen & own], target[chosen & own])
        program.cost[distances] = weight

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

    def _add_voltages(self, start: Solution, columns: Ints, reach: Floats) -> None:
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
        floating = (~regulation.holds_voltage | self._regulators.floats)[buses]
        vm = np.where(state["vm_pu"] > 0, state["vm_pu"], 1.0)
        self.vm[floating] = program.variables(vm[floating], lower=_LOWEST_VOLTAGE_PU)

        # A set-point needs the limit only if it is outside it now, or its range reaches outside.
        lower, upper = (side[buses] for side in resolved.bounds[ViolationKind.VOLTAGE])
        limited = floating & (np.isfinite(lower) | np.isfinite(upper))
        ends = np.append(reach, [[np.nan], [np.nan]], axis=1)[:, columns[buses]]
        for setpoint in regulation.setpoint_pu[buses], *ends:
            limited |= ~fixed[buses] & ((setpoint < lower) | (setpoint > upper))
        exact = np.where(floating, 0.0, self.back_off_pu)[limited]
        limits = program.constraints(lower[limited] - exact, upper[limited] + exact)
        program.add_linear(limits, self.vm[limited], 1.0)
        self._make_elastic(ViolationKind.VOLTAGE, buses[limited], limits)

    def _add_real_balances(self, start: Solution) -> None:
        """The power that leaves each bus by its branches and shunts equals its injection."""
        program, resolved, topology = self._program, self._resolved, self._resolved.topology
        generation = topology.by_bus(resolved.injections.generation_mw) / self._base
        load = resolved.injections.constant_mva.real / self._base
        injection = (np.where(topology.slack, 0.0, generation) - load)[self.buses]
        self.p_balances = program.constraints(injection, injection)
        slacks = np.flatnonzero(topology.slack)
        scheduled = np.where(np.isin(slacks, self._distribute(start)), generation[slacks], np.nan)
        bounds = (np.where(np.isnan(scheduled), end, scheduled) for end in (-np.inf, np.inf))
        output = program.variables(generation[slacks], *bounds)
        program.add_linear(self.p_balances[self._place[slacks]], output, -1.0)
        band = resolved.bounds[ViolationKind.SLACK_P]
        limits = program.constraints(*(side[slacks] / self._base for side in band))
        program.add_linear(limits, output, 1.0)
        self._make_elastic(ViolationKind.SLACK_P, slacks, limits)

    def _distribute(self, start: Solution) -> Ints:
        """Add each island's shift. Returns the slacks that are left to give only their schedule.

        Where the participants are all at their limits now, they are taken to stay there.
        """
        resolved, chosen = self._resolved, self._resolved.participants
        slacks, island = np.unique(chosen.slack, return_inverse=True)
        given = (start if start.converged else resolved.grid).generators["p_mw"]
        added = (given - resolved.injections.generation_mw)[chosen.generator] / self._base
        has_room = (chosen.down + _BACK_OFF_PU < added) & (added < chosen.up - _BACK_OFF_PU)
        free = np.bincount(island, has_room | (not start.converged), len(slacks)) > 0
        guess = np.bincount(island, added, len(slacks)) * np.where(free, 1, 1e6)
        shifts = self._program.variables(
            guess, *(np.where(free, end, guess) for end in (-np.inf, np.inf))
        )
        constants = [np.clip(each, -1e6, 1e6) for each in (chosen.weight, chosen.down, chosen.up)]
        balances = [self.p_balances[self._place[chosen.bus]]]
        self._program.add(formulas.participant, [shifts[island]], constants, balances)
        return np.asarray(slacks[free])

    def _add_reactive_balances(self) -> Ints:
        """At a bus with a regulator the balance is a range: that of its generators' Q.

        Returns the variable of each bus's Q, where it has one.
        """
        program, resolved, regulators = self._program, self._resolved, self._regulators
        own, explicit = regulators.own, regulators.explicit
        held = np.array(resolved.bounds[ViolationKind.GENERATOR_Q]) / self._base
        within_both = np.array([np.maximum(held[0], own[0]), np.minimum(held[1], own[1])])
        held = np.where(regulators.may_switch & ~regulators.switching, within_both, held)
        implicit = resolved.regulation.has_regulator & ~explicit
        output = np.where(implicit, held, np.where(explicit, 0.0, own))
        injection = output - resolved.injections.constant_mva.imag / self._base
        self.q_balances = program.constraints(*injection[:, self.buses])

        q = regulators.add(program, self.vm[self._place], self._setpoint)
        compensated = resolved.regulation.compensated
        constant, own_buses = explicit & ~compensated, compensated[self.buses]
        program.add_linear(self.q_balances[constant[self.buses]], q[constant], -1.0)
        variables, signs = [self.vm[own_buses], q[compensated]], np.full(own_buses.sum(), -1.0)
        program.add(formulas.switched_shunt, variables, [signs], [self.q_balances[own_buses]])
        # A switching generator keeps within its own range, and can violate only a margin on that.
        inside = (held[0] > own[0]) | (held[1] < own[1])
        rows = np.flatnonzero(explicit & (inside | ~regulators.switching))
        limits = program.constraints(*held[:, rows])
        program.add_linear(limits, q[rows], 1.0)
        limited = np.append(np.flatnonzero(implicit), rows)
        constraints = np.append(self.q_balances[implicit[self.buses]], limits)
        self._make_elastic(ViolationKind.GENERATOR_Q, limited, constraints)
        return q

    def _add_reactive_sums(self, q: Ints) -> None:
        resolved, sums, program = self._resolved, self._resolved.sums, self._program
        bounds = np.hstack([resolved.bounds[kind] for kind in sums.rows])
        bounds -= sums.constants(resolved.injections.generation_mw)
        limits = program.constraints(*bounds / self._base)
        buses, ends = sums.by_bus.tocoo(), sums.by_end.tocoo()
        program.add_linear(limits[buses.row], q[buses.col], buses.data)
        at_end, branch = np.divmod(ends.col, len(resolved.grid.branches))
        place = np.cumsum(resolved.topology.live_branch)[branch] - 1
        weights = np.where(at_end == [[0], [1]], ends.data, 0.0)
        self._branches.add_reactive_flows(place, weights, limits[ends.row])
        for kind, rows in sums.rows.items():
            self._make_elastic(kind, np.arange(len(rows)), limits[rows])

    def _add_varying_injections(self) -> None:
        """The parts of loads that go as V, and DC links that follow the angles."""
        program, converters = self._program, self._resolved.converters
        current = self._resolved.injections.current_mva[self.buses] / self._base
        for balances, part in (self.p_balances, current.real), (self.q_balances, current.imag):
            program.add_linear(balances[part != 0], self.vm[part != 0], part[part != 0])
        own, other = self._place[converters.bus], self._place[converters.other]
        constants = [np.clip(column, -1e6, 1e6) for column in converters[2:]]
        variables = [self.va[own], self.va[other]]
        program.add(formulas.converter, variables, constants, [self.p_balances[own]])

    def _add_shunts(self, columns: Ints) -> None:
        switched, add = columns >= 0, self._program.add
        resolved, loads = self._resolved, self._resolved.injections.impedance_mva[self.buses]
        shunts = resolved.shunt_mw[self.buses] - 1j * resolved.shunt_mvar[self.buses] * ~switched
        fixed = (drawn := (shunts + loads) / self._base) != 0
        balances = [self.p_balances[fixed], self.q_balances[fixed]]
        parts = [drawn.real[fixed], drawn.imag[fixed]]
        add(formulas.constant_impedance, [self.vm[fixed]], parts, balances)
        variables = [self.vm[switched], self.controls[columns[switched]]]
        signs = np.full(switched.sum(), -1.0)
        add(formulas.switched_shunt, variables, [signs], [self.q_balances[switched]])

        places, curves = self._place[list(resolved.bank_curves)], resolved.bank_curves.values()
        conductances = add_piecewise_linear(
            self._program,
            self.controls[columns[places]],
            [curve.settings / self._base for curve in curves],
            [curve.changes[:, 0].real for curve in curves],
        )
        variables = [self.vm[places], conductances]
        add(formulas.switched_shunt, variables, [np.ones(len(places))], [self.p_balances[places]])

    def _add_branches(self, columns: Ints) -> None:
        program, resolved, topology = self._program, self._resolved, self._resolved.topology
        rows = np.flatnonzero(topology.live_branch)
        tap = np.append(self.controls, program.variables([1.0], 1.0, 1.0))[columns]
        model = BranchModel.of(resolved.grid.branches[rows])
        ratio = np.where(columns < 0, model.ratio, 1.0)
        ends = self._place[topology.from_bus[rows]], self._place[topology.to_bus[rows]]
        self._branches = branches = Branches(
            program,
            [*(self.vm[end] for end in ends), *(self.va[end] for end in ends), tap],
            model._replace(ratio=ratio),
            [resolved.tap_curves.get(row) for row in np.where(columns < 0, -1, rows).tolist()],
        )
        branches.add_flows(
            [each[end] for end in ends for each in (self.p_balances, self.q_balances)]
        )

        rating = resolved.bounds[ViolationKind.BRANCH_FLOW].upper[rows] / self._base
        rated, ratings = np.isfinite(rating), resolved.ratings
        limits = [
            program.constraints(-np.inf, np.full(rated.sum(), -self.back_off_pu)) for _ in ends
        ]
        branches.add_overloads(rating, ratings.by_current[rows], ratings.weights[:, rows], limits)
        self.excess[ViolationKind.BRANCH_FLOW] = overload = program.elastic(limits[0], 1)
        program.add_linear(limits[1], overload, -1.0)
        for at_one_end in limits:
            self._note_limits(ViolationKind.BRANCH_FLOW, rows[rated], at_one_end)
