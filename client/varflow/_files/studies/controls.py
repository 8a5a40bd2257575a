"""Expanding the blocks of the `[controls]` section to one control for each device."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from varflow._files.studies.blocks import ControlBlock, ControlSection, Shunts, Taps, Voltages
from varflow._files.studies.defaults import DEFAULTS
from varflow._files.studies.presets import MoveRules
from varflow._files.studies.values import suggestion
from varflow_model.arrays import Bools
from varflow_model.control_kinds import Control, ControlKind, Device
from varflow_model.errors import Faults, InputError, some
from varflow_model.limits import Range
from varflow_model.recent import Recent
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.selection import Selection

_LOCKED = "controls.locked"
_RECENT = Recent["Expansion"]()


class Expanded(NamedTuple):
    control: Control
    device: Device
    block: ControlBlock


def default_section(grid: ResolvedGrid, only_described: bool) -> ControlSection:
    """A bare case's controls: those that its file describes or, for a kind it lacks, maybe all."""

    def selection(kind: ControlKind) -> Any:
        keys = tuple(kind.rules.key(grid, row) for row in DEFAULTS[kind].described(grid))
        return keys if keys or only_described else "all"

    taps, shunts = selection(ControlKind.TAP), selection(ControlKind.SHUNT)
    return ControlSection(
        (Voltages(),), (Taps(taps),) if taps else (), (Shunts(shunts),) if shunts else ()
    )


def expand(
    grid: ResolvedGrid, section: ControlSection, rules: tuple[MoveRules, ...]
) -> "Expansion":
    """`rules` are by kind of control."""
    if section == ControlSection():
        return Expansion(grid, section, rules)
    named = (block.devices for block in section.blocks(ControlKind.TAP))
    taps = (str(name) for names in named if isinstance(names, tuple) for name in names)
    key = section, rules, *grid.equipment(taps)
    return _RECENT.get(key, lambda: Expansion(grid, section, rules))


