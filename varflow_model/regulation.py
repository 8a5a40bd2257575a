"""Voltage regulation: which generators hold which bus, within what Q range, and how they share."""

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.capability import q_limits_at
from varflow_model.devices import OWN_BUS
from varflow_model.errors import APPROXIMATED, some
from varflow_model.grid import Grid
from varflow_model.remote_regulation import RegulationGroup, find_paths
from varflow_model.topology import Topology, can_regulate


class Regulation:
    """Arrays in the order of the grid's tables.

    Attributes:
        regulating: By generator. The others give their scheduled Q.
        has_regulator: By bus: a generator here regulates, so the bus's Q is an unknown.
        regulated: By bus: the index of the bus that its generators regulate, or -1.
        holds_voltage: By bus: its voltage magnitude is fixed, at `setpoint_pu`.
        groups: One for each bus that is regulated from another bus, or with a slope.
        in_group: By bus: it is a member of one of those.
        setpoint_pu: By bus. NaN where no voltage is held.
        pq_bus: By bus: it is energised and has no regulator. The docs call these load buses.
        q_min_mvar, q_max_mvar: By bus, for its generators together. A generator that does not
            regulate counts with its scheduled Q as both of its limits.
        compensated: By bus: its only generators are static var compensators that regulate. Its Q
            limits are at 1 p.u., and go as the square of its voltage.
    """

    def __init__(self, grid: Grid, topology: Topology, q_limits: bool = False) -> None:
        self._grid, self._topology, generators = grid, topology, grid.generators
        self._q_limits = q_limits
        self.regulating: Bools = can_regulate(grid) & topology.live_generator
        self.has_regulator: Bools = topology.by_bus(self.regulating.astype(np.float64)) > 0
        self.pq_bus: Bools = topology.live_bus & ~self.has_regulator
        others = ~(generators["compensator"] & self.regulating)
        self.compensated: Bools = self.has_regulator & (topology.by_bus(others) == 0)
        self.generator_q_range = self.q_range_at(generators["p_mw"])
        self.q_min_mvar, self.q_max_mvar = self.q_range(topology.live_generator)
        self.warnings: tuple[str, ...] = ()
        self.regulated, paths, asked = self._choose_regulated()
        self.holds_voltage: Bools = np.isin(np.arange(len(grid.buses)), self.regulated)
        self.setpoint_pu = self._choose_setpoints(asked)
        slopes = self._choose_slopes()
        grouped = sorted({*self.regulated[list(paths)].tolist(), *slopes})
        self.in_group = np.isin(self.regulated, grouped)
        self.groups = tuple(self._group(row, paths, slopes.get(row, 0.0)) for row in grouped)

    @property
    def sloped(self) -> Ints:
        """The buses that are regulated with a slope, and so are not at their set-points."""
        rows = [group.regulated for group in self.groups if group.slope_pu_per_mvar]
        return np.array(rows, np.int64)

    def q_range_at(self, p_mw: Floats) -> Floats:
        """Each generator's lower Q limit, then its upper, at this real power or at rows of it."""
        generators = self._grid.generators
        limits, fixed = q_limits_at(generators, p_mw), generators["q_mvar"]
        if self._q_limits:
            fixed = np.where(generators["limits_fixed_q"], fixed.clip(*limits), fixed)
        return np.where(self.regulating, limits, fixed)

    def q_range(self, running: Bools) -> tuple[Floats, Floats]:
        """The Q limits of each bus, in MVAr, with only these generators in service."""
        lower, upper = np.where(running, self.generator_q_range, 0.0)
        return self._topology.by_bus(lower), self._topology.by_bus(upper)

    def share_q(self, bus_mvar: Floats, limits: Floats) -> Floats:
        """Each generator's Q, given rows of each bus's total, and `q_range_at` their real power.

        As in MATPOWER, the generators of a bus all stand at the same fraction of their range.
        """
        topology, chosen = self._topology, self.regulating
        fixed = np.where(topology.live_generator & ~chosen, limits[0], 0.0)
        output, bus = np.tile(fixed, (len(bus_mvar), 1)), topology.generator_bus[chosen]

        def summed(values: Floats) -> Floats:
            return topology.by_bus(values * chosen)[bus]

        # An infinite limit counts as `far`: further than any finite limit or the output itself.
        finite = np.where(np.isfinite(limits), limits, 0.0)
        endless = np.where(np.isfinite(limits), 0.0, np.sign(limits))
        total, count = bus_mvar[:, bus] - topology.by_bus(fixed)[bus], summed(np.ones(len(fixed)))
        far = abs(total) + summed(abs(finite).sum(axis=0))
        low, high = (f[chosen] + e[chosen] * far for f, e in zip(finite, endless, strict=True))
        bottom, top = (summed(f) + summed(e) * far for f, e in zip(finite, endless, strict=True))
        ranged = top > bottom
        share = np.where(ranged, (high - low) / np.where(ranged, top - bottom, 1.0), 1 / count)
        output[:, chosen] = np.where(count == 1, total, low + share * (total - bottom))
        return output

    def _choose_regulated(self) -> tuple[Ints, dict[int, list[int]], Floats]:
        """Also the path from each bus that regulates another, and each generator's set-point."""
        grid, bus, generators = self._grid, self._topology.generator_bus, self._grid.generators
        named, numbers = generators["regulated_bus"], grid.buses["number"]
        target = np.where(named == OWN_BUS, bus, grid.bus_rows(named))
        last = self._last_regulator(bus)
        regulated = np.where(last >= 0, target[last], -1)
        if (overruled := self.regulating & (target != regulated[bus])).any():
            self.warnings += (
                f"generators at bus {some(numbers[np.unique(bus[overruled])])} regulate different "
                "buses: they all follow the last one",
            )
        asked = np.where(
            overruled, generators["vm_setpoint_pu"][last[bus]], generators["vm_setpoint_pu"]
        )
        local: list[int] = []
        while True:
            paths = find_paths(self._topology, regulated)
            if not (blocked := [row for row, path in paths.items() if path is None]):
                break
            regulated[blocked] = blocked
            local += blocked
        if local:
            stored = grid.buses["vm_pu"][bus]
            solved = bool(np.ptp(grid.buses["va_deg"]) and np.ptp(grid.buses["vm_pu"]))
            setting = "the file's solved voltage" if solved else "that set-point"
            asked = np.where(np.isin(bus, local) & solved & (stored > 0), stored, asked)
            self.warnings += (
                f"{APPROXIMATED}generators that cannot reach the bus that they regulate hold their "
                f"own, at {setting}, at bus: {some(numbers[local])}",
            )
        return regulated, {row: path or [] for row, path in paths.items()}, asked

    def _last_regulator(self, rows: Ints) -> Ints:
        """By bus: the last regulating generator that has it in `rows`, or -1."""
        last = np.full(len(self._grid.buses), -1)
        np.maximum.at(last, rows[self.regulating], np.flatnonzero(self.regulating))
        return last

    def _choose_setpoints(self, asked: Floats) -> Floats:
        target = self.regulated[self._topology.generator_bus]
        last = self._last_regulator(target)
        setpoint: Floats = np.where(last >= 0, asked[last], np.nan)
        differs = self.regulating & ~np.isclose(asked, setpoint[target], 0, 1e-12)
        if len(conflicts := np.unique(target[differs])):
            self.warnings += (
                f"generators at bus {some(self._grid.buses['number'][conflicts])} ask for "
                "different voltages: the last one's set-point is used",
            )
        return setpoint

    def _choose_slopes(self) -> dict[int, float]:
        """By the bus that is regulated. A slope counts only if one generator holds that bus."""
        generators = self._grid.generators
        target, slopes = (
            self.regulated[self._topology.generator_bus],
            generators["slope_pu_per_mvar"],
        )
        if not len(sloped := np.flatnonzero(self.regulating & (slopes > 0))):
            return {}
        is_alone = np.bincount(target[self.regulating])[target[sloped]] == 1
        if not is_alone.all():
            self.warnings += (
                f"{APPROXIMATED}the slope is left out where several generators hold one bus, at "
                f"bus: {some(generators['bus'][sloped[~is_alone]])}",
            )
        return {int(target[row]): float(slopes[row]) for row in sloped[is_alone]}

    def _group(self, row: int, paths: dict[int, list[int]], slope: float) -> RegulationGroup:
        topology, generators = self._topology, self._grid.generators
        members = np.flatnonzero(self.regulated == row)
        own = np.isin(topology.generator_bus, members) & self.regulating
        lower, upper = self.generator_q_range
        keys = next(
            np.where(own, each, 0.0)
            for each in (generators["q_share"], upper - lower, np.ones(len(own)))
            if ((each[own] > 0) & (each[own] < np.inf)).all()
        )
        shares = topology.by_bus(keys)[members]
        fixed = topology.by_bus(np.where(self.regulating, 0.0, lower))[members]
        between = np.unique([row, *(bus for m in members.tolist() for bus in paths.get(m, ()))])
        return RegulationGroup(row, members, shares / shares.sum(), fixed, between, slope)
