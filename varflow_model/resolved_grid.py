"""A grid with what follows from it alone, whatever its injections and its controls."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.dc_links import Converters, with_links_blocked
from varflow_model.grid import Grid
from varflow_model.names import Names
from varflow_model.ratings import find_ratings
from varflow_model.regulation import Regulation
from varflow_model.tap_impedances import find_series_curves
from varflow_model.topology import find_topology


class ResolvedGrid:
    def __init__(self, grid: Grid) -> None:
        self.topology = find_topology(grid)
        grid, self.link_warnings = with_links_blocked(grid, self.topology)
        self.grid = grid
        self.regulation = Regulation(grid, self.topology)
        self.names = Names(grid)
        self.ratings = find_ratings(grid)
        self.series_curves = find_series_curves(grid)
        self.converters = Converters.of(grid, self.topology)
        self.shunt_mw: Floats = grid.bus_total(grid.shunts, "g_mw")
        """By bus, for its shunts together at 1 p.u., as is `shunt_mvar`."""
        self.shunt_mvar: Floats = grid.bus_total(grid.shunts, "b_mvar")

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
