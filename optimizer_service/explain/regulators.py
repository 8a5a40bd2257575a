"""New targets for the automatic devices, and a check of the advice with their regulators acting."""

import dataclasses

import numpy as np

from optimizer_service.problem.kinds.dead_band import may_be_retargeted
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.advice import RegulatorCheck, TargetChange
from varflow_api.batch import own_losses
from varflow_api.codec import encode
from varflow_api.search import Result
from varflow_api.solution import RegulatorStatus
from varflow_api.v1 import study_pb2
from varflow_model.arrays import Floats
from varflow_model.regulators import RegulatorAction
from varflow_runtime.study_handle import StudyHandle

_DIGITS, _DIGITS_WITHOUT_BAND = 5, 9
"""Of a target in kV. With no dead band to take up the rounding, the device follows every digit."""
_NARROW_BAND_PU = 1e-3


def new_targets(problem: ReactiveProblem, vector: Floats, vm_pu: Floats) -> dict[int, TargetChange]:
    """By automatic device: one that moves, or would be driven off, gets its new voltage."""
    devices, buses = problem.resolved.automatic, problem.resolved.grid.buses
    reached, changes = vm_pu[devices.bus], {}
    moved = np.append(vector != problem.controls.present, False)[devices.column]
    alone = may_be_retargeted(problem.resolved) & (devices.beyond_band(reached) != 0)
    for n in np.flatnonzero(moved | alone).tolist():
        band = devices.devices[n].regulator.dead_band
        bus, kv = buses[["number", "base_kv"]][devices.bus[n]].item()
        digits = _DIGITS if band > _NARROW_BAND_PU else _DIGITS_WITHOUT_BAND
        target = float(f"{reached[n] * (kv or 1):.{digits}g}") / (kv or 1)
        changes[n] = TargetChange(bus, float(devices.target[n]), target, band, kv)
    return changes


def with_targets(problem: ReactiveProblem, result: Result, in_a_hurry: bool) -> Result:
    devices, after = problem.resolved.automatic, result.after
    if not (len(devices) and after.converged and result.moves):
        return result
    changes = new_targets(problem, result.vector, after.buses["vm_pu"])
    settings, alone = list(result.controls), 0
    for n, change in changes.items():
        setting = settings[devices.column[n]]
        settings[devices.column[n]] = dataclasses.replace(setting, target=change)
        alone += setting.after == setting.before
    targets = {n: change.after_pu for n, change in changes.items()}
    return dataclasses.replace(
        result,
        controls=tuple(settings),
        move_count=(result.move_count or 0) + alone,
        regulator_check=None if in_a_hurry else _check(problem, result, targets),
    )


def _check(problem: ReactiveProblem, result: Result, targets: dict[int, float]) -> RegulatorCheck:
    """Of the base case."""
    study = problem.resolved.study
    grid = problem.resolved.automatic.with_targets(study.grid, targets)
    acting = dataclasses.replace(study, grid=grid, security=None, regulators=RegulatorAction.ACTING)
    handle = StudyHandle(encode(acting, study_pb2.Study()))
    found = problem.evaluations.evaluators.solve(handle, result.vector)
    known = {(v.kind, v.element) for v in result.after.violations if not v.outage}
    return RegulatorCheck(
        loss_mw=own_losses(found),
        moved=tuple(
            each
            for each in found.regulators
            if each.status is not RegulatorStatus.HELD and each.setting != each.before
        ),
        new_violations=tuple(v for v in found.violations if (v.kind, v.element) not in known),
    )
