"""The controls whose periods depend on one another, their states, and the operations between."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.schedule.paths import Choices
from optimizer_service.schedule.problem import ScheduleProblem
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.moves import reactive_power_of_a_step
from varflow_model.positions import SAME_SETTING, Positions
from varflow_model.topology import find_islands

_MOST_STATES = 48
_CONTINUOUS_STEPS = 100
"""A continuous control with a budget or a price is tried at about this many settings."""


class States(NamedTuple):
    """Some settings that several controls can take together."""

    members: Ints
    settings: Floats
    """A row for each state, and a column for each member."""
    allowed: Bools
    """By period and state."""
    is_present: Bools
    """By period and state: it is the period's present setting."""
    choices: Choices

    def along(self, path: Floats, chosen: Ints) -> Floats:
        """The path with the members in this state in each period."""
        changed = path.copy()
        changed[:, self.members] = self.settings[chosen]
        return changed


class Devices:
    """A device is a scheduled control that can move, with any that move together with it.

    A path has a row for each period and a column for each matched control. It is NaN for the
    controls of no device. A control that a period lacks has a setting there, of no effect.

    Attributes:
        members: By device: its controls, with the one that leads first.
        staying: The path of each period's present settings.
    """

    def __init__(
        self, problem: ScheduleProblem, periods: Sequence[ReactiveProblem], budgeted: bool = True
    ) -> None:
        self._problem, count = problem, problem.dimension
        self._firsts = [(periods[period], column) for period, column in problem.matched.first]
        present, self._lower, self._upper = np.full((3, len(periods), count), np.nan)
        follows, pairs = np.zeros(count, np.bool_), []
        for t, (period, columns) in enumerate(zip(periods, problem.matched.columns, strict=True)):
            moves = period.moves
            present[t, columns] = moves.present
            self._lower[t, columns], self._upper[t, columns] = moves.lower, moves.upper
            follows[columns] |= moves.size == 0
            pairs.append(np.array([columns, columns[moves.master]])[:, moves.movable])
        self._absent = np.isnan(present)
        for t, absent in enumerate(self._absent):
            present[t, absent] = (present[t - 1] if t else problem.start)[absent]

        movable, masters = np.hstack(pairs)
        group, movable = find_islands(count, movable, masters), np.unique(movable)
        movable = movable[np.argsort(follows[movable], stable=True)]
        scheduled = np.unique(group[movable[problem.is_scheduled[movable]]])
        self.members = [movable[group[movable] == each] for each in scheduled]
        self.leaders = np.array([members[0] for members in self.members], np.int64)
        self.columns = movable[np.isin(group[movable], scheduled)]
        self.staying = np.where(np.isin(np.arange(count), self.columns), present, np.nan)

        self._min_change = np.array([each.moves.min_change[i] for each, i in self._firsts])
        self._positions = self._all_positions()
        self._own_positions = {c: self._positions[np.array([c])] for c in self.columns.tolist()}
        self._steps = self._positions.mean_step()
        self.step = self._steps[self.leaders]
        limits = (each.max_operations for each in problem.controls)
        self._budget = np.array([np.inf if n is None or not budgeted else n for n in limits])
        self._price = problem.prices * budgeted

    def __len__(self) -> int:
        return len(self.members)

    @property
    def are_limited(self) -> bool:
        """Some device has a budget or a price."""
        return bool((np.isfinite(self._budget) | (self._price > 0))[self.columns].any())

    def coarseness(self) -> Floats:
        """By device: about the reactive power of one step."""
        firsts = [self._firsts[leader] for leader in self.leaders]
        sizes = {each: reactive_power_of_a_step(each.resolved) for each in dict(firsts)}
        return np.array([sizes[each][column] for each, column in firsts])

    def index(self, path: Floats) -> Floats:
        """By period and device: where its leader is among its own positions."""
        return self._positions.index(np.nan_to_num(path))[..., self.leaders]

    def index_of(self, states: States) -> Floats:
        return self._index(int(states.members[0]), states.settings[:, 0])

    def completed(self, vectors: Floats) -> Floats:
        """As a path, from vectors that are NaN where a period lacks a control."""
        return np.where(self._absent | np.isnan(self.staying), self.staying, vectors)

    def cost(self, path: Floats) -> float:
        """The price of its operations."""
        total = 0.0
        for c in self.columns[self._price[self.columns] > 0].tolist():
            values = np.append(self._problem.start[c], path[~self._absent[:, c], c])
            total += self._price[c] * self._operations(c, values[:-1], values[1:]).sum()
        return total

    def is_within_budgets(self, path: Floats) -> bool:
        for c in self.columns[np.isfinite(self._budget[self.columns])].tolist():
            values = np.append(self._problem.start[c], path[~self._absent[:, c], c])
            if self._operations(c, values[:-1], values[1:]).sum(axis=1).max() > self._budget[c]:
                return False
        return True

    def states(self, d: int, wanted: Floats | None = None, path: Floats | None = None) -> States:
        """Those within a device's reach or, given some indexes, from its start to those.

        They include its states on `path`.
        """
        members = self.members[d]
        lead = int(members[0])
        start = self._index(lead, self._problem.start[[lead]])[0]
        limits = np.array([np.nanmin(self._lower[:, lead]), np.nanmax(self._upper[:, lead])])
        reach = self._budget[lead] if self._problem.stepped[lead] else np.inf
        first, last = self._index(lead, limits).round(6).clip(start - reach, start + reach)
        if wanted is not None:
            first = max(first, np.floor(wanted.min(initial=start)))
            last = min(last, np.ceil(wanted.max(initial=start)))
        first, last = np.ceil(first), np.floor(last)
        spread = np.linspace(first, last, int(np.clip(last - first + 1, 0, _MOST_STATES))).round()
        if wanted is not None and last - first >= _MOST_STATES:
            spread = np.append(spread[::4], spread_out(np.rint(wanted).clip(first, last)))
        settings = self._following(members, self._own_positions[lead].setting(spread[:, None]))
        if path is not None:
            settings = np.vstack([settings, spread_out(path[:, members])])
        return self.among(members, settings)

    def among(self, members: Ints, settings: Floats) -> States:
        """These states, and the present ones."""
        staying, absent = self.staying[:, None, members], self._absent[:, None, members]
        rows = np.vstack([self._problem.start[members], settings, spread_out(staying[:, 0])])
        settings, places = np.unique(rows, axis=0, return_inverse=True)
        stays = absent | (settings == staying)
        lower, upper = self._lower[:, None, members], self._upper[:, None, members]
        inside = (lower - SAME_SETTING <= settings) & (settings <= upper + SAME_SETTING)
        travel = [self._travel(c, each) for c, each in zip(members, settings.T, strict=True)]
        parts = np.repeat(members, [len(each) for each in travel])
        choices = Choices(
            np.vstack(travel), int(places.flat[0]), self._budget[parts], self._price[parts]
        )
        return States(members, settings, (stays | inside).all(axis=2), stays.all(axis=2), choices)

    def snapped(self, vectors: Floats) -> Floats:
        """The nearest settings that each device can take, with its members in step."""
        snapped = vectors.copy()
        for members in self.members:
            lead, start = int(members[0]), self._problem.start[members]
            led = self._following(members, self._typed(lead, vectors[:, [lead]]))
            stays = abs(vectors[:, [lead]] - start[0]) < self._steps[lead] / 2
            snapped[:, members] = np.where(stays, start, led)
        return snapped

    def _following(self, members: Ints, leader: Floats) -> Floats:
        """A row of the members' settings for each of the leader's, which is a column."""
        start, columns = self._problem.start, [leader]
        for c in members[1:].tolist():
            is_ganged = bool(self._problem.controls[c].gang)
            wanted = leader if is_ganged else leader + (start[c] - start[members[0]])
            limits = np.nanmin(self._lower[:, c]), np.nanmax(self._upper[:, c])
            setting = self._typed(c, wanted.clip(*limits))
            change = np.minimum(abs(wanted - start[c]), abs(setting - start[c]))
            columns.append(np.where(change < self._min_change[c] - SAME_SETTING, start[c], setting))
        return np.hstack(columns)

    def _typed(self, c: int, settings: Floats) -> Floats:
        if self._problem.stepped[c]:
            return np.asarray(self._own_positions[c].snap(settings))
        return np.asarray(settings.round(self._problem.controls[c].kind.rules.decimals))

    def _index(self, c: int, values: Floats) -> Floats:
        """It goes on beyond the control's range."""
        control, column = self._firsts[c][0].controls, self._firsts[c][1]
        outside = values - values.clip(control.lower[column], control.upper[column])
        within = self._own_positions[c].index(values[:, None])[:, 0]
        return np.asarray(within + outside / max(self._steps[c], SAME_SETTING))

    def _operations(self, c: int, before: Floats, after: Floats) -> Floats:
        """By part of a control: its positions travelled, or 1 for a change if it is continuous."""
        (period, column), changed = self._firsts[c], before != after
        if not self._problem.stepped[c]:
            return np.asarray(changed[None], np.float64)
        banks = period.resolved.devices[column].banks
        if banks and len(banks.banks) > 1:
            old, new = (
                np.array([banks.positions(v) for v in each.flat]).T.reshape(-1, *each.shape)
                for each in (before, after)
            )
            return np.asarray(abs(new - old), np.float64)
        old, new = (self._index(c, each.ravel()).reshape(each.shape) for each in (before, after))
        return np.asarray(np.maximum(np.ceil(abs(new - old) - 1e-6), changed)[None])

    def _travel(self, c: int, values: Floats) -> Floats:
        """As `Choices` has it. A device can leave a place between its positions, but not return."""
        change = abs(values[:, None] - values)
        barred = change < self._min_change[c] - SAME_SETTING
        if self._problem.stepped[c] and self._problem.controls[c].kind is not ControlKind.VOLTAGE:
            barred |= abs(self._typed(c, values[:, None])[:, 0] - values) > SAME_SETTING
        operations = self._operations(c, values[:, None], values[None])
        return np.where(barred & (change > 0), np.inf, operations)

    def _all_positions(self) -> Positions:
        lower, upper, step = np.empty((3, len(self._firsts)))
        listed = {}
        for c, (period, column) in enumerate(self._firsts):
            controls, stated = period.controls, self._problem.controls[c]
            lower[c], upper[c] = controls.lower[column], controls.upper[column]
            step[c] = controls.step[column]
            if not controls.stepped[column]:
                least = max((upper[c] - lower[c]) / _CONTINUOUS_STEPS, self._min_change[c])
                scale = 10.0**stated.kind.rules.decimals
                step[c] = max(np.ceil(least * scale - 1e-6), 1) / scale
            elif stated.device_positions:
                own = period.resolved.positions[np.array([column])]
                top = round(own.index(upper[[c]])[0])
                listed[c] = own.setting(np.arange(top + 1.0)[:, None])[:, 0]
        return Positions(lower, upper, step, listed)


def spread_out(rows: Floats, most: int = 2 * _MOST_STATES) -> Floats:
    """The distinct rows, or as many of them as a table of states has room for."""
    distinct = np.unique(rows, axis=0)
    return np.asarray(
        distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), most), dtype=int)]
    )
