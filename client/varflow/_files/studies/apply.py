"""A result's settings put into a grid that the caller holds in memory.

The study's own file is patched as for `save_case`, and what differs is copied into the network.
"""

from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np

from varflow._files.cases.case import SourceFile
from varflow._files.cases.columns import BRANCH, BUS, GEN
from varflow._files.formats.objects import is_pandapower_net
from varflow._files.formats.powsybl import cgmes, dgs
from varflow._files.formats.powsybl.library import PowsyblNetwork
from varflow._files.formats.reading import read_source
from varflow._files.studies.load import Source
from varflow._files.studies.save import study_of
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import targets_of, written_back
from varflow._files.text import decode
from varflow_api.search import Result
from varflow_model.control_kinds import ControlKind
from varflow_model.errors import InputError, some

_PANDAPOWER = {
    "gen": ["vm_pu"],
    "ext_grid": ["vm_pu"],
    "xward": ["vm_pu"],
    "dcline": ["vm_from_pu", "vm_to_pu"],
    "trafo": ["tap_pos", "vn_hv_kv"],
    "trafo3w": ["tap_pos"],
    "shunt": ["step", "q_mvar"],
    "svc": ["set_vm_pu"],
    "ssc": ["set_vm_pu", "vm_internal_pu"],
}
_POWSYBL = {
    "generators": ["target_v"],
    "batteries": ["target_v"],
    "static_var_compensators": ["target_v"],
    "vsc_converter_stations": ["target_v"],
    "boundary_lines_generation": ["target_v"],
    "shunt_compensators": ["section_count", "target_v"],
    "2_windings_transformers": ["rated_u1"],
    "3_windings_transformers": ["rated_u1", "rated_u2", "rated_u3"],
    "ratio_tap_changers": ["tap", "target_v"],
}


def apply_result(study: Source, result: Result, network: object) -> None:
    """Make a result's moves, in place, in a pandapower net, a pypowsybl network or a case dict.

    The network is the one that the study was loaded from, or has the same devices. Only the
    settings that move are changed. If one cannot be made, none is.
    """
    study = study_of(study, result)
    if isinstance(network, PowsyblNetwork):
        _apply_to_powsybl(study, result, network)
    elif is_pandapower_net(network):
        _apply_to_pandapower(study, result, network)
    elif isinstance(network, MutableMapping):
        _apply_to_struct(study, result, network)
    else:
        kinds = "a pandapower net, a pypowsybl network or a case dict"
        raise InputError("network", f"must be {kinds}, not {type(network).__name__}")


def _apply_to_pandapower(study: Study, result: Result, net: Any) -> None:
    import pandapower

    texts = _before_and_after(study, result, "pandapower-json", "a pandapower net")
    old, new = map(pandapower.from_json_string, texts)
    changes = [
        (table, cells)
        for table, columns in _PANDAPOWER.items()
        for cells in _differences(table, columns, old[table], new[table], net[table])
    ]
    targets = list(_controller_targets(old, new, net))
    for table, cells in changes:
        net[table].loc[cells.index, cells.name] = cells
    for controller, name, value in targets:
        setattr(controller, name, value)


def _controller_targets(old: Any, new: Any, own: Any) -> Iterator[tuple[Any, str, float]]:
    """Each of the net's own controllers whose target differs, with an attribute and its value."""
    for index, controller in new.controller["object"].items():
        for name in "vm_set_pu", "vm_lower_pu", "vm_upper_pu":
            value, before = vars(controller).get(name), vars(old.controller["object"][index])
            if isinstance(value, float) and value != before[name]:
                if index not in own.controller.index:
                    raise InputError("network", f"has no controller {index}")
                yield own.controller["object"][index], name, value


def _apply_to_powsybl(study: Study, result: Result, network: Any) -> None:
    from pypowsybl.network import load_from_string

    texts = _before_and_after(study, result, "xiidm", "a pypowsybl network")
    networks = *(load_from_string("grid.xiidm", text) for text in texts), network
    changes = []
    for table, columns in _POWSYBL.items():
        frames = [getattr(each, f"get_{table}")() for each in networks]
        # A transformer of three windings has a tap changer for each side.
        for side in ("", "ONE", "TWO", "THREE") if table == "ratio_tap_changers" else (None,):
            own = [each if side is None else each[each["side"] == side] for each in frames]
            for cells in _differences(table, columns, *own):
                frame = cells.to_frame()
                changes.append(
                    (
                        table,
                        frame.assign(side=side).set_index("side", append=True) if side else frame,
                    )
                )
    per_unit, network.per_unit = network.per_unit, False
    try:
        for table, frame in changes:
            getattr(network, f"update_{table}")(frame)
    finally:
        network.per_unit = per_unit


def _before_and_after(study: Study, result: Result, form: str, kind: str) -> tuple[str, str]:
    case = study._case
    if case.source and form == "xiidm" and (text := _converted(case.source)):
        case = read_source(SourceFile(form, text.encode()), study.name)
    if not case.source or case.source.form != form:
        raise InputError("network", f"is {kind}, but the study was not loaded from one")
    written = written_back(
        case, study._resolved, result.vector, "network", targets_of(result.moves)
    )
    return decode(case.source.data, study.name).text, decode(written.data, study.name).text


def _converted(source: SourceFile) -> str | None:
    """The XIIDM that PowSyBl makes of a file, if that is how the file was read."""
    if source.form == "powerfactory":
        return dgs.to_xiidm(decode(source.data, "").text)
    return cgmes.to_xiidm(source.data) if source.form == "cgmes" else None


def _differences(table: str, columns: list[str], old: Any, new: Any, own: Any) -> Iterator[Any]:
    """The cells that differ between two pandas frames, by column. `own` must have their rows."""
    for column in filter(new.__contains__, columns):
        if len(cells := new[column][(new[column] != old[column]) & new[column].notna()]):
            if len(missing := cells.index.difference(own.index)):
                raise InputError("network", f"has no {table} {some(list(map(str, missing)))}")
            yield cells


def _apply_to_struct(study: Study, result: Result, case: MutableMapping[str, Any]) -> None:
    own, resolved = study._case.struct, study._resolved
    for key, columns in ("bus", [0]), ("gen", [0]), ("branch", [0, 1]):
        table = case.get(key)
        if not (isinstance(table, np.ndarray) and table.ndim == 2 and table.dtype.kind == "f"):
            raise InputError(f"network.{key}", "must be a NumPy array of floats, to be changed")
        if not np.array_equal(table[:, columns], own[key][:, columns]):
            raise InputError(f"network.{key}", "does not list the study's devices, in their order")
    for setting, row in zip(result.controls, study.controls.row, strict=True):
        if setting.after == setting.before:
            continue
        if setting.kind is ControlKind.VOLTAGE:
            case["gen"][resolved.regulators[row], GEN["VG"]] = setting.after
        elif setting.kind is ControlKind.TAP:
            case["branch"][row, BRANCH["TAP"]] = setting.after
        elif setting.kind is ControlKind.SHUNT:
            case["bus"][row, BUS["BS"]] = setting.after
        else:
            raise NotImplementedError(f"{setting.name} is of an unsupported kind")
