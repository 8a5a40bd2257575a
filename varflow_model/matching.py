"""The same control in several snapshots of one grid, whose bus numbers may differ."""

from collections.abc import Sequence

import numpy as np

from varflow_model.arrays import Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.controls import Controls


def device_keys(controls: Controls, column: int) -> list[str]:
    """One for each device of a control, such as each generator behind a set-point."""
    prefix = ControlKind(controls.kind[column]).prefix
    return [prefix + each for each in controls.ids[column].split(", ")]


class MatchedControls:
    """Every control of some snapshot, once. Two are the same if they have a device's id in common.

    Attributes:
        names: Each one's name in the first snapshot that has it, made unique by its id if need be.
        first: For each, that snapshot and its column there.
        columns: For each snapshot, the place of each of its controls among these.
    """

    def __init__(self, snapshots: Sequence[Controls]) -> None:
        self.names: list[str] = []
        self.first: list[tuple[int, int]] = []
        self.columns: list[Ints] = []
        self._by_key: dict[str, int] = {}
        self._taken_names: set[str] = set()
        for number, controls in enumerate(snapshots):
            is_repeat = number > 0 and controls is snapshots[number - 1]
            self.columns.append(self.columns[-1] if is_repeat else self._match(number, controls))

    def __len__(self) -> int:
        return len(self.names)

    def _match(self, number: int, controls: Controls) -> Ints:
        places: dict[int, None] = {}
        for column in range(len(controls)):
            keys = device_keys(controls, column)
            # A bus that has been split gives two controls, of which only one can be the old one.
            known = (self._by_key[key] for key in keys if key in self._by_key)
            if (place := next((each for each in known if each not in places), None)) is None:
                place = self._add(controls.names[column], controls.ids[column])
                self.first.append((number, column))
            self._by_key |= dict.fromkeys(keys, place)
            places[place] = None
        return np.array(list(places), np.int64)

    def _add(self, name: str, device_id: str) -> int:
        while name in self._taken_names:
            name = f"{name} ({device_id})"
        self._taken_names.add(name)
        self.names.append(name)
        return len(self.names) - 1
