"""A grid as three tables, whose columns are the fields in `v1/grid.proto`."""

from dataclasses import dataclass

import numpy as np

from varflow_api.arrays import Bools, Ints, Table
from varflow_api.errors import Faults
from varflow_api.v1 import grid_pb2

PQ = grid_pb2.BUS_TYPE_PQ
PV = grid_pb2.BUS_TYPE_PV
SLACK = grid_pb2.BUS_TYPE_SLACK
ISOLATED = grid_pb2.BUS_TYPE_ISOLATED

MAX_BUSES = 250_000
MAX_GENERATORS = 250_000
MAX_BRANCHES = 500_000

# Nothing real comes near these, and within them no product in the solver overflows.
_LARGEST = 1e15
_SMALLEST = 1e-15


@dataclass(frozen=True, eq=False)
class Grid:
    """Making one checks it, and raises an `InputError` that lists what is wrong."""

    base_mva: float
    buses: Table
    generators: Table
    branches: Table

    def __post_init__(self) -> None:
        # Each stage relies on those before it.
        for check in (_check_sizes, _check_numbers, _check_references, _check_values):
            faults = Faults()
            check(self, faults)
            faults.raise_any()

    def bus_rows(self, numbers: Ints) -> Ints:
        """The row of each bus number, or -1 where the grid has no such bus."""
        known = self.buses["number"]
        order = np.argsort(known, kind="stable")
        rows = order[np.searchsorted(known, numbers, sorter=order).clip(max=len(known) - 1)]
        return np.where(known[rows] == numbers, rows, -1)

    def describe(self, table: str, row: int) -> str:
        """An element in an operator's words."""
        if table == "buses":
            return f"bus {self.buses['number'][row]}"
        if table == "generators":
            return f"the generator at bus {self.generators['bus'][row]}"
        return f"branch {self.branches['from_bus'][row]}-{self.branches['to_bus'][row]}"


def _flag(grid: Grid, faults: Faults, place: str, bad: Bools, problem: str) -> None:
    """Report the `bad` rows of a column such as "buses.vm_pu". `{}` takes the value."""
    table, column = place.split(".")
    values = getattr(grid, table)[column]
    faults.add_rows(
        bad,
        f"{table}[{{}}].{column}",
        lambda row: f"{grid.describe(table, row)} {problem.format(values[row])}",
    )


def _check_sizes(grid: Grid, faults: Faults) -> None:
    if not _SMALLEST < grid.base_mva < _LARGEST:
        faults.add("base_mva", f"must be positive and finite, not {grid.base_mva}")
    if not len(grid.buses):
        faults.add("buses", "the grid has no buses")
    caps = {"buses": MAX_BUSES, "generators": MAX_GENERATORS, "branches": MAX_BRANCHES}
    for table, cap in caps.items():
        if (size := len(getattr(grid, table))) > cap:
            faults.add(table, f"the grid has {size:,} {table}; the limit is {cap:,}")


def _check_numbers(grid: Grid, faults: Faults) -> None:
    for name in ("buses", "generators", "branches"):
        table = getattr(grid, name)
        for column in table.dtype.names:
            values = table[column]
            if values.dtype.kind != "f":
                continue
            if "_min_" in column:
                usable = values < _LARGEST
            elif "_max_" in column or "rating" in column:
                usable = values > -_LARGEST
            else:
                usable = abs(values) < _LARGEST
            _flag(grid, faults, f"{name}.{column}", ~usable, "has {}, which is not a usable number")


def _check_references(grid: Grid, faults: Faults) -> None:
    numbers = grid.buses["number"]
    repeated = grid.bus_rows(numbers) != np.arange(len(numbers))
    _flag(grid, faults, "buses.number", repeated, "is listed more than once")
    _flag(grid, faults, "buses.number", numbers < 0, "has a negative number")
    unknown_type = ~np.isin(grid.buses["type"], grid_pb2.BusType.values())
    _flag(grid, faults, "buses.type", unknown_type, "has type {}, which is not 1, 2, 3 or 4")
    for place in ("generators.bus", "branches.from_bus", "branches.to_bus"):
        table, column = place.split(".")
        missing = grid.bus_rows(getattr(grid, table)[column]) < 0
        _flag(grid, faults, place, missing, "names bus {}, which is not in the grid")


def _check_values(grid: Grid, faults: Faults) -> None:
    buses, generators, branches = grid.buses, grid.generators, grid.branches
    crossed = buses["vm_min_pu"] > buses["vm_max_pu"]
    _flag(
        grid, faults, "buses.vm_min_pu", crossed, "has a lower voltage limit, {}, above its upper"
    )

    running = ~generators["out_of_service"]
    bus_type = buses["type"][grid.bus_rows(generators["bus"])]
    regulating = running & ((bus_type == PV) | (bus_type == SLACK))
    closed = ~branches["out_of_service"]
    ratio = branches["tap_ratio"]
    for place, bad, problem in (
        (
            "generators.q_min_mvar",
            regulating & (generators["q_min_mvar"] > generators["q_max_mvar"]),
            "has a lower Q limit, {} MVAr, above its upper",
        ),
        (
            "generators.p_min_mw",
            running & (bus_type == SLACK) & (generators["p_min_mw"] > generators["p_max_mw"]),
            "has a lower P limit, {} MW, above its upper",
        ),
        (
            "generators.vm_setpoint_pu",
            regulating & (generators["vm_setpoint_pu"] <= 0),
            "has a voltage set-point of {} p.u.; it must be positive",
        ),
        (
            "branches.x_pu",
            closed & (np.hypot(branches["r_pu"], branches["x_pu"]) < _SMALLEST),
            "has no impedance: give it a small reactance, or merge its buses",
        ),
        (
            "branches.to_bus",
            closed & (branches["from_bus"] == branches["to_bus"]),
            "joins a bus to itself",
        ),
        (
            "branches.tap_ratio",
            closed & (ratio != 0) & (ratio < _SMALLEST),
            "has a turns ratio of {}; it must be positive, or 0 for a line",
        ),
        ("branches.rating_mva", branches["rating_mva"] < 0, "has a negative rating"),
        (
            "branches.emergency_rating_mva",
            branches["emergency_rating_mva"] < 0,
            "has a negative rating",
        ),
    ):
        _flag(grid, faults, place, bad, problem)
