"""The memory that the kernel works in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_service.kernel.data import (
    PARTS,
    TERM,
    Indices,
    Metric,
    Network,
    Records,
    SingleOrDouble,
)
from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.memory import allocate
from powerflow_service.kernel.references import by_reference
from varflow_model.arrays import Floats, Ints


@by_reference
class State(NamedTuple):
    """One thread's lanes. Arrays are by bus unless they say otherwise."""

    voltage: Floats
    magnitude: Floats
    residual: SingleOrDouble
    """The mismatch, and then in its place the step: (angle, relative magnitude). It is of the
    factors' precision, which is enough for a step, since the next mismatch corrects it."""
    injection: Floats
    """In place of each node's own, if `varied[0]`."""
    varied: Ints
    growth: Floats
    generation: Floats
    """Asked of the generators of a PV or slack bus."""
    output: Floats
    """What those generators give at the present voltages."""
    setpoint: Floats
    holds_voltage: Ints
    holds_angle: Ints
    generates: Ints
    """Not 0 where `generation` and `output` are in use."""
    coupled: Ints
    """By coupling: the lanes in which it acts."""
    load_parts: Floats
    """By coupling: a load's current and impedance."""
    takes_part: Ints
    """By participant, as are `room`, as in `Scenarios`, and what it has `added` to its schedule."""
    room: Floats
    added: Floats
    shift: Floats
    """By island, as is `slacks`: the node of its slack in each lane."""
    slacks: Ints
    admittance: Floats
    """By term."""
    terms: Records
    first_term: NDArray[np.int32]
    scenarios: Ints
    """By lane: the index of its control vector in the batch."""
    setting: Floats
    """By control. For a tap, 1 / ratio."""
    admittance_change: Floats
    """By control, and then by part: what its setting adds to an admittance. Empty if none does."""
    factors: SingleOrDouble
    """By slot."""
    slot: Indices
    """For the row being factorised, the slot of each column."""
    q_range: Floats
    """Of the generators of a PV bus: the lower limit, and as imaginary part the upper."""
    q_shift: Floats
    """How far capability curves have moved that range. Empty if there are none."""
    scaled_for: Floats
    """By coupling: the square of the voltage that a compensator's `q_range` is for."""
    releases: Floats
    """How often a bus has switched from PQ back to PV."""
    metrics: Floats
    """By metric."""


def shape_of_state(network: Network) -> tuple[int, ...]:
    """Networks of one shape can use the same lanes, each after `adopt`."""
    controls = network.setpoint_controls, network.tap_controls, network.shunt_controls
    tables = network.nodes, network.pattern.column, network.terms, network.couplings, network.curves
    generators = network.participants, network.islands, network.curved
    return network.single, network.outage_terms, *map(len, (*tables, *generators, *controls))


def adopt(network: Network, state: State) -> State:
    """The kernel sets all else before it reads it."""
    state.terms[: len(network.terms)], state.first_term[:] = network.terms, network.first_term
    state.admittance_change.fill(0.0)
    state.q_shift.fill(0.0)
    return state


def new_state(network: Network) -> State:
    size = len(network.nodes)
    controls = network.setpoint_controls, network.tap_controls, network.shunt_controls
    terms = np.zeros(len(network.terms) + network.outage_terms * WIDTH, TERM)
    state = State(
        voltage=allocate(size, 2),
        magnitude=allocate(size),
        residual=SingleOrDouble.of(allocate(size, 2, single=network.single)),
        injection=allocate(size, 2),
        varied=np.zeros(1, np.int64),
        growth=allocate(size, 2),
        generation=allocate(size, 2),
        output=allocate(size, 2),
        setpoint=allocate(size),
        holds_voltage=np.zeros(size, np.int64),
        holds_angle=np.zeros(size, np.int64),
        generates=np.zeros(size, np.int64),
        coupled=np.zeros(len(network.couplings), np.int64),
        load_parts=allocate(len(network.couplings), 2, 2),
        takes_part=np.zeros(len(network.participants), np.int64),
        room=allocate(len(network.participants), 2),
        added=allocate(len(network.participants)),
        shift=allocate(len(network.islands)),
        slacks=np.zeros((len(network.islands), WIDTH), np.int64),
        admittance=allocate(len(terms), 2),
        terms=terms,
        first_term=np.zeros(size, np.int32),
        scenarios=np.zeros(WIDTH, np.int64),
        setting=allocate(sum(map(len, controls))),
        admittance_change=allocate(
            PARTS * sum(map(len, controls)) if len(network.curves) else 0, 2
        ),
        factors=SingleOrDouble.of(
            allocate(len(network.pattern.column), 2, 2, single=network.single)
        ),
        slot=np.zeros(size, np.uint32),
        q_range=allocate(size, 2),
        q_shift=allocate(size if len(network.curved) else 0, 2),
        scaled_for=allocate(len(network.couplings)),
        releases=allocate(size),
        metrics=allocate(len(Metric)),
    )
    return adopt(network, state)
