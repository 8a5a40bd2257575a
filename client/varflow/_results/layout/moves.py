"""The moves of a result in an operator's terms, and the plan for making them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Protocol

from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    exact,
    figure,
    if_any,
    without_empty_columns,
)
from varflow._results.layout.regulators import describe_target
from varflow._results.layout.wording import describe_element, describe_place
from varflow_api.advice import Omission, PlanStep
from varflow_api.search import Result, Setting
from varflow_model.devices import BusMode

_MOST_DECIMALS = 10
_AT_Q_LIMIT = {BusMode.AT_Q_MIN: "to minimum Q", BusMode.AT_Q_MAX: "to maximum Q"}
_MOST_PLAN_ROWS = 40
_MOST_MENDED_NAMED = 2


class Planned(Protocol):
    """Some moves, and the steps in which to make them."""

    @property
    def moves(self) -> tuple[Setting, ...]: ...
    @property
    def plan(self) -> tuple[PlanStep, ...]: ...


def steps_by_control(result: Planned) -> dict[str, list[int]]:
    """The numbers of the steps in which each control moves, from 1."""
    steps = defaultdict(list)
    for number, step in enumerate(result.plan, start=1):
        for name in step.settings:
            steps[name].append(number)
    return dict(steps)


def in_plan_order(result: Planned) -> list[Setting]:
    """The moves, by the step that completes each, and within a step by their worth."""
    steps = steps_by_control(result)
    return sorted(result.moves, key=lambda m: (steps.get(m.name, [0])[-1], -(m.worth_mw or 0)))


def leading(result: Result, most: int) -> list[Setting]:
    return sorted(result.moves, key=lambda move: -(move.worth_mw or 0))[:most]


def own_id(setting: Setting) -> str:
    """Empty if the id only repeats the bus or branch in the control's name."""
    repeats = setting.kind is not None and setting.name == setting.kind.prefix + setting.id
    return "" if repeats else setting.id


def _short_id(setting: Setting) -> str:
    """One set-point can serve many units."""
    first, *others = own_id(setting).split(", ")
    return f"{first} and {len(others)} more" if len(others) > 1 else own_id(setting)


def describe_banks(setting: Setting) -> str:
    return ", ".join(f"{b.id}: {b.position_before} to {b.position_after}" for b in setting.banks)


def moves_table(result: Result, settings: Sequence[Setting], in_full: bool = True) -> list[Block]:
    """Without `in_full`, a move's step, station and effects are left out, for a narrow screen."""
    steps = steps_by_control(result)

    def shown(setting: Setting, value: float) -> str:
        return _value(setting, value).removesuffix("" if in_full else " p.u.")

    rows = [
        [
            step_span(steps.get(setting.name, [])) * in_full,
            setting.name,
            _device(setting),
            station_of(setting) if in_full else "",
            *(shown(setting, value) for value in (setting.before, setting.after)),
            _in_operators_terms(setting),
            describe_target(setting.target),
            _generated_q(setting) if in_full else "",
            "" if setting.worth_mw is None else figure(setting.worth_mw, 3),
        ]
        for setting in settings
    ]
    headers = ["Step", "Control", "Device", "Station", "Before", "After", "kV or position"]
    table = Table(
        [*headers, "Regulator's target", "Generator MVAr", "Worth, MW"], rows, text_columns=4
    )
    return if_any(without_empty_columns(table)) + (_effects(settings) if in_full else [])


def move_cells(setting: Setting) -> list[str]:
    """Its device, its old and new setting, the same in kV or positions, and its target."""
    values = (_value(setting, value) for value in (setting.before, setting.after))
    return [
        _device(setting),
        *values,
        _in_operators_terms(setting),
        describe_target(setting.target),
    ]


def describe_move(setting: Setting) -> str:
    device, before, after, terms, target = move_cells(setting)
    change = terms or f"{before} to {after}"
    return " ".join(filter(None, [setting.name, device, change, target and f"(target {target})"]))


def _effects(settings: Sequence[Setting]) -> list[Block]:
    """A row for each move. Controls that move together are left out together."""
    groups, rows = defaultdict[str, list[Setting]](list), []
    for setting in settings:
        groups[setting.group or setting.name].append(setting)
    for members in groups.values():
        omission, mends = members[0].omission, "; ".join(filter(None, map(_mends, members)))
        if omission or mends:
            names = members[0].name
            if len(members) > 1:
                names += f" and {len(members) - 1} with it"
            added = figure(omission.added_loss_mw, 3) if omission else ""
            rows.append([names, mends, describe_omission(omission), added])
    headers = ["Move", "Does most to mend", "If left out, violates", "If left out, adds MW"]
    return if_any(without_empty_columns(Table(headers, rows, 3)), _MOST_PLAN_ROWS)


