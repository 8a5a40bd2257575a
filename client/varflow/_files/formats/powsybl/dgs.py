"""PowerFactory's DGS text."""

import dataclasses
import re

from varflow._files.cases.case import Case
from varflow._files.formats.fields import Warnings
from varflow._files.formats.iidm.read import read_network
from varflow._files.formats.iidm.tree import parse_xiidm
from varflow._files.formats.powsybl.library import import_pypowsybl
from varflow._files.text import printable
from varflow_model.errors import InputError

_CONVERTED = frozenset(
    "Term Coup Lne Tow Zpu Tr2 Tr3 Sym Asm Genstat Xnet Lod Lodmv Shnt Vsc "  # noqa: SIM905
    "Net Substat Trfstat Site Zone Area Bay Owner Operator".split()
)
"""The classes of element that PowSyBl converts, and those that only group others."""
_CLASS_WITH_ROWS = re.compile(r"(?m)^\$\$Elm(\w+);.*\n(?:[ \t]*(?:\*.*)?\n)*+(?!\$\$)[ \t]*\S")


def read_dgs(text: str) -> Case:
    case, warnings = read_network(parse_xiidm(to_xiidm(text))), Warnings()
    for kind in _CLASS_WITH_ROWS.findall(text):
        if kind not in _CONVERTED:
            warnings.leave_out(f"Elm{kind}")
    return dataclasses.replace(case, warnings=(*warnings.listed(), *case.warnings))


def to_xiidm(text: str) -> str:
    pypowsybl = import_pypowsybl("", "reading PowerFactory's DGS")
    try:
        return str(pypowsybl.network.load_from_string("grid.dgs", text).save_to_string("XIIDM"))
    except pypowsybl.PyPowsyblError as error:
        advice = "Export it as DGS 5.0 in ASCII, or as CGMES"
        raise InputError("", f"PowSyBl cannot read it: {printable(str(error))}. {advice}") from None
