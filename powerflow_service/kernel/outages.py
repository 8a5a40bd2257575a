"""The kernel's way in for N-1: each lane solves one row of a batch under one outage.

An outage changes no pattern. A branch is cancelled by four terms of Ybus that are 0 in the
other lanes, and a bus that it cuts off is masked as if it held its voltage and angle.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from powerflow_service.kernel.compiler import compiled, entry_point, inlined
from powerflow_service.kernel.data import Network, Records, Start, State, record
from powerflow_service.kernel.lanes import WIDTH, Real, pair, spread, where
from powerflow_service.kernel.measures import beyond, flows, overload
from powerflow_service.kernel.memory import Lanes, allocate, lanes
from powerflow_service.kernel.newton import CONVERGED
from powerflow_service.kernel.rows import power_flow, solve_group, unload
from powerflow_service.kernel.settings import admittances, apply, reset
from varflow_api.arrays import Floats, Ints

OUTAGE = record(
    branch="i8",  # Or -1.
    bus="i8",  # Of the generator, or -1.
    generation="c16",  # What `State.generation` becomes there.
    q_min="f8",
    q_max="f8",
    last_generator="?",
    new_slack="i8",  # Or -1.
    first_dead="i8",  # The buses cut off, as a range of `Outages.tree`.
    end_dead="i8",
)


class Outages(NamedTuple):
    cases: Records
    tree: Ints
    rated: Ints
    """The branches that have a limit after an outage."""
    q_limits: bool


class Marks(NamedTuple):
    """One thread's further lanes."""

    voltage: Floats
    """By bus, before any outage, as is `magnitude`."""
    magnitude: Floats
    dead: Ints
    """By bus: the lanes in which it is cut off."""
    open: Ints
    """By branch: the lanes in which it is out."""


class After(IntEnum):
    """What the kernel returns for each row and outage. Violations are sizes, in p.u."""

    STATUS = 0
    TOTAL = auto()
    LOW = auto()
    LOW_BUS = auto()
    HIGH = auto()
    HIGH_BUS = auto()
    OVERLOAD = auto()
    OVERLOAD_BRANCH = auto()


def new_marks(network: Network) -> Marks:
    size = len(network.nodes)
    masks = np.zeros(size, np.int64), np.zeros(len(network.branches), np.int64)
    return Marks(allocate(size, 2), allocate(size), *masks)


@inlined
def _open_branch(network: Network, state: State, b: int, k: int) -> None:
    branch = network.branches[b]
    near, far = branch.from_bus, branch.to_bus
    parts = admittances(branch, state)
    for n, (row, column) in enumerate(((near, near), (near, far), (far, near), (far, far))):
        t = len(network.terms) + 4 * k + n
        lanes(state.admittance)[t] = where(1 << k, -parts[n], 0j)
        state.terms[t].column, state.terms[t].next = column, state.first_term[row]
        state.first_term[row] = t


@inlined
def _trip_generator(state: State, case: Records, k: int) -> None:
    i, chosen = case.bus, 1 << k
    generation = lanes(state.generation)
    if not state.generates[i]:
        generation[i] = 0j
        state.generates[i] = chosen
    generation[i] = where(chosen, case.generation, generation[i])
    lanes(state.q_range)[i] = where(chosen, pair(case.q_min, case.q_max), lanes(state.q_range)[i])
    if case.last_generator:
        state.holds_voltage[i] &= ~chosen
        state.holds_angle[i] &= ~chosen


@inlined
def _trip(network: Network, state: State, outages: Outages, marks: Marks, n: int, k: int) -> None:
    """Put outage `n` in lane `k`."""
    case, chosen = outages.cases[n], 1 << k
    if case.branch >= 0:
        _open_branch(network, state, case.branch, k)
        marks.open[case.branch] |= chosen
    else:
        _trip_generator(state, case, k)
    if case.new_slack >= 0:
        state.holds_angle[case.new_slack] |= chosen
    for place in range(case.first_dead, case.end_dead):
        i = outages.tree[place]
        marks.dead[i] |= chosen
        state.holds_voltage[i] |= chosen
        state.holds_angle[i] |= chosen
        state.setpoint[i, k] = state.magnitude[i, k]


@inlined
def _note(figures: Lanes, figure: int, size: Real, element: int) -> None:
    """Keep the largest size, and in the next figure its element."""
    larger = size > figures[figure]
    figures[figure] = where(larger, size, figures[figure])
    figures[figure + 1] = where(larger, element, figures[figure + 1])


