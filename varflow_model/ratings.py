"""What a branch's rating limits: its apparent power, or its current."""

from dataclasses import dataclass, replace

import numpy as np

from varflow_model.arrays import Bools, Floats
from varflow_model.grid import Grid


@dataclass(frozen=True, eq=False)
class Ratings:
    """A branch's loading is the larger over its ends of weight * |S|, over V if `by_current`.

    So a current counts as the apparent power that it would be at 1 p.u. Arrays are by branch.
    """

    limit_mva: Floats
    """0 where there is none."""
    by_current: Bools
    weights: Floats
    """A row for each end. The end with the tighter limit has 1, and one with no limit has 0."""
    amperes_per_mva: Floats
    """At that tighter end. NaN if the rating is of power, or the base voltage is not known."""

    @property
    def rating_mva(self) -> Floats:
        """The limit, or NaN where there is none."""
        return np.where((self.limit_mva > 0) & (self.limit_mva < np.inf), self.limit_mva, np.nan)

    def loading_percent(self, flow_mva: Floats, vm_pu: Floats) -> Floats:
        """Each argument has a row for each end."""
        voltage = np.where(self.by_current & (vm_pu > 0), vm_pu, 1.0)
        return np.asarray(100 * (self.weights * flow_mva / voltage).max(axis=0) / self.rating_mva)


def find_ratings(grid: Grid) -> Ratings:
    return _by_tighter_end(grid, _permanent_limits(grid))


def find_emergency_ratings(grid: Grid, normal: Ratings, duration_s: float | None) -> Ratings:
    """After an outage. A branch's temporary limits, if it has any, replace its emergency rating.

    Each end takes its limit of the longest duration or, given one, its highest that lasts so long.
    """
    stated, temporary = grid.branches["emergency_rating_mva"], grid.temporary_limits
    emergency = replace(normal, limit_mva=np.where(stated, stated, normal.limit_mva))
    if not len(temporary):
        return emergency
    rows, limits = np.unique(temporary["branch"]), _permanent_limits(grid)
    if duration_s is None:
        ranked = temporary[np.lexsort((-temporary["rating_mva"], temporary["duration_s"]))]
    else:
        lasting = temporary[temporary["duration_s"] >= duration_s]
        ranked = lasting[np.argsort(lasting["rating_mva"])]
    for branch, at_to_bus, mva in ranked[["branch", "at_to_bus", "rating_mva"]].tolist():
        limits[int(at_to_bus) if normal.by_current[branch] else slice(None), branch] = mva or np.inf
    by_end = vars(_by_tighter_end(grid, limits))
    is_listed = np.isin(np.arange(len(stated)), rows)
    return Ratings(**{k: np.where(is_listed, by_end[k], v) for k, v in vars(emergency).items()})


def _currents_mva(grid: Grid) -> Floats:
    branches = grid.branches
    return np.array([branches[f"{end}_current_pu"] * grid.base_mva for end in ("from", "to")])


def _permanent_limits(grid: Grid) -> Floats:
    """A row for each end. Infinite where there is none."""
    currents = _currents_mva(grid)
    limits = np.where(currents.any(axis=0), currents, grid.branches["rating_mva"])
    return np.where(limits > 0, limits, np.inf)


def _by_tighter_end(grid: Grid, limits: Floats) -> Ratings:
    branches, tighter = grid.branches, limits.min(axis=0)
    by_current = _currents_mva(grid).max(axis=0) > 0
    is_limited = np.isfinite(tighter)
    ends = np.where(limits[0] <= limits[1], branches["from_bus"], branches["to_bus"])
    kv = grid.buses["base_kv"][grid.bus_rows(ends)]
    return Ratings(
        limit_mva=np.where(is_limited, tighter, 0.0),
        by_current=by_current,
        weights=np.divide(tighter, limits, out=np.ones_like(limits), where=by_current & is_limited),
        amperes_per_mva=1000 / 3**0.5 / np.where(by_current & (kv > 0), kv, np.nan),
    )
