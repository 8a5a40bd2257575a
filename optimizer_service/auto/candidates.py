"""Column generation for the MILP step: which single moves a round solves exactly.

Slopes only say which controls to try. A saturated generator has none, and can still gain much, so
every control also gets a turn as it waits.
"""

from typing import NamedTuple

import numpy as np

from optimizer_service.problem.points import Point
from optimizer_service.problem.quantities import largest
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_model.arrays import Bools, Floats, Ints

_PROVEN, _EXPLORED, _RESIZED = 40, 40, 60
"""The controls tried in a round: those that gained before, others, and those that have moved."""
_FIRST_EXPLORED = 1_000
_WIDENING = 4
"""Once progress slows, so many times more controls are explored."""
_LEAST_GAIN_QUANTILE = 0.6
"""Every control counts as if its slope promised up to this quantile of all estimated gains."""
_UPHILL_SHARE = 0.05
"""And a move against its slope counts for this share of that."""
_FIRST_SHARE, _FAR_SHARES, _NEAR_SHARES = 0.6, (0.6, 1.4), (0.05, 0.4)
"""Of its room, a control is tried at one share drawn from each range. Above 1 is its bound."""
_REPEATED_SHARES, _ONWARD_SHARES = (0.6, 1.6), (0.5, 1.2)
"""A move that gained before is tried at a share of that change, and at a share of its room."""
_LARGEST_RESIZING, _RESIZINGS_SPAN = 0.5, 50.0
"""A move is resized by a share of itself that is spread evenly in its logarithm."""
_JOINT, _OPPOSING_SHARE = 16, 0.2
"""So many set-points are also tried with each generator that takes up this share of their Q."""
_ROUNDS_ASIDE = 20
_SATURATED_PU = 1e-7


class Neighbours(NamedTuple):
    """Settings that each differ from the centre in one control, and those that go with it."""

    master: Ints
    vectors: Floats

    def joined(self, other: "Neighbours") -> "Neighbours":
        vectors = np.vstack([self.vectors, other.vectors])
        return Neighbours(np.append(self.master, other.master), vectors)


