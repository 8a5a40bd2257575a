"""CGMES. Every setting belongs to its steady-state hypothesis (SSH) profile."""

import io
import re
import uuid
from collections.abc import Iterator
from pathlib import PurePosixPath

from varflow._files.cases.case import Case, Cell
from varflow._files.formats.archives import pack, repack, unpack
from varflow._files.formats.editing import Edit, Values, edited, written
from varflow._files.formats.iidm.read import read_network
from varflow._files.formats.iidm.tree import Element, parse_xiidm
from varflow._files.formats.powsybl.library import import_pypowsybl
from varflow._files.nesting import check_xml
from varflow._files.text import decode, printable, without_xml_declaration
from varflow_model.errors import InputError

_SSH, _SV = "SteadyStateHypothesis", "StateVariables"
_BOUNDARY = "Boundary/", "Boundary-"
_NODE = re.compile(rb"<\w+:(?:Topological|Connectivity)Node\s")
_HEADER_BYTES = 40_000
_OBJECT = re.compile(
    r"""(?s)<(\w+:\w+)\s+rdf:(?:about|ID)=["'](?:#|urn:uuid:)?_?([^"']+)["']\s*>(.*?)</\1>"""
)
_VALUE = re.compile(r"<\w+:(\w+\.\w+)>([^<]*)<")
_MODEL = re.compile(
    r"""(?s)<(\w+):FullModel\s+rdf:about=["']([^"']+)["']\s*>(.*?)</\1:FullModel>"""
)
_SUPERSEDES = re.compile(
    r"""<\w+:Model\.Supersedes\s+rdf:resource=["']([^"']*)["']\s*(?:/>|></[^>]+>)"""
)
_OWN_TARGETS = {
    "vscConverterStation": "VsConverter.targetUpcc",
    "generator": "EquivalentInjection.regulationTarget",
}
"""For equipment that has no regulating control."""


def read_cgmes(archive: bytes) -> Case:
    root = parse_xiidm(to_xiidm(archive), locate := _Locator())
    changers = [each for each in root.walk() if each.tag == "tapChanger"]
    locate.hidden = {each.id for each in changers if each.flag("hidden")}
    locate.controls = {each.id: each.text("controlId") for each in changers}
    return read_network(root)


def as_one_model(archive: bytes) -> bytes:
    """Its profiles, checked, in one flat archive that PowSyBl reads whole."""
    found = [
        (name, _as_utf8(content, name))
        for name, content in unpack(archive)
        if is_profile(content) or (name.endswith(".xml") and not content)
    ]
    _check_profiles(found)
    return pack({f"{n}_{PurePosixPath(name).name}": data for n, (name, data) in enumerate(found)})


def to_xiidm(archive: bytes) -> str:
    model = as_one_model(archive)
    pypowsybl = import_pypowsybl("", "reading CGMES")
    try:
        network = pypowsybl.network.load_from_binary_buffer(io.BytesIO(model))
        return str(network.save_to_string("XIIDM"))
    except pypowsybl.PyPowsyblError as error:
        advice = "It needs its EQ, TP and SSH profiles, and any boundary files"
        problem = f"is not a whole CGMES grid: {printable(str(error))}. {advice}"
        raise InputError("", problem) from None


def write_cgmes(archive: bytes, values: Values) -> bytes:
    """A cell is an object's id and the name of its property."""
    left = set(values)

    def edits(text: str) -> list[Edit]:
        found = []
        for each in _OBJECT.finditer(text):
            for value in _VALUE.finditer(text, *each.span(3)):
                if (cell := (each[2], value[1])) in values:
                    left.discard(cell)
                    found.append(Edit(*value.span(2), written(values[cell])))
        return [*found, *_as_new_version(text, found)] if found else []

    changed = repack(
        archive, lambda _, data: edited(data, edits) if is_profile(data, _SSH) else data
    )
    for own, name in left:
        raise InputError("", f"has no {name} for {own} in an SSH profile: save the grid as .m")
    return changed


def is_profile(content: bytes, kind: str = "rdf:RDF") -> bool:
    return kind.encode() in content[:_HEADER_BYTES].replace(b"\0", b"")


