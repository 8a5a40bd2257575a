"""The `[controls]` section: groups of devices, expanded to one control each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from varflow._cases import Case, Positions
from varflow._study_files.values import block_key
from varflow_api.arrays import Bools
from varflow_api.branch_names import BranchNames
from varflow_api.controls import Control
from varflow_api.errors import Faults, InputError, some
from varflow_api.study import Range
from varflow_api.topology import Topology

DEFAULT_RANGE = Range(0.9, 1.1)
"""For a turns ratio, and for a voltage whose bus has no limits."""


@dataclass(frozen=True)
class Voltages:
    range: Range | None = None


@dataclass(frozen=True)
class Taps:
    branches: Literal["all"] | tuple[str, ...]
    range: Range | None = None
    step: float | None = None


@dataclass(frozen=True)
class Shunts:
    buses: Literal["all"] | tuple[int, ...]
    range_mvar: Range | None = None
    step_mvar: float | None = None


@dataclass(frozen=True)
class ControlGroups:
    voltages: Voltages | None = None
    taps: tuple[Taps, ...] = ()
    shunts: tuple[Shunts, ...] = ()


class Keys(NamedTuple):
    """Where the study file states a control's device, range and step."""

    device: str
    range: str
    step: str


class Devices:
    """The devices of a case that can be controlled, and their default ranges."""

    def __init__(self, case: Case, topology: Topology) -> None:
        self._case, self._grid, self._topology = case, case.grid, topology
        self._names = BranchNames(case.grid)
        self._numbers: list[int] = case.grid.buses["number"].tolist()
        self._bus_rows = {number: row for row, number in enumerate(self._numbers)}
        self._notes: dict[str, list[object]] = {}

    def default_groups(self) -> ControlGroups:
        """A bare case's controls: those its file describes or, for a kind it lacks, all."""
        taps = [row for row in sorted(self._case.taps) if self._topology.live_branch[row]]
        shunts = [row for row in sorted(self._case.shunts) if self._topology.live_bus[row]]
        return ControlGroups(
            Voltages(),
            (Taps(tuple(map(self._names.name, taps)) or "all"),),
            (Shunts(tuple(self._numbers[row] for row in shunts) or "all"),),
        )

    def expand(self, groups: ControlGroups) -> list[tuple[Control, Keys]]:
        """Voltages, then taps, then shunts, each in the case's row order."""
        faults = Faults()
        controls = [
            *(self._voltages(groups.voltages) if groups.voltages else ()),
            *self._taps(groups.taps, faults),
            *self._shunts(groups.shunts, faults),
        ]
        faults.raise_any()
        return controls

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The default ranges that `expand` chose, in words."""
        return tuple(
            text.format(count=f"{len(items):,}", s="s" * (len(items) != 1), names=some(items))
            for text, items in self._notes.items()
        )

    def _note(self, text: str, device: object) -> None:
        self._notes.setdefault(text, []).append(device)

    def _voltages(self, group: Voltages) -> Iterator[tuple[Control, Keys]]:
        keys = Keys("controls.voltages", "controls.voltages.range", "")
        for row in np.flatnonzero(self._topology.holds_voltage).tolist():
            span = group.range or self._voltage_range(row)
            yield Control(voltage_bus=self._numbers[row], lower=span.lower, upper=span.upper), keys

    def _voltage_range(self, row: int) -> Range:
        lower, upper = self._grid.buses[["vm_min_pu", "vm_max_pu"]][row].item()
        if lower > 0 and upper < 1e9:
            self._note("{count} generator voltage{s} may move within the case's bus limits", row)
            return Range(lower, upper)
        self._note(
            "where the case has no voltage limit, set-points stay within 0.9 to 1.1 p.u.: "
            "bus {names}",
            self._numbers[row],
        )
        upper = upper if 0 < upper < 1e9 else max(DEFAULT_RANGE.upper, lower)
        return Range(lower if lower > 0 else min(DEFAULT_RANGE.lower, upper), upper)

    def _taps(self, groups: Sequence[Taps], faults: Faults) -> Iterator[tuple[Control, Keys]]:
        ratio = self._grid.branches["tap_ratio"]
        every = _marked((ratio != 0) & (ratio != 1), self._case.taps) & self._topology.live_branch
        blocks = [block_key("controls.taps", i, len(groups)) for i in range(len(groups))]
        keys = [Keys(f"{block}.branches", f"{block}.range", f"{block}.step") for block in blocks]
        lists = [group.branches for group in groups]
        for row, index in _assign(lists, keys, every, self._branch_rows, faults):
            group, name = groups[index], self._names.name(row)
            if group.range:
                span = Positions(group.range.lower, group.range.upper)
            elif row in self._case.taps:
                span = self._case.taps[row]
                self._note("{count} tap{s} may move over the range that the case gives", name)
            else:
                span = Positions(DEFAULT_RANGE.lower, DEFAULT_RANGE.upper)
                how = "" if group.step else ", continuously"
                self._note("{count} tap{s} may move from 0.9 to 1.1" + how, name)
                if not span.lower <= (ratio[row] or 1) <= span.upper:
                    self._note("taps now outside 0.9 to 1.1 are brought within it: {names}", name)
            step = span.step if group.step is None else group.step
            control = Control(tap_branch=name, lower=span.lower, upper=span.upper, step=step)
            yield control, keys[index]

    def _shunts(self, groups: Sequence[Shunts], faults: Faults) -> Iterator[tuple[Control, Keys]]:
        mvar = self._grid.buses["shunt_mvar"]
        every = _marked(mvar != 0, self._case.shunts) & self._topology.live_bus
        blocks = [block_key("controls.shunts", i, len(groups)) for i in range(len(groups))]
        keys = [Keys(f"{b}.buses", f"{b}.range_mvar", f"{b}.step_mvar") for b in blocks]
        lists = [group.buses for group in groups]
        for row, index in _assign(lists, keys, every, self._shunt_rows, faults):
            group, bus = groups[index], self._numbers[row]
            if group.range_mvar:
                span = Positions(group.range_mvar.lower, group.range_mvar.upper)
            elif row in self._case.shunts:
                span = self._case.shunts[row]
                self._note("{count} shunt{s} may move over the range that the case gives", bus)
            else:
                span = Positions(*sorted((0.0, float(mvar[row]))))
                how = "" if group.step_mvar else ", continuously"
                self._note("{count} shunt{s} may move between 0 and the case's value" + how, bus)
                if not mvar[row]:
                    faults.add(
                        keys[index].range, f"is required: bus {bus} has no shunt in the case"
                    )
            step = span.step if group.step_mvar is None else group.step_mvar
            yield Control(shunt_bus=bus, lower=span.lower, upper=span.upper, step=step), keys[index]

    def _branch_rows(self, name: str | int, key: str) -> list[int]:
        rows = [row for row in self._names.rows(str(name), key) if self._topology.live_branch[row]]
        if not rows:
            raise InputError(key, f"branch {name} is out of service or not energised")
        return rows

    def _shunt_rows(self, number: str | int, key: str) -> list[int]:
        if (row := self._bus_rows.get(int(number))) is None:
            raise InputError(key, f"bus {number} is not in the grid")
        return [row]


def _marked(marks: Bools, described: Mapping[int, Positions]) -> Bools:
    marks[list(described)] = True
    return marks


def _assign(
    lists: Sequence[Literal["all"] | Sequence[str | int]],
    keys: Sequence[Keys],
    every: Bools,
    find: Callable[[str | int, str], list[int]],
    faults: Faults,
) -> list[tuple[int, int]]:
    """Each device's row and its group. A group that names a device takes it from "all"."""
    named: dict[int, int] = {}
    rest: dict[int, int] = {}
    for index, devices in enumerate(lists):
        key = keys[index].device
        if devices == "all":
            if "all" in lists[:index]:
                faults.add(key, '"all" is given more than once')
            rest = dict.fromkeys(np.flatnonzero(every).tolist(), index)
            continue
        for device in devices:
            try:
                rows = find(device, key)
                if not named.keys().isdisjoint(rows):
                    raise InputError(key, f"{device} is listed more than once")
                named |= dict.fromkeys(rows, index)
            except InputError as error:
                faults.add(*error.faults[0])
    return sorted((rest | named).items())
