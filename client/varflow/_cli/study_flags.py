"""Flags that replace keys of a study."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from varflow._files.contingencies import SUFFIXES
from varflow._files.studies.study import Study
from varflow_model.errors import InputError
from varflow_model.snapshot import ResolvedSnapshot, Snapshot

_FLAGS = {
    "load_scale": "--load-scale",
    "limits.max_moves": "--max-moves",
    "security.outages": "--outages",
}


def with_flags(
    study: Study,
    *,
    load_scale: float | None = None,
    q_limits: bool | None = None,
    max_moves: int | None = None,
    outages: Sequence[str] = (),
    preset: str | None = None,
    regulators: str | None = None,
) -> Study:
    """The study with each flag that was given. Errors name the flag."""
    keys: dict[str, Any] = {"load_scale": load_scale, "q_limits": q_limits}
    keys |= {"preset": preset, "regulators": regulators}
    if max_moves is not None:
        keys["limits"] = {"max_moves": max_moves}
    if outages:
        files = [text for text in outages if Path(text).suffix.lower() in SUFFIXES]
        if len(files) > 1:
            raise InputError("--outages", "takes one file: join them into one")
        named = (name.strip() for text in outages if text not in files for name in text.split(","))
        lists = {"file": files[0] if files else None, "contingencies": None}
        keys["security"] = {"outages": list(filter(None, named))} | lists
    try:
        return study.replace(**{key: value for key, value in keys.items() if value is not None})
    except InputError as error:
        raise error.renamed(lambda field: _FLAGS.get(field, field)) from None


def without_devices(study: Study, names: tuple[str, ...]) -> Study:
    """The study that describes a result at this snapshot, for its warnings, report and file."""
    if not names:
        return study
    try:
        definition = ResolvedSnapshot(study._resolved, Snapshot(out_of_service=names)).study
        definition = dataclasses.replace(definition, skip_out_of_service=True)
        case = dataclasses.replace(study._case, grid=definition.grid)
        return Study(study.name, definition, case, study.assumptions, _stored=True)
    except InputError as error:
        raise error.renamed(lambda _: "--out-of-service") from None
