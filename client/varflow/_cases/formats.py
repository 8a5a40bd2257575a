"""Which reader a grid file needs. Its content decides, since extensions such as .txt say little."""

import dataclasses
import io
import re
import zipfile
from pathlib import Path

from varflow._cases.case import Case
from varflow._cases.exchange import read_exchange
from varflow._cases.matpower import read_m, read_mat
from varflow._text import MEGABYTE, decode, read_bytes
from varflow_api.errors import InputError

MAX_CASE_BYTES = 250 * MEGABYTE

_KNOWN = (
    "MATPOWER (.m, .mat), PSS/E (.raw, .rawx), IEEE CDF, pandapower or PowerModels (.json), "
    "XIIDM, UCTE (.uct) and CGMES (.zip)"
)
_BY_EXTENSION = {
    ".m": "matpower",
    ".raw": "psse",
    ".rawx": "psse-rawx",
    ".cdf": "ieee-cdf",
    ".xiidm": "xiidm",
    ".jiidm": "jiidm",
    ".uct": "ucte",
}
_IN_JSON = {
    '"pandapowerNet"': "pandapower-json",
    '"caseid"': "psse-rawx",
    '"caseDate"': "jiidm",
    '"baseMVA"': "powermodels-json",
}
_BY_START = {
    r"(?m)^BUS DATA FOLLOWS": "ieee-cdf",
    r"<(\w+:)?network\b[^>]*iidm": "xiidm",
    r"(?m)^##[CN]\b": "ucte",
    r"(?m)^[ \t]*(function\b.*=|mpc\.\w+ *=)": "matpower",
    r"\A\s*(@!.*\n\s*)*[01] *[, ] *[0-9.]+ *(, *[23][0-9]\b|/)": "psse",
}


def read_case(path: Path) -> Case:
    data, source, extension = read_bytes(path, MAX_CASE_BYTES), str(path), path.suffix.lower()
    if extension == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", data):
        return read_mat(data, source, MAX_CASE_BYTES)
    if extension == ".zip":
        _check_archive(data, source)
        return read_exchange(data, "cgmes", source)
    if extension in (".sav", ".pwb", ".pfd", ".xlsx", ".p"):
        raise InputError(source, f"is a program's own file: export the grid as one of {_KNOWN}")
    text = decode(data, source)
    form = _BY_EXTENSION.get(extension) or _recognise(text.text, source)
    case = (
        read_m(text.text, source) if form == "matpower" else read_exchange(text.text, form, source)
    )
    doubts = text.warnings("".join(case.grid.buses["name"]))
    return dataclasses.replace(case, warnings=case.warnings + doubts)


def _recognise(text: str, source: str) -> str:
    start = text[:20_000]
    if start.lstrip().startswith("{"):
        forms = (form for key, form in _IN_JSON.items() if key in text)
    else:
        forms = (form for pattern, form in _BY_START.items() if re.search(pattern, start))
    if form := next(forms, None):
        return form
    if re.search(r"(?m)^case *=", start):
        raise InputError(source, "looks like a study file: its name must end in .toml")
    if "rdf:RDF" in start:
        raise InputError(source, "is one CGMES profile: put EQ, TP, SSH and SV in one .zip")
    raise InputError(source, f"is not a grid in a known format: {_KNOWN}")


def _check_archive(data: bytes, source: str) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(source, "is not a readable ZIP archive") from None
    if sum(member.file_size for member in members) > MAX_CASE_BYTES:
        raise InputError(
            source, f"unpacks to more than the limit of {MAX_CASE_BYTES // MEGABYTE} MB"
        )
    if not any(member.filename.lower().endswith(".xml") for member in members):
        raise InputError(source, "holds no CGMES profiles (.xml): unpack it and name the grid file")
