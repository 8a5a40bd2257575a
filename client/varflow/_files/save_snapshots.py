"""Writing each period of a schedule back into a copy of its own file."""

import os
import secrets
import shutil
from pathlib import Path

import numpy as np

from varflow._files.formats.reading import FORMATS
from varflow._files.output import why_not_written
from varflow._files.snapshots import Snapshots, load_snapshots
from varflow._files.studies.load import Source
from varflow._files.studies.save import as_matpower
from varflow._files.studies.study import Study
from varflow._files.studies.write_back import as_file, check_savable_as_source, written_back
from varflow_api.schedule import Period, ScheduleResult
from varflow_model.errors import InputError
from varflow_model.matching import MatchedControls


def save_snapshots(
    study: Source,
    snapshots: str | os.PathLike[str],
    result: ScheduleResult,
    folder: str | os.PathLike[str],
) -> None:
    """Write each snapshot of a schedule, with its period's settings, into a new folder.

    `study` and `snapshots` are as they were given to `schedule`. Each file keeps its name and its
    format, or is a MATPOWER case if its format is not written. If one fails, none is written.
    """
    write_snapshots(load_snapshots(study, Path(snapshots)), result, Path(folder))


def check_writable(snapshots: Snapshots, folder: Path) -> None:
    """Refuse, before the search, what could not be written after it."""
    _check_is_new(folder)
    if _keeps_format(first := snapshots.studies[0]):
        check_savable_as_source(first, str(folder / snapshots.files[0].name))


def write_snapshots(snapshots: Snapshots, result: ScheduleResult, folder: Path) -> None:
    matched = MatchedControls([study.controls for study in snapshots.studies])
    names = [[matched.names[c] for c in columns] for columns in matched.columns]
    periods = result.periods if isinstance(result, ScheduleResult) else ()
    if [p.time for p in periods] != list(snapshots.profile.times) or any(
        period.settings.keys() != set(own) for period, own in zip(periods, names, strict=True)
    ):
        raise InputError("result", "is not a schedule of these snapshots, with this study")
    _check_is_new(folder)
    draft = Path(os.path.realpath(folder)).with_name(f".varflow-{secrets.token_hex(6)}.tmp")
    try:
        draft.mkdir()
        for t, (file, study) in enumerate(zip(snapshots.files, snapshots.studies, strict=True)):
            name, content = _with_settings(folder / file.name, study, periods[t], names[t])
            with (draft / name).open("xb") as saved:
                saved.write(content)
        if folder.exists():
            Path(os.path.realpath(folder)).rmdir()
        draft.rename(os.path.realpath(folder))
    except OSError as error:
        raise InputError(str(folder), why_not_written(error)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _check_is_new(folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(str(folder), "exists already: name a new folder, or an empty one")
    if not folder.absolute().parent.is_dir():
        raise InputError(str(folder), f"the folder {str(folder.parent)!r} does not exist")


def _keeps_format(study: Study) -> bool:
    return bool(study._case.source and FORMATS[study._case.source.form].write)


def _with_settings(path: Path, study: Study, period: Period, names: list[str]) -> tuple[str, bytes]:
    """The file's name and content."""
    vector = np.array([period.settings[name] for name in names])
    if not _keeps_format(study):
        comment = f"With the settings that varflow scheduled for {period.time}."
        path = path.with_suffix(".m")
        return path.name, as_matpower(study, vector, None, path, [comment]).encode()
    own_names = dict(zip(names, study.controls.names, strict=True))
    targets = {own_names[name]: target for name, target in period.targets.items()}
    saved = written_back(study._case, study._resolved, vector, str(path), targets)
    is_folder = saved.form == "cgmes" and path.suffix.lower() != ".zip"
    return path.name + (".zip" if is_folder else ""), as_file(saved, path)
