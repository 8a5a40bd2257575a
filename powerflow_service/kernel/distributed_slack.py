"""The outer loop for a distributed slack: generators take over what the slack gives unscheduled."""

from powerflow_service.kernel.compiler import compiled
from powerflow_service.kernel.data import Network
from powerflow_service.kernel.lanes import WIDTH, Mask, Real, im, pair, re, spread, where
from powerflow_service.kernel.memory import lanes
from powerflow_service.kernel.state import State

_TOLERANCE = 1e-8
MOST_ROUNDS = 60
"""Each leaves only the change in losses that the one before caused, so few are needed."""


@compiled
def dispatch_shifts(network: Network, state: State) -> None:
    """Give each participant its part of its island's shift."""
    generation, added = lanes(state.generation), lanes(state.added)
    for p in range(len(network.participants)):
        each, room = network.participants[p], lanes(state.room)[p]
        share = min(max(each.weight * lanes(state.shift)[each.island], re(room)), im(room))
        share = where(state.takes_part[p], share, 0.0)
        generation[each.bus] += pair(share - added[p], 0.0)
        added[p] = share


@compiled
def slack_surplus(state: State, n: int) -> Real:
    """What the slack of island `n` gives beyond what it is asked."""
    surplus = spread(0.0)
    for k in range(WIDTH):
        i = state.slacks[n, k]
        surplus = where(1 << k, state.output[i, 0, k] - state.generation[i, 0, k], surplus)
    return surplus


@compiled
def rebalance(network: Network, state: State, solved: Mask) -> Mask:
    """A Newton step in each island's shift. Returns the lanes that need solving again."""
    changed = 0
    for n in range(len(network.islands)):
        island, shift, surplus = network.islands[n], lanes(state.shift)[n], slack_surplus(state, n)
        rising, weight = surplus > 0.0, spread(0.0)
        least = most = spread(0.0)  # Beyond these shifts, all are at their limits.
        for p in range(island.first, island.end):
            each, room = (
                network.participants[p],
                where(state.takes_part[p], lanes(state.room)[p], 0j),
            )
            least, most = min(least, re(room) / each.weight), max(most, im(room) / each.weight)
        shift = min(max(shift, least), most)
        for p in range(island.first, island.end):
            each, room = network.participants[p], lanes(state.room)[p]
            share, down, up = each.weight * shift, re(room), im(room)
            has_room = (rising & (share < up - _TOLERANCE)) | (
                ~rising & (share > down + _TOLERANCE)
            )
            near = (share < up + _TOLERANCE) & (share > down - _TOLERANCE)
            weight += where(state.takes_part[p] & has_room & near, each.weight, 0.0)
        moving = solved & (abs(surplus) > _TOLERANCE) & (weight > 0.0)
        step = min(max(shift + surplus / weight, least), most)
        lanes(state.shift)[n] = where(moving, step, lanes(state.shift)[n])
        changed |= moving
    if changed:
        dispatch_shifts(network, state)
    return changed