class _Locator:
    """The property in CGMES for an attribute in the XIIDM that PowSyBl made of it."""

    def __init__(self) -> None:
        self.hidden: set[str] = set()
        """Of two tap changers on one transformer, PowSyBl fixes and hides one."""
        self.controls: dict[str, str] = {}
        """The regulating control of each tap changer, by their ids."""

    def __call__(self, element: Element, name: str) -> Cell | None:
        owner = element
        while owner.parent and not owner.id:
            owner = owner.parent
        if changer := next(filter(_is_tap_changer, (element, element.parent)), None):
            return self._of_tap_changer(owner, changer, name)
        if name == "sectionCount":
            return owner.id, "ShuntCompensator.sections"
        if name.startswith("ratedU"):
            return None
        if control := owner.property_value("CGMES.RegulatingControl"):
            return control, "RegulatingControl.targetValue"
        return (owner.id, _OWN_TARGETS[owner.tag]) if owner.tag in _OWN_TARGETS else None

    def _of_tap_changer(self, owner: Element, changer: Element, name: str) -> Cell | None:
        """Its position, or else its target."""
        ends = changer.tag.removeprefix("ratioTapChanger") or "12"
        kinds = [f"CGMES.RatioTapChanger{end}" for end in ends]
        ids = (alias.text("content") for alias in owner.all("alias") if alias.text("type") in kinds)
        own = next((each for each in ids if each not in self.hidden), "")
        if name == "tapPosition":
            return (own, "TapChanger.step") if own else None
        control = self.controls.get(own)
        return (control, "RegulatingControl.targetValue") if control else None


def _is_tap_changer(element: Element | None) -> bool:
    return bool(element and element.tag.startswith("ratioTapChanger"))


def _as_utf8(content: bytes, name: str) -> bytes:
    """PowSyBl passes over a profile in another encoding, and solves the grid without it."""
    text = without_xml_declaration(decode(content, name).text)
    check_xml(text, name)
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'.encode(errors="replace")


def _check_profiles(profiles: list[tuple[str, bytes]]) -> None:
    """PowSyBl reads what it can of a grid that lacks a profile, and mixes two of one kind."""
    if not any(is_profile(data, kind) for _, data in profiles for kind in (_SSH, _SV)):
        raise InputError("", "has no SSH profile, which holds the loads and the set-points")
    own = [data for _, data in profiles if not any(is_profile(data, kind) for kind in _BOUNDARY)]
    if not any(map(_NODE.search, own)):
        raise InputError("", "has no TP profile, which says what is connected to what")
    states = [(name, data) for name, data in profiles if is_profile(data, _SSH)]
    stated_by: dict[str, str] = {}
    for name, data in states if len(states) > 1 else ():
        for own_id in {each[2] for each in _OBJECT.finditer(data.decode()) if _has_state(each)}:
            if own_id in stated_by:
                both = f"{stated_by[own_id]} and {name}"
                raise InputError("", f"has two SSH profiles for one model, {both}: keep one")
            stated_by[own_id] = name


def _has_state(found: re.Match[str]) -> bool:
    """Neighbouring models may both say whether a terminal at their boundary is connected."""
    return not found[1].endswith("Terminal")


def _as_new_version(text: str, changes: list[Edit]) -> Iterator[Edit]:
    """A changed model needs an id of its own, and supersedes the old. Equal changes give one id."""
    if not (model := _MODEL.search(text)):
        return
    prefix, old, (start, end) = model[1], model[2], model.span(3)
    yield Edit(*model.span(2), f"urn:uuid:{uuid.uuid5(uuid.NAMESPACE_URL, f'{old} {changes}')}")
    yield from (Edit(*each.span(), "") for each in _SUPERSEDES.finditer(text, start, end))
    yield Edit(end, end, f'<{prefix}:Model.Supersedes rdf:resource="{old}"/>')
    if version := re.compile(r"<\w+:Model\.version>\s*([0-9]{1,9})\s*<").search(text, start, end):
        yield Edit(*version.span(1), str(int(version[1]) + 1).zfill(len(version[1])))
