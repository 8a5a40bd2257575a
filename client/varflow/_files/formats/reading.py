"""The formats, and which of them a file is in. Its content decides, if its extension does not."""

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from varflow._files.cases.case import Case, SourceFile
from varflow._files.cases.matpower import read_m, read_mat
from varflow._files.formats import archives
from varflow._files.formats.editing import Writer, in_text, json_edits
from varflow._files.formats.iidm.read import read_network
from varflow._files.formats.iidm.tree import parse_jiidm, parse_xiidm, xml_edits
from varflow._files.formats.pandapower.read import read_pandapower
from varflow._files.formats.powerio import cdf, powermodels, ucte
from varflow._files.formats.powsybl import cgmes, dgs
from varflow._files.formats.raw import text as raw_text
from varflow._files.formats.raw.rawx import parse_rawx
from varflow._files.formats.raw.read import read_tables
from varflow._files.text import MEGABYTE, decode, read_bytes
from varflow_model.errors import Fault, InputError, some

MAX_CASE_BYTES = 250 * MEGABYTE


class Format(NamedTuple):
    name: str
    read: Callable[[str], Case] | None
    """From its text. CGMES alone is read from bytes."""
    signature: str
    """A pattern that is found near the start of its text or, for JSON, anywhere."""
    extensions: tuple[str, ...] = ()
    """The first tells the format, unless several formats use it."""
    write: Writer | None = None
    resolution_pu: float = 1e-9
    """Of the settings that it is written with."""


_IN_JSON = in_text(json_edits)
FORMATS = {
    "pandapower-json": Format(
        "pandapower JSON", read_pandapower, r'"pandapowerNet"|"sn_kva"', (".json",), _IN_JSON
    ),
    "psse-rawx": Format(
        "PSS/E RAWX", lambda text: read_tables(parse_rawx(text)), '"caseid"', (".rawx",), _IN_JSON
    ),
    "jiidm": Format(
        "JIIDM", lambda text: read_network(parse_jiidm(text)), '"caseDate"', (".jiidm",), _IN_JSON
    ),
    "powermodels-json": Format("PowerModels JSON", powermodels.read_powermodels, '"baseMVA"'),
    "ieee-cdf": Format("IEEE CDF", cdf.read_cdf, r"(?m)^BUS DATA FOLLOWS", (".cdf",)),
    "xiidm": Format(
        "XIIDM",
        lambda text: read_network(parse_xiidm(text)),
        r"<(\w+:)?network\b[^>]*iidm",
        (".xiidm", ".iidm", ".xml"),
        in_text(xml_edits),
    ),
    "ucte": Format(
        "UCTE", ucte.read_ucte, r"(?m)^##[CN]\b", (".uct", ".ucte"), in_text(ucte.edits), 1e-4
    ),
    "powerfactory": Format("PowerFactory DGS", dgs.read_dgs, r"(?m)^\$\$General;", (".dgs",)),
    "matpower": Format(
        "MATPOWER",
        lambda text: read_m(text, ""),
        r"(?m)^[ \t]*(function\b.*=|mpc\.\w+ *=)",
        (".m",),
    ),
    "psse": Format(
        "PSS/E RAW",
        lambda text: read_tables(raw_text.parse_raw(text)),
        r"\A\s*(@!.*\n\s*)*[01] *[, ] *[0-9.]+ *(, *[23][0-9]\b|/)",
        (".raw",),
        in_text(raw_text.edits),
    ),
    "cgmes": Format("CGMES", None, r"(?!)", (".zip",), cgmes.write_cgmes),
}

