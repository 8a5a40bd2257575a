"""XIIDM or JIIDM as a tree of elements, and new values written into XIIDM text."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any
from xml.parsers import expat

from varflow._files.cases.case import Cell
from varflow._files.formats.editing import Edit, Values, written
from varflow._files.formats.rows import Row, given, json_object
from varflow._files.text import MAX_NESTING, without_xml_declaration
from varflow_model.errors import InputError

_QUOTED = r""""[^"]*+"|'[^']*+'"""
_MARKUP = re.compile(
    rf"(?s)<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|<([^/!?](?:[^>\"']++|{_QUOTED})*+)>"
)
_ATTRIBUTE = re.compile(rf"([^\s=]+)\s*=\s*({_QUOTED})")
_JSON_TAGS = {"subnetwork": "network", "fictitiousInjection": "inj"}

Locate = Callable[["Element", str], Cell | None]


def in_its_file(element: "Element", name: str) -> Cell | None:
    return (*element.address, name) if name in element else None


class Element(Row):
    """Its cells are its attributes, and any text that it holds is the cell "content"."""

    __slots__ = ("address", "children", "locate", "parent", "tag")
    cells: dict[str, Any]

    def __init__(
        self, tag: str, cells: dict[str, Any], place: str, address: Cell, parent: "Element | None"
    ) -> None:
        super().__init__(cells, place)
        self.tag, self.address, self.parent = tag, address, parent
        self.children: list[Element] = []
        self.locate: Locate = in_its_file
        if parent:
            parent.children.append(self)

    @property
    def id(self) -> str:
        return self.text("id")

    def cell(self, name: str) -> Cell | None:
        return self.locate(self, name)

    def place(self, name: str = "") -> str:
        return f"{super().place()} {self.tag} {self.id[:80]}".strip()

    def all(self, *tags: str) -> list["Element"]:
        return [child for child in self.children if child.tag in tags]

    def one(self, *tags: str) -> "Element | None":
        return next(iter(self.all(*tags)), None)

    def first_given(self, *names: str) -> str:
        """Of the names that one attribute has had in different versions."""
        return next((name for name in names if name in self.cells), names[0])

    def property_value(self, name: str) -> str:
        found = (each for each in self.all("property") if each.text("name") == name)
        return next((each.text("value") for each in found), "")

    def walk(self) -> Iterator["Element"]:
        yield self
        for child in self.children:
            yield from child.walk()


def parse_xiidm(text: str, locate: Locate = in_its_file) -> Element:
    """An element's address is its number among the file's start tags."""
    parser, opened, elements = expat.ParserCreate(), list[Element](), list[Element]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        if len(opened) >= MAX_NESTING:
            raise InputError("", f"is nested more than {MAX_NESTING} deep")
        cells = {
            name: value
            for name, value in attributes.items()
            if value not in ("", "NaN") and ":" not in name and name != "xmlns"
        }
        place, parent = f"line {parser.CurrentLineNumber}:", opened[-1] if opened else None
        opened.append(Element(tag.rpartition(":")[2], cells, place, (len(elements),), parent))
        opened[-1].locate = locate
        elements.append(opened[-1])

    def characters(content: str) -> None:
        if opened and content.strip():
            opened[-1].cells["content"] = opened[-1].cells.get("content", "") + content

    def refuse_doctype(*_: object) -> None:
        raise InputError("", "has a DOCTYPE, which XIIDM never has")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: opened.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = characters, refuse_doctype
    parser.buffer_text = True
    try:
        parser.Parse(without_xml_declaration(text).encode(errors="replace"), True)
    except expat.ExpatError as error:
        raise InputError("", f"is not valid XML: {error}") from None
    return elements[0]


def parse_jiidm(text: str) -> Element:
    """An element's address is its path."""
    return _as_element("network", json_object(text, ""), (), None)


def xml_edits(text: str, values: Values) -> Iterator[Edit]:
    by_element: dict[int | str, dict[int | str, float]] = defaultdict(dict)
    for (number, name), value in values.items():
        by_element[number][name] = value
    for number, tag in enumerate(found for found in _MARKUP.finditer(text) if found[1]):
        if number in by_element:
            for attribute in _ATTRIBUTE.finditer(text, *tag.span(1)):
                if (value_now := by_element[number].get(attribute[1])) is not None:
                    yield Edit(attribute.start(2) + 1, attribute.end(2) - 1, written(value_now))


def _as_element(tag: str, content: dict[str, Any], path: Cell, parent: Element | None) -> Element:
    element = Element(tag, {}, "", path, parent)
    for key, value in given(content).items():
        if isinstance(value, dict):
            _as_element(key, value, (*path, key), element)
        elif not isinstance(value, list):
            element.cells[key] = value
        elif all(isinstance(each, dict) for each in value):
            for n, each in enumerate(value):
                _as_element(_singular(key), each, (*path, key, n), element)
        else:
            element.cells[key] = ",".join(map(str, value))
    return element


def _singular(key: str) -> str:
    """A list's key is the plural of its elements' tag, before any number of a side."""
    stem = key.rstrip("123")
    tag = re.sub(r"(?:(?<=us)|(?<=ias)|(?<=ch))es$|s$", "", re.sub("ies$", "y", stem))
    return _JSON_TAGS.get(tag, tag) + key[len(stem) :]
