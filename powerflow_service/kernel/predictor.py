"""Pseudo-arclength continuation's parts: tangent, predictor, corrector and the next Q limit.

Distance along the curve is measured in the unknowns alone, without the load. The load is then
a smooth function of that distance, and the nose is where its slope is 0. The factors must be
in double precision.
"""

import math
from typing import NamedTuple

from powerflow_service.kernel.compiler import compiled, inlined
from powerflow_service.kernel.couplings import sharing, wanted_q
from powerflow_service.kernel.data import PV, Network
from powerflow_service.kernel.equations import factorise, mismatch, move
from powerflow_service.kernel.lanes import (
    Complex,
    Mask,
    Real,
    abs2,
    conj,
    finite_or_inf,
    im,
    pair,
    re,
    spread,
    sqrt,
    where,
)
from powerflow_service.kernel.memory import Lanes, allocate, lanes
from powerflow_service.kernel.newton import GOOD_STEP, SAFE_STEP
from powerflow_service.kernel.q_limits import (
    limit_side,
    member_wrong_side,
    regulates_locally,
    wrong_side,
)
from powerflow_service.kernel.sparse_lu import substitute
from powerflow_service.kernel.state import State
from varflow_model.arrays import Floats

# Angles change all over a large grid, while a few magnitudes collapse. Counting the angles for
# little, in distances and in the size of a step, keeps the nose from looking like a corner.
_ANGLE_WEIGHT, _ANGLE_SHARE = 1e-3, 0.1
_LONGEST_CORRECTION = 0.5
_FACTORISATIONS = 2


class Predictor(NamedTuple):
    """What one thread needs for continuation, beside its `State`. Arrays are by bus."""

    response: Floats
    """The change in the unknowns for each p.u. of load, by the latest factors."""
    tangent: Floats
    """Of length 1, at the last point accepted."""
    voltage: Floats
    """At the last point accepted, as is `magnitude`."""
    magnitude: Floats


def new_predictor(size: int) -> Predictor:
    return Predictor(allocate(size, 2), allocate(size, 2), allocate(size, 2), allocate(size))


@inlined
def _dot(size: int, a: Lanes, b: Lanes) -> Real:
    total = spread(0.0)
    for i in range(size):
        total += _ANGLE_WEIGHT * re(a[i]) * re(b[i]) + im(a[i]) * im(b[i])
    return total


@compiled
def respond(network: Network, state: State, predictor: Predictor) -> tuple[Real, Real]:
    """Factorise and fill `response`. Returns its length, and its part along the tangent."""
    factorise(network, state, False)
    size, response = len(network.nodes), lanes(predictor.response)
    for i in range(size):
        growth = lanes(state.growth)[i]
        response[i] = pair(
            where(state.holds_angle[i], 0.0, re(growth)),
            where(state.holds_voltage[i], 0.0, im(growth)),
        )
    substitute(network.pattern, lanes(state.factors.double), response)
    return sqrt(_dot(size, response, response)), _dot(size, response, lanes(predictor.tangent))


@compiled
def accept(state: State, predictor: Predictor, chosen: Mask, slope: Real) -> Real:
    """Keep the `chosen` lanes' point and tangent. Returns each tangent's largest part."""
    tangent, largest = lanes(predictor.tangent), spread(0.0)
    for i in range(len(state.slot)):
        tangent[i] = where(chosen, lanes(predictor.response)[i] * slope, tangent[i])
        largest = max(largest, max(_ANGLE_SHARE * abs(re(tangent[i])), abs(im(tangent[i]))))
        lanes(predictor.voltage)[i] = where(
            chosen, lanes(state.voltage)[i], lanes(predictor.voltage)[i]
        )
        magnitude = where(chosen, lanes(state.magnitude)[i], lanes(predictor.magnitude)[i])
        lanes(predictor.magnitude)[i] = magnitude
    return largest


@compiled
def predict(state: State, predictor: Predictor, distance: Real) -> None:
    """Go `distance` along the tangent from the last point accepted."""
    for i in range(len(state.slot)):
        lanes(state.voltage)[i] = lanes(predictor.voltage)[i]
        lanes(state.magnitude)[i] = lanes(predictor.magnitude)[i]
        lanes(state.residual.double)[i] = lanes(predictor.tangent)[i] * distance
    move(state, lanes(state.residual.double), abs(distance) > 0.0)


