"""The limits on the ends of an IIDM branch."""

import csv
import math
from typing import NamedTuple

from varflow._files.formats.builder.devices import Branch
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.iidm.tree import Element

_ENDLESS_S = 2.0**31 - 1
_PLACEHOLDER = 1e9
"""A limit this high stands for none."""

End = tuple[Element, str]
"""The element that holds an end's limits, and the number of its side there, if that has sides."""


class _Limits(NamedTuple):
    permanent: float
    temporary: dict[float, float]
    """By duration."""

    def lasting(self, duration_s: float) -> float:
        allowed = (value for seconds, value in self.temporary.items() if seconds >= duration_s)
        return max(allowed, default=self.permanent)


def add_limits(network: Builder, branch: Branch, *ends: End) -> None:
    """Of the from end and then, if it is given, of the to end."""
    buses = branch.from_bus, branch.to_bus
    currents, powers, real = (
        [_strictest(network, branch, _selected(end, f"{kind}Limits")) for end in ends]
        for kind in ("current", "apparentPower", "activePower")
    )
    if any(each.permanent < math.inf for each in real):
        network.approximate("limits on real power are not held", branch.id)
    mva_per_ampere = [network.current_pu(bus, 1.0) * network.base_mva for bus in buses]
    by_current = [each.permanent * mva for each, mva in zip(currents, mva_per_ampere, strict=False)]
    tighter = min(powers, key=lambda each: each.permanent)
    if tighter.permanent < math.inf and (min(by_current) < math.inf or powers[0] != powers[-1]):
        text = "where a branch has limits on MVA, its tightest limit alone is held, at both ends"
        network.approximate(text, branch.id)
    if tighter.permanent < min(by_current):
        branch.rating_mva = tighter.permanent
        branch.temporary_limits = [(False, *each) for each in tighter.temporary.items()]
        return
    for at_to_bus, (limits, mva) in enumerate(zip(currents, mva_per_ampere, strict=False)):
        if limits.permanent < math.inf:
            column = "to_current_pu" if at_to_bus else "from_current_pu"
            setattr(branch, column, limits.permanent * mva / network.base_mva)
            temporary = limits.temporary.items()
            branch.temporary_limits += [(bool(at_to_bus), s, value * mva) for s, value in temporary]


def _selected(end: End, tag: str) -> list[Element]:
    """Before version 1.12 an end has one set of limits, outside any group."""
    element, side = end
    names = (f"selectedOperationalLimitsGroup{word}{side}" for word in ("Ids", "Id"))
    text = element.text(element.first_given(*names))
    # Versions differ in how they part the ids, which may hold spaces and commas themselves.
    listed = {text, *text.split(), *next(csv.reader([" ".join(text.splitlines())[:100_000]]), ())}
    groups = [each for each in element.all(f"operationalLimitsGroup{side}") if each.id in listed]
    return element.all(tag + side) + [each for group in groups for each in group.all(tag)]


def _strictest(network: Builder, branch: Branch, elements: list[Element]) -> _Limits:
    groups = [_limits(network, branch, element) for element in elements]
    durations = sorted({seconds for each in groups for seconds in each.temporary})
    return _Limits(
        min((each.permanent for each in groups), default=math.inf),
        {seconds: min(each.lasting(seconds) for each in groups) for seconds in durations},
    )


def _limits(network: Builder, branch: Branch, element: Element) -> _Limits:
    temporary = {
        abs(each.number("acceptableDuration", _ENDLESS_S)): value
        for each in element.all("temporaryLimit")
        if 0 < (value := each.limit("value", math.inf)) < _PLACEHOLDER
    }
    permanent = element.limit("permanentLimit", math.inf)
    if element.text("detectionKind") == "LOW":
        text = "of limits that are given as thresholds, only the lowest is held"
        network.approximate(text, branch.id)
        return _Limits(min(temporary.values(), default=math.inf), {})
    return _Limits(permanent if 0 < permanent < _PLACEHOLDER else math.inf, temporary)
