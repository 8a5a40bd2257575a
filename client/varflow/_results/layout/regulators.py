"""Regulators: where they come to rest, their new targets, and whether advice holds with them on."""

import math

from varflow._results.layout.blocks import Block, Headline, Table, count, figure, if_any
from varflow._results.layout.wording import describe_limit
from varflow_api.advice import TargetChange
from varflow_api.batch import own_losses
from varflow_api.search import Result
from varflow_api.solution import RegulatorState, RegulatorStatus, Solution
from varflow_model.errors import some

_MOST_REGULATORS = 20
_SAME_LOSSES = 1e-6
_STATUSES = {
    RegulatorStatus.IN_BAND: "in its band",
    RegulatorStatus.AT_LIMIT: "at its limit",
    RegulatorStatus.HUNTING: "hunting",
    RegulatorStatus.HELD: "set by hand",
}


def regulator_blocks(solution: Solution) -> list[Block]:
    """Those that have moved, or are not in their bands."""
    rows = [
        [each.name, each.id, _STATUSES[each.status], _travel(each), figure(each.vm_pu), _band(each)]
        for each in solution.regulators
        if each.setting != each.before or each.status is not RegulatorStatus.IN_BAND
    ]
    headers = ["Regulator", "Device", "Ends", "Position or MVAr", "Voltage, p.u.", "Band, p.u."]
    return if_any(Table(headers, rows, 3), _MOST_REGULATORS)


def _travel(state: RegulatorState) -> str:
    if state.position is None:
        return f"{figure(state.before, 2)} to {figure(state.setting, 2)}"
    return f"{state.position_before} to {state.position}"


def _band(state: RegulatorState) -> str:
    half = state.dead_band_pu / 2
    return f"{figure(state.target_pu - half)} to {figure(state.target_pu + half)}"


def describe_target(target: TargetChange | None) -> str:
    if target is None:
        return ""
    scale, unit = (target.base_kv, "kV") if target.base_kv else (1.0, "p.u.")
    text = f"{target.before_pu * scale:.5g} to {target.after_pu * scale:.9g} {unit}"
    return f"{text} ±{target.dead_band_pu * scale / 2:.3g}" if target.dead_band_pu else text


def holds_with_regulators(result: Result) -> bool:
    """False only if a check found a new violation, or no solution."""
    check = result.regulator_check
    return check is None or not (check.new_violations or math.isnan(check.loss_mw))


def regulator_check_blocks(result: Result) -> list[Block]:
    if not (check := result.regulator_check):
        return []
    if math.isnan(check.loss_mw):
        return [Headline("With the regulators acting, the power flow does not solve.", "bad")]
    promised_mw = own_losses(result.after)
    if not check.moved or math.isclose(check.loss_mw, promised_mw, rel_tol=_SAME_LOSSES):
        return ["Checked with the regulators acting, at their new targets: the advice holds."]
    text = (
        f"With the regulators acting, {count(len(check.moved), 'device')} would move "
        f"({some(each.name for each in check.moved)}), and losses would be "
        f"{figure(check.loss_mw, 3)} MW, not {figure(promised_mw, 3)}."
    )
    if check.new_violations:
        text += f" That violates: {some(map(describe_limit, check.new_violations))}."
    if not result.before.regulators:
        text += ' To start from where they come to rest, set regulators = "acting".'
    return [Headline(text, "bad" if check.new_violations else "plain")]
