"""A folder with a grid file for each moment: finding the files, their times, and their studies."""

import os
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from varflow._files.cases.bundled import BUNDLED
from varflow._files.formats import archives
from varflow._files.formats.reading import FORMATS
from varflow._files.profiles import check_count
from varflow._files.studies.load import Source, load_study
from varflow._files.studies.study import Study
from varflow._files.times import clocks_may_change, period_lengths
from varflow_api.schedule import Profile
from varflow_model.errors import InputError, some

_EXTENSIONS = {".mat", *(each for form in FORMATS.values() for each in form.extensions)}
_DATE_AND_TIME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_. Tt]?h?"
    r"(\d\d)(?:[-_.:h]?(\d\d)(?:[-_.:]?(\d\d))?)?(?!\d)(Z|\+\d\d:?\d\d)?"
)
_TIME_OF_DAY = re.compile(r"(\d\d?)(?:[-_.:h]?(\d\d))?")
_STATED_TIME = re.compile(rb'(?:caseDate"?\s*[=:]\s*"|Model\.scenarioTime>)([^"<]{10,40})')
_HEAD_BYTES = 20_000


class Snapshots(NamedTuple):
    """In the order of their times."""

    files: tuple[Path, ...]
    studies: tuple[Study, ...]
    profile: Profile
    warnings: tuple[str, ...]


def is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)  # noqa: PTH112


def grid_files(folder: Path) -> list[Path]:
    """By name. Hidden files, which are often still being written, are left out."""
    try:
        entries = sorted(each for each in folder.iterdir() if not each.name.startswith((".", "~")))
        return [each for each in entries if each.suffix.lower() in _EXTENSIONS or _is_cgmes(each)]
    except OSError as error:
        raise InputError(str(folder), f"cannot be read: {error.strerror}") from None


def _is_cgmes(entry: Path) -> bool:
    return entry.is_dir() and any("_SSH" in each.name.upper() for each in entry.iterdir())


def load_snapshot(source: Source, file: Path) -> Study:
    """The study's rules on this file's grid, less the controls and outages that are out there."""
    try:
        if has_rules(source):
            return load_study(source, case=file, skip_out_of_service=True)
        return load_study(file, skip_out_of_service=True)
    except InputError as error:
        raise error.renamed(lambda at: at if str(file) in at else f"{file}: {at}") from None


def has_rules(source: Source) -> bool:
    """A bare case has none: each file then gets the controls of a bare case."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, Study)
    if (name := os.fspath(source)) in BUNDLED or name.lower().endswith(".toml"):
        return True
    if not os.path.exists(name):  # noqa: PTH110
        load_study(name)  # It says what is wrong with the name.
    return False


def load_snapshots(
    source: Source, folder: Path, adjusted: Callable[[Study], Study] = lambda study: study
) -> Snapshots:
    if not (files := grid_files(folder)):
        raise InputError(str(folder), f"has no grid files, such as {some(sorted(_EXTENSIONS))}")
    first = adjusted(load_snapshot(source, files[0]))
    check_count(first, len(files), str(folder))
    named = _times_in_names(files)
    if named:  # A gap is refused before every file is read.
        _in_order(named, files)
    studies = [first, *(adjusted(load_snapshot(source, file)) for file in files[1:])]
    times = named or [stated_time(study) for study in studies]
    if untimed := [file.name for file, time in zip(files, times, strict=True) if not time]:
        problem = f"neither the names nor the contents of {some(untimed)} give a time"
        example = f"grid_2025-03-30_0700{files[0].suffix} or grid_07{files[0].suffix}"
        raise InputError(str(folder), f"{problem}: name the files as in {example}")
    order, profile, warnings = _in_order(times, files)
    said = {text: files[n].name for n in reversed(order) for text in studies[n].warnings}
    everywhere = set.intersection(*(set(study.warnings) for study in studies))
    warnings += tuple(t if t in everywhere else f"{name}: {t}" for t, name in said.items())
    in_order = tuple(files[n] for n in order), tuple(studies[n] for n in order)
    return Snapshots(*in_order, profile, warnings)


def time_in_name(file: Path) -> str:
    """Empty if the name has no date and time."""
    if not (found := _DATE_AND_TIME.search(file.name)):
        return ""
    year, month, day, hour, minute, second, zone = found.groups("")
    clock = f"{hour}:{minute or '00'}" + (f":{second}" if second not in ("", "00") else "")
    return f"{year}-{month}-{day} {clock}{zone}"


def stated_time(study: Study) -> str:
    """XIIDM's case date, or the scenario time of CGMES's steady state. Otherwise it is empty."""
    if (source := study._case.source) is None:
        return ""
    heads = [source.data[:_HEAD_BYTES]]
    if source.form == "cgmes":
        heads = [content[:_HEAD_BYTES] for _, content in archives.unpack(source.data)]
        heads.sort(key=lambda head: b"SteadyStateHypothesis" not in head)
    for found in filter(None, map(_STATED_TIME.search, heads)):
        try:
            moment = datetime.fromisoformat(found[1].decode("ascii", "replace"))
        except ValueError:
            return ""
        return moment.isoformat(" ", "seconds" if moment.second else "minutes")
    return ""


def _times_in_names(files: Sequence[Path]) -> list[str] | None:
    """Dates and times, or else the part in which the names differ, as an hour or a time of day."""
    if all(times := [time_in_name(file) for file in files]):
        return times
    parts = [re.split(r"(\d+(?:[-_.:h]\d\d(?!\d))?)", file.stem) for file in files]
    if len({len(each) for each in parts}) > 1:
        return None
    varying = [each for each in zip(*parts, strict=True) if len(set(each)) > 1]
    found = [_TIME_OF_DAY.fullmatch(text) for text in varying[0]] if len(varying) == 1 else [None]
    clocks = [(int(match[1]), int(match[2] or 0)) for match in found if match]
    if len(clocks) < len(files) or any(h > 24 or m > 59 for h, m in clocks):
        return None
    return [f"{hour:02}:{minute:02}" for hour, minute in clocks]


def _in_order(
    times: Sequence[str], files: Sequence[Path]
) -> tuple[list[int], Profile, tuple[str, ...]]:
    def moment(n: int) -> tuple[float, str]:
        try:
            at = datetime.fromisoformat(times[n])
        except ValueError:  # A time alone, or 24:00, which sort as text.
            return 0.0, times[n]
        return (at.timestamp() if at.tzinfo else 0.0), times[n]

    order = sorted(range(len(files)), key=moment)
    for one, other in pairwise(order):
        if times[one] == times[other] and not _may_repeat(times[one]):
            problem = f"has the same time as {files[one].name}, {times[one]}"
            raise InputError(str(files[other]), f"{problem}: remove one, or name each by its time")
    hours, warnings = period_lengths([times[n] for n in order], [str(files[n]) for n in order])
    return order, Profile(tuple(times[n] for n in order), hours), warnings


def _may_repeat(time: str) -> bool:
    """It is a local time in an hour that the clocks may pass twice."""
    try:
        moment = datetime.fromisoformat(time)
    except ValueError:
        return False
    return not moment.tzinfo and clocks_may_change(moment)
