"""Voltage regulation: which generators hold which bus, within what Q range, and how they share."""

import numpy as np

from varflow_model.arrays import Bools, Floats
from varflow_model.devices import OWN_BUS
from varflow_model.errors import some
from varflow_model.grid import Grid
from varflow_model.topology import Topology, can_regulate


class Regulation:
    """Arrays in the order of the grid's tables.

    Attributes:
        regulating: By generator. The others give their scheduled Q.
        has_regulator: By bus: a generator here regulates, so the bus's Q is an unknown.
        holds_voltage: By bus: its voltage magnitude is fixed, at `setpoint_pu`. While remote
            regulation is approximated as local, these are the buses that have a regulator.
        setpoint_pu: By bus. NaN where no voltage is held.
        pq_bus: By bus: it is energised and has no regulator. The docs call these load buses.
        q_min_mvar, q_max_mvar: By bus, for its generators together. A generator that does not
            regulate counts with its scheduled Q as both of its limits.
    """

    def __init__(self, grid: Grid, topology: Topology) -> None:
        self._grid, self._topology, generators = grid, topology, grid.generators
        self.regulating: Bools = can_regulate(grid) & topology.live_generator
        self.has_regulator: Bools = topology.by_bus(self.regulating.astype(np.float64)) > 0
        self.holds_voltage = self.has_regulator
        self.pq_bus: Bools = topology.live_bus & ~self.has_regulator
        self.generator_q_range: Floats = np.where(
            self.regulating,
            [generators["q_min_mvar"], generators["q_max_mvar"]],
            generators["q_mvar"],
        )
        self.q_min_mvar, self.q_max_mvar = self.q_range(topology.live_generator)
        self.warnings: tuple[str, ...] = ()
        self.setpoint_pu = self._choose_setpoints(self._local_setpoints())

    def q_range(self, running: Bools) -> tuple[Floats, Floats]:
        """The Q limits of each bus, in MVAr, with only these generators in service."""
        lower, upper = np.where(running, self.generator_q_range, 0.0)
        return self._topology.by_bus(lower), self._topology.by_bus(upper)

    def share_q(self, bus_mvar: Floats) -> Floats:
        """Each generator's Q, given rows of each bus's total.

        As in MATPOWER, the generators of a bus all stand at the same fraction of their range.
        """
        topology, chosen = self._topology, self.regulating
        fixed = np.where(topology.live_generator & ~chosen, self._grid.generators["q_mvar"], 0.0)
        output, bus = np.tile(fixed, (len(bus_mvar), 1)), topology.generator_bus[chosen]

        def summed(values: Floats) -> Floats:
            return topology.by_bus(values * chosen)[bus]

        # An infinite limit counts as `far`: further than any finite limit or the output itself.
        limits = self.generator_q_range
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

    def _local_setpoints(self) -> Floats:
        """By generator, with remote regulation approximated by holding the generator's own bus."""
        buses, generators = self._grid.buses, self._grid.generators
        target = generators["regulated_bus"]
        remote = self.regulating & (target != OWN_BUS) & (target != generators["bus"])
        stored = buses["vm_pu"][self._topology.generator_bus]
        solved = bool(np.ptp(buses["va_deg"]) and np.ptp(buses["vm_pu"]))
        if remote.any():
            setting = "the file's solved voltage" if solved else "that set-point"
            self.warnings += (
                f"generators that regulate another bus hold their own, at {setting}, at bus: "
                + some(dict.fromkeys(generators["bus"][remote].tolist())),
            )
        return np.where(remote & solved & (stored > 0), stored, generators["vm_setpoint_pu"])

    def _choose_setpoints(self, asked: Floats) -> Floats:
        buses, bus, chosen = self._grid.buses, self._topology.generator_bus, self.regulating
        last = np.full(len(buses), -1)
        np.maximum.at(last, bus[chosen], np.flatnonzero(chosen))
        setpoint: Floats = np.where(last >= 0, asked[last], np.nan)
        if len(conflicts := np.unique(bus[chosen & (asked != setpoint[bus])])):
            self.warnings += (
                f"generators at bus {some(buses['number'][conflicts])} ask for different "
                "voltages: the last one's set-point is used",
            )
        return setpoint
