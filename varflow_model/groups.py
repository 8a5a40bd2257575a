"""Controls that move together: ganged taps, parallel transformers, and the units of a plant."""

from collections.abc import Callable, Iterator

import numpy as np

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.branch import turns_ratio
from varflow_model.control_kinds import ControlKind
from varflow_model.plants import find_plants
from varflow_model.resolved import ResolvedStudy
from varflow_model.topology import find_islands
from varflow_model.transformer_loops import NOTABLE_MVAR, find_loops

_CONTINUOUS_STEP = 0.00625
"""Taps are in step if under half a step apart. Continuous ones count with this usual step."""
_WAY_OUT = np.linspace(0, 1, 201)[:, None]
"""The shares of the way to the end of a tap's range at which circulation is checked."""


class Groups:
    """Arrays are by control.

    Attributes:
        master: The control that it follows, which may be itself.
        tied: It is in a group that keeps its present differences. A gang goes to one setting.
        offset: Its setting, less its master's.
    """

    def __init__(self, resolved: ResolvedStudy, locked: Bools) -> None:
        self._resolved, controls, limits = resolved, resolved.controls, resolved.study.limits
        stated, firsts = resolved.study.controls, dict[str | int, int]()
        masters = [firsts.setdefault(control.gang or i, i) for i, control in enumerate(stated)]
        self.master = np.array(masters, np.int64)
        self._setpoint, self._tap, _ = resolved.control_columns(*ControlKind)
        taps = controls.row[(controls.kind == ControlKind.TAP) & ~locked].tolist()
        keeps_step = limits.taps_together or limits.plants_together
        self._loops = find_loops(resolved, taps) if keeps_step else []

        is_alone = np.bincount(self.master, minlength=len(controls))[self.master] == 1
        self._free = np.append(is_alone & ~locked, False)
        """The last is for a device that is no control."""
        pairs = [*self._taps_in_step(), *(self._sister_units() if limits.plants_together else ())]
        self.tied = np.isin(np.arange(len(controls)), pairs)
        self.offset = np.zeros(len(controls))
        if pairs:
            self._tie(np.array(pairs))

    def followed(self, vectors: Floats) -> Floats:
        """With each control where its master puts it, whatever its own steps and range."""
        led, present = vectors[..., self.master], self._resolved.controls.present
        if not self.tied.any():
            return led
        shifted = np.where(self.offset == 0, led, (led + self.offset).round(12))
        return np.where(self.tied & (led == present[self.master]), present, shifted)

    def without_circulation(self, ends: Floats, snapped: Callable[[Floats], Floats]) -> Floats:
        """The lowest and highest settings, narrowed so that no more MVAr circulates on the way.

        `snapped` gives the settings that a group takes for its master's. Groups that share a loop
        each get an equal part of the room in it, so any of their settings may be combined.
        """
        if not self._loops:
            return ends
        ends, present = ends.copy(), self._resolved.controls.present
        for end, way, nearer in zip(ends, (-1, 1), (np.maximum, np.minimum), strict=True):
            wanted = present + _WAY_OUT * way * (way * (end - present)).clip(min=0)
            settings = snapped(wanted)
            # The position nearest to a setting that is off its steps may lie the other way.
            circulates = self._circulates(settings) & (way * (settings - present) > 0)
            narrowed = np.flatnonzero(circulates.any(axis=0))
            last = settings[circulates.argmax(axis=0)[narrowed] - 1, narrowed]
            last = np.where(circulates[0, narrowed], present[narrowed], last)
            end[narrowed] = nearer(end[narrowed], last)
        return ends

    def _circulates(self, settings: Floats) -> Bools:
        """By row of settings and by master: its group takes more than its part of some loop."""
        ratios = turns_ratio(self._resolved.grid.branches)
        found = np.zeros(settings.shape, np.bool_)
        for loop in self._loops:
            columns, before = self._tap[loop.transformers], ratios[loop.transformers]
            masters = np.where(columns >= 0, self.master[columns], -1)
            movers, now = np.unique(masters[masters >= 0]), loop.circulating_mvar(before)
            for master in movers:
                after = np.where(masters == master, settings[:, columns], before)
                if_all_did = now + len(movers) * (loop.circulating_mvar(after) - now)
                found[:, master] |= abs(if_all_did) > abs(now) + NOTABLE_MVAR
        return found

    def _taps_in_step(self) -> Iterator[Ints]:
        """In pairs: taps whose ratios cancel around a loop now, and still do if all rise alike."""
        ratios = turns_ratio(self._resolved.grid.branches)
        steps = self._resolved.positions.mean_step()
        for loop in self._loops:
            columns = self._tap[loop.transformers]
            taps, signs = columns[self._free[columns]], loop.signs[self._free[columns]]
            mismatch = loop.circulating_mvar(ratios[loop.transformers]) / loop.mvar_per_mismatch
            step = steps[taps].max(initial=0.0) or _CONTINUOUS_STEP
            if not signs.sum() and abs(mismatch) < step / 2:
                yield from np.column_stack([taps[:-1], taps[1:]])

    def _sister_units(self) -> Iterator[Ints]:
        for buses in find_plants(self._resolved):
            columns = self._setpoint[buses]
            columns = columns[self._free[columns]]
            yield from np.column_stack([columns[:-1], columns[1:]])

    def _tie(self, pairs: Ints) -> None:
        """The control with the coarsest steps leads its group or, of those, the largest unit."""
        resolved, controls, tied = self._resolved, self._resolved.controls, self.tied
        group, size = find_islands(len(controls), *pairs.T), np.zeros(len(controls))
        units = tied & (controls.kind == ControlKind.VOLTAGE)
        buses, regulation = controls.row[units], resolved.regulation
        size[units] = regulation.q_max_mvar[buses] - regulation.q_min_mvar[buses]
        order = np.lexsort((-size, -resolved.positions.mean_step().round(9), group))
        leaders = order[np.unique(group[order], return_index=True)[1]]
        self.master[tied] = leaders[group[tied]]
        decimals = np.array([control.kind.rules.decimals for control in resolved.study.controls])
        # In the digits that an operator would type, so that a follower needs no more of them.
        apart = (controls.present - controls.present[self.master]) * 10.0**decimals
        self.offset[tied] = (np.rint(apart) / 10.0**decimals)[tied]
