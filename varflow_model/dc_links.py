"""DC links. Two generators stand for a link's converters, and may carry its set real power.

One that emulates an AC line has a row of `dc_links` too: its power follows the ends' angles.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.errors import some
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
        live = topology.live_dc_link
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


def find_links(grid: Grid) -> dict[str, tuple[list[int], list[int]]]:
    """By each link's id, or else by its buses: its generators and its rows of `dc_links`."""
    links: dict[str, tuple[list[int], list[int]]] = {}
    for row in np.flatnonzero(grid.generators["dc_link"] != "").tolist():
        links.setdefault(grid.generators["dc_link"][row], ([], []))[0].append(row)
    for row, (own, start, end) in enumerate(grid.dc_links[["id", "from_bus", "to_bus"]].tolist()):
        links.setdefault(own or f"{start}-{end}", ([], []))[1].append(row)
    return links


def with_links_blocked(grid: Grid, topology: Topology) -> tuple[Grid, tuple[str, ...]]:
    """With no real power at a converter whose other end is not energised, and a warning if so."""
    live = topology.live_generator[topology.converters]
    if not len(alone := topology.converters[live & ~live[:, ::-1]]):
        return grid, ()
    generators = grid.generators.copy()
    for column in "p_mw", "p_min_mw", "p_max_mw":
        generators[column][alone] = 0.0
    # A line-commutated converter draws reactive power only as it carries real power.
    generators["q_mvar"][alone[generators["line_commutated"][alone]]] = 0.0
    names = some(generators["dc_link"][alone])
    warning = f"these DC links carry no real power, since one end is not energised: {names}"
    return dataclasses.replace(grid, generators=generators), (warning,)
