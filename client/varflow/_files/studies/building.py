"""A study's content, from a bundled name, a study file, a bare case file or a PYPOWER dict."""

import dataclasses
import os
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, get_type_hints

from varflow._files.cases import BUNDLED, Case, bundled_case
from varflow._files.cases.bundled import bundled_text
from varflow._files.formats.objects import case_from_object
from varflow._files.formats.powsybl.library import PowsyblNetwork
from varflow._files.formats.reading import read_case
from varflow._files.studies import lists
from varflow._files.studies.blocks import ControlSection
from varflow._files.studies.changes import with_changes
from varflow._files.studies.content import StudyContent
from varflow._files.studies.controls import default_section, expand
from varflow._files.studies.parse import parse_study
from varflow._files.studies.presets import Preset, PresetName
from varflow._files.studies.values import read_table, suggestion
from varflow._files.text import MEGABYTE, Text, read_text
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.limits import Limits
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.stored_solution import inspect_stored_solution
from varflow_model.study import StudyDefinition

MAX_STUDY_BYTES = 10 * MEGABYTE
Q_LIMITS_ON = (
    "the file stores a solution with generators at their Q limits, so Q limits are on unless "
    "q_limits = false or --no-q-limits is given"
)
BARE_LIMITS = (
    "the case's limits on bus voltages, generator Q and branch flows are held; "
    "the slack's real limits are only reported"
)

CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Grid | PowsyblNetwork
Keys = Mapping[str, Any]


def check_study_file(path: Path) -> None:
    """As far as it can be checked without a grid."""
    try:
        read_table(parse_study(read_text(path, MAX_STUDY_BYTES).text, path), _hints())
    except InputError as error:
        raise error.renamed(lambda at: at if str(path) in at else f"{path}: {at}") from None


def build_study(
    source: CaseSource | StudyContent, bare_controls: bool, case: CaseSource | None, keys: Keys
) -> StudyContent:
    if isinstance(source, str) and source in BUNDLED:
        return _from_toml(Text(bundled_text(f"{source}.toml")), Path(source), case, keys)
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return _from_toml(read_text(Path(source), MAX_STUDY_BYTES), Path(source), case, keys)
    if not isinstance(source, StudyContent):
        if case is not None:
            raise InputError("case", "can be given only with a study file or a bundled study")
        if isinstance(source, str | os.PathLike):
            path = existing(Path(source))
            source = _bare(read_case(path), path.name, str(path), bare_controls)
        else:
            source = _bare(case_from_object(source), "case", "case", bare_controls)
    return _changed(source, case, keys) if keys or case is not None else source


def _given_case(given: CaseSource) -> Case:
    if isinstance(given, Grid | Mapping):
        return case_from_object(given)
    return build_study(given, False, None, {})._case


def existing(path: Path) -> Path:
    """The path, unless it looks like a slip for a bundled name."""
    if not path.suffix and len(path.parts) <= 1 and not os.path.exists(path):  # noqa: PTH110
        problem = f"is neither a file nor a bundled name: {suggestion(path.name, BUNDLED)}"
        raise InputError(str(path), problem)
    return path


def _resolved(case: Case, place: str) -> ResolvedGrid:
    try:
        return ResolvedGrid(case.grid)
    except InputError as error:
        raise error.renamed(lambda _: place) from None


def _as_it_was_solved(case: Case, grid: ResolvedGrid) -> tuple[Case, bool]:
    """Whether to turn Q limits on, and the case with a warning if so."""
    if not (case.is_operators and inspect_stored_solution(grid).has_q_limits):
        return case, False
    return dataclasses.replace(case, warnings=(*case.warnings, Q_LIMITS_ON)), True


def bare_limits(case: Case) -> Limits:
    """The slack's real limits say nothing about a reactive setting."""
    return Limits(slack_p=False, taps_together=case.lists_controls)


def _bare(case: Case, name: str, place: str, with_controls: bool) -> StudyContent:
    try:
        grid = ResolvedGrid(case.grid)
        if not with_controls:
            return _build(name, case, {}, grid, Preset())
        keys = {"controls": default_section(grid, case.lists_controls), "limits": bare_limits(case)}
        return _build(name, case, keys, grid, Preset(), (BARE_LIMITS,))
    except InputError as error:
        raise error.renamed(lambda _: place) from None


def _from_toml(text: Text, path: Path, given: CaseSource | None, keys: Keys) -> StudyContent:
    def place(field: str) -> str:
        if re.split(r"\W", field)[0] in keys:
            return field
        return f"{path}: {field}" if field else str(path)

    table = parse_study(text.text, path)
    try:
        settings = with_changes(read_table(table, _hints()), keys, _hints())
        named = settings.pop("case", None)
        if given is not None:
            case = _given_case(given)
        elif named is None:
            raise InputError("case", 'is required, as in case = "grid.m", above any [section]')
        else:
            case = _named_case(named, path.parent, text)
        if security := settings.get("security"):
            security = lists.in_folder(security, path.parent, keys.get("security"))
            settings["security"] = lists.with_list(security, case)
        settings, preset = Preset().noting(table).noting(keys).applied_to(settings)
        return _build(path.name, case, settings, _resolved(case, "case"), preset)
    except InputError as error:
        raise error.renamed(place) from None


