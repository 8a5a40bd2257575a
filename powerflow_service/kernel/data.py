"""What the kernel reads.

Everything is in per unit. Only energised buses and branches appear, and buses are numbered
in the order of elimination.
"""

from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from powerflow_service.kernel.references import by_reference
from varflow_model.arrays import Bools, Complexes, Floats, Ints
from varflow_model.dc_links import Converters

Indices = NDArray[np.uint32]
Records = Any  # A structured array; compiled code reads its fields as attributes.

TOLERANCE_PU = 1e-9
"""The largest power mismatch left at any bus."""

PQ, PV, SLACK, LEVEL = range(4)
"""The kinds of node. A LEVEL is no bus, but the reactive level of a regulation group."""
MEMBER, HOLD, LOAD, CONVERTER, COMPENSATOR = range(5)
"""The kinds of coupling."""
PARTS = 4
SERIES, FROM_SHUNT, TO_SHUNT, BANK = range(PARTS)
"""The admittances that can follow a setting: `varflow_model.branch.VARYING_PARTS`, and a bank's."""


class Metric(IntEnum):
    """What the kernel returns for each scenario."""

    STATUS = 0
    STEPS = auto()
    LOSS = auto()
    DEVIATION = auto()
    AVERAGE = auto()
    PROFILE = auto()
    TARGET = auto()
    SCOPE_LOSS = auto()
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


def records(dtype: np.dtype[np.void], **columns: ArrayLike) -> Records:
    table = np.zeros(np.broadcast(*columns.values()).size, dtype)
    for name, values in columns.items():
        table[name] = values
    return table


# What each iteration reads of a bus, apart from the rest so that it stays in cache.
NODE = record(
    injection="c16",  # Less the generation of a PV or slack bus, which is kept by lane.
    weight="f8",  # 1 / tolerance squared.
    kind="i4",
    coupling="i4",  # Its first, or -1.
)
BUS = record(
    row="i8",  # Its index in the user's grid.
    generation_p="f8",
    load="c16",
    constant_share="c16",  # Of the real load and, as imaginary part, of the reactive.
    setpoint="f8",
    stiffness="f8",  # The sum of the sizes of its branches' series admittances.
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
    max_drop="f8",
    target="f8",  # Or NaN.
    compensated="?",  # Its Q limits are at 1 p.u., and go as V squared.
    own="?",  # It is within the scope.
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
    # Of the from end and, as imaginary part, the to end. They are squared, and 0 for a rating of
    # power. See `varflow_model.ratings`.
    weights="c16",
    emergency_weights="c16",
    loss_share="f8",  # In the scope's losses. It is 0 for a branch of the neighbours.
)
# Of a reactive sum: the Q of a bus's generators or, if `bus` is -1, the Q into a branch's end.
SUM_TERM = record(sum="i8", bus="i8", branch="i8", weight="f8", at_to_end="?")
COUPLING = record(
    kind="i8",
    bus="i8",
    other="i8",  # A member's level; the bus that a level holds; or a converter's other end.
    row="i8",  # A converter's link, as an index in the user's grid.
    term="i8",  # The admittance that stands for a load or a converter, or -1.
    current="c16",  # A load's parts, at 1 p.u.
    impedance="c16",
    fixed_q="f8",  # A member gives this, and its share of the level.
    share="f8",  # For a level: how far the voltage that it holds falls as the level rises.
    **dict.fromkeys(Converters._fields[2:], "f8"),
)
CONTROL = record(
    column="i8",  # Of a control vector.
    target="i8",  # A bus or, for a tap, a branch.
    term="i8",  # The first entry of Ybus that it sets.
)
# By generator of the grid. Its bus is -1 if it is not live.
GENERATOR = record(bus="i8", p="f8", curve="i8")  # `curve` is its place in `curved`, or -1.
# A generator of a distributed slack, as in `varflow_model.participation`.
PARTICIPANT = record(generator="i8", bus="i8", island="i8", weight="f8", down="f8", up="f8")
ISLAND = record(
    slack="i8",
    first="i8",  # Its participants, as a range.
    end="i8",
    shift="f8",  # The initial guess.
)
# An admittance that follows a setting, and the points of that curve. The `term`, at `bus`, adds
# its change to Ybus. A transformer's FROM_SHUNT has none, since its tap's own terms include it.
CURVE = record(column="i8", part="i8", bus="i8", term="i8", first="i8", end="i8")
POINT = record(setting="f8", change="c16", slope="c16")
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


