"""Which reader a grid file needs. Its content decides, since extensions such as .txt say little."""

import dataclasses
import os
import re
from pathlib import Path

from varflow._files.cases.case import Case, SourceFile
from varflow._files.cases.cgmes import read_cgmes
from varflow._files.cases.exchange import read_exchange
from varflow._files.cases.matpower import read_m, read_mat
from varflow._files.text import MEGABYTE, decode, read_bytes
from varflow_model.errors import Fault, InputError

MAX_CASE_BYTES = 250 * MEGABYTE

_KNOWN = (
    "MATPOWER (.m, .mat), PSS/E (.raw, .rawx), IEEE CDF, pandapower or PowerModels (.json), "
    "XIIDM, JIIDM, UCTE (.uct) and CGMES (.zip, or a folder)"
)
_OWN_READERS = {"matpower": read_m}
"""powerio reads the other forms."""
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
    source, extension = str(path), path.suffix.lower()
    if extension == ".zip" or os.path.isdir(path):  # noqa: PTH112 (Path.is_dir can raise.)
        return read_cgmes(path, MAX_CASE_BYTES)
    data = read_bytes(path, MAX_CASE_BYTES)
    is_text = re.search(rb"(?m)^[ \t]*(function\b.*=|mpc\.\w+ *=)", data[:20_000])
    if re.match(rb"MATLAB \d\.\d MAT-file", data) or (extension == ".mat" and not is_text):
        return read_mat(data, source, MAX_CASE_BYTES)
    if extension in (".sav", ".pwb", ".pfd", ".xlsx", ".p"):
        raise InputError(source, f"is a program's own file: export the grid as one of {_KNOWN}")
    text = decode(data, source)
    form = _BY_EXTENSION.get(extension) or _recognise(text.text, source)
    try:
        reader = _OWN_READERS.get(form)
        case = reader(text.text, source) if reader else read_exchange(text.text, form, source)
    except InputError as error:
        if not text.guessed:
            raise
        advice = Fault(source, "is not Unicode, which may be the cause: save it as UTF-8")
        raise InputError(*error.faults[0], *error.faults[1:], advice) from None
    doubts = text.warnings("".join(case.grid.buses["name"]))
    return dataclasses.replace(case, warnings=case.warnings + doubts, source=SourceFile(form, data))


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
        raise InputError(source, "is one CGMES profile: name the zip or folder that holds them all")
    raise InputError(source, f"is not a grid in a known format: {_KNOWN}")
