"""Clearing the outages that are far from every limit. Only the others are solved in full."""

import threading
from collections.abc import Callable

import numpy as np

from powerflow_service.kernel.compensation import (
    BaseRows,
    Compensation,
    mirror_slots,
    new_compensation,
)
from powerflow_service.kernel.contingencies import Pairs
from powerflow_service.kernel.data import BaseCases, Scenarios, SingleOrDouble
from powerflow_service.kernel.outages import OutageState
from powerflow_service.kernel.screening import (
    BaseFactors,
    factorise_base,
    screen_pairs,
)
from powerflow_service.kernel.state import State
from powerflow_service.prepared import PreparedStudy
from powerflow_service.workers import Workers
from varflow_model.arrays import Bools


def screen(
    prepared: PreparedStudy,
    workers: Workers,
    scenarios: Scenarios,
    bases: BaseCases,
    pairs: Pairs,
    outage_state: Callable[[], OutageState],
) -> Bools:
    """By pair: whether it is cleared. The pairs are in the order of their vectors."""
    cleared, bases = np.zeros(len(pairs.vector), np.bool_), bases._replace(side=bases.side.copy())
    for vector in np.flatnonzero(bases.solved).tolist():
        own = slice(*np.searchsorted(pairs.vector, [vector, vector + 1]))
        cleared[own] = _screen_vector(
            prepared, workers, scenarios, bases, pairs.some(own), outage_state
        )
    return cleared


def _screen_vector(
    prepared: PreparedStudy,
    workers: Workers,
    scenarios: Scenarios,
    bases: BaseCases,
    pairs: Pairs,
    outage_state: Callable[[], OutageState],
) -> Bools:
    assert prepared.plan
    network, table = prepared.network, prepared.plan.outages
    cleared, found = np.zeros(len(pairs.vector), np.bool_), list[BaseFactors]()

    def factorise(state: State, begin: int, end: int) -> None:
        margin = factorise_base(
            network, state, table, outage_state(), scenarios, bases, pairs.vector
        )
        if margin > 0:
            masks = state.holds_angle.copy(), state.holds_voltage.copy(), state.coupled.copy()
            factors = SingleOrDouble.of(state.factors.array[..., :1].copy())
            found.append(
                BaseFactors(factors, BaseRows(*masks, mirror_slots(network.pattern)), margin)
            )

    compensations: dict[int, Compensation] = {}

    def work(state: State, begin: int, end: int) -> None:
        if (thread := threading.get_ident()) not in compensations:
            compensations[thread] = new_compensation(len(network.nodes))
        arguments = scenarios, bases, found[0], pairs.some(slice(begin, end)), cleared[begin:end]
        screen_pairs(network, state, table, outage_state(), compensations[thread], *arguments)

    workers.run(network, 1, factorise)
    if found:
        workers.run(network, len(cleared), work)
    return cleared
