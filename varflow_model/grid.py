"""A grid: a checked table for each kind of device."""

import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from varflow_model import devices
from varflow_model.arrays import Bools, Floats, Ints, Table
from varflow_model.devices import ISOLATED, OWN_BUS, PV, SLACK
from varflow_model.errors import Faults

MAX_ROWS = {
    "buses": 250_000,
    "generators": 250_000,
    "branches": 500_000,
    "loads": 500_000,
    "shunts": 250_000,
    "tap_changers": 250_000,
    "dc_links": 1_000,
    "busbar_sections": 500_000,
    "temporary_limits": 1_000_000,
}

# Nothing real comes near these, and within them no product in the solver overflows.
_LARGEST = 1e15
_SMALLEST = 1e-15
_NUMBERS_PER_BUS = 32
_SCHEMAS = {
    "buses": devices.BUS,
    "generators": devices.GENERATOR,
    "branches": devices.BRANCH,
    "loads": devices.LOAD,
    "shunts": devices.SHUNT,
    "dc_links": devices.DC_LINK,
    "temporary_limits": devices.TEMPORARY_LIMIT,
}
_RATINGS = ("rating_mva", "emergency_rating_mva")
_NEVER_NEGATIVE = {
    "branches": (*_RATINGS, "from_current_pu", "to_current_pu"),
    "buses": ("emergency_vm_min_pu", "emergency_vm_max_pu"),
    "generators": ("q_share", "slope_pu_per_mvar"),
    "temporary_limits": ("duration_s", "rating_mva"),
    "dc_links": ("max_forward_mw", "max_backward_mw", "from_loss", "to_loss", "r_pu"),
}
_BUS_COLUMNS = (
    "generators.bus",
    "generators.regulated_bus",
    "branches.from_bus",
    "branches.to_bus",
    "loads.bus",
    "shunts.bus",
    "dc_links.from_bus",
    "dc_links.to_bus",
    "busbar_sections.bus",
)


@dataclass(frozen=True, eq=False)
class Grid:
    """Making one checks it, and raises an `InputError` that lists what is wrong."""

    base_mva: float
    buses: Annotated[Table, devices.BUS]
    generators: Annotated[Table, devices.GENERATOR]
    branches: Annotated[Table, devices.BRANCH]
    loads: Annotated[Table, devices.LOAD] = field(default_factory=partial(devices.LOAD.new, 0))
    shunts: Annotated[Table, devices.SHUNT] = field(default_factory=partial(devices.SHUNT.new, 0))
    tap_changers: Annotated[Table, devices.TAP_CHANGER] = field(
        default_factory=partial(devices.TAP_CHANGER.new, 0)
    )
    dc_links: Annotated[Table, devices.DC_LINK] = field(
        default_factory=partial(devices.DC_LINK.new, 0)
    )
    busbar_sections: Annotated[Table, devices.BUSBAR_SECTION] = field(
        default_factory=partial(devices.BUSBAR_SECTION.new, 0)
    )
    temporary_limits: Annotated[Table, devices.TEMPORARY_LIMIT] = field(
        default_factory=partial(devices.TEMPORARY_LIMIT.new, 0)
    )

    def __post_init__(self) -> None:
        # Each stage relies on those before it.
        for check in (_check_sizes, _check_numbers, _check_references, _check_values):
            faults = Faults()
            check(self, faults)
            faults.raise_any()

    def bus_rows(self, numbers: Ints) -> Ints:
        """The index in `buses` of each bus number, or -1 where the grid has no such bus."""
        known, order, by_number = self._bus_index
        if len(by_number):
            return by_number[np.maximum(np.minimum(numbers, len(by_number) - 1), -1)]
        places = np.searchsorted(known, numbers).clip(max=len(known) - 1)
        return np.where(known[places] == numbers, order[places], -1)

    def bus_total(self, table: Table, column: str) -> Floats:
        """A column of the loads or the shunts, summed over those in service at each bus."""
        values = np.where(table["out_of_service"], 0.0, table[column])
        if not values.any():
            return np.zeros(len(self.buses))
        total = np.bincount(self.bus_rows(table["bus"]), values, len(self.buses))
        return total.astype(np.float64)

    def describe(self, table: str, row: int) -> str:
        """An element in an operator's words."""
        element, noun = getattr(self, table)[row], table.replace("_", " ").removesuffix("s")
        if table == "buses":
            return f"bus {element['number']}"
        if table == "temporary_limits":
            return f"temporary limit {row}"
        if table in ("branches", "dc_links"):
            noun = "branch" if table == "branches" else "DC link"
            return f"{noun} {element['id'] or '{from_bus}-{to_bus}'.format_map(element)}"
        if element["id"] or table == "tap_changers":
            return f"{noun} {element['id'] or row}"
        return f"the {noun} at bus {element['bus']}"

    def _with_state(self, **tables: Table) -> "Grid":
        """With tables that differ only in checked powers, or in devices that are switched off."""
        grid = copy.copy(self)
        vars(grid).update(tables)
        if "buses" in tables:
            vars(grid).pop("_bus_index", None)
        return grid

    @cached_property
    def _bus_index(self) -> tuple[Ints, Ints, Ints]:
        """The numbers in order, and their rows. Unless they are sparse, also each one's row."""
        known, order = np.unique(self.buses["number"], return_index=True)
        is_dense = known[0] >= 0 and known[-1] < _NUMBERS_PER_BUS * len(known)
        by_number = np.full(known[-1] + 2 if is_dense else 0, -1)
        if is_dense:
            by_number[known] = order
        return known, order, by_number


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
    for table, cap in MAX_ROWS.items():
        if (size := len(getattr(grid, table))) > cap:
            faults.add(table, f"the grid has {size:,} {table}; the limit is {cap:,}")