def describe_omission(omission: Omission | None) -> str:
    if omission is None:
        return ""
    if math.isnan(omission.added_loss_mw):
        return "no solution"
    after = (f"a limit after losing {name}" for name in omission.outages)
    return "; ".join([*map(describe_element, omission.violations), *after])


def station_of(setting: Setting) -> str:
    return "" if setting.station in _device(setting) else setting.station


def _generated_q(setting: Setting) -> str:
    if setting.q_before_mvar is None or setting.q_after_mvar is None:
        return ""
    return f"{figure(setting.q_before_mvar, 1)} to {figure(setting.q_after_mvar, 1)}"


def plan_summary(result: Planned) -> list[Block]:
    if not result.plan:
        return []
    groups = sum(len(step.settings) > 1 for step in result.plan)
    text = f"The plan has {count(len(result.plan), 'step')}"
    if groups:
        text += f", {groups:,} of several controls together"
    if not (flagged := [step for step in result.plan if step.added_violation_pu]):
        return [f"{text}. None adds a violation."]
    worst = max(step.added_violation_pu for step in flagged)
    effect = f"passes a limit, adding at most {worst:.2g} p.u. to its violations"
    if worst == math.inf:
        effect = "may not solve"
    return [Headline(f"{text}. At {len(flagged):,} of them the grid {effect}.")]


def plan_table(result: Planned) -> list[Block]:
    """The state after each step, and each control's setting. With no groups, that is one table."""
    settings, rows, states = {setting.name: setting for setting in result.moves}, [], []
    for number, step in enumerate(result.plan, start=1):
        states.append([str(number), _flag(step), f"{len(step.settings):,}", figure(step.loss_mw)])
        for name, value in step.settings.items():
            setting, position = settings[name], step.positions.get(name)
            terms = f"{value * setting.base_kv:.2f} kV" if setting.base_kv else _position(position)
            rows.append(
                [str(number), name, _short_id(setting), "", _value(setting, value), terms, ""]
            )
    headers = ["Step", "Control", "Device", "Violates", "Set to", "kV or position", "Losses, MW"]
    tables = [Table(headers, rows, text_columns=4)]
    if len(rows) > len(states):
        tables.insert(0, Table(["Step", "Violates", "Controls", "Losses, MW"], states, 2))
    else:
        for row, (_, flag, _, loss) in zip(rows, states, strict=True):
            row[3], row[-1] = flag, loss
    return [b for table in tables for b in if_any(without_empty_columns(table), _MOST_PLAN_ROWS)]


def _flag(step: PlanStep) -> str:
    if step.loss_mw != step.loss_mw:
        return "no solution"
    if not step.violations:
        return ""
    worst, more = step.violations[0], " and more" if len(step.violations) > 1 else ""
    total = f"{abs(worst.value - worst.limit):.2g} {worst.unit} in total"
    return f"{describe_place(worst)}, by {total}{more}; {step.added_violation_pu:.2g} p.u. added"


def step_span(steps: list[int]) -> str:
    return "" if not steps else str(steps[0]) if len(steps) == 1 else f"{steps[0]} to {steps[-1]}"


def _device(setting: Setting) -> str:
    own, name = _short_id(setting), setting.device_name
    return f"{own} ({name})" if own and name not in ("", own) else own or name


def _value(setting: Setting, value: float) -> str:
    """A continuous setting has every digit that was checked, so typing it in gives the verdict."""
    if setting.kind is None:
        return exact(value, 4)
    rules = setting.kind.rules
    is_typed = value != setting.before and setting.position_after is None
    most = _MOST_DECIMALS if is_typed else rules.decimals + 2
    return f"{exact(value, rules.decimals, most)} {rules.unit}".removesuffix(" ratio")


def _position(position: int | None) -> str:
    return "" if position is None else str(position)


def _in_operators_terms(setting: Setting) -> str:
    moves = setting.after != setting.before
    if setting.q_limit:
        return _AT_Q_LIMIT[setting.q_limit]
    if setting.base_kv:
        before, after = (f"{v * setting.base_kv:.2f}" for v in (setting.before, setting.after))
        return f"{before} to {after} kV" if moves else f"{before} kV"
    if setting.banks or setting.position_before is None:
        return describe_banks(setting)
    if moves and setting.off_position and setting.position_before == setting.position_after:
        return f"onto {setting.position_after}"
    before = f"{'near ' if setting.off_position else ''}{setting.position_before}"
    return f"{before} to {setting.position_after}" if moves else before


def _mends(setting: Setting) -> str:
    named = ", ".join(map(describe_element, setting.mends[:_MOST_MENDED_NAMED]))
    more = len(setting.mends[_MOST_MENDED_NAMED:])
    return named + (f" and {more:,} more" if more else "")
