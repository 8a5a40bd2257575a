"""DC links that emulate an AC line: their real power follows the angle between their ends."""

from typing import NamedTuple, Self

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.grid import Grid
from varflow_model.topology import Topology


class Converters(NamedTuple):
    """An entry for each end of each energised link, in per unit and radians.

    An end sends `offset + droop * (its angle - the other's)`, within `least` and `most`. If that is
    negative, it receives what is left after the losses of both converters and of the line.
    """

    bus: Ints
    other: Ints
    offset: Floats
    droop: Floats
    least: Floats
    most: Floats
    own_efficiency: Floats
    other_efficiency: Floats
    resistance: Floats

    @classmethod
    def of(cls, grid: Grid, topology: Topology) -> Self:
        """A link between two islands has no angle to follow, and is left out."""
        ends = np.array([grid.bus_rows(grid.dc_links[end]) for end in ("from_bus", "to_bus")])
        live = topology.live_bus[ends[0]] & (topology.island[ends[0]] == topology.island[ends[1]])
        links, ends, base = grid.dc_links[live], ends[:, live], grid.base_mva
        forward, backward = links["max_forward_mw"] / base, links["max_backward_mw"] / base
        efficiency = 1 - np.array([links["from_loss"], links["to_loss"]])
        return cls(
            bus=ends.ravel(),
            other=ends[::-1].ravel(),
            offset=np.append(links["p_mw"], -links["p_mw"]) / base,
            droop=np.tile(np.degrees(links["droop_mw_per_deg"]), 2) / base,
            least=-np.append(backward, forward),
            most=np.append(forward, backward),
            own_efficiency=efficiency.ravel(),
            other_efficiency=efficiency[::-1].ravel(),
            resistance=np.tile(links["r_pu"], 2),
        )

    def drawn(self, angle: Floats) -> tuple[Floats, Floats]:
        """The real power that each end draws, and its slope by its own angle, given each bus's."""
        apart = np.angle(np.exp(1j * (angle[self.bus] - angle[self.other])))
        wanted = self.offset + self.droop * apart
        sent = wanted.clip(self.least, self.most)
        on_line = -self.other_efficiency * sent
        received = self.own_efficiency * (on_line - self.resistance * on_line**2)
        gain = self.own_efficiency * self.other_efficiency * (1 - 2 * self.resistance * on_line)
        slope = np.where(sent < 0, gain, 1.0) * self.droop * (sent == wanted)
        return np.where(sent < 0, -received, sent), slope