@compiled
def correct(
    network: Network,
    state: State,
    predictor: Predictor,
    active: Mask,
    near: Mask,
    loading: Real,
    precision: Real,
) -> tuple[Mask, Real]:
    """Return to the curve at right angles to the tangent, until a step is below `precision`.

    The `near` lanes have moved so little that they first try the factors that they have.
    Returns the lanes that got there, and their load.
    """
    size, step, tangent = len(network.nodes), lanes(state.residual.double), lanes(predictor.tangent)
    solved, previous = 0, spread(math.inf)
    for attempt in range(_FACTORISATIONS + 1):
        if not active:
            break
        if attempt:
            along = respond(network, state, predictor)[1]
        else:
            along = _dot(size, lanes(predictor.response), tangent)
        stepping, fresh = active if attempt else active & near, attempt > 0
        while stepping:
            mismatch(network, state, loading)
            substitute(network.pattern, lanes(state.factors.double), step)
            change, length = -_dot(size, step, tangent) / along, spread(0.0)
            for i in range(size):
                step[i] += lanes(predictor.response)[i] * change
                length = max(length, abs2(step[i]))
            length = finite_or_inf(length, change)
            if fresh:
                stepping = active = active & (length < _LONGEST_CORRECTION**2)
            else:
                stepping &= length < min(SAFE_STEP**2 * previous, _LONGEST_CORRECTION**2)
            move(state, step, stepping)
            loading = where(stepping, loading + change, loading)
            solved |= stepping & (length < precision * precision)
            active &= ~solved
            stepping &= active if fresh else active & (length < GOOD_STEP**2 * previous)
            previous, fresh = length, False
    return solved, loading


@inlined
def _relative(tangent: Lanes, i: int, j: int) -> Complex:
    """dV/V at bus j, less that at bus i."""
    difference = tangent[j] - tangent[i]
    return pair(im(difference), re(difference))


@inlined
def _q_rate(network: Network, state: State, tangent: Lanes, i: int) -> Real:
    """How fast the reactive power that leaves bus `i` changes, while it holds its voltage."""
    start, column, value, _ = network.ybus
    voltage, current = lanes(state.voltage), spread(0j)
    for e in range(start[i], start[i + 1]):
        current += value[e] * voltage[column[e]] * _relative(tangent, i, column[e])
    t = state.first_term[i]
    while t >= 0:
        j = state.terms[t].column
        current += lanes(state.admittance)[t] * voltage[j] * _relative(tangent, i, j)
        t = state.terms[t].next
    return im(voltage[i] * conj(current))


@compiled
def _member_rates(
    network: Network, state: State, tangent: Lanes, i: int
) -> tuple[Real, Real, Real]:
    """The rate of a member's Q and, if it is at a limit, its rate and room towards leaving."""
    c, magnitude = network.nodes[i].coupling, lanes(state.magnitude)
    member = network.couplings[c]
    hold = network.nodes[member.other].coupling
    regulated, active = network.couplings[hold].other, state.coupled[hold]
    q_rate = member.share * magnitude[member.other] * im(tangent[member.other])
    rate = where(active, -q_rate, im(tangent[regulated]) * magnitude[regulated])
    # If all are at their limits, the last to get there is the first to leave.
    behind = where(active, 0.0, abs(wanted_q(member, state) - im(lanes(state.generation)[i])))
    return q_rate, limit_side(state, i) * rate, behind - member_wrong_side(network, state, c)


@compiled
def next_event(
    network: Network, state: State, predictor: Predictor, slope: Real, last_bus: Real
) -> tuple[Real, Real, Real, Mask]:
    """The first bus to reach a Q limit, or to leave one, going along the tangent.

    Returns the distance (negative if it has been passed), the bus and the limit that it
    reaches; and the lanes where `last_bus`, which has just switched, would switch back.
    """
    tangent = lanes(predictor.tangent)
    nearest, bus, limit, turns_back = spread(math.inf), spread(-1.0), spread(0.0), 0
    for i in range(len(network.nodes)):
        if network.nodes[i].kind != PV:
            continue
        q_range = lanes(state.q_range)[i]
        if regulates_locally(network, i):
            held = state.holds_voltage[i]
            q_rate = _q_rate(network, state, tangent, i) - slope * im(lanes(state.growth)[i])
            back_rate = limit_side(state, i) * im(tangent[i]) * lanes(state.magnitude)[i]
            back_room = -wrong_side(state, i)
        else:
            held = sharing(network, state, i)
            q_rate, back_rate, back_room = _member_rates(network, state, tangent, i)
        ahead = where(q_rate > 0.0, im(q_range), re(q_range))
        q_room = where(q_rate > 0.0, 1.0, -1.0) * (ahead - im(lanes(state.output)[i]))
        rate, room = where(held, abs(q_rate), back_rate), where(held, q_room, back_room)

        is_last = abs(last_bus - i) < 0.5
        turns_back |= is_last & (rate > 0.0) & ~(held & (room > 0.5 * (im(q_range) - re(q_range))))
        sooner = (rate > 0.0) & (room / rate < nearest)
        nearest = where(sooner, room / rate, nearest)
        bus, limit = where(sooner, i, bus), where(sooner, ahead, limit)
    return nearest, bus, limit, turns_back
