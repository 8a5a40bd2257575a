"""New settings in CGMES. They all belong to its steady-state hypothesis (SSH) profile."""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from varflow._files.cases.cgmes import is_profile, to_xiidm
from varflow._files.cases.exchange.xiidm import Element, Xiidm, children, normalise_xiidm
from varflow._files.write_back.changes import Changes, position_of
from varflow._files.write_back.edits import Edit, edited, number
from varflow_model.errors import InputError

_OBJECT = re.compile(
    r"""(?s)<(\w+:\w+)\s+rdf:(?:about|ID)=["'](?:#|urn:uuid:)?_?([^"']+)["']\s*>(.*?)</\1>"""
)
_VALUE = re.compile(r"<\w+:(\w+\.\w+)>([^<]*)<")
Values = dict[tuple[str, str], str]
"""By an object's id and the name of its property."""


def write(data: bytes, changes: Changes) -> bytes:
    values, written = (
        _values(Xiidm(ElementTree.fromstring(normalise_xiidm(to_xiidm(data, "")))), changes),
        set[tuple[str, str]](),
    )

    def edits(text: str) -> Iterator[Edit]:
        for each in _OBJECT.finditer(text):
            for value in _VALUE.finditer(text, *each.span(3)):
                if (key := (each[2], value[1])) in values:
                    written.add(key)
                    yield Edit(*value.span(2), values[key])

    def rewritten(archive: bytes) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(buffer, "w") as new:
            for entry in old.infolist():
                content = old.read(entry)
                if entry.filename.lower().endswith(".zip") and zipfile.is_zipfile(
                    io.BytesIO(content)
                ):
                    content = rewritten(content)
                elif is_profile(content, "SteadyStateHypothesis"):
                    content = edited(content, edits)
                new.writestr(entry, content, zipfile.ZIP_DEFLATED)
        return buffer.getvalue()

    result = rewritten(data)
    for own, name in values.keys() - written:
        raise InputError("", f"has no {name} for {own} in an SSH profile: save the grid as .m")
    return result


def _values(file: Xiidm, changes: Changes) -> Values:
    equipment = {
        own: each
        for kind, found in file.elements.items()
        if kind in _EQUIPMENT
        for own, each in found.items()
    }
    values: Values = {}
    for own, setpoint in changes.setpoints.items():
        control = _known(equipment[own], "property", "name", "CGMES.RegulatingControl")
        key = (
            (control, "RegulatingControl.targetValue")
            if control
            else (own, "VsConverter.targetUpcc")
        )
        values[key] = number(setpoint.kv)
    for own, step in changes.taps.items():
        transformer, _, winding = own.partition(" winding ")
        aliases = (
            _known(equipment[transformer], "alias", "type", f"CGMES.RatioTapChanger{end}")
            for end in winding or "12"
        )
        values[next(filter(None, aliases), own), "TapChanger.step"] = str(position_of(own, step))
    for own, step in changes.shunts.items():
        values[own, "ShuntCompensator.sections"] = str(position_of(own, step))
    return values


_EQUIPMENT = (
    *("generator", "staticVarCompensator", "vscConverterStation", "boundaryLine", "danglingLine"),
    *("line", "twoWindingsTransformer", "threeWindingsTransformer"),
)


def _known(element: Element, kind: str, attribute: str, wanted: str) -> str:
    """The id of a CGMES object that PowSyBl keeps as an alias or a property."""
    found = (each for each in children(element, kind) if each.get(attribute) == wanted)
    return next((each.get("value") or each.text or "" for each in found), "")
