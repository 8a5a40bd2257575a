"""An optimised grid as a file: the user's own with new settings, or a MATPOWER case."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from varflow._files.cases.columns import BRANCH, BUS, COLUMNS, GEN
from varflow._files.cases.matlab.writer import case_text
from varflow._files.output import write_atomically
from varflow._files.studies.load import Source, load_study
from varflow._files.studies.study import Study
from varflow._files.write_back import Writer, writer_for
from varflow._files.write_back.changes import find_changes
from varflow_api.search import Result
from varflow_api.solution import Solution
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import OWN_BUS
from varflow_model.errors import InputError
from varflow_model.limits import Range

_ALWAYS_STATED = ("load_voltage", "generator_q", "slack_p", "branch_flow")


def save_case(study: Source, result: Result, path: str | os.PathLike[str]) -> None:
    """Write the grid at the result's settings. All other data stays as the case gave it.

    With the extension of the format that the grid was read from, such as .raw or .xiidm, this is
    that file with the new settings. With .m, it is a MATPOWER case.
    """
    study, path = study_of(study, result), Path(path)
    if (writer := writer_for(source := study._case.source, path)) and source:
        write_atomically(path, patched(writer, source.data, study, result, str(path)))
        return
    struct = dict(study._case.struct)
    struct |= {key: struct[key].copy() for key in COLUMNS}
    _apply_settings(struct, study, result)
    if result.after.converged:
        _apply_solution(struct, study, result.after)
    comments = [*_header(study, result), *_move_end_shunts(struct, study)]
    write_atomically(path, case_text(struct, path.stem, comments))


def study_of(source: Source, result: Result) -> Study:
    """The study, unless the result is not one of its optimisation."""
    study = load_study(source)
    if not hasattr(result, "after"):
        raise InputError("result", f"must be a result of optimize, not {type(result).__name__}")
    if [setting.name for setting in result.controls] != study.controls.names:
        raise InputError("result", f"its controls are not those of the study {study.name!r}")
    return study


def patched(writer: Writer, data: bytes, study: Study, result: Result, place: str) -> bytes:
    try:
        return writer.write(data, find_changes(study._resolved, result))
    except InputError as error:
        raise error.renamed(lambda _: place) from None
    except LookupError as error:
        raise InputError(place, f"has no place for {error}: save the grid as .m") from None


def _apply_settings(struct: dict[str, Any], study: Study, result: Result) -> None:
    resolved, generators = study._resolved, study._definition.grid.generators
    kinds = ControlKind.VOLTAGE, ControlKind.TAP, ControlKind.SHUNT
    setpoint, tap, shunt = (columns >= 0 for columns in resolved.control_columns(*kinds))
    # MATPOWER takes every VG to be for the generator's own bus, whether or not it regulates.
    bus = resolved.topology.generator_bus
    special = generators["fixed_q"] | (generators["regulated_bus"] != OWN_BUS)
    regulation = resolved.regulation
    chosen = (setpoint[bus] | special) & regulation.has_regulator[bus] | regulation.in_group[bus]
    voltages, ratios, mvar = (resolved.settings(kind, result.vector) for kind in kinds)
    # It has no remote regulation, ZIP loads or AC emulation, so those are frozen as they solved.
    state = result.after.buses if result.after.converged else resolved.grid.buses
    voltages = np.where(regulation.in_group, state["vm_pu"], voltages)
    struct["gen"][chosen, GEN["VG"]] = voltages[bus[chosen]]
    struct["branch"][tap, BRANCH["TAP"]] = ratios[tap]
    for row, curve in resolved.series_curves.items():
        series = 1 / complex(*resolved.grid.branches[["r_pu", "x_pu"]][row].item())
        z = 1 / (series + curve.at(ratios[row])[0])
        struct["branch"][row, [BRANCH["BR_R"], BRANCH["BR_X"]]] = z.real, z.imag
    struct["bus"][shunt, BUS["BS"]] = mvar[shunt]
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


def _move_end_shunts(struct: dict[str, Any], study: Study) -> list[str]:
    """MATPOWER's branches have no admittance to ground but charging, so the buses take it."""
    branches, topology = study._definition.grid.branches, study._resolved.topology
    ratio = struct["branch"][:, BRANCH["TAP"]]
    scale = topology.live_branch * struct["baseMVA"]
    moved = False
    for end, rows, factor in (
        ("from", topology.from_bus, scale / np.where(ratio == 0, 1, ratio) ** 2),
        ("to", topology.to_bus, scale),
    ):
        for column, field in (("GS", f"{end}_g_pu"), ("BS", f"{end}_b_pu")):
            np.add.at(struct["bus"][:, BUS[column]], rows, branches[field] * factor)
            moved |= bool((branches[field] * factor).any())
    note = (
        "Branches' own shunts are added to their buses, so their losses count as GS, not as flow."
    )
    return [note] if moved else []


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
    return str(value).lower()
