"""Column generation for the MILP step: which single moves a round solves exactly.

Slopes only say which controls to try. A saturated generator has none, and can still gain much, so
every control also gets a turn as it waits.
"""

from typing import NamedTuple

import numpy as np

from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_model.arrays import Bools, Floats, Ints

_PROVEN, _EXPLORED, _RESIZED = 40, 40, 60
"""The controls tried in a round: those that gained before, others, and those that have moved."""
_FIRST_EXPLORED = 1_000
_SLOW_PROGRESS, _WIDENING = 1e-4, 4
"""After a round that gains less than this share, so many times more controls are explored."""
_LEAST_HOPE = 0.6
"""Every control counts as if its slope promised up to this quantile of all that do."""
_LARGEST_RESIZING, _RESIZINGS_SPAN = 0.5, 50.0
"""A move is resized by a share of itself that is spread evenly in its logarithm."""
_ROUNDS_ASIDE = 20
_SATURATED_PU = 1e-7


class SingleMoves(NamedTuple):
    """Each sets one control, or its parallel group. NaN stands for the present settings."""

    master: Ints
    setting: Floats


class Candidates:
    """Arrays are by control, or by direction (down, up) and control."""

    def __init__(self, problem: ReactiveProblem, rng: np.random.Generator) -> None:
        self._problem, self._rng, moves = problem, rng, problem.moves
        self._usable = moves.movable & (moves.size > 0) & (moves.size <= moves.cap)
        self._gain, self._change = np.zeros((2, problem.dimension))
        """What each last gained as a new move, at the prices of the limits, and by what change."""
        self._objective = np.inf
        self._age, self._rounds = np.ones((2, problem.dimension)), 0

    def at(self, centre: Point, slope: Floats, frozen: Bools, over_the_cap: bool) -> SingleMoves:
        """`slope` is that of the Lagrangian."""
        moves, rng, vector = self._problem.moves, self._rng, centre.vector
        now = self._problem.reached(vector, centre.values)
        room = np.array([moves.lower, moves.upper]) - now
        moved = self._usable & ~frozen & moves.in_group(vector != moves.present)
        resting = self._usable & ~frozen & ~moved

        # Once progress slows, the controls that wait are the only hope.
        gain, self._objective = self._objective - float(centre.objective), float(centre.objective)
        is_slow = 0 <= gain < _SLOW_PROGRESS * abs(self._objective)
        most = _FIRST_EXPLORED if not self._rounds else _EXPLORED * (_WIDENING if is_slow else 1)
        proven = leading(self._gain * resting, _PROVEN)
        resting[proven] = False
        ways, explored = self._explore(slope, room, vector - now, resting, most)
        far, onward = room[ways, explored], room[(self._change[proven] > 0) * 1, proven]
        parts = [
            (
                explored,
                far * (rng.uniform(0.6, 1.4, len(far)).clip(max=1) if self._rounds else 0.6),
            ),
            (proven, self._change[proven] * rng.uniform(0.6, 1.6, len(proven))),
            (proven, onward * rng.uniform(0.5, 1.2, len(proven))),
        ]
        if self._rounds or len(explored) < _FIRST_EXPLORED / 2:
            parts.append((explored, far * rng.uniform(0.05, 0.4, len(far))))
        self._rounds += 1

        urge = abs(slope) * (moves.upper - moves.lower)
        resized = leading(
            moved * (urge + np.median(urge) + 1e-12) * rng.uniform(0.1, 1, len(urge)), _RESIZED
        )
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

    def set_aside(self, masters: Ints, changes: Floats) -> None:
        """They are not proven any more, and wait long for their next turn in this direction."""
        self._gain[masters], self._age[(changes > 0) * 1, masters] = 0.0, -_ROUNDS_ASIDE

    def remember(self, masters: Ints, changes: Floats, gains: Floats) -> None:
        self._gain[masters] = 0.0
        for i in np.argsort(gains, stable=True)[np.sort(gains) > 0].tolist():
            self._gain[masters[i]], self._change[masters[i]] = gains[i], changes[i]

    def _explore(
        self, slope: Floats, room: Floats, shortfall: Floats, resting: Bools, most: int
    ) -> tuple[Ints, Ints]:
        """The directions and controls with the most hope, weighed by how long they have waited."""
        ways = np.array([[-1.0], [1.0]])
        # A set-point that its generators cannot reach can only come back.
        possible = resting & (room * ways > 0) & (shortfall * ways < _SATURATED_PU)
        hope = -slope * room
        typical = np.quantile(abs(hope[possible]), _LEAST_HOPE) if possible.any() else 0.0
        luck = (typical + 1e-12) * self._rng.random(room.shape)
        hope = np.where(hope < 0, luck / 20, hope + luck) * self._age.clip(min=0) * possible
        chosen = leading(hope.ravel(), most)
        self._age += 1
        self._age.flat[chosen] = 1
        return np.divmod(chosen, len(slope))

    def _settings(self, vector: Floats, masters: Ints, wanted: Floats, undone: Ints) -> SingleMoves:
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
        return SingleMoves(
            np.append(pairs[:, 0].astype(np.int64), undone),
            np.append(pairs[:, 1], np.full(len(undone), np.nan)),
        )


def leading(values: Floats, most: int) -> Ints:
    """The places of the largest values, if those are positive."""
    order = np.argsort(-values, stable=True)[:most]
    return order[values[order] > 0]
