"""What the kernel reads and works in.

Everything is in per unit. Only energised buses and branches appear, and buses are numbered
in the order of elimination.
"""

from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from powerflow_service.kernel.lanes import WIDTH
from powerflow_service.kernel.memory import allocate
from varflow_model.arrays import Complexes, Floats, Ints

Indices = NDArray[np.uint32]
Records = Any  # A structured array; compiled code reads its fields as attributes.

PQ, PV, SLACK = 0, 1, 2


class Metric(IntEnum):
    """What the kernel returns for each scenario."""

    STATUS = 0
    STEPS = auto()
    LOSS = auto()
    DEVIATION = auto()
    AVERAGE = auto()
    PROFILE = auto()
    WORST = auto()
    # For each kind of limit, the sum of its violations and the sum of their squares.
    VOLTAGE = auto()
    VOLTAGE_SQUARED = auto()
    GENERATOR_Q = auto()
    GENERATOR_Q_SQUARED = auto()
    SLACK_P = auto()
    SLACK_P_SQUARED = auto()
    BRANCH_FLOW = auto()
    BRANCH_FLOW_SQUARED = auto()


def record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


# What each iteration reads of a bus, apart from the rest so that it stays in cache.
NODE = record(
    injection="c16",  # Less the generation of a PV or slack bus, which is kept by lane.
    weight="f8",  # 1 / tolerance squared.
    kind="i8",
)
BUS = record(
    row="i8",  # Its index in the user's grid.
    generation_p="f8",
    setpoint="f8",
    shunt_g="f8",
    switch_q_min="f8",  # The generators' own range, whichever limits the study holds.
    switch_q_max="f8",
    vm_min="f8",
    vm_max="f8",
    q_min="f8",
    q_max="f8",
    p_min="f8",
    p_max="f8",
    emergency_vm_min="f8",
    emergency_vm_max="f8",
)
BRANCH = record(
    row="i8",
    from_bus="i8",
    to_bus="i8",
    control="i8",  # The column that sets its tap, or -1.
    inverse_ratio="c16",  # Of the complex ratio, without the ratio if a control sets it.
    series="c16",
    from_shunt="c16",
    to_shunt="c16",
    rating="f8",
    emergency_rating="f8",
)
CONTROL = record(
    column="i8",  # Of a control vector.
    target="i8",  # A bus or, for a tap, a branch.
    term="i8",  # The first entry of Ybus that it sets.
)
# An admittance that differs by lane, on a linked list for its row of Ybus.
TERM = record(column="i4", next="i4")


class Admittance(NamedTuple):
    """Ybus by compressed rows, without the parts that controls set."""

    start: Indices
    column: Indices
    value: Complexes
    by_slot: Complexes
    """The same values on the pattern of the factors, with 0 where elimination fills in."""


class Pattern(NamedTuple):
    """Where the 2x2 blocks of the LU factors lie.

    Row i has the slots from lower[i] to lower[i + 1], of which the last is its diagonal, and
    those from upper[i] to upper[i + 1]. Columns ascend.
    """

    lower: Indices
    upper: Indices
    column: Indices


class Network(NamedTuple):
    nodes: Records
    ybus: Admittance
    pattern: Pattern
    buses: Records
    branches: Records
    rated: Ints
    """The branches that have a limit."""
    setpoint_controls: Records
    tap_controls: Records
    shunt_controls: Records
    terms: Records
    first_term: NDArray[np.int32]
    growth: Complexes
    """What each bus injects for each p.u. of added load. Empty unless margins are wanted."""
    base_mva: float
    q_limits: bool


class Start(NamedTuple):
    """The initial guess of every scenario."""

    voltage: Complexes
    magnitude: Floats
    factors: Floats
    """Of the Jacobian there, shared by all lanes. Empty if that is not a solution."""


class State(NamedTuple):
    """One thread's lanes. Arrays are by bus unless they say otherwise."""

    voltage: Floats
    magnitude: Floats
    residual: Floats
    """The mismatch, and then in its place the step: (angle, relative magnitude)."""
    generation: Floats
    """Asked of the generators of a PV or slack bus."""
    output: Floats
    """What those generators give at the present voltages."""
    setpoint: Floats
    holds_voltage: Ints
    holds_angle: Ints
    generates: Ints
    """Not 0 where `generation` and `output` are in use."""
    admittance: Floats
    """By term."""
    terms: Records
    first_term: NDArray[np.int32]
    scenarios: Ints
    """By lane: the index of its control vector in the batch."""
    setting: Floats
    """By control. For a tap, 1 / ratio."""
    factors: Floats
    """By slot."""
    slot: Indices
    """For the row being factorised, the slot of each column."""
    q_range: Floats
    """Of the generators of a PV bus: the lower limit, and as imaginary part the upper."""
    releases: Floats
    """How often a bus has switched from PQ back to PV."""
    metrics: Floats
    """By metric."""


def new_state(network: Network) -> State:
    size = len(network.nodes)
    controls = network.setpoint_controls, network.tap_controls, network.shunt_controls
    terms = np.zeros(len(network.terms) + 4 * WIDTH, TERM)  # With room for an outage in each lane.
    terms[: len(network.terms)] = network.terms
    return State(
        voltage=allocate(size, 2),
        magnitude=allocate(size),
        residual=allocate(size, 2),
        generation=allocate(size, 2),
        output=allocate(size, 2),
        setpoint=allocate(size),
        holds_voltage=np.zeros(size, np.int64),
        holds_angle=np.zeros(size, np.int64),
        generates=np.zeros(size, np.int64),
        admittance=allocate(len(terms), 2),
        terms=terms,
        first_term=network.first_term.copy(),
        scenarios=np.zeros(WIDTH, np.int64),
        setting=allocate(sum(map(len, controls))),
        factors=allocate(len(network.pattern.column), 2, 2),
        slot=np.zeros(size, np.uint32),
        q_range=allocate(size, 2),
        releases=allocate(size),
        metrics=allocate(len(Metric)),
    )