class Candidates:
    """Arrays are by control, or by direction (down, up) and control."""

    def __init__(self, problem: ReactiveProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng, moves = problem, rng, problem.moves
        self._free = self._usable = (
            moves.movable & (moves.size > 0) & (moves.counts_as <= moves.cap)
        )
        self._gain, self._change = np.zeros((2, problem.dimension))
        """What each last gained as a new move, at the prices of the limits, and by what change."""
        self._age, self._rounds = np.ones((2, problem.dimension)), 0

    def at(
        self, centre: Point, is_slow: bool, slope: Floats, frozen: Bools, over_the_cap: bool
    ) -> Neighbours:
        """`slope` is that of the Lagrangian."""
        moves, rng, vector = self._problem.moves, self._rng, centre.vector
        now = self._problem.reached(vector, centre.values)
        room = np.array([moves.lower, moves.upper]) - now
        self._free = self._usable & ~frozen
        moved = self._free & moves.in_group(vector != moves.present)
        resting = self._free & ~moved

        most = _FIRST_EXPLORED if not self._rounds else _EXPLORED * (_WIDENING if is_slow else 1)
        proven = largest(np.where(resting, self._gain, 0.0), _PROVEN)
        resting[proven] = False
        ways, explored = self._explore(slope, room, vector - now, resting, most)
        far, onward = room[ways, explored], room[direction(self._change[proven]), proven]
        shares = rng.uniform(*_FAR_SHARES, len(far)).clip(max=1) if self._rounds else _FIRST_SHARE
        parts = [
            (explored, far * shares),
            (proven, self._change[proven] * rng.uniform(*_REPEATED_SHARES, len(proven))),
            (proven, onward * rng.uniform(*_ONWARD_SHARES, len(proven))),
        ]
        if self._rounds or len(explored) < _FIRST_EXPLORED / 2:
            parts.append((explored, far * rng.uniform(*_NEAR_SHARES, len(far))))
        self._rounds += 1

        gains = abs(slope) * (moves.upper - moves.lower)
        gains = (gains + np.median(gains) + 1e-12) * rng.uniform(0.1, 1, len(gains))
        resized = largest(np.where(moved, gains, 0.0), _RESIZED)
        step = np.maximum(moves.positions.mean_step(), 2 * 10.0**-moves.decimals)[resized]
        size = np.maximum(abs(vector - moves.present), (moves.upper - moves.lower) / 10)[resized]
        for _ in range(1 if len(resized) > _RESIZED / 2 else 2):
            change = np.maximum(
                size * _LARGEST_RESIZING * _RESIZINGS_SPAN ** -rng.random(len(size)), step
            )
            parts += [(resized, change), (resized, -change)]
        masters, changes = map(np.concatenate, zip(*parts, strict=True))
        undone = np.flatnonzero(moved) if over_the_cap or moves.cost.any() else resized
        return self._settings(
            vector, masters, now[masters] + changes, undone[moves.may_stay[undone]]
        )

    def around(self, vector: Floats, change: Floats) -> Neighbours:
        """The positions on each side of these changes."""
        positions, masters = self._problem.moves.positions, np.flatnonzero(change)
        wanted = [each(vector + change)[masters] for each in (positions.floor, positions.ceiling)]
        return self._settings(vector, np.tile(masters, 2), np.concatenate(wanted), masters[:0])

    def together(self, centre: Point, masters: Ints, points: Point, gains: Floats) -> Neighbours:
        """Set-points that saturate against nearby generators, again with those set-points too."""
        problem, moves = self._problem, self._problem.moves
        now, own = problem.reached(centre.vector, centre.values), (np.arange(len(gains)), masters)
        asked = points.vector[own] - now[masters]
        reached = problem.reached(points.vector, points.values)[own] - now[masters]
        short = (asked * reached > 0) & (abs(asked) > 2 * abs(reached))
        chosen = largest(np.divide(gains * asked, reached, 0 * gains, where=short))
        chosen = chosen[np.sort(np.unique(masters[chosen], return_index=True)[1])][:_JOINT]
        given = problem.reactive_outputs(points.values[chosen] - centre.values)
        own_q = given[np.arange(len(chosen)), masters[chosen], None]
        opposing = (given * own_q < -_OPPOSING_SHARE * own_q**2) & self._free
        vectors = np.where(opposing, moves.typed(now + asked[chosen, None]), points.vector[chosen])
        return Neighbours(masters[chosen][opposing.any(axis=1)], vectors[opposing.any(axis=1)])

    def set_aside(self, masters: Ints, changes: Floats) -> None:
        """They are not proven any more, and wait long for their next turn in this direction."""
        self._gain[masters], self._age[direction(changes), masters] = 0.0, -_ROUNDS_ASIDE

    def remember(self, masters: Ints, changes: Floats, gains: Floats) -> None:
        self._gain[masters] = 0.0
        for i in np.argsort(gains, stable=True)[np.sort(gains) > 0].tolist():
            self._gain[masters[i]], self._change[masters[i]] = gains[i], changes[i]

    def _explore(
        self, slope: Floats, room: Floats, shortfall: Floats, resting: Bools, most: int
    ) -> tuple[Ints, Ints]:
        """The directions and controls of most estimated gain, weighed by their time waited."""
        ways = np.array([[-1.0], [1.0]])
        # A set-point that its generators cannot reach can only come back.
        possible = resting & (room * ways > 0) & (shortfall * ways < _SATURATED_PU)
        gain = -slope * room
        typical = np.quantile(abs(gain[possible]), _LEAST_GAIN_QUANTILE) if possible.any() else 0.0
        bonus = (typical + 1e-12) * self._rng.random(room.shape)
        gain = np.where(gain < 0, bonus * _UPHILL_SHARE, gain + bonus) * self._age.clip(min=0)
        chosen = largest(np.where(possible, gain, 0.0).ravel(), most)
        self._age += 1
        self._age.flat[chosen] = 1
        return np.divmod(chosen, len(slope))

    def _settings(self, vector: Floats, masters: Ints, wanted: Floats, undone: Ints) -> Neighbours:
        """The nearest settings that can be entered, each once."""
        moves, settings = self._problem.moves, np.empty(len(masters))
        left = np.arange(len(masters))
        while len(left):  # Each pass rounds one setting of every control at once.
            own = left[np.unique(masters[left], return_index=True)[1]]
            together = vector.copy()
            together[masters[own]] = wanted[own]
            settings[own] = moves.typed(together)[masters[own]]
            left = np.setdiff1d(left, own)
        new = (settings != vector[masters]) & (settings != moves.present[masters])
        pairs = np.unique(np.column_stack([masters[new], settings[new]]), axis=0)
        masters = np.append(pairs[:, 0].astype(np.int64), undone)
        rows = np.vstack([pairs[:, 1:] + 0 * vector, np.tile(moves.present, (len(undone), 1))])
        own = moves.master == masters[:, None]
        return Neighbours(masters, np.where(own, moves.with_followers(rows), vector))


def direction(changes: Floats) -> Ints:
    """0 for down and 1 for up."""
    return (changes > 0).astype(np.int64)
