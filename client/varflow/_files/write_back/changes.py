"""A result's moves by the ids of the devices that make them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from varflow_api.search import Result, Setting
from varflow_model.control_kinds import ControlKind, Device
from varflow_model.errors import InputError
from varflow_model.positions import SAME_SETTING, PositionTable
from varflow_model.resolved import ResolvedStudy


class Setpoint(NamedTuple):
    pu: float
    kv: float


class Step(NamedTuple):
    """A tap's ratio, or a shunt's MVAr."""

    before: float
    after: float
    position: int | None
    """In the file's numbering. None unless the new setting is one of the file's positions."""


@dataclass
class Changes:
    setpoints: dict[str, Setpoint] = field(default_factory=dict)
    """By generator."""
    taps: dict[str, Step] = field(default_factory=dict)
    """By branch."""
    shunts: dict[str, Step] = field(default_factory=dict)


def find_changes(resolved: ResolvedStudy, result: Result) -> Changes:
    changes, grid = Changes(), resolved.grid
    for setting, device, control in zip(
        result.controls, resolved.devices, resolved.study.controls, strict=True
    ):
        if setting.after == setting.before:
            continue
        if control.kind is ControlKind.VOLTAGE:
            for own in grid.generators["id"][resolved.regulators[device.row]]:
                changes.setpoints[own] = Setpoint(setting.after, setting.after * device.base_kv)
        elif control.kind is ControlKind.TAP:
            step = _step(setting.before, setting.after, device.positions)
            changes.taps[grid.branches["id"][device.row]] = step
        elif control.kind is ControlKind.SHUNT:
            changes.shunts |= _shunts(resolved, device, setting, control.shunt_ids)
        else:
            raise NotImplementedError(f"{setting.name} is of an unsupported kind")
    return changes


def position_of(own: str, step: Step) -> int:
    if step.position is None:
        advice = "leave its range and step to the file, or save the grid as .m"
        raise InputError("", f"{own} has no position for {step.after:g}: {advice}")
    return step.position


def check_all_written(left: Changes) -> None:
    """Writers take each change out as they make it."""
    for own in (*left.setpoints, *left.taps, *left.shunts):
        raise InputError("", f"has no place for the new setting of {own}: save the grid as .m")


def _step(before: float, after: float, table: PositionTable | None) -> Step:
    if table and abs(table.setting(position := table.nearest(after)) - after) <= SAME_SETTING:
        return Step(before, after, position)
    return Step(before, after, None)


def _shunts(
    resolved: ResolvedStudy, device: Device, setting: Setting, ids: tuple[str, ...]
) -> dict[str, Step]:
    """Several banks each go to their position. Otherwise one shunt takes up the whole change."""
    shunts = resolved.grid.shunts[resolved.shunts.get(device.row, [])]
    known = {shunt["id"]: shunt for shunt in shunts if not ids or shunt["id"] in ids}
    if setting.banks:
        return {
            bank.id: Step(
                known[bank.id]["b_mvar"],
                known[bank.id]["positions"].setting(bank.position_after),
                bank.position_after,
            )
            for bank in setting.banks
        }
    if not known:
        raise InputError("", f"has no shunt at bus {device.element}: save the grid as .m")
    shunt = max(known.values(), key=lambda each: bool(each["positions"]))
    after = float(shunt["b_mvar"] + setting.after - setting.before)
    return {shunt["id"]: _step(float(shunt["b_mvar"]), after, shunt["positions"])}
