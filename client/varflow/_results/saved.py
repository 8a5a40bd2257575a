"""Results kept in files, with the problem that they answer.

A file is JSON. Its problem and results are messages of the contract in protobuf's JSON form,
so a later release reads them as it would read an earlier caller's.
"""

import dataclasses
import json
import os
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf import json_format

from varflow._files.cases import Case
from varflow._files.cases.matlab.writer import case_text
from varflow._files.cases.matpower import read_m
from varflow._files.output import check_extension, write_atomically
from varflow._files.problems import Problem, ProblemSource, load_problem
from varflow._files.studies.study import Study
from varflow._files.text import MEGABYTE, read_text
from varflow._files.units import Units
from varflow._results.comparison import Comparison, Front, ranked
from varflow._results.tables import Outcome
from varflow_api.bound import Bound
from varflow_api.codec import decode, encode
from varflow_api.dispatch import DispatchResult
from varflow_api.loadability import Loadability
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Result, describe_settings
from varflow_api.solution import Solution
from varflow_api.v1 import (
    bound_pb2,
    dispatch_pb2,
    loadability_pb2,
    schedule_pb2,
    search_pb2,
    solution_pb2,
    study_pb2,
)
from varflow_model.arrays import Floats
from varflow_model.dispatch import Dispatch
from varflow_model.errors import InputError, some
from varflow_model.study import StudyDefinition

FORMAT, FORMAT_VERSION = "varflow-result", 1
_MAX_BYTES = 1000 * MEGABYTE
_MESSAGES: dict[str, tuple[type[Any], Any]] = {
    "study": (StudyDefinition, study_pb2.Study),
    "dispatch": (Dispatch, dispatch_pb2.Dispatch),
    "result": (Result, search_pb2.Result),
    "dispatch_result": (DispatchResult, dispatch_pb2.DispatchResult),
    "schedule_result": (ScheduleResult, schedule_pb2.ScheduleResult),
    "bound": (Bound, bound_pb2.Bound),
    "loadability": (Loadability, loadability_pb2.Loadability),
    "solution": (Solution, solution_pb2.Solution),
}
_DAMAGED = ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError


@dataclass(frozen=True, eq=False)
class SavedResult:
    """What `load_result` gives. A search's method and seed are in `result.search.options`."""

    study: Problem
    result: Outcome
    version: str
    """Of the varflow that saved it."""


def problem_of(source: ProblemSource, result: object) -> Problem:
    """The study or units, unless the result does not answer them."""
    study = load_problem(source)
    if isinstance(result, Comparison):
        result = result.methods[0].result
    elif isinstance(result, Front):
        result = result.points[0]
    if isinstance(study, Units):
        names = tuple(unit.name for unit in study._definition.units)
        fits = isinstance(result, DispatchResult) and result.units == names
    elif isinstance(result, ScheduleResult):
        fits = [setting.name for setting in result.controls] == study.controls.names
    elif isinstance(result, Result):
        names_fit = [setting.name for setting in result.controls] == study.controls.names
        fits = names_fit and _same_grid(study, result.before) and _same_grid(study, result.after)
    else:
        fits = isinstance(result, Loadability | Bound) or _same_grid(study, result)
    if not fits:
        raise InputError("result", f"is not a result of {study.name!r}")
    return study


def save_result(study: ProblemSource, result: Outcome, path: str | os.PathLike[str]) -> None:
    """Write a result with its study or units, for `load_result` or `varflow report`."""
    check_extension(path, ".json")
    study = problem_of(study, result)
    problem = {"name": study.name, **_pack(study._definition)}
    if isinstance(study, Study):
        problem["matpower"] = case_text(study._case.struct, "saved", [])
        problem |= {"assumptions": study.assumptions, "warnings": study._case.warnings}
    else:
        problem["warnings"] = study.warnings
    outcome: dict[str, Any]
    if isinstance(result, Front):
        outcome = {"front": [_pack(point) for point in result.points]}
    elif isinstance(result, Comparison):
        sizes = {name: getattr(result, name) for name in ("seed", "trials", "max_evaluations")}
        methods = [_pack(row.result) | {"label": row.method} for row in result.methods]
        outcome = {"comparison": sizes | {"methods": methods}}
        outcome |= _pack(result.bound) if result.bound else {}
    else:
        outcome = _pack(result)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    content = header | {"version": metadata.version("varflow"), "problem": problem, **outcome}
    write_atomically(Path(path), json.dumps(content, allow_nan=False) + "\n")


