"""Accounting for every field of a file: it is modelled, is irrelevant, or gets a warning."""

from collections.abc import Mapping

from varflow._files.formats.rows import Row, as_number
from varflow._files.text import printable
from varflow_model.errors import APPROXIMATED, some

_MOST_KINDS = 200
"""A damaged file can have a new unknown field on every line."""


class Warnings:
    """One for each kind, followed by the elements that it concerns."""

    def __init__(self) -> None:
        self._elements: dict[str, dict[object, None]] = {}

    def note(self, text: str, element: object) -> None:
        self._elements.setdefault(text, {})[element] = None

    def approximate(self, text: str, element: object) -> None:
        """As `note`, for what could change a verdict."""
        self.note(APPROXIMATED + text, element)

    def leave_out(self, kind: str, element: object = "all of it") -> None:
        self.approximate(f"the file's {kind} data is left out", element)

    def take_warnings(self, other: "Warnings") -> None:
        self._elements |= other._elements

    def listed(self) -> list[str]:
        lines = [printable(f"{text}: {some(each)}", 2000) for text, each in self._elements.items()]
        if more := len(lines[_MOST_KINDS:]):
            lines[_MOST_KINDS:] = [f"{APPROXIMATED}and {more:,} more kinds of warning"]
        return lines


class Fields:
    """Those of one kind of record, as words. A `#` stands for each of the sides 1, 2 and 3.

    Args:
        modelled: The reader takes these into account.
        irrelevant: No power flow and no limit depends on these.
        approximated: The warning for some fields, which is given if one is not 0 or false.
    """

    def __init__(
        self, modelled: str, irrelevant: str = "", approximated: Mapping[str, str] | None = None
    ) -> None:
        self.irrelevant = _names(irrelevant)
        self.approximated = {
            name: warning
            for names, warning in (approximated or {}).items()
            for name in _names(names)
        }
        self.modelled = _names(modelled) - self.irrelevant - self.approximated.keys()
        self._silent = self.modelled | self.irrelevant

    def __contains__(self, name: str) -> bool:
        return name in self._silent or name in self.approximated

    def account(self, row: Row, kind: str, element: object, warnings: Warnings) -> None:
        for name in sorted(row.cells.keys() - self._silent):
            if name not in self.approximated:
                warnings.approximate(f"the {kind} field {name!r} is unknown, and left out", element)
            elif as_number(value := row.cells[name]) != 0 and value != "false":
                warnings.approximate(self.approximated[name], element)


def _names(words: str) -> frozenset[str]:
    return frozenset(word.replace("#", side) for word in words.split() for side in "123")
