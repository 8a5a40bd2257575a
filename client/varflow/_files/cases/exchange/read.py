"""One file through powerio."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.exchange import pandapower
from varflow._files.cases.exchange.cdf import normalise_cdf
from varflow._files.cases.exchange.devices import case_from_network
from varflow._files.cases.exchange.equipment import approximate
from varflow._files.cases.exchange.identity import identify
from varflow._files.cases.exchange.merging import merge_joined_buses
from varflow._files.cases.exchange.network import ParsedNetwork
from varflow._files.cases.exchange.psse import normalise_raw
from varflow_model.errors import InputError


def read_exchange(text: str, form: str, source: str) -> Case:
    """`form` is powerio's name for the format."""
    import powerio

    data = _prepared(text, form, source)
    try:
        module = powerio.parse(data, format=form)
        if not isinstance(module.value, powerio.BalancedNetwork):
            raise InputError(source, "does not hold one balanced grid")
        serialised = powerio.serialize(module).text or ""
    except powerio.PowerIOError as error:
        raise InputError(source, _printable(re.sub(r"^[A-Z_.]+: ", "", str(error)))) from None
    try:
        network = ParsedNetwork(json.loads(serialised)["value"]["data"])
        identify(network)
        if form == "pandapower-json":
            pandapower.complete(network, text, source)
        with np.errstate(all="ignore"):  # What overflows is refused by the grid's checks.
            approximate(network)
            merge_joined_buses(network)
            return case_from_network(network, source, _warnings(module.diagnostics))
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        # powerio lets through NaN, zero voltages and references to nothing.
        problem = f"holds a missing or impossible value ({type(error).__name__}: {error})"
        raise InputError(source, _printable(problem)) from error


def _prepared(text: str, form: str, source: str) -> bytes:
    if form in ("ieee-cdf", "ucte"):  # In fixed columns, each letter must stay one byte.
        text = text.replace("\xa0", " ").encode("ascii", "replace").decode()
    if form == "psse":
        text = normalise_raw(text, source)
    elif form == "ieee-cdf":
        text = normalise_cdf(text)
    elif form == "xiidm":  # The encoding that it declares no longer holds.
        text = re.sub(r"^\s*<\?xml[^>]*>", "", text)
    return text.encode(errors="replace")


def _printable(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= 400 else text[:397] + "..."


def _warnings(diagnostics: Iterable[Any]) -> list[str]:
    """powerio's warnings: the first of each kind, and every table or section that it left out."""
    by_kind: dict[str, list[str]] = defaultdict(list)
    left_out = []
    for diagnostic in diagnostics:
        part = re.match(r"PSS/E (.+) section \(|`(\w+)` table ignored", diagnostic.message)
        if not part:
            by_kind[re.sub(r"`[^`]*`|[-0-9.]+", "", diagnostic.message)].append(diagnostic.message)
        elif not (name := part[1] or part[2]).startswith("res_") and name not in pandapower.HANDLED:
            left_out.append(_printable(name.lower()))
    warnings = [
        f"powerio: {_printable(first)}" + (f" (and {len(more)} like it)" if more else "")
        for first, *more in by_kind.values()
    ]
    if left_out:
        # All are named, since any one may carry power.
        warnings.insert(0, f"these parts of the file are left out: {', '.join(left_out)}")
    return warnings
