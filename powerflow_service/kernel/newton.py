"""Newton-Raphson with several steps for each factorisation: Shamanskii's method."""

import math

from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import Network, Pace, SingleOrDouble
from powerflow_service.kernel.equations import advance, factorise, mismatch, solve_own, solve_shared
from powerflow_service.kernel.lanes import Mask, Real, spread, where
from powerflow_service.kernel.q_limits import switch
from powerflow_service.kernel.state import State
from varflow_api.solution import RowStatus

CONVERGED = int(RowStatus.CONVERGED)
DIVERGED = int(RowStatus.DIVERGED)
ITERATION_LIMIT = int(RowStatus.ITERATION_LIMIT)
SINGULAR = int(RowStatus.SINGULAR)

# Old factors are tested by the contraction ratio: the length of their step over the last one's.
# Above the first share the step is not taken; above the second, it is the shared factors' last.
SAFE_STEP, GOOD_STEP = 0.5, 0.3
# The losses that a first step causes can shift every angle, so the second may be the longer.
_LEAST_FIRST_STEP = 0.3
# A lane gives up once this many fresh factorisations have given no shorter a step.
_STALLS = 2
_FACTORISATIONS = 30


@compiled
def newton(
    network: Network,
    state: State,
    active: Mask,
    first_factors: SingleOrDouble,
    with_first: bool,
    by_current: bool,
    pace: Pace,
) -> tuple[Real, Real, Real]:
    """Solve the `active` lanes. Returns their status, steps taken and total injected power.

    If `with_first`, `first_factors` serve every lane until it needs factors of its own.
    See `factorise` for `by_current`.
    """
    no_load = spread(0.0)
    status, steps, stalls = spread(CONVERGED), spread(0.0), spread(0.0)
    shortest = previous = spread(math.inf)  # Lengths are squared.
    worst, injected = mismatch(network, state, no_load)
    active &= ~(worst <= 1.0)

    for attempt in range(0 if with_first else 1, _FACTORISATIONS + 1):
        if not active:
            break
        if attempt:
            factorise(network, state, by_current)
        stepping, entered, taken = active, active, 0
        while stepping:
            if attempt:
                length = solve_own(network, state)
            else:
                length = solve_shared(network, state, first_factors)
            if attempt and not taken:
                stalls += where(length < shortest, 0.0, 1.0)
                shortest = min(shortest, length)
                singular = active & ~(length < math.inf)
                hopeless = active & (stalls >= _STALLS)
                status = where(singular, SINGULAR, where(hopeless, DIVERGED, status))
                stepping = active = active & ~(singular | hopeless)
            else:
                stepping &= length < SAFE_STEP**2 * previous

            advance(network, state, stepping)
            steps += where(stepping, 1.0, 0.0)
            worst, injected = mismatch(network, state, no_load)
            active &= ~(worst <= 1.0)
            taken += 1
            if attempt:
                stepping &= active if taken < pace.steps else 0
            else:
                stepping &= active & (length < GOOD_STEP**2 * previous)
            previous = where(steps <= 1.0, max(length, _LEAST_FIRST_STEP**2), length)
        near = entered & (status <= CONVERGED) & (worst < pace.switch_within**2)
        switched = switch(network, state, near, True) if near else 0
        if switched:
            worst, injected = mismatch(network, state, no_load)
            active |= switched
            shortest, stalls = where(switched, math.inf, shortest), where(switched, 0.0, stalls)
    return where(active, ITERATION_LIMIT, status), steps, injected
