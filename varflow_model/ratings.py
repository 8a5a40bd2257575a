"""What a branch's rating limits: its apparent power, or its current."""

from dataclasses import dataclass

import numpy as np

from varflow_model.arrays import Bools, Floats
from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class Ratings:
    """A branch's loading is the larger over its ends of weight * |S|, over V if `by_current`.

    So a current counts as the apparent power that it would be at 1 p.u. Arrays are by branch.
    """

    normal_mva: Floats
    emergency_mva: Floats
    by_current: Bools
    weights: Floats
    """A row for each end. The end with the tighter limit has 1, and one with no limit has 0."""
    amperes_per_mva: Floats
    """At that tighter end. NaN if the rating is of power, or the base voltage is not known."""

    @property
    def rating_mva(self) -> Floats:
        """The normal rating, or NaN where there is none."""
        return np.where((self.normal_mva > 0) & (self.normal_mva < np.inf), self.normal_mva, np.nan)

    def loading_percent(self, flow_mva: Floats, vm_pu: Floats) -> Floats:
        """Of the normal rating. Each argument has a row for each end."""
        voltage = np.where(self.by_current & (vm_pu > 0), vm_pu, 1.0)
        return np.asarray(100 * (self.weights * flow_mva / voltage).max(axis=0) / self.rating_mva)


def find_ratings(grid: Grid) -> Ratings:
    branches = grid.branches
    currents = np.array([branches["from_current_pu"], branches["to_current_pu"]]) * grid.base_mva
    by_current, limits = currents.any(axis=0), np.where(currents > 0, currents, np.inf)
    normal = np.where(by_current, limits.min(axis=0), branches["rating_mva"])
    ends = np.where(limits[0] <= limits[1], branches["from_bus"], branches["to_bus"])
    kv = grid.buses["base_kv"][grid.bus_rows(ends)]
    emergency = branches["emergency_rating_mva"]
    return Ratings(
        normal_mva=normal,
        emergency_mva=np.where(emergency, emergency, normal),
        by_current=by_current,
        weights=np.divide(normal, limits, out=np.ones_like(limits), where=by_current),
        amperes_per_mva=1000 / 3**0.5 / np.where(by_current & (kv > 0), kv, np.nan),
    )
