"""An optimised grid as a file: the user's own with new settings, or a MATPOWER case."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from varflow._files.cases.columns import BRANCH, BUS, COLUMNS, GEN
from varflow._files.cases.matlab.writer import case_text
from varflow._files.cases.matpower import read_m
from varflow._files.output import same_file, write_atomically
from varflow._files.studies.load import Source, load_study
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import as_file, keeps_own_format, targets_of, written_back
from varflow_api.search import Result
from varflow_api.solution import Solution
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import OWN_BUS
from varflow_model.errors import InputError
from varflow_model.limits import Range

_ALWAYS_STATED = ("load_voltage", "generator_q", "slack_p", "branch_flow")
_MOVED_SHUNTS = (
    "Branches' own shunts are added to their buses, so their losses count as GS, not as flow."
)


def save_case(
    study: Source, result: Result, path: str | os.PathLike[str], *, overwrite_case: bool = False
) -> None:
    """Write the grid at the result's settings. All other data stays as the case gave it.

    With the extension of the format that the grid was read from, such as .raw or .xiidm, this is
    that file with the new settings. With .m, it is a MATPOWER case. What is written is first read
    again, and must have those settings. The file that the study's own case was read from is
    replaced only with `overwrite_case`.
    """
    study, path = study_of(study, result), Path(path)
    source = study._case.source
    if source and source.path and same_file(source.path, path) and not overwrite_case:
        problem = "is the study's own case: name another file, or pass overwrite_case=True"
        raise InputError(str(path), problem)
    if keeps_own_format(source, path):
        targets = targets_of(result.moves)
        saved = written_back(study._case, study._resolved, result.vector, str(path), targets)
        write_atomically(path, as_file(saved, path))
    else:
        comments = [*_header(study, result)]
        write_atomically(path, as_matpower(study, result.vector, result.after, path, comments))


def matpower_struct(study: Study, vector: Floats, solved: Solution | None) -> dict[str, Any]:
    """The grid at these settings, and with their solution if it converged."""
    struct = dict(study._case.struct)
    struct |= {key: struct[key].copy() for key in COLUMNS}
    _apply_settings(struct, study, vector, solved)
    if solved and solved.converged:
        _apply_solution(struct, study, solved)
    _move_end_shunts(struct, study, vector)
    return struct


def as_matpower(
    study: Study, vector: Floats, solved: Solution | None, path: Path, comments: list[str]
) -> str:
    struct = matpower_struct(study, vector, solved)
    own_shunts = study.grid.branches[["from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"]]
    if np.any(own_shunts[study._resolved.topology.live_branch].tolist()):
        comments = [*comments, _MOVED_SHUNTS]
    text = case_text(struct, path.stem, comments)
    saved = read_m(text, str(path)).struct
    if not all(np.array_equal(saved[key], struct[key], equal_nan=True) for key in COLUMNS):
        raise RuntimeError(f"{path} was not written, since it does not read back as it should")
    return text


def study_of(source: Source, result: Result) -> Study:
    """The study, unless the result is not one of its optimisation."""
    study = load_study(source)
    if not hasattr(result, "after"):
        raise InputError("result", f"must be a result of optimize, not {type(result).__name__}")
    if [setting.name for setting in result.controls] != study.controls.names:
        raise InputError("result", f"its controls are not those of the study {study.name!r}")
    return study


def _apply_settings(
    struct: dict[str, Any], study: Study, vector: Floats, solved: Solution | None
) -> None:
    resolved, generators = study._resolved, study._definition.grid.generators
    kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
    setpoint, tap, shunt = (columns >= 0 for columns in resolved.control_columns(*kinds))
    # MATPOWER takes every VG to be for the generator's own bus, whether or not it regulates.
    bus = resolved.topology.generator_bus
    special = generators["fixed_q"] | (generators["regulated_bus"] != OWN_BUS)
    regulation = resolved.regulation
    chosen = (setpoint[bus] | special) & regulation.has_regulator[bus] | regulation.in_group[bus]
    voltages, ratios, mvar = (resolved.settings(kind, vector) for kind in kinds)
    # It has no remote regulation, ZIP loads or AC emulation, so those are frozen as they solved.
    state = solved.buses if solved and solved.converged else resolved.grid.buses
    voltages = np.where(regulation.in_group, state["vm_pu"], voltages)
    struct["gen"][chosen, GEN["VG"]] = voltages[bus[chosen]]
    struct["branch"][tap, BRANCH["TAP"]] = ratios[tap]
    for row, curve in resolved.tap_curves.items():
        series = 1 / complex(*resolved.grid.branches[["r_pu", "x_pu"]][row].item())
        z = 1 / (series + curve.at(ratios[row])[0])
        struct["branch"][row, [BRANCH["BR_R"], BRANCH["BR_X"]]] = z.real, z.imag
    struct["bus"][shunt, BUS["BS"]] = mvar[shunt]
    for row, curve in resolved.bank_curves.items():
        struct["bus"][row, BUS["GS"]] += curve.at(mvar[row])[0].real * resolved.grid.base_mva
    load = resolved.injections.consumed_mva(np.where(state["vm_pu"] > 0, state["vm_pu"], 1.0))
    drawn = resolved.converters.drawn(np.radians(state["va_deg"]))[0]
    np.add.at(load, resolved.converters.bus, drawn * resolved.grid.base_mva)
    struct["bus"][:, BUS["PD"]], struct["bus"][:, BUS["QD"]] = load.real, load.imag


def _apply_solution(struct: dict[str, Any], study: Study, solved: Solution) -> None:
    topology = study._resolved.topology
    for key, live, table, columns in (
        ("bus", topology.live_bus, solved.buses, {"VM": "vm_pu", "VA": "va_deg"}),
        ("gen", topology.live_generator, solved.generators, {"PG": "p_mw", "QG": "q_mvar"}),
    ):
        for column, field in columns.items():
            struct[key][live, COLUMNS[key][column]] = table[field][live]
    # A case that was saved after a solve has flows, which would now be stale.
    if struct["branch"].shape[1] > BRANCH["QT"]:
        flows = {"PF": "p_from_mw", "QF": "q_from_mvar", "PT": "p_to_mw", "QT": "q_to_mvar"}
        for column, field in flows.items():
            struct["branch"][:, BRANCH[column]] = solved.branches[field]


def _move_end_shunts(struct: dict[str, Any], study: Study, vector: Floats) -> None:
    """MATPOWER's branches have no admittance to ground but charging, so the buses take it."""
    branches, topology = study._definition.grid.branches, study._resolved.topology
    ratio = struct["branch"][:, BRANCH["TAP"]]
    scale = topology.live_branch * struct["baseMVA"]
    branches = branches.copy()
    taps = study._resolved.settings(ControlKind.TAP, vector)
    for row, curve in study._resolved.tap_curves.items():
        changes = curve.at(taps[row])
        for end, change in zip(("from", "to"), changes[1:], strict=True):
            branches[f"{end}_g_pu"][row] += change.real
            branches[f"{end}_b_pu"][row] += change.imag
    for end, rows, factor in (
        ("from", topology.from_bus, scale / np.where(ratio == 0, 1, ratio) ** 2),
        ("to", topology.to_bus, scale),
    ):
        for column, field in (("GS", f"{end}_g_pu"), ("BS", f"{end}_b_pu")):
            np.add.at(struct["bus"][:, BUS[column]], rows, branches[field] * factor)


