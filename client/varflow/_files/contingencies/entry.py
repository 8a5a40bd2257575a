"""One contingency of a file, as its reader gathers it."""

from dataclasses import dataclass, field

from varflow_model.errors import InputError, some
from varflow_model.limits import Contingency

_LONGEST_QUOTE = 80


@dataclass
class Entry:
    name: str
    place: str
    trip: list[str] = field(default_factory=list)
    _left_out: list[str] = field(default_factory=list)
    _lacking: str = ""

    def add(self, names: list[str], stated: str, place: str) -> None:
        """With no names, the grid lacks the element, and the study reports it as it is `stated`."""
        self.trip += names or [_short(stated)]
        if not (names or self._lacking):
            self._lacking = place

    def leave_out(self, action: str) -> None:
        self._left_out.append(repr(_short(action)))

    def finished(self) -> Contingency:
        note = f"{some(self._left_out)} is not modelled" if self._left_out else ""
        name = self.name.strip() or self.place.rpartition(": ")[2]
        try:
            return Contingency(
                name, tuple(dict.fromkeys(self.trip)), note, self._lacking or self.place
            )
        except InputError as error:
            raise error.renamed(lambda _: self.place) from None


def _short(text: str) -> str:
    return " ".join(text.split())[:_LONGEST_QUOTE]
