"""Contingency screening: a few cheap steps that show an outage to be far from every limit.

The steps are Newton's, with the base case's factors and compensation. An outage is cleared once its
least margin is several times what its voltages can still be out by. Any other is solved in full.

A solved grid has many generators that are only just at a Q limit, or only just short of one, and
almost any outage switches dozens. Here they all stay at the limit unless that matters: returning to
its set-point moves no voltage by more than the generator's own is off.
"""

import math
from typing import Any, NamedTuple

from powerflow_service.kernel.branch import flows
from powerflow_service.kernel.compensation import (
    BaseRows,
    Compensation,
    compensate,
    solve_compensated,
)
from powerflow_service.kernel.compiler import compiled, entry_point
from powerflow_service.kernel.contingencies import (
    Pairs,
    forget_vectors,
    load_pairs,
    load_vectors,
    restore,
    saturate,
    voltage_drop,
    widen_envelope,
)
from powerflow_service.kernel.couplings import update_groups
from powerflow_service.kernel.data import (
    TOLERANCE_PU,
    BaseCases,
    Network,
    Scenarios,
    SingleOrDouble,
)
from powerflow_service.kernel.distributed_slack import dispatch_shifts, rebalance, slack_surplus
from powerflow_service.kernel.equations import factorise, mismatch, move
from powerflow_service.kernel.lanes import ALL, WIDTH, Mask, Real, im, lane, re, spread, sqrt, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.metrics import loading_squared
from powerflow_service.kernel.newton import GOOD_STEP, SAFE_STEP
from powerflow_service.kernel.outages import OutageState, OutageTable
from powerflow_service.kernel.q_limits import (
    member_wrong_side,
    regulates_locally,
    switch,
    switch_to_pq,
    wrong_side,
)
from powerflow_service.kernel.state import State
from varflow_model.arrays import Bools, Ints

LEAST_MARGIN_PU, LEAST_SHARE_OF_RATING = 1e-3, 0.01
"""Nothing is cleared that is nearer than these to a limit on voltage or on flow."""
SAFETY_FACTOR = 3.0
"""On the sum of the last step, the mismatch and what releasing generators could change."""
LARGEST_ERROR_PU = 1e-3
"""However wide the limits are, an outage must be seen to have a solution."""
POWER_PER_VOLTAGE = 100.0
"""Margins and errors are voltages. A power counts as one by this admittance."""
_MOST_STEPS = 8
"""They then cost about half of a full solve."""
_MARGINAL_Q_PU = 5e-3
"""A generator this near to a Q limit in the base case is taken to be at it."""
_ROUNDING_PU = 1e-9


class BaseFactors(NamedTuple):
    factors: SingleOrDouble
    rows: BaseRows
    margin: float


@compiled
def least_margin(
    network: Network, state: State, outages: OutageTable, outaged: OutageState
) -> Real:
    """Beyond the least that is required.

    A bus that holds its voltage cannot move until its generators reach a Q limit.
    """
    least = spread(math.inf)
    for i in range(len(network.nodes)):
        bus, vm = network.buses[i], lanes(state.magnitude)[i]
        margin = min(vm - bus.emergency_vm_min, bus.emergency_vm_max - vm)
        if bus.max_drop < math.inf:
            room = where(outaged.dead[i], math.inf, bus.max_drop - voltage_drop(state, outaged, i))
            margin = min(margin, room)
        if state.holds_voltage[i]:
            room, q = spread(math.inf), im(lanes(state.output)[i])
            if outages.q_limits:
                q_range = lanes(state.q_range)[i]
                room = where(state.holds_angle[i], room, min(q - re(q_range), im(q_range) - q))
            at_setpoint = abs(vm - lanes(state.setpoint)[i]) < _ROUNDING_PU
            safe = state.holds_voltage[i] & at_setpoint & (margin > -_ROUNDING_PU)
            margin = where(safe, margin + max(room, 0.0) / bus.stiffness, margin)
            margin = where(outaged.dead[i], math.inf, margin)
        least = min(least, margin - LEAST_MARGIN_PU)
    for b in outages.rated:
        branch = network.branches[b]
        at_from, at_to = flows(branch, state)
        loading = sqrt(loading_squared(branch, state, branch.emergency_weights, at_from, at_to))
        margin = (1.0 - LEAST_SHARE_OF_RATING) * branch.emergency_rating - loading
        margin *= 1.0 / min(2.0 * abs(branch.series), POWER_PER_VOLTAGE)
        least = min(least, where(outaged.open[b] | outaged.dead[branch.from_bus], math.inf, margin))
    return least


@compiled
def _release(
    network: Network, state: State, outages: OutageTable, active: Mask, tolerance: Real
) -> tuple[Mask, Real]:
    """Release each generator whose wrong side could change a voltage or a flow by `tolerance`.

    Returns the lanes in which any was released, and the largest effect of one that was not.
    """
    changed, largest = 0, spread(0.0)
    for i in outages.regulators:
        c, is_local = network.nodes[i].coupling, regulates_locally(network, i)
        regulating = state.holds_voltage[i] if is_local else state.coupled[c] | state.holds_angle[i]
        effect = wrong_side(state, i) if is_local else member_wrong_side(network, state, c)
        effect = where(active & ~regulating, effect, 0.0)
        if len(outages.rated):
            q_range = lanes(state.q_range)[i]
            power = min(effect * network.buses[i].stiffness, im(q_range) - re(q_range))
            effect = max(effect, power * (1.0 / POWER_PER_VOLTAGE))
        freed = effect > tolerance
        if is_local:
            state.holds_voltage[i] |= freed
        else:
            state.coupled[c] |= freed
        changed, largest = changed | freed, max(largest, where(freed, 0.0, effect))
    update_groups(network, state)
    return changed, largest


