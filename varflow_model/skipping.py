"""Leaving out the controls and outages whose device is out of service."""

from dataclasses import dataclass

from varflow_model.errors import InputError, some


@dataclass(frozen=True)
class Skipped:
    name: str
    is_outage: bool
    reason: str
    unchecked: bool = False
    """It is a contingency that could happen, but that could not be solved as it is stated."""


class Skips:
    """Collects what is left out, if the study allows that."""

    def __init__(self, allowed: bool) -> None:
        self._allowed = allowed
        self.found: list[Skipped] = []

    def add(self, skipped: Skipped, field: str) -> None:
        if not self._allowed:
            raise InputError(field, f"{skipped.reason}: skip_out_of_service would leave it out")
        self.found.append(skipped)


def describe_skipped(skipped: tuple[Skipped, ...]) -> tuple[str, ...]:
    idle = [each for each in skipped if not each.unchecked]
    notes = [
        f"these {kind} are left out, since their devices are out of service: {some(names)}"
        for kind, is_outage in (("controls", False), ("outages", True))
        if (names := [each.name for each in idle if each.is_outage == is_outage])
    ]
    if unchecked := [f"{each.name} ({each.reason})" for each in skipped if each.unchecked]:
        notes.append(f"these contingencies are left unchecked: {some(unchecked)}")
    return tuple(notes)
