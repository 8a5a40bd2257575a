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
from varflow_model.regulators import RegulatorAction
from varflow_runtime.study_handle import StudyHandle

_DIGITS, _DIGITS_WITHOUT_BAND = 5, 9
"""Of a target in kV. With no dead band to take up the rounding, the device follows every digit."""
_NARROW_BAND_PU = 1e-3


def with_targets(problem: ReactiveProblem, result: Result, in_a_hurry: bool) -> Result:
    """Each device that moves, or that the moves would drive off, regulates to its new voltage."""
    devices, after = problem.resolved.automatic, result.after
    if not (len(devices) and after.converged and result.moves):
        return result
    vm_pu, base_kv = after.buses["vm_pu"][devices.bus], problem.resolved.grid.buses["base_kv"]
    moved = np.append(result.vector != problem.controls.present, False)[devices.column]
    alone = ~moved & may_be_retargeted(problem.resolved) & (devices.beyond_band(vm_pu) != 0)
    settings, targets = list(result.controls), {}
    for n in np.flatnonzero(moved | alone).tolist():
        regulator, kv = devices.devices[n].regulator, float(base_kv[devices.bus[n]])
        digits = _DIGITS if regulator.dead_band > _NARROW_BAND_PU else _DIGITS_WITHOUT_BAND
        targets[n] = float(f"{vm_pu[n] * (kv or 1):.{digits}g}") / (kv or 1)
        bus, before = int(after.buses["bus"][devices.bus[n]]), float(devices.target[n])
        change = TargetChange(bus, before, targets[n], regulator.dead_band, kv)
        settings[devices.column[n]] = dataclasses.replace(
            settings[devices.column[n]], target=change
        )
    return dataclasses.replace(
        result,
        controls=tuple(settings),
        move_count=(result.move_count or 0) + int(alone.sum()),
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
