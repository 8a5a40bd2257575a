"""Solving a study's file again in another tool, to see whether that gives our solution."""

import copy
import dataclasses
import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varflow._cross_check import open_load_flow, pandapower
from varflow._cross_check.peer import Unsolved
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import check_savable_as_source
from varflow_api.search import Setting
from varflow_api.solution import Solution
from varflow_model.arrays import Floats
from varflow_model.errors import DISAGREES, InputError

# Less than a voltage meter resolves, and far less than any saving that is worth a move.
_VOLTAGE_PU, _SHARE_OF_LOSSES, _LEAST_MW = 1e-3, 1e-3, 1e-4
_MOST_BUSES = 5


class BusDifference(NamedTuple):
    bus: int
    vm_pu: float
    tool_vm_pu: float


@dataclass(frozen=True)
class CrossCheck:
    """`failure` says why the tool gave no solution. The figures are then missing."""

    tool: str
    subject: str
    agrees: bool
    loss_mw: float | None = None
    tool_loss_mw: float | None = None
    buses_compared: int = 0
    buses: tuple[BusDifference, ...] = ()
    """Those that differ most."""
    failure: str = ""


def check_possible(study: Study, with_moves: bool) -> None:
    """Before any work is done."""
    module, extra = ("pandapower",) * 2 if _is_pandapowers(study) else ("pypowsybl", "cgmes")
    if not importlib.util.find_spec(module):
        raise InputError("--cross-check", f"needs {module}: pip install 'varflow[{extra}]'")
    if with_moves and open_load_flow.takes_own_file(study):
        check_savable_as_source(study, "--cross-check")


def cross_check(
    study: Study, vector: Floats | None, ours: Solution, moves: Sequence[Setting] = ()
) -> CrossCheck:
    """Of the study's file or, given a vector, of that file as it is saved with those settings.

    The tool's regulators act if the study's do, at the targets of `moves`.
    """
    peer = pandapower if _is_pandapowers(study) else open_load_flow
    subject = "the file" if vector is None else "the saved file"
    try:
        settings = study.controls.present if vector is None else vector
        theirs = peer.solve(study, settings, ours, moves)
    except Unsolved as error:
        return CrossCheck(peer.NAME, subject, agrees=not ours.converged, failure=str(error))
    if not ours.converged:
        return CrossCheck(peer.NAME, subject, agrees=False, tool_loss_mw=theirs.loss_mw)
    shared = [
        BusDifference(bus, vm_pu, theirs.vm_pu[bus])
        for bus, vm_pu in ours.buses[["bus", "vm_pu"]].tolist()
        if bus in theirs.vm_pu
    ]
    gaps = np.array([abs(each.vm_pu - each.tool_vm_pu) for each in shared])
    allowed_mw = max(_SHARE_OF_LOSSES * abs(ours.loss_mw), _LEAST_MW)
    agrees = gaps.max(initial=0) <= _VOLTAGE_PU and abs(ours.loss_mw - theirs.loss_mw) <= allowed_mw
    worst = tuple(shared[n] for n in np.argsort(-gaps, stable=True)[:_MOST_BUSES])
    figures = ours.loss_mw, theirs.loss_mw, len(shared), worst
    return CrossCheck(peer.NAME, subject, bool(agrees), *figures)


def qualified(study: Study, checks: list[CrossCheck]) -> Study:
    """With a warning for each check that disagrees, which reports and saved results then carry."""
    warnings = tuple(
        f"{DISAGREES}{each.tool} does not give varflow's solution of {each.subject}"
        for each in checks
        if not each.agrees
    )
    study = copy.copy(study)
    study._case = dataclasses.replace(study._case, warnings=study._case.warnings + warnings)
    study.warnings += warnings
    return study


def as_json(checks: list[CrossCheck]) -> dict[str, Any]:
    """The key for a command's JSON, if anything was checked."""
    listed = [vars(each) | {"buses": [bus._asdict() for bus in each.buses]} for each in checks]
    return {"cross_check": listed} if listed else {}


def _is_pandapowers(study: Study) -> bool:
    return bool(study._case.source and study._case.source.form == "pandapower-json")
