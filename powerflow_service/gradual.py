"""Telling voltage collapse from a numerical failure, by applying an outage gradually.

This is natural-parameter continuation: each step starts from the last solution, and is halved if it
fails. Branches lose their admittance, and other devices their power, in proportion.
"""

import numpy as np

from powerflow_service.contingencies import find_base_cases
from powerflow_service.kernel.contingencies import (
    MODE,
    VA,
    VM,
    OutageMetric,
    Pairs,
    outage_pairs,
)
from powerflow_service.kernel.data import LEVEL, SATURATED_PACE, BaseCases, Pace, Scenarios
from powerflow_service.kernel.outages import new_outage_state
from powerflow_service.kernel.state import State
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers
from varflow_api.solution import RowStatus
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.devices import BusMode

MOST_DIAGNOSED = 64
"""In one call. Each costs about thirty power flows."""
_FIRST_STEP, _LEAST_STEP = 1 / 4, 1 / 256
_EXPONENT = 4
"""Most of a strong branch's effect lies in the last of its admittance, so steps shorten there."""


def solvable_shares(
    prepared: PreparedStudy, workers: Workers, vector: Floats, outages: Ints
) -> Floats:
    """How much of each outage solves. It is 0 beyond the first `MOST_DIAGNOSED`."""
    plan = prepared.plan
    assert plan
    prepared = prepared.with_q_limits(plan.outages.q_limits)
    base, chosen = (
        find_base_cases(prepared, workers, Scenarios.of([vector])),
        outages[:MOST_DIAGNOSED],
    )
    bases = BaseCases._make(np.repeat(each, len(chosen), axis=0) for each in base)
    scenarios = Scenarios.of(np.tile(vector, (len(chosen), 1)))
    reached, step = np.zeros(len(outages)), np.full(len(chosen), _FIRST_STEP)
    going = np.flatnonzero(bases.solved & ~plan.blackout[chosen])
    while len(going):
        tried = np.minimum(reached[going] + step[going], 1.0)
        no_allowance = np.zeros(len(going))
        pairs = Pairs(going, chosen[going], no_allowance, no_allowance, _share(tried))
        solved = _advance(prepared, workers, scenarios, bases, pairs)
        reached[going[solved]] = tried[solved]
        step[going[~solved]] /= 2
        going = going[(reached[going] < 1) & (step[going] >= _LEAST_STEP)]
    return _share(reached)


def _share(progress: Floats) -> Floats:
    return np.asarray(1 - (1 - progress) ** _EXPONENT)


def _advance(
    prepared: PreparedStudy, workers: Workers, scenarios: Scenarios, bases: BaseCases, pairs: Pairs
) -> Bools:
    """Solve each pair, and make each solution the next start. Returns which solved."""
    assert prepared.plan
    network, table, count = prepared.network, prepared.plan.outages, len(pairs.vector)
    metrics = np.empty((len(OutageMetric), count))
    voltages = np.zeros((3, count, len(prepared.resolved.grid.buses)))
    pace = SATURATED_PACE if table.q_limits else Pace()

    def work(state: State, begin: int, end: int) -> None:
        part, size = slice(begin, end), end - begin
        out, found = np.empty((len(metrics), size)), np.zeros((3, size, voltages.shape[2]))
        arguments = scenarios, bases, pace, pairs.some(part), out, found
        outage_pairs(network, state, table, new_outage_state(network, False), *arguments)
        metrics[:, part], voltages[:, part] = out, found

    workers.run(network, count, work)
    solved: Bools = metrics[OutageMetric.STATUS] == RowStatus.CONVERGED.value
    for row, found in zip(pairs.vector[solved], voltages[:, solved].swapaxes(0, 1), strict=True):
        found = found[:, network.buses["row"]]
        live = (found[VM] > 0) & (network.nodes["kind"] != LEVEL)
        bases.magnitude[row, live] = found[VM, live]
        bases.voltage[row, live] = (found[VM] * np.exp(1j * np.radians(found[VA])))[live]
        at_limits = [found[MODE] == BusMode.AT_Q_MAX, found[MODE] == BusMode.AT_Q_MIN]
        bases.side[row] = np.select(at_limits, [1.0, -1.0])
    return solved