def _check_numbers(grid: Grid, faults: Faults) -> None:
    """Only a limit may be infinite, and only on its own side."""
    for name, schema in _SCHEMAS.items():
        for column, default in schema.defaults.items():
            if isinstance(default, float):
                values = getattr(grid, name)[column]
                open_side = np.inf if column in _RATINGS else default
                usable = (values > -_LARGEST) | (open_side == -np.inf)
                usable &= (values < _LARGEST) | (open_side == np.inf)
                problem = "has {}, which is not a usable number"
                _flag(grid, faults, f"{name}.{column}", ~usable, problem)


def _check_references(grid: Grid, faults: Faults) -> None:
    numbers = grid.buses["number"]
    repeated = grid.bus_rows(numbers) != np.arange(len(numbers))
    _flag(grid, faults, "buses.number", repeated, "is listed more than once")
    _flag(grid, faults, "buses.number", numbers < 0, "has a negative number")
    unknown_type = ~np.isin(grid.buses["type"], range(ISOLATED + 1))
    _flag(grid, faults, "buses.type", unknown_type, "has type {}, which is not 1, 2, 3 or 4")
    for place in _BUS_COLUMNS:
        table, column = place.split(".")
        named = getattr(grid, table)[column]
        missing = (grid.bus_rows(named) < 0) & ((named != OWN_BUS) | (column != "regulated_bus"))
        _flag(grid, faults, place, missing, "names bus {}, which is not in the grid")

    links = grid.generators["dc_link"]
    if (rows := np.flatnonzero(links != "")).size:
        _, link, ends = np.unique(links[rows], return_inverse=True, return_counts=True)
        unpaired = np.isin(np.arange(len(links)), rows[ends[link] != 2])
        problem = "is a converter of DC link {!r}, which needs exactly two"
        _flag(grid, faults, "generators.dc_link", unpaired, problem)

    for table in "temporary_limits", "tap_changers":
        branch, place = getattr(grid, table)["branch"], f"{table}.branch"
        missing = (branch < 0) | (branch >= len(grid.branches))
        _flag(grid, faults, place, missing, "names branch index {}, which is not in the grid")
    repeated = ~np.isin(np.arange(len(branch)), np.unique(branch, return_index=True)[1])
    _flag(grid, faults, place, repeated, "is the second on branch index {}")


def _check_values(grid: Grid, faults: Faults) -> None:
    buses, generators, branches, links = grid.buses, grid.generators, grid.branches, grid.dc_links
    crossed = buses["vm_min_pu"] > buses["vm_max_pu"]
    _flag(
        grid, faults, "buses.vm_min_pu", crossed, "has a lower voltage limit, {}, above its upper"
    )

    running = ~generators["out_of_service"]
    bus_type = buses["type"][grid.bus_rows(generators["bus"])]
    regulating = running & ~generators["fixed_q"] & ((bus_type == PV) | (bus_type == SLACK))
    closed = ~branches["out_of_service"]
    ratio, tables = branches["tap_ratio"], grid.tap_changers["positions"]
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
        (
            "tap_changers.positions",
            np.array([not table or min(table.settings) <= 0 for table in tables], np.bool_),
            "needs a positive turns ratio for each of its positions",
        ),
        ("dc_links.to_bus", links["from_bus"] == links["to_bus"], "joins a bus to itself"),
        *(
            (f"dc_links.{column}", links[column] >= 1, "loses {} of its power; it must be below 1")
            for column in ("from_loss", "to_loss")
        ),
    ):
        _flag(grid, faults, place, bad, problem)
    for table, columns in _NEVER_NEGATIVE.items():
        for column in columns:
            what = "rating" if table == "branches" else column
            negative = getattr(grid, table)[column] < 0
            _flag(grid, faults, f"{table}.{column}", negative, f"has a negative {what}")
