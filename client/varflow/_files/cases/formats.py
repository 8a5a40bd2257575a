"""Which reader a grid file needs. Its content decides, since extensions such as .txt say little."""

import dataclasses
import re
from pathlib import Path

from varflow._files.cases.case import Case
from varflow._files.cases.exchange import read_exchange
from varflow._files.cases.matpower import read_m, read_mat
from varflow._files.text import MEGABYTE, decode, read_bytes
from varflow_model.errors import Fault, InputError

MAX_CASE_BYTES = 250 * MEGABYTE

_KNOWN = (
    "MATPOWER (.m, .mat), PSS/E (.raw, .rawx), IEEE CDF, pandapower or PowerModels (.json), "
    "XIIDM, JIIDM and UCTE (.uct)"
)
# powerio has a reader, but it gets the impedances wrong in files that PowSyBl writes.
_CGMES = "CGMES is not read: convert it to XIIDM, as with pypowsybl.network.load(...).save(...)"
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
    data, source, extension = read_bytes(path, MAX_CASE_BYTES), str(path), path.suffix.lower()
    if extension == ".mat" or re.match(rb"MATLAB \d\.\d MAT-file", data):
        return read_mat(data, source, MAX_CASE_BYTES)
    if extension == ".zip":
        raise InputError(source, f"is an archive: unpack it and name the grid's file. {_CGMES}")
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
        raise InputError(source, f"is a CGMES profile. {_CGMES}")
    raise InputError(source, f"is not a grid in a known format: {_KNOWN}")
