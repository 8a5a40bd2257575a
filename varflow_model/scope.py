"""The operator's own system. The rest of the grid is the neighbours'."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.controls import Controls
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.selection import Selection


@dataclass(frozen=True, eq=False)
class Scope:
    """Arrays are in the order of the grid's tables. With no selection, everything is within it."""

    is_stated: bool
    buses: Bools
    ends: Bools
    """A row for the from end of each branch, and a row for the to end."""

    @classmethod
    def of(cls, grid: ResolvedGrid, selection: Selection | None, field: str = "scope") -> Self:
        table, ends = grid.grid.buses, np.array([grid.topology.from_bus, grid.topology.to_bus])
        if selection is None:
            return cls(False, np.ones(len(table), np.bool_), np.ones(ends.shape, np.bool_))
        buses, internal = selection.of(table, field), table["internal"]
        # A reader's own bus, such as a transformer's star point, goes with the buses around it.
        beside_own, beside_other = (
            np.isin(np.arange(len(table)), ends[(~internal & side)[ends[::-1]]])
            for side in (buses, ~buses)
        )
        buses = np.where(internal, beside_own & ~beside_other, buses)
        return cls(True, buses, buses[ends])

    @property
    def branches(self) -> Bools:
        """A tie is one of them."""
        return np.asarray(self.ends.any(axis=0))

    @property
    def ties(self) -> Ints:
        return np.flatnonzero(self.ends[0] != self.ends[1])

    @property
    def loss_shares(self) -> Floats:
        """By branch: 1, or a half for a tie, or 0."""
        return np.asarray(self.ends.mean(axis=0))

    def contains(self, table: str) -> Bools:
        """By element of "buses" or of "branches"."""
        return self.branches if table == "branches" else self.buses

    def controls(self, grid: ResolvedGrid, controls: Controls) -> Bools:
        """By control. A set-point is within it if its bus is, or a generator that regulates it."""
        within = np.zeros(len(controls), np.bool_)
        is_tap, regulated = controls.kind == ControlKind.TAP, grid.regulation.regulated
        within[is_tap] = self.branches[controls.row[is_tap]]
        within[~is_tap] = self.buses[controls.row[~is_tap]]
        is_setpoint = controls.kind == ControlKind.VOLTAGE
        within[is_setpoint] |= np.isin(controls.row[is_setpoint], regulated[self.buses])
        return within