@compiled
def _step(
    network: Network,
    state: State,
    base: BaseFactors,
    own: Compensation,
    outaged: OutageState,
    active: Mask,
    changed: Mask,
) -> tuple[Mask, Real]:
    """Returns the lanes that could take it, and its length."""
    rows, dead, factors, jacobian, x = (
        base.rows,
        outaged.dead,
        base.factors,
        state.factors,
        state.residual,
    )
    if network.single:
        singles = factors.single, jacobian.single, x.single
        return _step_with(network, state, singles, rows, own, dead, active, changed)
    doubles = factors.double, jacobian.double, x.double
    return _step_with(network, state, doubles, rows, own, dead, active, changed)


@compiled
def _step_with(
    network: Network,
    state: State,
    arrays: tuple[Any, Any, Any],
    rows: BaseRows,
    own: Compensation,
    dead: Ints,
    active: Mask,
    changed: Mask,
) -> tuple[Mask, Real]:
    factors, jacobian, residual = arrays
    if changed:
        active &= ~compensate(network, state, factors, jacobian, rows, own, dead, changed)
    square = solve_compensated(network.pattern, factors, residual, own, active)
    step = lanes(residual)
    for i in range(len(dead)):
        if dead[i]:
            step[i] = where(dead[i], 0j, step[i])
    move(state, step, active)
    return active, sqrt(square)


@compiled
def _clear(
    network: Network,
    state: State,
    base: BaseFactors,
    own: Compensation,
    outages: OutageTable,
    outaged: OutageState,
    active: Mask,
) -> Mask:
    """Returns the lanes that have a solution far from every limit."""
    cleared, converging, margin, no_load = 0, 0, spread(base.margin), spread(0.0)
    dispatch_shifts(network, state)
    mismatch(network, state, no_load)
    active, length = _step(network, state, base, own, outaged, active, active)
    for steps in range(1, _MOST_STEPS + 1):
        unsettled = length + sqrt(mismatch(network, state, no_load)[0]) * TOLERANCE_PU
        if steps > 1:
            margin = least_margin(network, state, outages, outaged)
        allowed = min(margin * (1.0 / SAFETY_FACTOR), LARGEST_ERROR_PU)
        release_beyond = 0.5 * where(allowed > 0.0, allowed, length)
        changed, pending = _outer_loops(network, state, outages, active, release_beyond)
        cleared |= active & converging & ~changed & (unsettled + pending < allowed)
        active &= ~cleared & (SAFETY_FACTOR * unsettled > -margin)
        if not active or steps == _MOST_STEPS:
            break
        if changed or len(network.islands):
            mismatch(network, state, no_load)
        previous = max(length, _ROUNDING_PU)
        active, length = _step(network, state, base, own, outaged, active, changed & active)
        # Near voltage collapse the steps shrink slowly, whether or not there is a solution.
        converging = length < GOOD_STEP * previous
        active &= changed | (length < SAFE_STEP * previous)
    return cleared


@compiled
def _outer_loops(
    network: Network, state: State, outages: OutageTable, active: Mask, release_beyond: Real
) -> tuple[Mask, Real]:
    """Returns the lanes in which a generator switched, and the effect of what is not yet solved."""
    changed, surplus, unreleased = 0, spread(0.0), spread(0.0)
    if len(network.islands):
        for n in range(len(network.islands)):
            surplus = max(surplus, abs(slack_surplus(state, n)))
        surplus = where(rebalance(network, state, active), surplus, 0.0)
    if outages.q_limits:
        changed = switch(network, state, active, False)
        released, unreleased = _release(network, state, outages, active, release_beyond)
        changed |= released
    return changed, unreleased + surplus * (1.0 / POWER_PER_VOLTAGE)


@entry_point
def factorise_base(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    scenarios: Scenarios,
    bases: BaseCases,
    vector: Ints,
) -> float:
    """Leave one vector's base case in the lanes, factorised, and return its least margin.

    Generators that are all but at a Q limit are put there, in `bases.side` too.
    """
    forget_vectors(state)
    load_vectors(network, state, outaged, scenarios, bases, vector, outages.q_limits)
    if outages.q_limits:
        saturate(network, state, outages, outaged)
    update_groups(network, state)
    mismatch(network, state, spread(0.0))
    for i in outages.regulators[: len(outages.regulators) * outages.q_limits]:
        q, low, high = state.output[i, 1, 0], state.q_range[i, 0, 0], state.q_range[i, 1, 0]
        if state.holds_voltage[i] and min(q - low, high - q) < _MARGINAL_Q_PU:
            bases.side[vector[0], i] = 1.0 if high - q < q - low else -1.0
            switch_to_pq(state, i, ALL, spread(high if high - q < q - low else low))
    factorise(network, state, False)
    return lane(least_margin(network, state, outages, outaged), 0)  # type: ignore[no-any-return]


@entry_point
def screen_pairs(
    network: Network,
    state: State,
    outages: OutageTable,
    outaged: OutageState,
    own: Compensation,
    scenarios: Scenarios,
    bases: BaseCases,
    base: BaseFactors,
    pairs: Pairs,
    cleared: Bools,
) -> None:
    """Fill `cleared[pair]`. Every pair is of the one base case that `base` is of."""
    forget_vectors(state)
    for first in range(0, len(cleared), WIDTH):
        active = load_pairs(
            network, state, outages, outaged, scenarios, bases, pairs, first, outages.q_limits
        )
        found = _clear(network, state, base, own, outages, outaged, active)
        for k in range(min(WIDTH, len(cleared) - first)):
            cleared[first + k] = found >> k & 1
        if len(outaged.envelope):
            widen_envelope(network, state, outages, outaged, pairs, first, found)
        restore(network, state, outaged)
