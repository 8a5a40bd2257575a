"""A grid with what follows from it alone, whatever its injections and its controls."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from varflow_model.admittance_curves import AdmittanceCurve, find_tap_curves
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import BranchModel
from varflow_model.dc_links import Converters, with_links_blocked
from varflow_model.grid import MAX_ROWS, Grid
from varflow_model.names import Names
from varflow_model.ratings import Ratings, find_ratings
from varflow_model.regulation import Regulation
from varflow_model.topology import find_topology

_IRRELEVANT_TO_CONTROLS = {
    "buses": ("vm_pu", "va_deg", "substation"),
    "generators": ("p_mw", "q_mvar"),
    "branches": ("out_of_service",),
}


class ResolvedGrid:
    def __init__(self, grid: Grid, q_limits: bool = False) -> None:
        self.topology = find_topology(grid)
        grid, self.link_warnings = with_links_blocked(grid, self.topology)
        self.grid = grid
        self.regulation = Regulation(grid, self.topology, q_limits)
        self.converters = Converters.of(grid, self.topology)
        self.shunt_mw: Floats = grid.bus_total(grid.shunts, "g_mw")
        """By bus, for its shunts together at 1 p.u., as is `shunt_mvar`."""
        self.shunt_mvar: Floats = grid.bus_total(grid.shunts, "b_mvar")

    @cached_property
    def names(self) -> Names:
        return Names(self.grid)

    @cached_property
    def ratings(self) -> Ratings:
        return find_ratings(self.grid)

    @cached_property
    def tap_curves(self) -> dict[int, AdmittanceCurve]:
        return find_tap_curves(self.grid)

    @cached_property
    def is_transformer(self) -> Bools:
        """By branch: it has a turns ratio or a tap changer."""
        found = self.grid.branches["tap_ratio"] != 0
        found[self.grid.tap_changers["branch"]] = True
        return np.asarray(found)

    def branch_model(self, rows: Ints) -> BranchModel:
        """Of some energised branches."""
        return BranchModel._make(values[rows] for values in self._branch_model)

    @cached_property
    def _branch_model(self) -> BranchModel:
        with np.errstate(all="ignore"):  # An open branch may have no impedance.
            return BranchModel.of(self.grid.branches)

    def equipment(self, taps: Iterable[str]) -> Iterator[Any]:
        """All that its controls can depend on, as a key for `Recent`. `taps` are those named.

        That leaves out powers and stored voltages, and whether a line is in service.
        """
        for name, table in vars(self.grid).items():
            if name in MAX_ROWS and name != "loads":
                unused = _IRRELEVANT_TO_CONTROLS.get(name, ())
                yield from (table[column] for column in table.dtype.names if column not in unused)
        tapped = self.is_transformer.copy()
        tapped[[row for name in taps for row in self.names.find_branches(name)]] = True
        topology, regulation = self.topology, self.regulation
        yield from (self.grid.base_mva, tapped & topology.live_branch, topology.live_bus)
        yield from (topology.live_generator, regulation.regulated, regulation.setpoint_pu)

    @cached_property
    def regulators(self) -> dict[int, list[int]]:
        """The indices of the generators that hold each bus's voltage, by the bus's index."""
        regulated = self.regulation.regulated[self.topology.generator_bus]
        return _grouped(regulated, np.flatnonzero(self.regulation.regulating))

    @cached_property
    def shunts(self) -> dict[int, list[int]]:
        """The indices of the shunts in service, by their bus's index."""
        table = self.grid.shunts
        return _grouped(self.grid.bus_rows(table["bus"]), np.flatnonzero(~table["out_of_service"]))

    @cached_property
    def idle_shunts(self) -> dict[int, list[int]]:
        """The same for those out of service."""
        table = self.grid.shunts
        return _grouped(self.grid.bus_rows(table["bus"]), np.flatnonzero(table["out_of_service"]))

    @cached_property
    def tap_changers(self) -> dict[int, int]:
        """The index of each tap changer, by its branch's index."""
        return {branch: i for i, branch in enumerate(self.grid.tap_changers["branch"].tolist())}


def _grouped(keys: Ints, chosen: Ints) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for key, row in zip(keys[chosen].tolist(), chosen.tolist(), strict=True):
        groups[key].append(row)
    return dict(groups)
