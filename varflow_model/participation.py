"""A distributed slack: which generators share an island's imbalance, and how."""

from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from varflow_model.arrays import Floats, Ints
from varflow_model.errors import InputError, some
from varflow_model.grid import Grid
from varflow_model.topology import Topology


class Slack(StrEnum):
    SINGLE = "single"
    DISTRIBUTED = "distributed"


class Participants(NamedTuple):
    """An entry for each generator that takes part, in per unit.

    Each adds its `weight` of its island's shift to its schedule, from `down` to `up`. The slack
    gives whatever is left once all are at those limits.
    """

    generator: Ints
    bus: Ints
    slack: Ints
    """The bus of its island's slack."""
    weight: Floats
    """Those of an island add up to 1."""
    down: Floats
    up: Floats

    @classmethod
    def of(cls, grid: Grid, topology: Topology, slack: Slack) -> Self:
        """Without a weight of its own, one that is generating takes part by its capacity."""
        table, island = grid.generators, topology.island[topology.generator_bus]
        mw, least, most = table["p_mw"], table["p_min_mw"], table["p_max_mw"]
        stated = table["slack_weight"] >= 0
        weight = np.where(
            stated, table["slack_weight"], np.where(most < np.inf, most, mw) * (mw > 0)
        )
        least = np.where(mw > 0, least.clip(min=0), least)
        takes_part = (
            topology.live_generator & (weight > 0) & (least <= mw) & (mw <= most) & (least < most)
        )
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
        total = np.bincount(island[chosen], weight[chosen], len(grid.buses))
        return cls(
            generator=chosen,
            bus=topology.generator_bus[chosen],
            slack=slack_of[island[chosen]],
            weight=weight[chosen] / total[island[chosen]],
            down=(least - mw)[chosen] / grid.base_mva,
            up=(most - mw)[chosen] / grid.base_mva,
        )

    def added(self, shift: Floats) -> Floats:
        """Given rows that hold each island's shift at its slack's bus."""
        return np.asarray((self.weight * shift[..., self.slack]).clip(self.down, self.up))
