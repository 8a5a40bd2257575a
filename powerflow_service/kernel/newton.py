"""Newton-Raphson that keeps a factorisation for as long as it pays."""

import math

from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import Network, State
from powerflow_service.kernel.equations import advance, factorise, mismatch
from powerflow_service.kernel.lanes import Mask, Real, spread, where
from powerflow_service.kernel.memory import lanes, shared
from powerflow_service.kernel.sparse_lu import substitute
from varflow_api.arrays import Floats
from varflow_api.solution import RowStatus

CONVERGED = int(RowStatus.CONVERGED)
DIVERGED = int(RowStatus.DIVERGED)
ITERATION_LIMIT = int(RowStatus.ITERATION_LIMIT)
SINGULAR = int(RowStatus.SINGULAR)

# A lane steps on with old factors while each step cuts its mismatch to this share.
_GOOD_STEP = 0.2
# It gives up once this many fresh factorisations have failed to halve its least mismatch.
_STALLS = 3
_FACTORISATIONS = 30


@compiled
def newton(
    network: Network, state: State, active: Mask, first_factors: Floats
) -> tuple[Real, Real, Real]:
    """Solve the `active` lanes. Returns their status, steps taken and total injected power.

    `first_factors`, unless empty, serve every lane until it needs factors of its own.
    """
    residual = lanes(state.residual)
    status, steps, stalls = spread(CONVERGED), spread(0.0), spread(0.0)
    worst, squares, injected = mismatch(network, state)
    active &= ~((worst <= 1.0) & (squares < math.inf))
    # The first mismatch mixes set-point gaps with powers, so it is no yardstick.
    least = previous = spread(math.inf)

    for attempt in range(0 if len(first_factors) else 1, _FACTORISATIONS + 1):
        if not active:
            break
        fresh = attempt > 0
        if fresh:
            factorise(network, state)
        stepping = active
        while stepping:
            if attempt:
                substitute(network.pattern, lanes(state.factors), residual)
            else:
                substitute(network.pattern, shared(first_factors), residual)
            advance(state, residual, stepping)
            steps += where(stepping, 1.0, 0.0)
            worst, squares, injected = mismatch(network, state)

            broken = stepping & ~(squares < math.inf)
            status = where(broken, SINGULAR, status)
            active &= ~(broken | (worst <= 1.0))
            if fresh:
                stalls += where(squares < 0.25 * least, 0.0, 1.0)
                least = min(least, squares)
                hopeless = active & (stalls >= _STALLS)
                status = where(hopeless, DIVERGED, status)
                active &= ~hopeless
                fresh = False
            stepping &= active & (squares < _GOOD_STEP**2 * previous)
            previous = squares
    return where(active, ITERATION_LIMIT, status), steps, injected
