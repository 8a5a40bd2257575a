"""A control vector written into the study's own file, at the places that its reader recorded."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from varflow._files.cases.case import Case, Cell, Origin, SourceFile
from varflow._files.formats import archives
from varflow._files.formats.editing import Values
from varflow._files.formats.reading import FORMATS, read_source
from varflow._files.output import check_extension, is_known_format
from varflow._files.studies.study import Study
from varflow_api.search import Setting
from varflow_model.arrays import Floats
from varflow_model.control_kinds import ControlKind, Device
from varflow_model.errors import InputError, some
from varflow_model.positions import SAME_SETTING, PositionTable
from varflow_model.resolved import ResolvedStudy
from varflow_model.resolved_grid import ResolvedGrid

_AS_M = "save the grid as .m"
_BETWEEN_STEPS = 0.382
"""A share of a range at which no even step lies."""

_Change = tuple[str, int, float, PositionTable | None]
"""A table of the grid, a row of it, that device's new setting, and its positions."""


def keeps_own_format(source: SourceFile | None, path: Path) -> bool:
    """False if the name asks for MATPOWER's format. Refuses one that asks for any third."""
    own, extension = FORMATS[source.form if source else "matpower"], path.suffix.lower()
    if source and own.write:
        if extension in own.extensions or (source.member and extension == ".zip"):
            return True
        if extension != ".m" and is_known_format(extension):
            choice = f"{own.extensions[0]} for the grid's own {own.name}, or with .m"
            raise InputError(str(path), f"cannot be {extension}: end its name with {choice}")
    check_extension(path, ".m")
    return False


def check_savable(study: Study, path: Path) -> None:
    """Refuse a file that could not hold some setting that a search of the study may give."""
    if keeps_own_format(study._case.source, path):
        check_savable_as_source(study, str(path))


def check_savable_as_source(study: Study, place: str) -> None:
    controls = study.controls
    for share in 0.0, _BETWEEN_STEPS, 1.0:
        vector = controls.snap(controls.lower + share * (controls.upper - controls.lower))
        _written(study._case, study._resolved, vector, place, {})


def targets_of(moves: Sequence[Setting]) -> dict[str, float]:
    return {move.name: move.target.after_pu for move in moves if move.target}


def written_back(
    case: Case, resolved: ResolvedStudy, vector: Floats, place: str, targets_pu: Mapping[str, float]
) -> SourceFile:
    """The case's file with these settings, and with these targets for some controls' regulators.

    It is read again, and must then have the settings.
    """
    targets = _target_values(case, resolved, targets_pu)
    if case.source and np.array_equal(vector, resolved.controls.present) and not targets:
        return case.source
    source = _written(case, resolved, vector, place, targets)
    saved = ResolvedGrid(read_source(source, place).grid)
    _check_settings(resolved, vector, saved, FORMATS[source.form].resolution_pu, place)
    return source


def as_file(source: SourceFile, path: Path) -> bytes:
    is_zipped = source.member and path.suffix.lower() == ".zip"
    return archives.pack({source.member: source.data}) if is_zipped else source.data


def _check_settings(
    resolved: ResolvedStudy, vector: Floats, saved: ResolvedGrid, tolerance_pu: float, place: str
) -> None:
    """Every device must have its setting, whether or not it is a control."""
    wrong = []
    for kind in ControlKind:
        wanted, found = resolved.settings(kind, vector), kind.rules.present(saved)
        unit = resolved.grid.base_mva if kind.rules.is_power else 1.0
        if wanted.shape != found.shape:
            raise InputError(place, f"was not written, since it would be another grid: {_AS_M}")
        differs = ~np.isclose(found, wanted, rtol=0.0, atol=tolerance_pu * unit, equal_nan=True)
        rows = np.flatnonzero(differs).tolist()
        wrong += [f"{kind.prefix}{kind.rules.key(resolved, row)}" for row in rows]
    if wrong:
        problem = f"was not written, since it would not have the settings of {some(wrong)}"
        raise InputError(place, f"{problem}: {_AS_M}")