def load_result(path: str | os.PathLike[str]) -> SavedResult:
    """Open what `save_result` or `--save-result` wrote, in this release or an earlier one."""
    return _open(_read_json(Path(path)), str(path))


def read_settings(study: Study, path: Path) -> Floats:
    """The new settings in a saved result, or in the output of `varflow optimize --json`."""
    content = _read_json(path)
    try:
        if "format" in content:
            result = _open(content, str(path)).result
            content = {"controls": map(vars, result.controls)} if isinstance(result, Result) else {}
        settings = {str(each["name"]): float(each["after"]) for each in content["controls"]}
    except InputError:
        raise
    except _DAMAGED:
        raise InputError(str(path), "is not a result of `varflow optimize`") from None
    if different := settings.keys() ^ set(study.controls.names):
        problem = f"is the result of another study: only one has {some(sorted(different))}"
        raise InputError(str(path), problem)
    return np.array([settings[name] for name in study.controls.names])


def _same_grid(study: Study, solution: object) -> bool:
    grid = study._definition.grid
    return isinstance(solution, Solution) and (
        not solution.converged
        or (
            np.array_equal(solution.buses["bus"], grid.buses["number"])
            and len(solution.generators) == len(grid.generators)
        )
    )


def _read_json(path: Path) -> Any:
    text = read_text(path, _MAX_BYTES)
    if text.guessed:
        raise InputError(str(path), "is not Unicode, as a result is: save it as UTF-8")
    try:
        return json.loads(text.text)
    except (ValueError, RecursionError) as error:
        raise InputError(str(path), f"is not JSON, or is cut short: {error}") from None


def _open(content: Any, place: str) -> SavedResult:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(place, "is not a saved result: write one with --save-result")
    if (version := content.get("format_version")) != FORMAT_VERSION:
        problem = f"has format_version {version!r}, and this release reads {FORMAT_VERSION}"
        raise InputError(place, f"{problem}: if a later one saved it, upgrade varflow")
    try:
        study = _problem(content["problem"])
        result: Outcome
        if "front" in content:
            result = Front(tuple(map(_unpack, content["front"])))
        elif sizes := content.get("comparison"):
            rows = [(each.get("label"), _unpack(each)) for each in sizes["methods"]]
            methods = ranked({str(label or row.search.options.method): row for label, row in rows})
            bound = _unpack(content) if "bound" in content else None
            result = Comparison(study.name, **sizes | {"methods": methods}, bound=bound)
        else:
            result = _unpack(content)
        problem_of(study, result)
        return SavedResult(study, _with_devices(study, result), str(content["version"]))
    except KeyError as error:
        raise InputError(place, f"is damaged: it lacks {error}") from None
    except (*_DAMAGED, json_format.Error) as error:
        raise InputError(place, f"is damaged: {str(error)[:300]}") from None


def _with_devices(study: Problem, result: Outcome) -> Outcome:
    """Release 0.1.0 saved only the name and the values of each setting."""
    if isinstance(study, Study) and isinstance(result, Result) and result.controls[0].kind is None:
        settings = describe_settings(study._resolved, result.vector)
        return dataclasses.replace(result, controls=settings)
    return result


def _problem(stored: dict[str, Any]) -> Problem:
    name, definition, warnings = str(stored["name"]), _unpack(stored), tuple(stored["warnings"])
    if isinstance(definition, Dispatch):
        return Units(name, definition, warnings)
    case = Case(definition.grid, read_m(stored["matpower"], "matpower").struct, warnings)
    return Study(name, definition, case, tuple(stored["assumptions"]), _stored=True)


def _pack(value: object) -> dict[str, Any]:
    key = next(key for key, (cls, _) in _MESSAGES.items() if isinstance(value, cls))
    message = encode(value, _MESSAGES[key][1]())
    return {key: json_format.MessageToDict(message, preserving_proto_field_name=True)}


def _unpack(stored: dict[str, Any]) -> Any:
    (key,) = stored.keys() & _MESSAGES.keys()
    cls, message = _MESSAGES[key]
    return decode(json_format.ParseDict(stored[key], message(), ignore_unknown_fields=True), cls)
