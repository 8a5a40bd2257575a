"""Admittances that follow a setting: a transformer's with its tap, and a bank's with its step."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from varflow_model.arrays import Complexes, Floats
from varflow_model.branch import turns_ratio
from varflow_model.grid import Grid
from varflow_model.positions import PositionTable


class AdmittanceCurve(NamedTuple):
    """How far some admittances are from their present values, in per unit, by setting.

    It is linear between the positions, constant beyond them, and 0 at the present setting.
    """

    settings: Floats
    changes: Complexes
    """A row for each setting. A transformer has a column for each of `branch.VARYING_PARTS`, and a
    bank has one, for its conductance."""

    @classmethod
    def of(cls, table: PositionTable, admittances: ArrayLike, present: float) -> Self:
        """`admittances` has a row for each column of `changes`, with a value for each position."""
        settings, places = np.unique(table.settings, return_index=True)
        values = np.asarray(admittances, np.complex128).T[places]
        return cls(settings, values - cls(settings, values).at(present))

    @property
    def slopes(self) -> Complexes:
        """From each position to the next."""
        slopes = np.zeros_like(self.changes)
        slopes[:-1] = np.diff(self.changes, axis=0) / np.diff(self.settings)[:, None]
        return slopes

    def at(self, settings: ArrayLike) -> Complexes:
        """The changes, with their parts along a last axis."""
        given = np.asarray(settings, np.float64)
        return np.stack([np.interp(given, self.settings, part) for part in self.changes.T], -1)

    def slope_at(self, setting: float) -> Complexes:
        return np.asarray(self.slopes[np.searchsorted(self.settings, setting, side="right") - 1])

    def box(self, lowest: float, highest: float) -> tuple[Complexes, Complexes]:
        """Over a range of settings: the middle of each part, and how far from that it goes."""
        changes = self.at([*self.settings.clip(lowest, highest), lowest, highest])
        least = changes.real.min(axis=0) + 1j * changes.imag.min(axis=0)
        spread = (np.ptp(changes.real, axis=0) + 1j * np.ptp(changes.imag, axis=0)) / 2
        return least + spread, spread


def find_tap_curves(grid: Grid) -> dict[int, AdmittanceCurve]:
    """By the index of their branch."""
    curves, present = {}, turns_ratio(grid.branches)
    for row, table in grid.tap_changers[["branch", "positions"]].tolist():
        if not (table.x_pu or table.from_b_pu):
            continue
        parts = np.zeros((3, len(table.settings)), np.complex128)
        if table.x_pu:
            parts[0] = 1 / _joined(table.r_pu, table.x_pu)
        if table.from_b_pu:
            parts[1] = _joined(table.from_g_pu, table.from_b_pu)
            parts[2] = _joined(table.to_g_pu, table.to_b_pu)
        curves[row] = AdmittanceCurve.of(table, parts, present[row])
    return curves


def _joined(real: tuple[float, ...], imaginary: tuple[float, ...]) -> Complexes:
    return np.array(list(map(complex, real, imaginary)))