class Expansion:
    """`controls` holds voltages, then taps, then shunts, each kind in the case's order."""

    def __init__(
        self, grid: ResolvedGrid, section: ControlSection, rules: tuple[MoveRules, ...]
    ) -> None:
        self._grid, self._rules, self._faults = grid, rules, Faults()
        self._notes: dict[str, list[str]] = {}
        self._gangs: dict[tuple[str, int, int], str] = {}
        self.controls = [
            each for kind in ControlKind for each in self._expand(kind, section.blocks(kind))
        ]
        self._faults.raise_any()
        self._lock(section.locked)
        self._faults.raise_any()

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The default ranges that were chosen, in words."""
        return tuple(
            text.format(
                count=f"{len(items):,}", s="s" if len(items) != 1 else "", names=some(items)
            )
            for text, items in self._notes.items()
        )

    def _expand(self, kind: ControlKind, blocks: Sequence[ControlBlock]) -> Iterator[Expanded]:
        rules, present = kind.rules, kind.rules.present(self._grid).tolist()
        for row, (block, ids) in sorted(self._assign(kind, blocks).items()):
            try:
                device = rules.device(self._grid, row, ids, block.place("devices"))
                stated = self._with_rules(kind, block)
                fields = self._range_and_step(kind, stated, device, present[row])
                fields[rules.field] = rules.key(self._grid, row)
                control = Control(
                    **fields,
                    min_change=block.min_change,
                    max_change=stated.max_change,
                    move_cost=stated.move_cost or 0.0,
                    max_operations=block.max_operations,
                    gang=self._gang(block, device) if block.ganged else "",
                    shunt_ids=ids,
                )
                yield Expanded(control, device, block)
            except InputError as error:
                self._faults.add(*error.faults[0])

    def _with_rules(self, kind: ControlKind, block: ControlBlock) -> ControlBlock:
        rules = self._rules[kind]
        if block.max_change is None and rules.max_change:
            least = max(block.step or 0.0, block.min_change or 0.0)
            block = block._replace(max_change=max(rules.max_change, least))
        return block._replace(move_cost=rules.move_cost) if block.move_cost is None else block

    def _assign(
        self, kind: ControlKind, blocks: Sequence[ControlBlock]
    ) -> dict[int, tuple[ControlBlock, tuple[str, ...]]]:
        """By bus or branch: its block, and the ids of the shunts there if the block names those.

        A selection takes a device from "all" and from any earlier selection, and a block that names
        a device takes it from those.
        """
        defaults, grid = DEFAULTS[kind], self._grid
        named: dict[int, tuple[ControlBlock, tuple[str, ...]]] = {}
        rest: dict[int, tuple[ControlBlock, tuple[str, ...]]] = {}
        for index, block in enumerate(blocks):
            if block.devices == "all":
                if any(other.devices == "all" for other in blocks[:index]):
                    self._faults.add(block.place("devices"), '"all" is given more than once')
                rows = [*np.flatnonzero(defaults.every(grid)).tolist(), *defaults.described(grid)]
                rest = dict.fromkeys(rows, (block, ())) | rest
                continue
            if isinstance(block.devices, Selection):
                rest |= dict.fromkeys(self._selected(kind, block, block.devices), (block, ()))
                continue
            for given in block.devices:
                try:
                    rows, ids = kind.rules.select(grid, given, block.place("devices"))
                    for row in rows:
                        first, earlier = named.get(row, (block, None))
                        several_banks = first is block and ids and earlier and ids[0] not in earlier
                        if earlier is not None and not several_banks:
                            raise InputError(
                                block.place("devices"), f"{given} is listed more than once"
                            )
                        named[row] = block, (earlier or ()) + ids
                except InputError as error:
                    self._faults.add(*error.faults[0])
        return rest | named

    def _selected(self, kind: ControlKind, block: ControlBlock, selection: Selection) -> list[int]:
        """Of the devices that the file describes or, if it describes none, of those of "all"."""
        defaults, grid, field = DEFAULTS[kind], self._grid, block.place("devices")
        rows = defaults.described(grid) or np.flatnonzero(defaults.every(grid)).tolist()
        within = self._within(kind, selection.of(grid.grid.buses, field))
        if not (rows := [row for row in rows if within[row]]):
            self._faults.add(field, f"selects no {kind.name.lower()} that could be a control")
        return rows

    def _within(self, kind: ControlKind, buses: Bools) -> Bools:
        """By bus or, for a tap, by branch. Either end puts a branch within."""
        return self._grid.topology.at_either_end(buses) if kind is ControlKind.TAP else buses

    def _range_and_step(
        self, kind: ControlKind, block: ControlBlock, device: Device, present: float
    ) -> dict[str, Any]:
        span, step, table = block.range, block.step or 0.0, device.positions
        if device.unavailable and span is None:  # The study will skip it, or refuse it.
            default = None if table else DEFAULTS[kind].range(self._grid, device, present).range
            span = default or Range(present, present)
        notes: tuple[str, ...] = ()
        own_positions = False
        if span is None and table:
            span = Range(min(table.settings), max(table.settings))
            notes = (
                f"{{count}} {kind.name.lower()}{{s}} may move over the range that the case gives",
            )
            if own_positions := block.step is None and not table.continuous:
                step = table.even_step
        elif span is None:
            span, notes = DEFAULTS[kind].range(self._grid, device, present)
        if span is None:
            problem = f"is required: bus {device.element} has no {kind.name.lower()} in the case"
            raise InputError(block.place("range"), problem)
        if block.step is None and (table is None or table.continuous):
            step = self._usual_step(kind, span, is_on_or_off=table is None and block.range is None)
        for note in notes:
            text = note.replace("{how}", "" if step else ", continuously")
            self._notes.setdefault(text, []).append(device.element)
        return vars(span) | {"step": step, "device_positions": own_positions}

    def _usual_step(self, kind: ControlKind, span: Range, is_on_or_off: bool) -> float:
        """The preset's. A shunt that the case gives only by its size is switched as a whole."""
        width, step = span.upper - span.lower, self._rules[kind].step or 0.0
        return width if step and is_on_or_off and kind is ControlKind.SHUNT else min(step, width)

    def _gang(self, block: ControlBlock, device: Device) -> str:
        start, end = self._grid.grid.branches[["from_bus", "to_bus"]][device.row].item()
        if other := self._gangs.get((block.path, end, start)):
            problem = f"{other} and {device.element} have their taps at opposite ends"
            raise InputError(block.place("ganged"), problem)
        return self._gangs.setdefault((block.path, start, end), device.element)

    def _lock(self, locked: Sequence[str] | Selection) -> None:
        if isinstance(locked, Selection):
            chosen = self._selected_controls(locked)
        else:
            chosen = list(self._named_controls(locked))
        for i in chosen:
            control = dataclasses.replace(self.controls[i].control, max_change=0.0)
            self.controls[i] = self.controls[i]._replace(control=control)

    def _selected_controls(self, selection: Selection) -> list[int]:
        buses = selection.of(self._grid.grid.buses, _LOCKED)
        within = {kind: self._within(kind, buses) for kind in ControlKind}
        found = [i for i, c in enumerate(self.controls) if within[c.control.kind][c.device.row]]
        if not found:
            self._faults.add(_LOCKED, "selects none of the study's controls")
        return found

    def _named_controls(self, locked: Sequence[str]) -> Iterator[int]:
        places = {(each.control.kind, each.device.row): i for i, each in enumerate(self.controls)}
        for text in locked:
            try:
                if not (found := [places[key] for key in self._meant(text) if key in places]):
                    names = [
                        each.control.kind.prefix + each.device.element for each in self.controls
                    ]
                    hint = suggestion(text, names) if names else "the study has none"
                    raise InputError(_LOCKED, f"{text!r} is not a control: {hint}")
            except InputError as error:
                self._faults.add(*error.faults[0])
                continue
            yield from found

    def _meant(self, text: str) -> Iterator[tuple[ControlKind, int]]:
        """The devices that a user means by an id, or by a kind and then a name or an id."""
        word, _, device = (part.strip() for part in text.partition(":"))
        for kind in ControlKind:
            is_id = any(self._grid.names.with_id(table, text) for table in kind.rules.tables)
            if is_id or f"{word}:" == kind.prefix:
                rows = kind.rules.find(self._grid, text if is_id else device, _LOCKED)
                yield from ((kind, row) for row in rows)
