"""A study's outages: each is a named set of devices that trip together."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from varflow_model.errors import MAX_FAULTS, Faults, InputError, some
from varflow_model.limits import Contingency, Security
from varflow_model.skipping import Skipped, Skips
from varflow_model.trips import Trip, Trips

MAX_OUTAGES = 1_000_000
MAX_OPENED = 1_000
"""Branches in one outage, with those at its buses."""
_FIELD = "security.outages"


class Outage(NamedTuple):
    name: str
    id: str
    """The file's own id of the device, if it is of one device that has an id."""
    trip: Trip
    approximated: str = ""
    """How it differs from what was asked."""


class OutageList:
    """`outages` has those of `security.outages` in the order named, and then the contingencies."""

    def __init__(self, security: Security, trips: Trips, skips: Skips) -> None:
        self._trips, self._skips, self._faults = trips, skips, Faults()
        self._skips_unknown = security.skip_unknown
        self._found: dict[str, Outage] = {}
        self._already_out: dict[str, None] = {}
        for name in dict.fromkeys(security.outages):
            self._add_singles(name)
        for number, contingency in enumerate(security.contingencies, 1):
            self._add_contingency(contingency, f"security.contingencies[{number}]")
        if security.file and not any(each.source for each in security.contingencies):
            self._faults.add("security.file", "is not read by a service: send its contingencies")
        if len(self._found) > MAX_OUTAGES:
            problem = f"has {len(self._found):,} outages; the limit is {MAX_OUTAGES:,}"
            self._faults.add("security", problem)
        self._faults.raise_any()
        self.outages = tuple(self._found.values())

    def warnings(self) -> Iterator[str]:
        if not self.outages:
            yield "the study's list leaves no outage to check"
        if self._already_out:
            names = some(self._already_out)
            yield f"contingencies pass over these devices, which are out already: {names}"
        if noted := [f"{o.name} ({o.approximated})" for o in self.outages if o.approximated]:
            yield f"these outages are approximated: {some(noted)}"

    def _add_singles(self, name: str) -> None:
        if (outages := single_outages(name, self._trips)) is None:
            self._unknown(name, name, _FIELD)
            return
        try:
            if not outages and name not in Trips.WORDS:
                reason = f"{name!r} is already out of service or not energised"
                self._skips.add(Skipped(name, True, reason), _FIELD)
        except InputError as error:
            self._faults.add(*error.faults[0])
        for outage in outages:
            self._add(outage, _FIELD)

    def _add_contingency(self, contingency: Contingency, field: str) -> None:
        name, place, parts, notes = contingency.name, contingency.source or field, [], []
        for text in contingency.trip:
            if (devices := self._trips.named(text)) is None:
                self._unknown(name, text, place)
                return
            if not any(device.trip for device in devices):
                self._already_out[text] = None
            parts += [device.trip for device in devices]
            notes += [device.approximated for device in devices if device.trip]
        trip = Trip.joined(parts)
        notes += [contingency.approximated, self._trips.approximation(trip)]
        if trip:
            self._add(Outage(name, "", trip, _sentence(notes)), place)
        elif contingency.approximated:
            self._skips.found.append(Skipped(name, True, contingency.approximated, unchecked=True))
        else:
            self._skips.found.append(Skipped(name, True, "none of its devices is in service"))

    def _add(self, outage: Outage, place: str) -> None:
        if (opened := len(outage.trip.branches)) > MAX_OPENED:
            problem = f"{outage.name!r} opens {opened:,} branches; the limit is {MAX_OPENED:,}"
            self._faults.add(place, problem)
        elif self._found.setdefault(outage.name, outage).trip != outage.trip:
            self._faults.add(place, f"another outage is also named {outage.name!r}")

    def _unknown(self, name: str, text: str, place: str) -> None:
        if self._skips_unknown:
            reason = f"{text!r} is not in the grid"
            self._skips.found.append(Skipped(name, True, reason, unchecked=True))
        else:
            # Finding a similar id is slow, and only the first few faults are shown.
            shown = self._faults.count < MAX_FAULTS
            problem = self._trips.why_unknown(text) if shown else ""
            if place != _FIELD:
                problem += ". With security.skip_unknown, such a contingency is left unchecked"
            self._faults.add(place, problem)


def single_outages(name: str, trips: Trips) -> list[Outage] | None:
    """One for each energised device that a word or a name means. None if it means nothing."""
    if (devices := trips.every(name)) is None and (devices := trips.named(name)) is None:
        return None
    return [
        Outage(d.name, d.id, d.trip, _sentence([d.approximated, trips.approximation(d.trip)]))
        for d in devices
        if d.trip
    ]


def _sentence(notes: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(filter(None, notes)))