def _target_values(case: Case, resolved: ResolvedStudy, targets: Mapping[str, float]) -> Values:
    values, unplaced = dict[Cell, float](), []
    for each in resolved.automatic.devices if targets else ():
        if target := targets.get(each.name):
            is_tap = each.kind is ControlKind.TAP
            table, rows = ("branches", (each.device.row,)) if is_tap else ("shunts", each.rows)
            cells = [cell for row in rows for cell in case.origins[table][row].targets]
            values |= {cell: (target + offset) * scale for cell, scale, offset in cells}
            if not cells:
                unplaced.append(each.device.id)
    if unplaced:
        text = "the file has no place for the new target of each of these, so set it by hand"
        warnings.warn(f"{text}: {some(unplaced)}", stacklevel=4)
    return values


def _written(
    case: Case, resolved: ResolvedStudy, vector: Floats, place: str, targets: Values
) -> SourceFile:
    assert case.source is not None
    write, values = FORMATS[case.source.form].write, dict(targets)
    assert write is not None
    try:
        for table, row, setting, positions in _changes(case, resolved, vector):
            device = getattr(resolved.grid, table)["id"][row] or resolved.grid.describe(table, row)
            values |= _values(case.origins[table][row], setting, positions, device)
        return case.source._replace(data=write(case.source.data, values))
    except InputError as error:
        raise error.renamed(lambda _: place) from None


def _changes(case: Case, resolved: ResolvedStudy, vector: Floats) -> Iterator[_Change]:
    controls = resolved.controls
    for column in np.flatnonzero(vector != controls.present).tolist():
        kind, device, setting = (
            controls.kind[column],
            resolved.devices[column],
            float(vector[column]),
        )
        if kind == ControlKind.VOLTAGE:
            yield from (
                ("generators", row, setting, None) for row in resolved.regulators[device.row]
            )
        elif kind == ControlKind.TAP:
            yield "branches", device.row, setting, device.positions
        elif kind == ControlKind.SHUNT:
            yield from _shunt_changes(case, resolved, device, setting)
        else:
            raise NotImplementedError(f"{controls.names[column]} is of an unsupported kind")


def _shunt_changes(
    case: Case, resolved: ResolvedStudy, device: Device, total_mvar: float
) -> Iterator[_Change]:
    """Banks each go to their position. One that can lie between positions takes up any rest."""
    if not (rows := resolved.switched_shunts[device.row]):
        raise InputError("", f"has no shunt at bus {device.element}: {_AS_M}")
    shunts, settings = resolved.grid.shunts, {}
    present = {row: float(shunts["b_mvar"][row]) for row in rows}
    for row, position in zip(
        rows, device.banks.positions(total_mvar) if device.banks else (), strict=False
    ):
        settings[row] = shunts["positions"][row].setting(position)
    settings = present | settings
    rest = (
        total_mvar - resolved.shunt_mvar[device.row] - sum(settings[r] - present[r] for r in rows)
    )

    def can_take_rest(row: int) -> tuple[bool, bool]:
        table = shunts["positions"][row]
        return bool(case.origins["shunts"][row].values), bool(table and table.continuous)

    if abs(rest) > SAME_SETTING:
        settings[max(rows, key=can_take_rest)] += float(rest)
    for row, setting in settings.items():
        if setting != present[row]:
            yield "shunts", row, setting, shunts["positions"][row]


def _values(
    origin: Origin, setting: float, table: PositionTable | None, device: str
) -> dict[Cell, float]:
    if origin.position and table:
        position = table.nearest(setting)
        if abs(table.setting(position) - setting) <= SAME_SETTING:
            return {origin.position: position}
    if origin.values:
        return dict.fromkeys(origin.values, float(setting * origin.scale))
    if origin.position:
        advice = f"leave its range and step to the file, or {_AS_M}"
        raise InputError("", f"{device} has no position for {setting:g}: {advice}")
    raise InputError("", f"has no place for the new setting of {device}: {_AS_M}")
