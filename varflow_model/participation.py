"""A distributed slack: which generators share an island's imbalance, and how."""

from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.errors import APPROXIMATED, InputError, some
from varflow_model.grid import Grid
from varflow_model.topology import Topology


class Slack(StrEnum):
    SINGLE = "single"
    DISTRIBUTED = "distributed"


class Participants(NamedTuple):
    """An entry for each generator that may take part, in per unit.

    Each adds its `weight` of its island's shift to its schedule, from `down` to `up`. The slack
    gives whatever is left once all are at those limits.
    """

    generator: Ints
    bus: Ints
    slack: Ints
    """The bus of its island's slack."""
    weight: Floats
    """Those of an island that have room add up to 1."""
    down: Floats
    up: Floats

    @classmethod
    def of(cls, grid: Grid, topology: Topology, slack: Slack) -> Self:
        """Without a weight of its own, one that is generating takes part by its capacity."""
        table, island = grid.generators, topology.island[topology.generator_bus]
        mw, most = table["p_mw"], table["p_max_mw"]
        stated = table["slack_weight"] >= 0
        weight = np.where(stated, table["slack_weight"], np.where(most < np.inf, most, mw))
        takes_part = topology.live_generator & (weight > 0) & (table["p_min_mw"] < most)
        chosen = np.flatnonzero(takes_part & (slack is Slack.DISTRIBUTED))
        slacks, slack_of = np.flatnonzero(topology.slack), np.zeros(len(grid.buses), np.int64)
        slack_of[topology.island[slacks]] = slacks
        if (
            slack is Slack.DISTRIBUTED
            and (shared := slack_of[topology.island[slacks]] != slacks).any()
        ):
            named = some(grid.buses["number"][slacks[shared]])
            raise InputError(
                "slack", f"cannot be distributed: bus {named} is not its island's only slack"
            )
        down, up = room(grid, chosen, mw)
        total = np.bincount(island[chosen], weight[chosen] * (down < up), len(grid.buses))
        return cls(
            generator=chosen,
            bus=topology.generator_bus[chosen],
            slack=slack_of[island[chosen]],
            weight=weight[chosen] / np.where(total > 0, total, 1.0)[island[chosen]],
            down=down,
            up=up,
        )

    def warnings(self, grid: Grid) -> tuple[str, ...]:
        units = grid.generators[self.generator]
        if not (buses := [each["bus"] for each in units if each["capability"]]):
            return ()
        text = "Q limits on a capability curve do not follow a share of the distributed slack"
        return (f"{APPROXIMATED}{text}, at bus: {some(buses)}",)

    def added(self, shift: Floats) -> Floats:
        """Given rows that hold each island's shift at its slack's bus."""
        return np.asarray((self.weight * shift[..., self.slack]).clip(self.down, self.up))


def room(grid: Grid, generators: Ints, generation_mw: Floats) -> tuple[Floats, Floats]:
    """`down` and `up` at one schedule of all generators, or at rows of them.

    There is none for one that is outside its limits or, without a weight of its own, is idle.
    """
    table, mw = grid.generators[generators], generation_mw[..., generators]
    least = np.where(mw > 0, table["p_min_mw"].clip(min=0), table["p_min_mw"])
    moves = (least <= mw) & (mw <= table["p_max_mw"]) & ((mw > 0) | (table["slack_weight"] >= 0))
    down, up = (
        np.where(moves, end - mw, 0.0) / grid.base_mva for end in (least, table["p_max_mw"])
    )
    return down, up
