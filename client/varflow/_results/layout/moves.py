"""The moves of a result in an operator's terms, and the plan for making them."""

from collections import defaultdict
from collections.abc import Sequence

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
from varflow._results.layout.wording import describe_element
from varflow_api.advice import PlanStep
from varflow_api.search import Result, Setting

_MOST_DECIMALS = 10
_MOST_PLAN_ROWS = 40
_MOST_MENDED_NAMED = 2


def steps_by_control(result: Result) -> dict[str, list[int]]:
    """The numbers of the steps in which each control moves, from 1."""
    steps = defaultdict(list)
    for number, step in enumerate(result.plan, start=1):
        for name in step.settings:
            steps[name].append(number)
    return dict(steps)


def in_plan_order(result: Result) -> list[Setting]:
    """The moves, by the step that completes each, and within a step by their worth."""
    steps = steps_by_control(result)
    return sorted(result.moves, key=lambda m: (steps.get(m.name, [0])[-1], -(m.worth_mw or 0)))


def leading(result: Result, most: int) -> list[Setting]:
    return sorted(result.moves, key=lambda move: -(move.worth_mw or 0))[:most]


def own_id(setting: Setting) -> str:
    """Empty if the id only repeats the bus or branch in the control's name."""
    repeats = setting.kind is not None and setting.name == setting.kind.prefix + setting.id
    return "" if repeats else setting.id


def describe_banks(setting: Setting) -> str:
    return ", ".join(f"{b.id}: {b.position_before} to {b.position_after}" for b in setting.banks)


def moves_table(result: Result, settings: Sequence[Setting], in_full: bool = True) -> list[Block]:
    """Without `in_full`, a move's step and what it mends are left out, to fit a narrow screen."""
    steps = steps_by_control(result)

    def shown(setting: Setting, value: float) -> str:
        return _value(setting, value).removesuffix("" if in_full else " p.u.")

    rows = [
        [
            step_span(steps.get(setting.name, [])) * in_full,
            setting.name,
            _device(setting),
            *(shown(setting, value) for value in (setting.before, setting.after)),
            _in_operators_terms(setting),
            "" if setting.worth_mw is None else figure(setting.worth_mw, 3),
        ]
        for setting in settings
    ]
    headers = ["Step", "Control", "Device", "Before", "After", "kV or position", "Worth, MW"]
    blocks = if_any(without_empty_columns(Table(headers, rows, text_columns=3)))
    mends = [[setting.name, _mends(setting)] for setting in settings if setting.mends and in_full]
    return blocks + if_any(Table(["Control", "Does most to mend"], mends, 2), _MOST_PLAN_ROWS)


def plan_summary(result: Result) -> list[Block]:
    if not result.plan:
        return []
    groups = sum(len(step.settings) > 1 for step in result.plan)
    text = f"The plan has {count(len(result.plan), 'step')}"
    text += f", {groups:,} of several controls together" * bool(groups)
    if not (flagged := [step for step in result.plan if step.added_violation_pu]):
        return [f"{text}. None adds a violation."]
    worst = max(step.added_violation_pu for step in flagged)
    effect = f"passes a limit, by {worst:.2g} p.u. at most" if worst < 1e9 else "may not solve"
    return [Headline(f"{text}. At {len(flagged):,} of them the grid {effect}.")]


def plan_table(result: Result) -> list[Block]:
    """The state after each step, and each control's setting. With no groups, that is one table."""
    settings, rows, states = {setting.name: setting for setting in result.moves}, [], []
    for number, step in enumerate(result.plan, start=1):
        states.append([str(number), _flag(step), f"{len(step.settings):,}", figure(step.loss_mw)])
        for name, value in step.settings.items():
            setting, position = settings[name], step.positions.get(name)
            terms = f"{value * setting.base_kv:.2f} kV" if setting.base_kv else _position(position)
            rows.append([str(number), name, own_id(setting), "", _value(setting, value), terms, ""])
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
    worst, more = step.violations[0], " and more" * (len(step.violations) > 1)
    return f"{describe_element(worst)}, by {abs(worst.value - worst.limit):.2g} {worst.unit}{more}"


def step_span(steps: list[int]) -> str:
    return "" if not steps else str(steps[0]) if len(steps) == 1 else f"{steps[0]} to {steps[-1]}"


def _device(setting: Setting) -> str:
    own, name = own_id(setting), setting.device_name
    return f"{own} ({name})" if own and name not in ("", own) else own or name


def _value(setting: Setting, value: float) -> str:
    """A new setting has every digit that was checked, so that typing it in gives the verdict."""
    if setting.kind is None:
        return exact(value, 4)
    rules = setting.kind.rules
    most = rules.decimals + 2 if value == setting.before else _MOST_DECIMALS
    return f"{exact(value, rules.decimals, most)} {rules.unit}".removesuffix(" ratio")


def _position(position: int | None) -> str:
    return "" if position is None else str(position)


def _in_operators_terms(setting: Setting) -> str:
    moves = setting.after != setting.before
    if setting.base_kv:
        before, after = (f"{v * setting.base_kv:.2f}" for v in (setting.before, setting.after))
        return f"{before} to {after} kV" if moves else f"{before} kV"
    if setting.banks or setting.position_before is None:
        return describe_banks(setting)
    if moves and setting.off_position and setting.position_before == setting.position_after:
        return f"onto {setting.position_after}"
    before = f"{'near ' * setting.off_position}{setting.position_before}"
    return f"{before} to {setting.position_after}" if moves else before


def _mends(setting: Setting) -> str:
    named = ", ".join(map(describe_element, setting.mends[:_MOST_MENDED_NAMED]))
    more = len(setting.mends[_MOST_MENDED_NAMED:])
    return named + f" and {more:,} more" * bool(more)
