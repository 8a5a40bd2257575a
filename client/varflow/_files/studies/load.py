"""A study from a bundled name, a study file, a bare case file or a PYPOWER dict."""

import dataclasses
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_type_hints

from varflow._files.cases import BUNDLED, Case, bundled_case, case_from_struct, read_case
from varflow._files.cases.bundled import bundled_text
from varflow._files.nesting import check_toml
from varflow._files.studies.blocks import ControlBlock, ControlSection
from varflow._files.studies.controls import Expansion, default_section
from varflow._files.studies.study import Study
from varflow._files.studies.values import read_table, suggestion
from varflow._files.text import MEGABYTE, Text, read_text
from varflow_model.errors import InputError
from varflow_model.limits import Limits
from varflow_model.resolved_grid import ResolvedGrid
from varflow_model.stored_solution import inspect_stored_solution
from varflow_model.study import StudyDefinition

MAX_STUDY_BYTES = 10 * MEGABYTE
Q_LIMITS_ON = (
    "the file stores a solution with generators at their Q limits, so Q limits are on unless "
    "q_limits = false or --no-q-limits is given"
)
_BARE_LIMITS = (
    "the case's limits on bus voltages, generator Q and branch flows are held; "
    "the slack's real limits are only reported"
)

CaseSource = str | os.PathLike[str] | Mapping[str, Any]
Source = CaseSource | Study


def load_study(source: Source, *, case: CaseSource | None = None) -> Study:
    """Load a bundled study by name, a TOML study file, a case file or a PYPOWER case dict.

    A bare case gets its generator voltages, taps and shunts as controls, with default ranges
    that the study's `assumptions` state. Raises `InputError` if anything in it is wrong.
    `case`, a case file or dict such as a new snapshot, replaces the one that a study names.
    """
    return _load(source, bare_controls=True, case=case)


def load_grid_study(source: Source) -> Study:
    """As `load_study`, but a bare case gets no controls."""
    return _load(source, bare_controls=False)


def _load(source: Source, bare_controls: bool, case: CaseSource | None = None) -> Study:
    if isinstance(source, str) and source in BUNDLED:
        return _from_toml(Text(bundled_text(f"{source}.toml")), Path(source), case)
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml":
        return _from_toml(read_text(Path(source), MAX_STUDY_BYTES), Path(source), case)
    if case is not None:
        raise InputError("case", "can be given only with a study file or a bundled study")
    if isinstance(source, Study):
        return source
    if isinstance(source, Mapping):
        return _bare(case_from_struct(source, "case"), "case", "case", bare_controls)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "study", f"must be a bundled name, a path or a case dict, not {type(source).__name__}"
        )
    path = existing(Path(source))
    return _bare(read_case(path), path.name, str(path), bare_controls)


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


def _bare(case: Case, name: str, place: str, with_controls: bool) -> Study:
    try:
        grid = ResolvedGrid(case.grid)
        case, q_limits = _as_it_was_solved(case, grid)
        if not with_controls:
            return Study(name, StudyDefinition(case.grid, q_limits=q_limits), case)
        expansion = Expansion(grid, default_section(grid, case.lists_controls))
        controls = tuple(each.control for each in expansion.controls)
        # The slack's real limits say nothing about a reactive setting.
        definition = StudyDefinition(case.grid, controls, Limits(slack_p=False), q_limits=q_limits)
        return Study(name, definition, case, (*expansion.assumptions, _BARE_LIMITS))
    except InputError as error:
        raise error.renamed(lambda _: place) from None


def _from_toml(text: Text, path: Path, given: CaseSource | None) -> Study:
    blocks: list[ControlBlock] = []
    table = _parse(text.text, path)
    try:
        settings = read_table(table, _hints())
        named = settings.pop("case", None)
        if given is not None:
            case = load_grid_study(given)._case
        elif named is None:
            raise InputError("case", 'is required, as in case = "grid.m", above any [section]')
        else:
            case = _named_case(named, path.parent, text)
        grid = _resolved(case, "case")
        case = dataclasses.replace(
            case, warnings=tuple(w for w in case.warnings if w != Q_LIMITS_ON)
        )
        if "q_limits" not in settings:
            case, settings["q_limits"] = _as_it_was_solved(case, grid)
        expansion = Expansion(grid, settings.pop("controls", ControlSection()))
        blocks = [each.block for each in expansion.controls]
        controls = tuple(each.control for each in expansion.controls)
        definition = StudyDefinition(case.grid, controls, **settings)
        return Study(path.name, definition, case, expansion.assumptions)
    except InputError as error:
        raise error.renamed(lambda field: _place(path, field, blocks)) from None


def _hints() -> dict[str, Any]:
    """The top-level keys: the fields of the contract's study, with two stated more briefly."""
    hints = get_type_hints(StudyDefinition)
    del hints["grid"], hints["allowances"]
    return {"case": str, **hints, "controls": ControlSection}


def _place(path: Path, field: str, blocks: list[ControlBlock]) -> str:
    if match := re.fullmatch(r"controls\[(\d+)\]\.?(\w*)", field):
        field = blocks[int(match[1])].place(match[2])
    return f"{path}: {field}" if field else str(path)


def _parse(text: str, path: Path) -> dict[str, Any]:
    # Text pasted from a page or a word processor brings no-break spaces.
    check_toml(text := re.sub(r'(?m)^[^"\'\n]*|(?<==)\xa0+', _plain_spaces, text), str(path))
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is not valid TOML: {error}{_hint(text, error)}") from None
    weights = table.get("objective")
    if isinstance(weights, dict) and not any(w for w in weights.values() if type(w) is not dict):
        weights.setdefault("loss", 1.0)
    return table


def _plain_spaces(match: re.Match[str]) -> str:
    return match[0].replace("\xa0", " ")


def _hint(text: str, error: Exception) -> str:
    lines = text.split("\n")
    at = re.search(r"at line (\d+)", str(error))
    line = lines[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    for pattern, hint in (
        (r'"[^"]*\\', "write a Windows path with / or in 'single quotes'"),
        ("[\u201c\u201d\u201e\u2018\u2019]", 'use plain "quotes", not curly ones'),
        (r"=\s*-?\d+,\d|\b0,\d", "write decimals with a point"),
        (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"[=\[,]\s*-?\.\d", "write 0.5, not .5"),
        (r"=\s*\[?\s*([A-Za-z]|\d+-\d)", 'put text in "quotes"'),
    ):
        if re.search(pattern, line):
            return f": {hint}"
    return ""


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