def _header(study: Study, result: Result) -> Iterator[str]:
    # Pattern-matching readers must not mistake a comment for data.
    yield f"{study.name.replace('mpc.', 'mpc_')}, with the settings that varflow found."
    if result.after.converged:
        verdict = "within" if result.feasible else "OUTSIDE"
        yield f"Losses are {result.loss_mw:.6f} MW, {verdict} the study's limits."
    else:
        yield "The power flow did NOT converge: voltages and outputs are those of the original."
    if (scale := study._definition.load_scale) != 1:
        yield f"Loads are {scale:g} times the original's."
    if (scale := study.generation_scale) != 1:
        yield f"Generation is {scale:g} times the original's."
    yield ""
    yield "The limits in the tables are the original's. The study held these:"
    voltage = study.controls.kind == ControlKind.VOLTAGE
    if voltage.any():
        spans = set(zip(study.controls.lower[voltage], study.controls.upper[voltage], strict=True))
        span = _stated(Range(*spans.pop())) if len(spans) == 1 else "a range for each bus"
        yield f"  generator voltages: {span}"
    limits = study._definition.limits
    for field in dataclasses.fields(limits):
        value = getattr(limits, field.name)
        if value != field.default or field.name in _ALWAYS_STATED:
            yield f"  {field.name}: {'as in the tables' if value is None else _stated(value)}"


def _stated(value: object) -> str:
    if isinstance(value, Range):
        return f"{value.lower:g} to {value.upper:g}"
    if isinstance(value, tuple):
        return f"{len(value)}, as in the study file"
    return str(value).lower()