def _changed(study: StudyContent, given: CaseSource | None, keys: Keys) -> StudyContent:
    settings = {key: value for key, value in vars(study._definition).items() if key in _hints()}
    settings |= {
        "controls": study._section,
        "security": lists.without_list(study._definition.security),
    }
    settings["security"] = lists.with_selection(settings["security"], study._selection)
    stated = {key: lists.without_list(value) for key, value in keys.items()}
    settings = with_changes(study._preset.removed_from(settings), stated, _hints())
    settings, preset = study._preset.noting(keys).applied_to(settings)
    limits = dataclasses.replace(settings["limits"], max_moves=None, min_margin_mw=None)
    as_bare = limits == bare_limits(study._case)
    notes = tuple(note for note in study.assumptions if note != BARE_LIMITS or as_bare)
    case = study._case if given is None else _given_case(given)
    if security := settings.get("security"):
        old = study._definition.security or security
        is_same = given is None and (old.file, old.subsystems) == (
            security.file,
            security.subsystems,
        )
        known = lists.listed(study._definition.security) if is_same else ()
        settings["security"] = lists.with_list(security, case, known)
    keeps_controls = given is None and "controls" not in keys and preset.name == study._preset.name
    if keeps_controls and "q_limits" in settings:
        settings["controls"] = study._definition.controls
        case = _without_note(case) if "q_limits" in keys else case
        return _study(study.name, case, settings, notes, study._section, preset)
    if study._section is None and "controls" not in keys:
        raise InputError("controls", "must be given too: a saved result keeps no rules for them")
    notes = tuple(note for note in notes if note == BARE_LIMITS)
    return _build(study.name, case, settings, _resolved(case, "case"), preset, notes)


def _build(
    name: str,
    case: Case,
    settings: dict[str, Any],
    grid: ResolvedGrid,
    preset: Preset,
    notes: tuple[str, ...] = (),
) -> StudyContent:
    case = _without_note(case)
    if taken := [key for key in case.options if key not in settings]:
        stated = ", ".join(f"{key} = {str(case.options[key]).lower()}" for key in taken)
        notes += (f"the file's own options for a power flow are used: {stated}",)
        settings = {**case.options, **settings}
    if "q_limits" not in settings:
        case, settings["q_limits"] = _as_it_was_solved(case, grid)
    section = settings.pop("controls", ControlSection())
    if preset.name and section == ControlSection(locked=section.locked):
        usual = default_section(grid, case.lists_controls)
        section = dataclasses.replace(usual, locked=section.locked)
    expansion = expand(grid, section, preset.move_rules())

    def in_its_block(field: str) -> str:
        found = re.fullmatch(r"controls\[(\d+)\]\.?(\w*)", field)
        return expansion.controls[int(found[1])].block.place(found[2]) if found else field

    try:
        controls = tuple(each.control for each in expansion.controls)
        notes = expansion.assumptions + notes
        return _study(name, case, settings | {"controls": controls}, notes, section, preset)
    except InputError as error:
        raise error.renamed(in_its_block) from None


def _study(
    name: str,
    case: Case,
    settings: dict[str, Any],
    notes: tuple[str, ...],
    section: ControlSection | None,
    preset: Preset,
) -> StudyContent:
    stated = settings.get("security")
    settings = {**settings, "security": lists.with_selected_outages(stated, case)}
    definition = StudyDefinition(case.grid, **settings)
    selection = lists.selection_of(stated)
    return StudyContent(
        name, definition, case, notes, _section=section, _selection=selection, _preset=preset
    )


def _without_note(case: Case) -> Case:
    return dataclasses.replace(case, warnings=tuple(w for w in case.warnings if w != Q_LIMITS_ON))


@cache
def _hints() -> dict[str, Any]:
    """The top-level keys: the fields of the contract's study, with three stated more briefly."""
    hints = get_type_hints(StudyDefinition)
    del hints["grid"], hints["allowances"]
    hints |= {"controls": ControlSection, "security": lists.SecuritySection}
    return {"case": str, "preset": PresetName, **hints}


def _named_case(name: str, folder: Path, text: Text) -> Case:
    if name in BUNDLED:
        return bundled_case(name)
    if not name or any(ord(letter) < 32 for letter in name):
        raise InputError(
            "case", f"{name!r} is not a path: write a Windows path with / or in 'single quotes'"
        )
    path = folder / name
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        path = folder / name.replace("\\", "/")
    try:
        if not os.path.exists(path):  # noqa: PTH110
            for warning in text.warnings(name):
                raise InputError(str(path), f"there is no such file; {warning}")
            existing(Path(name))
        return read_case(path)
    except InputError as error:
        raise error.renamed(lambda field: f"case: {field}") from None
