"""Transformers whose series impedance varies with their tap."""

from typing import NamedTuple

import numpy as np

from varflow_model.arrays import Complexes, Floats
from varflow_model.branch import turns_ratio
from varflow_model.grid import Grid


class SeriesCurve(NamedTuple):
    """How far the series admittance is from the branch's own, by turns ratio.

    It is linear between the positions, constant beyond them, and 0 at the present ratio.
    """

    ratios: Floats
    changes: Complexes

    @property
    def slopes(self) -> Complexes:
        """From each position to the next."""
        return np.asarray(np.append(np.diff(self.changes) / np.diff(self.ratios), 0))

    def at(self, ratio: float) -> tuple[complex, complex]:
        """The change, and its slope."""
        slope = self.slopes[np.searchsorted(self.ratios, ratio, side="right") - 1]
        return complex(np.interp(ratio, self.ratios, self.changes)), complex(slope)


def find_series_curves(grid: Grid) -> dict[int, SeriesCurve]:
    """By the index of their branch."""
    curves, present = {}, turns_ratio(grid.branches)
    for row, table in grid.tap_changers[["branch", "positions"]].tolist():
        if table.x_pu:
            ratios, places = np.unique(table.settings, return_index=True)
            series = 1 / (np.array(table.r_pu) + 1j * np.array(table.x_pu))[places]
            curves[row] = SeriesCurve(ratios, series - np.interp(present[row], ratios, series))
    return curves
