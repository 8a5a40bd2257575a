"""powerio's warnings, less those that change no power flow or limit, and grouped by kind."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from varflow._files.cases.exchange.network import ParsedNetwork
from varflow._files.cases.exchange.pandapower.complete import HANDLED

# About what only powerio's own writers lose, or what we go on to read ourselves.
_IDLE = re.compile(
    r"survive in the retained source|fresh XIIDM|calculated bus records|unpaired boundary lines"
    r"|resistance is retained|have no Transformer3W field|header declares|calculation reference"
    r"|no transformer names|the letter decides the area|the limit follows the value|FIXED_TAP"
    r"|outside the typed balanced|states no active power limits|control block values assumed"
)
_IDLE_PARTS = ("measurement", "substation", "loadcases", "poly_cost", "pwl_cost", "group", *HANDLED)
# The extensions of XIIDM that Open Load Flow acts on, and we do not.
_ACTING = (
    *("voltagePerReactivePowerControl", "generatorRemoteReactivePowerControl", "standbyAutomaton"),
    *("secondaryVoltageControl", "voltageRegulation"),
)


def printable(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= 400 else text[:397] + "..."


def note_left_out(network: ParsedNetwork, table: str) -> None:
    """Each has a line of its own, since any one may carry power."""
    network.approximate(f"the file's {table} data is left out", "all of it")


def note_diagnostics(network: ParsedNetwork, diagnostics: Iterable[Any]) -> None:
    by_kind: dict[str, list[str]] = defaultdict(list)
    for message in (printable(diagnostic.message) for diagnostic in diagnostics):
        if part := re.match(r"PSS/E (.+) section \(|`(\w+)` table ignored", message):
            name = (part[1] or part[2]).lower()
            if not name.startswith("res_") and name not in _IDLE_PARTS:
                note_left_out(network, name)
        elif extension := re.match(r"\w+ extension (?:element )?`(\w+)` on `([^`]*)", message):
            if extension[1] in _ACTING:
                network.approximate(f"the extension {extension[1]} is left out", extension[2])
        elif not _IDLE.search(message):
            by_kind[re.sub(r'`[^`]*`|"[^"]*"|[-0-9.]+', "", message)].append(message)
    for first, *more in by_kind.values():
        network.note("the reader says", first + f" (and {len(more):,} like it)" * bool(more))
