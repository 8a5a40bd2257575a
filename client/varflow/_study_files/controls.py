"""The `[controls]` section: groups of devices, expanded to one control each."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from varflow._cases import Case, Positions
from varflow._study_files.values import block_key, suggestion
from varflow_api.arrays import Bools
from varflow_api.branch_names import BranchNames
from varflow_api.controls import Control
from varflow_api.errors import Faults, InputError, some
from varflow_api.study import Range
from varflow_api.topology import Topology

DEFAULT_RANGE = Range(0.9, 1.1)
"""For a turns ratio, and for a voltage whose bus has no limits."""
_OUTSIDE = "unless moves are limited, taps now outside 0.9 to 1.1 are brought within it: {names}"


@dataclass(frozen=True)
class Voltages:
    range: Range | None = None
    max_change: float | None = None
    move_cost: float = 0.0


@dataclass(frozen=True)
class Taps:
    branches: Literal["all"] | tuple[str, ...]
    range: Range | None = None
    step: float | None = None
    max_change: float | None = None
    move_cost: float = 0.0
    ganged: bool = False


@dataclass(frozen=True)
class Shunts:
    buses: Literal["all"] | tuple[int, ...]
    range_mvar: Range | None = None
    step_mvar: float | None = None
    max_change_mvar: float | None = None
    move_cost: float = 0.0


@dataclass(frozen=True)
class ControlGroups:
    voltages: Voltages | None = None
    taps: tuple[Taps, ...] = ()
    shunts: tuple[Shunts, ...] = ()
    locked: tuple[str, ...] = ()


class Keys(NamedTuple):
    """Where the study file states a control's device, range and step."""

    device: str
    range: str
    step: str

    def of(self, field: str) -> str:
        """The key that gives a field of `Control`."""
        block = self.range.rpartition(".")[0]
        return {
            "lower": self.range,
            "upper": self.range,
            "step": self.step,
            "max_change": self.range.replace(".range", ".max_change"),
            "move_cost": f"{block}.move_cost",
            "gang": f"{block}.ganged",
        }.get(field, self.device)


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
        return self._lock(controls, groups.locked)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The default ranges that `expand` chose, in words."""
        return tuple(
            text.format(count=f"{len(items):,}", s="s" * (len(items) != 1), names=some(items))
            for text, items in self._notes.items()
        )

    def _note(self, text: str, device: object) -> None:
        self._notes.setdefault(text, []).append(device)

    def _lock(
        self, controls: list[tuple[Control, Keys]], locked: Sequence[str]
    ) -> list[tuple[Control, Keys]]:
        faults, key = Faults(), "controls.locked"
        places = {_name(control): i for i, (control, _) in enumerate(controls)}
        for text in locked:
            kind, _, device = (part.strip() for part in text.partition(":"))
            try:
                names = [f"{kind}:{device}"]
                if kind == "tap":
                    names = [f"tap:{self._names.name(r)}" for r in self._names.rows(device, key)]
                if not (found := [places[name] for name in names if name in places]):
                    hint = suggestion(text, places) if places else "the study has none"
                    raise InputError(key, f"{text!r} is not a control: {hint}")
                for i in found:
                    control, keys = controls[i]
                    controls[i] = dataclasses.replace(control, max_change=0.0), keys
            except InputError as error:
                faults.add(*error.faults[0])
        faults.raise_any()
        return controls

    def _voltages(self, group: Voltages) -> Iterator[tuple[Control, Keys]]:
        keys = Keys("controls.voltages", "controls.voltages.range", "")
        for row in np.flatnonzero(self._topology.holds_voltage).tolist():
            span = group.range or self._voltage_range(row)
            control = Control(
                voltage_bus=self._numbers[row],
                lower=span.lower,
                upper=span.upper,
                max_change=group.max_change,
                move_cost=group.move_cost,
            )
            yield control, keys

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
        gangs: dict[tuple[int, int, int], str] = {}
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
                    self._note(_OUTSIDE, name)
            step = span.step if group.step is None else group.step
            start, end = self._grid.branches[["from_bus", "to_bus"]][row].item()
            if group.ganged and (other := gangs.get((index, end, start))):
                problem = f"{other} and {name} have their taps at opposite ends"
                faults.add(keys[index].of("gang"), problem)
            control = Control(
                tap_branch=name,
                lower=span.lower,
                upper=span.upper,
                step=step,
                max_change=group.max_change,
                move_cost=group.move_cost,
                gang=gangs.setdefault((index, start, end), name) if group.ganged else "",
            )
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
            control = Control(
                shunt_bus=bus,
                lower=span.lower,
                upper=span.upper,
                step=step,
                max_change=group.max_change_mvar,
                move_cost=group.move_cost,
            )
            yield control, keys[index]

    def _branch_rows(self, name: str | int, key: str) -> list[int]:
        rows = [row for row in self._names.rows(str(name), key) if self._topology.live_branch[row]]
        if not rows:
            raise InputError(key, f"branch {name} is out of service or not energised")
        return rows

    def _shunt_rows(self, number: str | int, key: str) -> list[int]:
        if (row := self._bus_rows.get(int(number))) is None:
            raise InputError(key, f"bus {number} is not in the grid")
        return [row]


def _name(control: Control) -> str:
    if control.tap_branch is not None:
        return f"tap:{control.tap_branch}"
    if control.shunt_bus is not None:
        return f"shunt:{control.shunt_bus}"
    return f"voltage:{control.voltage_bus}"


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
