"""What powerio leaves out of XIIDM and JIIDM, or refuses in them, taken from the file itself."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import Any
from xml.etree import ElementTree

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, position_table
from varflow._files.text import without_xml_declaration
from varflow_model.positions import MAX_POSITIONS

_USUAL_DROOP = 4.0
Element = ElementTree.Element


def normalise_xiidm(text: str) -> str:
    """The encoding that it declares no longer holds, and powerio takes "" for a missing value."""
    text = without_xml_declaration(text)
    text = re.sub(r"""(\s(?:sourceFormat|value)=)(""|'')""", r'\1"-"', text)
    return re.sub(r"""\s\w+=(""|'')(?=[\s/>])""", "", text)


def normalise_jiidm(text: str) -> str:
    return re.sub(r'("(?:sourceFormat|value)"\s*:\s*)""', r'\1"-"', text)


def as_element(name: str, value: dict[str, Any]) -> Element:
    """JIIDM as the XIIDM that it mirrors. A list's key is the plural of its elements' tag."""
    element = Element(name)
    for key, part in value.items():
        if isinstance(part, dict):
            element.append(as_element(key, part))
        elif isinstance(part, list):
            element.extend(as_element(key.removesuffix("s"), p) for p in part if type(p) is dict)
        else:
            element.set(key, str(part).lower() if isinstance(part, bool) else str(part))
    return element


def tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def children(element: Element, name: str) -> Iterator[Element]:
    return (child for child in element if tag(child) == name)


class Xiidm:
    """A file's equipment by kind and id, and its extensions by kind and their equipment's id."""

    def __init__(self, root: Element) -> None:
        self.elements: dict[str, dict[str, Element]] = defaultdict(dict)
        self.extensions: dict[str, dict[str, Element]] = defaultdict(dict)
        for element in root.iter():
            if own := element.get("id"):
                self.elements[tag(element)].setdefault(own, element)
                for extension in element if tag(element) == "extension" else ():
                    self.extensions[tag(extension)][own] = extension


def complete_xiidm(network: ParsedNetwork, file: Xiidm) -> None:
    for uid, shunt in network.by_uid("shunts").items():
        if (element := file.elements["shuntCompensator"].get(uid)) is not None:
            scale = network.buses[shunt["bus"]]["base_kv"] ** 2
            settings = [0.0, *(siemens * scale for siemens in _sections(element))]
            shunt["positions"] = position_table(settings, shunt["b"], 0, shunt["section_count"])
    for uid, generator in network.by_uid("generators").items():
        if (share := file.extensions["coordinatedReactiveControl"].get(uid)) is not None:
            generator["q_share"] = float(np.nan_to_num(_number(share, "qPercent")))
        control = file.extensions["activePowerControl"].get(uid, Element(""))
        if control.get("participate") == "false":
            generator["slack_weight"] = 0.0
        elif (droop := _number(control, "droop")) > 0 and generator["pg"] > 0:
            generator["slack_weight"] = float(generator["pmax"]) * _USUAL_DROOP / droop
        for curve in children(
            file.elements["generator"].get(uid, Element("")), "reactiveCapabilityCurve"
        ):
            points = [
                [_number(p, key) for key in ("p", "minQ", "maxQ")] for p in children(curve, "point")
            ]
            mw, *limits = np.array(sorted(points)).T
            generator["qmin"], generator["qmax"] = (
                np.interp(generator["pg"], mw, q) for q in limits
            )
    for uid, line in network.by_uid("hvdc").items():
        emulation = file.extensions["hvdcAngleDroopActivePowerControl"].get(uid)
        if emulation is not None and emulation.get("enabled") == "true":
            line["emulation"] = _number(emulation, "p0"), _number(emulation, "droop")
        if (span := file.extensions["hvdcOperatorActivePowerRange"].get(uid)) is not None:
            line["most_mw"] = _number(span, "fromCS1toCS2"), _number(span, "fromCS2toCS1")
    network.slack_priorities = _reference_priorities(file)


def _reference_priorities(file: Xiidm) -> dict[str, float]:
    """By generator. The lowest is the first choice for the slack."""
    found = {
        uid: min((_number(each, "priority") for each in listed), default=0)
        for uid, listed in file.extensions["referencePriorities"].items()
    }
    return {uid: priority for uid, priority in found.items() if priority > 0}


def _number(element: Element, attribute: str) -> float:
    return float(element.get(attribute, 0))


def _sections(shunt: Element) -> list[float]:
    """The susceptance with each number of sections in service, from 1."""
    for model in children(shunt, "shuntNonLinearModel"):
        return [_number(section, "b") for section in children(model, "section")]
    model = next(children(shunt, "shuntLinearModel"), shunt)
    count = min(int(_number(model, "maximumSectionCount")), MAX_POSITIONS - 1)
    return list(accumulate([_number(model, "bPerSection")] * count))