@by_reference
class Network(NamedTuple):
    nodes: Records
    ybus: Admittance
    pattern: Pattern
    buses: Records
    branches: Records
    rated: Ints
    """The scope's branches that have a limit."""
    scoped: Ints
    """All of its branches, if the study states a scope."""
    sum_terms: Records
    setpoint_controls: Records
    tap_controls: Records
    shunt_controls: Records
    curves: Records
    points: Records
    terms: Records
    first_term: NDArray[np.int32]
    outage_terms: int
    """The most further terms that an outage needs."""
    couplings: Records
    members: Ints
    """The couplings that are of members of regulation groups."""
    participants: Records
    islands: Records
    generators: Records
    curved: Ints
    """The energised generators that have capability curves."""
    q_margin: float
    base_mva: float
    q_limits: bool
    single: bool
    """The factors are in single precision. Mismatches, and so results, are always in double."""


class Scenarios(NamedTuple):
    """A row for each scenario. All but `vectors` have none if they are as the study has them."""

    vectors: Floats
    load_mw: Floats
    """By bus of the grid, as is `load_mvar`."""
    load_mvar: Floats
    generation_mw: Floats
    """By generator of the grid."""
    room: Complexes
    """By participant: its `down` and, as imaginary part, its `up`."""
    growth: Complexes
    """By node: what it injects for each p.u. of added load. One row may stand for all."""
    q_shifts: Complexes
    """By curved generator: the change in its lower Q limit and, as imaginary part, its upper."""

    @classmethod
    def of(cls, vectors: ArrayLike) -> "Scenarios":
        real, both = np.empty((0, 0)), np.empty((0, 0), np.complex128)
        # Any other kind of array would have the kernel compiled again.
        vectors = np.require(vectors, np.float64, ["C", "A", "W"])
        return cls(vectors, real, real, real, both, both, both)

    def take(self, rows: Ints) -> "Scenarios":
        """A copy of some of them."""
        return Scenarios._make(each[rows] if len(each) else each for each in self)


class Pace(NamedTuple):
    steps: int = 3
    """How many a lane's own factors serve. Keeping the lanes in step saves more than letting each
    go on for as long as suits it."""
    switch_within: float = 0.0
    """Q limits are checked before each factorisation, once the mismatch is within this many
    tolerances. That saves converging between rounds of switching. 0: never."""


SATURATED_PACE = Pace(switch_within=1e7)
"""For a start at which generators are already at their Q limits, so that few switch."""


class SingleOrDouble(NamedTuple):
    """An array in one precision or the other, so that one compiled kernel serves both."""

    single: NDArray[np.float32]
    double: Floats

    @classmethod
    def of(cls, array: NDArray[Any]) -> "SingleOrDouble":
        single = array.dtype == np.float32
        none: Any = np.empty((0, *array.shape[1:]), np.float64 if single else np.float32)
        return cls(array, none) if single else cls(none, array)

    @property
    def array(self) -> NDArray[Any]:
        return self.single if len(self.single) else self.double


NO_FACTORS = SingleOrDouble.of(np.empty((0, 2, 2, 1)))


class Start(NamedTuple):
    """The initial guess of every scenario."""

    voltage: Complexes
    magnitude: Floats
    factors: SingleOrDouble = NO_FACTORS
    """Of the Jacobian there, shared by all lanes. Empty if that is not a solution."""
    side: Floats = np.empty(0)
    """By node, its `pinned_side`. Empty if all generators begin by regulating."""
    pace: Pace = Pace()


class BaseCases(NamedTuple):
    """Where outages start: by scenario and then, but for `solved`, by node."""

    solved: Bools
    voltage: Complexes
    magnitude: Floats
    side: Floats
    drops_from: Floats = np.empty((0, 0))
    """The magnitudes from which voltage drops are measured. Empty if none is limited."""

    @classmethod
    def new(cls, scenarios: int, nodes: int) -> "BaseCases":
        shape = scenarios, nodes
        voltage = np.zeros(shape, np.complex128)
        return cls(np.zeros(scenarios, np.bool_), voltage, np.zeros(shape), np.zeros(shape))


NO_BASE_CASES = BaseCases.new(0, 0)