_KNOWN = ", ".join(each.name for each in FORMATS.values())
_AS_RAW = "save it there as PSS/E RAW, of revision 33 or later"
_AS_JSON = "load it with pandapower, and save it with to_json"
_NOT_READ = {
    ".sav": f"a saved case of PSS/E or PSLF: {_AS_RAW}",
    ".epc": f"a PSLF case: {_AS_RAW}",
    ".pwb": f"a PowerWorld case: {_AS_RAW}",
    ".aux": f"a PowerWorld auxiliary file: {_AS_RAW}",
    ".pfd": "a PowerFactory project: export the grid there as CGMES, or as DGS in ASCII",
    ".biidm": "PowSyBl's binary IIDM: load it with pypowsybl, and save it as XIIDM",
    ".p": f"a pickle, such as pandapower writes: {_AS_JSON}",
    ".xlsx": f"a workbook. If it is pandapower's, {_AS_JSON}",
    **dict.fromkeys(
        (".nc", ".h5"),
        "netCDF or HDF5, such as PyPSA writes. PyPSA exports none of the formats that varflow "
        f"reads ({_KNOWN}), so give varflow the file that the network was made from",
    ),
}


def read_case(path: Path) -> Case:
    place, extension = str(path), path.suffix.lower()
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir can raise.)
        return _read_archive(archives.pack_folder(path, MAX_CASE_BYTES), path)
    data = read_bytes(path, MAX_CASE_BYTES)
    if extension == ".zip":
        return _read_archive(data, path)
    is_text = re.search(FORMATS["matpower"].signature.encode(), data[:20_000])
    if re.match(rb"MATLAB \d\.\d MAT-file", data) or (extension == ".mat" and not is_text):
        return read_mat(data, place, MAX_CASE_BYTES)
    if extension in _NOT_READ:
        raise InputError(place, f"is {_NOT_READ[extension]}")
    form = _form_of(extension, data, place)
    return read_source(SourceFile(form, data, Path(os.path.realpath(path))), place)


def read_source(source: SourceFile, place: str) -> Case:
    """Errors begin with `place`."""
    read, doubts = FORMATS[source.form].read, tuple[str, ...]()
    text = decode(source.data, place) if read else None
    try:
        with np.errstate(all="ignore"):  # What overflows is refused by the grid's checks.
            case = read(text.text) if read and text else cgmes.read_cgmes(source.data)
    except InputError as error:
        first, *others = error.renamed(
            lambda at: f"{place}: {at.lstrip(': ')}" if at else place
        ).faults
        if text and text.guessed:
            others.append(Fault(place, "is not Unicode, which may be the cause: save it as UTF-8"))
        raise InputError(*first, *others) from None
    if text:
        doubts = text.warnings("".join(case.grid.buses["name"]))
    return dataclasses.replace(case, warnings=case.warnings + doubts, source=source)


def _read_archive(data: bytes, path: Path) -> Case:
    """It holds the profiles of CGMES, or one grid file."""
    place, real_path = str(path), Path(os.path.realpath(path))
    try:
        files = archives.unpack(data)
    except InputError as error:
        raise error.renamed(lambda _: place) from None
    if any(cgmes.is_profile(content) for _, content in files):
        return read_source(SourceFile("cgmes", data, real_path), place)
    if len(files) != 1:
        listed = some(name for name, _ in files) or "nothing"
        problem = "a folder or an archive must hold CGMES profiles, or an archive one grid file"
        raise InputError(place, f"holds {listed}: {problem}")
    ((name, content),) = files
    if len(content) > MAX_CASE_BYTES:
        raise InputError(place, f"holds a file over the limit of {MAX_CASE_BYTES / MEGABYTE:g} MB")
    form = _form_of(Path(name).suffix.lower(), content, inner := f"{place}: {name}")
    return read_source(SourceFile(form, content, real_path, name), inner)


def _form_of(extension: str, data: bytes, place: str) -> str:
    by_extension = (form for form, each in FORMATS.items() if each.extensions[:1] == (extension,))
    if extension not in (".json", ".zip") and (form := next(by_extension, None)):
        return form
    text = decode(data, place).text
    start = text if (is_json := text[:20_000].lstrip().startswith("{")) else text[:20_000]
    for form, each in FORMATS.items():
        if is_json == each.signature.startswith('"') and re.search(each.signature, start):
            return form
    if re.search(r"(?m)^case *=", start):
        raise InputError(place, "looks like a study file: its name must end in .toml")
    if "rdf:RDF" in start:
        raise InputError(place, "is one CGMES profile: name the zip or folder that holds them all")
    raise InputError(place, f"is not a grid in a known format: {_KNOWN}")