@compiled
def _measure(network: Network, state: State, outages: Outages, marks: Marks) -> None:
    figures, total = lanes(state.figures), spread(0.0)
    for figure in range(len(state.figures)):
        figures[figure] = 0.0
    for i in range(len(network.nodes)):
        bus = network.buses[i]
        excess = beyond(lanes(state.magnitude)[i], bus.emergency_vm_min, bus.emergency_vm_max)
        if abs(excess) > 0.0:
            excess = where(marks.dead[i], 0.0, excess)
            total += abs(excess)
            _note(figures, After.LOW, -excess, i)
            _note(figures, After.HIGH, excess, i)
    for b in outages.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        excess = overload(branch.emergency_rating, at_from, at_to)
        if excess > 0.0:
            excess = where(marks.open[b] | marks.dead[branch.from_bus], 0.0, excess)
            total += excess
            _note(figures, After.OVERLOAD, excess, b)
    figures[After.TOTAL] = total


@compiled
def _write_voltages(
    network: Network, state: State, marks: Marks, out: Floats, first: int, end: int
) -> None:
    for k in range(min(WIDTH, end - first)):
        for i in range(len(network.nodes)):
            if not marks.dead[i] >> k & 1:
                angle = math.atan2(state.voltage[i, 1, k], state.voltage[i, 0, k])
                out[0, first + k, network.buses[i].row] = state.magnitude[i, k]
                out[1, first + k, network.buses[i].row] = math.degrees(angle)


@compiled
def _copy_starts(state: State, marks: Marks, first_row: int) -> None:
    """Start each lane at the voltages of its row. Neighbouring lanes mostly share one."""
    voltage, magnitude = lanes(state.voltage), lanes(state.magnitude)
    for k in range(WIDTH):
        if k == 0 or state.rows[k] != state.rows[k - 1]:
            onward, source = -1 << k, state.rows[k] - first_row
            for i in range(len(state.slot)):
                own = pair(marks.voltage[i, 0, source], marks.voltage[i, 1, source])
                voltage[i] = where(onward, own, voltage[i])
                magnitude[i] = where(onward, marks.magnitude[i, source], magnitude[i])


@compiled
def _restore(network: Network, state: State, marks: Marks) -> None:
    for i in range(len(network.nodes)):
        state.first_term[i], marks.dead[i] = network.first_term[i], 0
    for b in range(len(network.branches)):
        marks.open[b] = 0


@entry_point
def outage_pairs(
    network: Network,
    start: Start,
    state: State,
    outages: Outages,
    marks: Marks,
    vectors: Floats,
    begin: int,
    end: int,
    out: Floats,
    voltages: Floats,
) -> None:
    """Fill `out[figure, pair]`, where pair = row * outages + outage, from `begin` up to `end`.

    `voltages[magnitude or angle, pair, bus]` is filled too, if it has pairs.
    """
    count, size = len(outages.cases), len(network.nodes)
    as_is = Start(start.voltage[:0], start.magnitude[:0], start.factors[:0])
    end_row = (end - 1) // count + 1
    for first_row in range(begin // count, end_row, WIDTH):
        # Each outage starts from its own row's solution.
        solved = solve_group(network, start, state, vectors, first_row, end_row)[0] <= CONVERGED
        for i in range(size):
            lanes(marks.voltage)[i] = lanes(state.voltage)[i]
            lanes(marks.magnitude)[i] = lanes(state.magnitude)[i]

        last = min(end, (first_row + WIDTH) * count)
        for first in range(max(begin, first_row * count), last, WIDTH):
            active = 0
            for k in range(WIDTH):
                state.rows[k] = min(first + k, last - 1) // count
                if first + k < last:
                    active |= (solved >> (state.rows[k] - first_row) & 1) << k
            _copy_starts(state, marks, first_row)
            reset(network, state, outages.q_limits)
            apply(network, state, vectors)
            for k in range(min(WIDTH, last - first)):
                _trip(network, state, outages, marks, (first + k) % count, k)

            status = power_flow(network, state, active, as_is, outages.q_limits)[0]
            _measure(network, state, outages, marks)
            lanes(state.figures)[After.STATUS] = status
            unload(state.figures, out, first, last)
            if voltages.shape[1]:
                _write_voltages(network, state, marks, voltages, first, last)
            _restore(network, state, marks)
