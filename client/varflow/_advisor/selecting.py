"""An operator's own selection from the advised moves."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from varflow._advisor.advice import Advice
from varflow._advisor.judging import Check
from varflow._advisor.snapshot import GridSnapshot
from varflow_api.search import Setting
from varflow_model.errors import InputError
from varflow_model.positions import SAME_SETTING


def with_selection(
    advice: Advice, snapshot: GridSnapshot, settings: Mapping[str, float] | None
) -> Advice:
    """With only these moves. A setting that is changed goes to the nearest that its device has."""
    advised = {move.name: move.after for move in advice.moves}
    if settings is None or settings == advised:
        return advice
    resolved, chosen = snapshot.study._resolved, {}
    for name, value in settings.items():
        if name not in advised:
            raise InputError(str(name), "is not among the advised moves")
        i = resolved.control_numbers[name]
        lower, upper, present = (
            each[i]
            for each in (
                resolved.controls.lower,
                resolved.controls.upper,
                resolved.controls.present,
            )
        )
        if value not in (advised[name], present):
            if not lower - SAME_SETTING <= value <= upper + SAME_SETTING:
                raise InputError(name, f"must be from {lower:g} to {upper:g}, not {value:g}")
            value = float(resolved.positions[np.array([i])].snap([value])[0])
        if value != present or value == advised[name]:
            chosen[name] = value
    # The stages of a ramp were for the advised settings, so only their order is kept.
    selection, last = advice.with_settings(snapshot, chosen), dict[str, int]()
    for number, step in enumerate(selection.plan):
        last |= dict.fromkeys(step.settings, number)
    plan = (
        dataclasses.replace(
            step, settings={n: chosen[n] for n in step.settings if last[n] == number}, positions={}
        )
        for number, step in enumerate(selection.plan)
    )
    return dataclasses.replace(selection, plan=tuple(step for step in plan if step.settings))


def with_targets(selection: Advice, advice: Advice, check: Check) -> Advice:
    """Other moves give other voltages, which the automatic devices must then regulate to."""
    if selection is advice:
        return advice
    buses = check.after.buses

    def retargeted(move: Setting) -> Setting:
        if not move.target or not (rows := np.flatnonzero(buses["bus"] == move.target.bus)).size:
            return move
        target = dataclasses.replace(move.target, after_pu=round(float(buses["vm_pu"][rows[0]]), 6))
        return dataclasses.replace(move, target=target)

    return dataclasses.replace(selection, moves=tuple(map(retargeted, selection.moves)))
