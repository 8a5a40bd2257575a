"""Branch names such as "6-9" and "4-18#2", as `v1/grid.proto` defines them."""

import re
from collections import defaultdict

from varflow_api.errors import InputError
from varflow_api.grid import Grid

_NAME = re.compile(r"\s*([0-9]{1,19})\s*-\s*([0-9]{1,19})\s*(?:#\s*([0-9]{1,9})\s*)?")


class BranchNames:
    def __init__(self, grid: Grid) -> None:
        self._ends: list[tuple[int, int]] = grid.branches[["from_bus", "to_bus"]].tolist()
        self._circuits: dict[frozenset[int], list[int]] = defaultdict(list)
        for row, ends in enumerate(self._ends):
            self._circuits[frozenset(ends)].append(row)

    def name(self, row: int) -> str:
        start, end = self._ends[row]
        circuits = self._circuits[frozenset((start, end))]
        return f"{start}-{end}" + (f"#{circuits.index(row) + 1}" if len(circuits) > 1 else "")

    def rows(self, name: str, field: str) -> list[int]:
        """Every branch that `name` means, in either direction. Errors are placed at `field`."""
        if not (match := _NAME.fullmatch(name)):
            raise InputError(field, f'{name!r} is not a branch name such as "6-9" or "4-18#2"')
        start, end = int(match[1]), int(match[2])
        circuits = self._circuits.get(frozenset((start, end)))
        if not circuits:
            raise InputError(field, f"no branch joins buses {start} and {end}")
        if match[3] is None:
            return list(circuits)
        if not 1 <= int(match[3]) <= len(circuits):
            raise InputError(
                field,
                f"there is no circuit #{match[3]} between buses {start} and {end}: "
                f"they have {len(circuits)}, counted from #1",
            )
        return [circuits[int(match[3]) - 1]]
