"""Continuation power flow: how much load can be added before there is no solution."""

import math
from enum import IntEnum
from typing import NamedTuple

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import update_groups
from powerflow_service.kernel.data import Network
from powerflow_service.kernel.equations import mismatch
from powerflow_service.kernel.lanes import WIDTH, Mask, Real, lane, spread, where
from powerflow_service.kernel.predictor import (
    Predictor,
    accept,
    correct,
    next_event,
    predict,
    respond,
)
from powerflow_service.kernel.q_limits import regulates_locally, switch_to_pq
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats, Ints


class End(IntEnum):
    NOSE = 1
    Q_LIMIT = 2
    STALLED = 3


class CurveLog(NamedTuple):
    """How to trace, and where to write the points of the first lane."""

    longest_step: float
    """In the unknown that moves most: p.u. of voltage, or tens of radians."""
    buses: Ints
    points: Floats
    """Rows of distance, load, and the voltage of each of `buses`. It may have none."""
    abandoned: Ints
    """Another thread sets its one entry, to end the tracing at once."""


NOSE, Q_LIMIT, STALLED = map(int, End)
_PRECISION = 1e-6  # Of the margin, relative.
# Of a point, beside the step to it: one on the way, and one aimed at the nose or a Q limit.
_PASSING_PRECISION, _AIMED_PRECISION = 1e-2, 3e-4
_SHORT_STEP, _SHORTEST_STEP = 0.03, 1e-9
# The tangent may turn this far, as a cosine, in one step. More risks a jump to another curve.
_SHARPEST_TURN = 0.7
_ROUNDS, ROUNDS_A_GENERATOR = 400, 10


@inlined
def _switch_one(network: Network, state: State, chosen: Mask, bus: Real, limit: Real) -> None:
    for k in range(WIDTH):
        if chosen >> k & 1:
            i = int(lane(bus, k))
            if not regulates_locally(network, i):
                switch_to_pq(state, i, 1 << k, limit)
                state.coupled[network.nodes[i].coupling] ^= 1 << k
                update_groups(network, state)
            elif state.holds_voltage[i] >> k & 1:
                switch_to_pq(state, i, 1 << k, limit)
            else:
                state.holds_voltage[i] |= 1 << k


@inlined
def _record(curve: CurveLog, count: int, distance: Real, loading: Real, state: State) -> int:
    if count < len(curve.points):
        curve.points[count, 0], curve.points[count, 1] = lane(distance, 0), lane(loading, 0)
        for k in range(len(curve.buses)):
            curve.points[count, 2 + k] = state.magnitude[curve.buses[k], 0]
    return count + 1


@compiled
def trace(
    network: Network, state: State, predictor: Predictor, curve: CurveLog, active: Mask
) -> tuple[Real, Real, Real]:
    """Follow the solved `active` lanes to their largest load, and leave that point in `predictor`.

    Returns the load added, how the curve ended, and the bus whose Q limit ended it.

    Each round accepts or rejects the point in `state`, then heads for the nearest of a full step,
    the next Q limit and the nose. Either may lie behind, so an overshoot is undone by going back.
    """
    zero = spread(0.0)
    loading = kept_loading = travelled = distance = slope = largest = zero
    step_limit, end = spread(curve.longest_step), spread(STALLED)
    to_event = to_nose = spread(math.inf)
    switched_bus = bus = limit = spread(-1.0)
    solved = active
    restarted = active  # At a point with no tangent yet: the first, or one just switched.
    count, rounds = 0, _ROUNDS
    for i in range(len(network.nodes)):
        if network.q_limits and state.generates[i]:
            rounds += ROUNDS_A_GENERATOR

    for _ in range(rounds):
        length, along = respond(network, state, predictor)
        new_slope = where(restarted | (along >= 0.0), 1.0, -1.0) / length
        smooth = restarted | (abs(along) > _SHARPEST_TURN * length)
        kept = active & solved & smooth & (length > 0.0) & (length < math.inf)
        taken = abs(distance) * largest
        step_limit = where(
            kept, min(1.5 * step_limit, curve.longest_step), 0.3 * min(step_limit, taken)
        )
        largest = accept(state, predictor, kept, new_slope)

        # The slope falls about linearly near the nose, so a secant finds it.
        bend = where(restarted, 0.0, (slope - new_slope) / distance)
        far = where(new_slope > 0.0, math.inf, -0.5 * abs(distance))
        to_nose = where(kept, where(bend > 0.0, new_slope / bend, far), to_nose)
        slope, kept_loading = where(kept, new_slope, slope), where(kept, loading, kept_loading)
        travelled += where(kept, distance, 0.0)
        if kept & 1:
            count = _record(curve, count, travelled, loading, state)

        close = _PRECISION * max(abs(kept_loading), 1e-3)
        at_event = 0
        if network.q_limits:
            mismatch(network, state, loading)
            ahead, new_bus, new_limit, turns_back = next_event(
                network, state, predictor, slope, switched_bus
            )
            to_event = where(kept, ahead, to_event)
            bus, limit = where(kept, new_bus, bus), where(kept, new_limit, limit)
            # With more load the bus that has just switched is wrong either way: the curve ends.
            blocked = kept & restarted & turns_back
            end = where(blocked, Q_LIMIT, end)
            active &= ~blocked
            reached = (abs(to_event * slope) < close) & (abs(to_event) * largest < 1e-4)
            at_event = kept & active & (slope > 0.0) & reached
        at_nose = (
            kept
            & active
            & (to_nose < to_event)
            & (abs(to_nose * slope) < 2.0 * close)
            & (taken < 0.05)
        )
        end = where(at_nose, NOSE, end)
        active &= ~at_nose & (step_limit > _SHORTEST_STEP)
        if not active or curve.abandoned[0]:
            break

        restarted = at_event & active
        _switch_one(network, state, restarted, bus, limit)
        switched_bus = where(restarted, bus, where(active, -1.0, switched_bus))
        longest = step_limit / largest
        distance = max(min(min(to_event, to_nose), longest), -longest)
        distance = where(active & ~restarted, distance, 0.0)
        predict(state, predictor, distance)
        moving = active & ~restarted
        share = where(abs(distance) < longest, _AIMED_PRECISION, _PASSING_PRECISION)
        precision = max(share * abs(distance) * largest, 1e-8)
        loading = kept_loading + slope * distance
        near = kept & (abs(distance) * largest < _SHORT_STEP)
        solved, loading = correct(network, state, predictor, moving, near, loading, precision)
        solved |= restarted
    return max(kept_loading, 0.0), end, where(abs(end - Q_LIMIT) < 0.5, switched_bus, -1.0)
