"""One file through powerio."""

import json
import re
from collections.abc import Callable
from functools import partial
from xml.etree import ElementTree

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.exchange import connectivity, xiidm
from varflow._files.cases.exchange.cdf import normalise_cdf
from varflow._files.cases.exchange.devices import case_from_network
from varflow._files.cases.exchange.diagnostics import note_diagnostics, note_left_out, printable
from varflow._files.cases.exchange.equipment import reduce_equipment
from varflow._files.cases.exchange.identity import identify
from varflow._files.cases.exchange.merging import drop_loops, merge_joined_buses
from varflow._files.cases.exchange.network import ParsedNetwork
from varflow._files.cases.exchange.pandapower.complete import complete_pandapower
from varflow._files.cases.exchange.raw.complete import complete_raw
from varflow._files.cases.exchange.raw.normalise import normalise_raw
from varflow._files.cases.exchange.raw.rawx import Rawx
from varflow._files.cases.exchange.raw.records import RawFile
from varflow._files.cases.exchange.slacks import choose_slack
from varflow._files.cases.powsybl import in_a_readable_version
from varflow._files.nesting import check_json, check_xml
from varflow_model.errors import InputError

_IMPOSSIBLE = (
    ArithmeticError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    ElementTree.ParseError,
)


def read_exchange(text: str, form: str, source: str) -> Case:
    """`form` is powerio's name for the format."""
    if check := {"{": check_json, "[": check_json, "<": check_xml}.get(text.lstrip()[:1]):
        check(text, source)
    try:
        if form.endswith("iidm"):
            text, form = in_a_readable_version(text, form)
        with np.errstate(all="ignore"):  # What overflows is refused by the grid's checks.
            network = _READERS.get(form, partial(_parse, form=form))(text)
            if form.endswith("iidm"):
                connectivity.keep_half_open_branches(network)
                connectivity.invert_winding_gains(network)
                connectivity.add_boundary_lines(network)
                connectivity.add_busbar_sections(network)
            reduce_equipment(network)
            choose_slack(network)
            merge_joined_buses(network)
            drop_loops(network)
            return case_from_network(network)
    except InputError as error:
        # Only a line is a place in the file. Other messages name their element.
        raise error.renamed(
            lambda at: f"{source}: {at}" if at.startswith("line ") else source
        ) from None
    except _IMPOSSIBLE as error:
        # powerio lets through NaN, zero voltages and references to nothing.
        problem = f"holds a missing or impossible value ({type(error).__name__}: {error})"
        raise InputError(source, printable(problem)) from error


def _parse(text: str, form: str, line_numbers: list[int] | None = None) -> ParsedNetwork:
    """`line_numbers` gives the file's own for each line of `text`, if they differ."""
    import powerio

    def in_the_file(match: re.Match[str]) -> str:
        own = (line_numbers or [])[int(match[1]) - 1 : int(match[1])]
        return f"line {own[0]}" if own else match[0]

    if form in ("ieee-cdf", "ucte"):  # In fixed columns, each letter must stay one byte.
        text = text.replace("\xa0", " ").encode("ascii", "replace").decode()
    try:
        module = powerio.parse(text.encode(errors="replace"), format=form)
        if not isinstance(module.value, powerio.BalancedNetwork):
            raise InputError("", "does not hold one balanced grid")
        serialised = powerio.serialize(module).text or ""
    except powerio.PowerIOError as error:
        problem = re.sub(r"line (\d+)", in_the_file, re.sub(r"^[A-Z_.]+: ", "", str(error)))
        raise InputError("", printable(problem)) from None
    network = ParsedNetwork(json.loads(serialised)["value"]["data"])
    network.names_slack = not any("calculation reference" in d.message for d in module.diagnostics)
    identify(network)
    note_diagnostics(network, module.diagnostics)
    return network


def _read_raw(text: str) -> ParsedNetwork:
    raw = RawFile(text)
    normalised, line_numbers = normalise_raw(raw)
    complete_raw(network := _parse(normalised, "psse", line_numbers), raw)
    connectivity.split_buses(network)
    return network


def _read_rawx(text: str) -> ParsedNetwork:
    rawx = Rawx(text)

    def in_the_file(text: str) -> str:
        def place(match: re.Match[str]) -> str:
            return "".join(rawx.places[int(match[1]) - 1 : int(match[1])])

        return re.sub(r"line (\d+)(?:, field \d+)?", place, text)

    try:
        network = _read_raw(rawx.text)
    except InputError as error:
        place, problem = error.faults[0]
        raise InputError("", in_the_file(f"{place}: " * bool(place) + problem)) from None
    for kind in rawx.left_out:
        note_left_out(network, kind)
    return network


def _read_xiidm(text: str) -> ParsedNetwork:
    network = _parse(text := xiidm.normalise_xiidm(text), "xiidm")
    xiidm.complete_xiidm(network, xiidm.Xiidm(ElementTree.fromstring(text)))
    return network


def _read_jiidm(text: str) -> ParsedNetwork:
    network = _parse(text := xiidm.normalise_jiidm(text), "jiidm")
    xiidm.complete_xiidm(network, xiidm.Xiidm(xiidm.as_element("network", json.loads(text))))
    return network


def _read_pandapower(text: str) -> ParsedNetwork:
    complete_pandapower(network := _parse(text, "pandapower-json"), text)
    return network


_READERS: dict[str, Callable[[str], ParsedNetwork]] = {
    "psse": _read_raw,
    "psse-rawx": _read_rawx,
    "xiidm": _read_xiidm,
    "jiidm": _read_jiidm,
    "pandapower-json": _read_pandapower,
    "ieee-cdf": lambda text: _parse(normalise_cdf(text), "ieee-cdf"),
}
