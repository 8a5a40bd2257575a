"""Generators' reactive power in the NLP, and what ties it to the voltages."""

import numpy as np

from optimizer_service.nlp import formulas
from optimizer_service.nlp.program import Program
from varflow_api.solution import Solution
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.devices import BusMode
from varflow_model.limits import ViolationKind
from varflow_model.resolved import ResolvedStudy

_NO_LIMIT_PU = 1e3


class Regulators:
    """Arrays are by bus, in per unit.

    Attributes:
        may_switch: Its generators stop at their Q limits.
        floats: Its voltage is regulated, but leaves its set-point once its regulators saturate,
            or by their slope.
        explicit: Its generators' Q is a variable, which for compensators is their Q at 1 p.u. At
            other buses it is the slack of the balance.
        own: Those generators' Q limits, lower and upper.
    """

    def __init__(self, resolved: ResolvedStudy, free_setpoint: Bools, start: Solution) -> None:
        self._regulation = regulation = resolved.regulation
        self._base = resolved.grid.base_mva
        self.own: Floats = np.array([regulation.q_min_mvar, regulation.q_max_mvar]) / self._base
        self.may_switch: Bools = (
            resolved.study.q_limits & regulation.has_regulator & ~resolved.topology.slack
        )
        # Lone generators whose set-point is free need never switch: it could be set where it ends.
        avoidable = free_setpoint & ~_at_bad_voltage(start, resolved)
        # Nor may those that keep a reserve. Once switched, they would show no way back to it.
        avoidable[regulation.regulated[_keeping_reserve(start, resolved)]] = True
        avoidable[[group.regulated for group in regulation.groups if len(group.members) > 1]] = (
            False
        )
        avoidable[regulation.sloped] = False
        self.switching: Bools = self.may_switch & ~avoidable[regulation.regulated]
        self.floats: Bools = np.isin(
            np.arange(len(avoidable)), regulation.regulated[self.switching]
        )
        self.floats[regulation.sloped] = True
        self.explicit: Bools = self.switching | regulation.in_group | regulation.compensated
        if len(resolved.sums):
            self.explicit[resolved.sums.by_bus.indices] = True

    def add(self, program: Program, vm: Ints, setpoint: Ints) -> Ints:
        """A variable for the Q of each `explicit` bus, given each bus's variables."""
        limits = np.where(self.switching, self.own, [[-np.inf], [np.inf]])
        limits = limits.clip(-_NO_LIMIT_PU, _NO_LIMIT_PU)
        q = np.full(len(vm), -1)
        q[self.explicit] = program.variables(np.clip(0.0, *self.own[:, self.explicit]))

        def regulate(rows: Ints, levels: Ints, least: Floats, most: Floats) -> None:
            equations = program.constraints(np.zeros(len(rows)), 0.0)
            variables = [vm[rows], setpoint[rows], levels]
            program.add(formulas.regulator, variables, [least, most], [equations])

        local = np.flatnonzero(self.switching & ~self._regulation.in_group)
        regulate(local, q[local], *limits[:, local])
        groups = self._regulation.groups
        if not groups:
            return q
        sizes = [len(group.members) for group in groups]
        members = np.concatenate([group.members for group in groups])
        shares = np.concatenate([group.shares for group in groups])
        fixed = np.concatenate([group.fixed_mvar for group in groups]) / self._base
        levels = program.variables(np.zeros(len(groups)))
        level_of = np.repeat(levels, sizes)
        # A lone member is kept within its limits by its level.
        clipped = self.switching[members] & (np.repeat(sizes, sizes) > 1)
        sharing = program.constraints(fixed * ~clipped, fixed * ~clipped)
        program.add_linear(sharing, q[members], 1.0)
        program.add_linear(sharing[~clipped], level_of[~clipped], -shares[~clipped])
        constants = [each[clipped] for each in (fixed, shares, *limits[:, members])]
        program.add(formulas.limited_share, [level_of[clipped]], constants, [sharing[clipped]])

        reach, firsts = (limits[:, members] - fixed) / shares, np.cumsum([0, *sizes[:-1]])
        least, most = np.minimum.reduceat(reach[0], firsts), np.maximum.reduceat(reach[1], firsts)
        rows = np.array([group.regulated for group in groups])
        slopes = np.array([group.slope_pu_per_mvar for group in groups]) * self._base
        level, sloped = self.floats[rows] & (slopes == 0), slopes > 0
        regulate(rows[level], levels[level], least[level], most[level])
        exponents = np.where(self._regulation.compensated[members[firsts]], 2.0, 0.0)
        program.add(
            formulas.sloped_regulator,
            [vm[rows[sloped]], setpoint[rows[sloped]], levels[sloped]],
            [each[sloped] for each in (least, most, slopes, exponents)],
            [program.constraints(np.zeros(sloped.sum()), 0.0)],
        )
        return q


def _keeping_reserve(start: Solution, resolved: ResolvedStudy) -> Ints:
    """The buses of the large units that are within their Q limits now."""
    rows = resolved.sums.rows[ViolationKind.UNIT_RESERVE]
    if not (len(rows) and start.converged):
        return rows[:0]
    buses = resolved.sums.by_bus[rows].indices
    return np.asarray(buses[start.buses["mode"][buses] == BusMode.PV], np.int64)


def _at_bad_voltage(start: Solution, resolved: ResolvedStudy) -> Bools:
    """By bus: its regulators are at a Q limit, and its voltage is where no set-point could be."""
    if not start.converged:
        return np.zeros(len(resolved.grid.buses), np.bool_)
    vm, at_limit = start.buses["vm_pu"], (BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)
    outside = vm != vm.clip(*resolved.bounds[ViolationKind.VOLTAGE])
    saturated = resolved.regulation.regulated[np.isin(start.buses["mode"], at_limit)]
    return np.asarray(outside & np.isin(np.arange(len(vm)), saturated))
