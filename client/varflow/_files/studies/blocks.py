"""The keys of a study file's `[controls]` section."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from varflow_model.control_kinds import ControlKind
from varflow_model.errors import block_key
from varflow_model.limits import Range
from varflow_model.selection import Selection

Devices = Literal["all"] | tuple[int | str, ...] | Selection


@dataclass(frozen=True)
class Voltages:
    buses: Devices = "all"
    range: Range | None = None
    step: float | None = None
    min_change: float | None = None
    max_change: float | None = None
    move_cost: float | None = None
    max_operations: int | None = None


@dataclass(frozen=True)
class Taps:
    branches: Literal["all"] | tuple[str, ...] | Selection
    range: Range | None = None
    step: float | None = None
    min_change: float | None = None
    max_change: float | None = None
    move_cost: float | None = None
    max_operations: int | None = None
    ganged: bool = False


@dataclass(frozen=True)
class Shunts:
    buses: Devices
    range_mvar: Range | None = None
    step_mvar: float | None = None
    min_change_mvar: float | None = None
    max_change_mvar: float | None = None
    move_cost: float | None = None
    max_operations: int | None = None


class ControlBlock(NamedTuple):
    """A block of any kind, with its keys under common names."""

    path: str
    """Where it is in the file, such as "controls.taps[2]"."""
    keys: dict[str, str]
    """The file's key for each of the fields below."""
    devices: Devices = "all"
    range: Range | None = None
    step: float | None = None
    min_change: float | None = None
    max_change: float | None = None
    move_cost: float | None = None
    max_operations: int | None = None
    ganged: bool = False

    def place(self, field: str) -> str:
        """The key that gives one of these fields, or one of `Control`'s."""
        field = {"lower": "range", "upper": "range", "gang": "ganged"}.get(field, field)
        key = self.keys.get(field) or self.keys.get("devices")
        return f"{self.path}.{key}" if key else self.path


@dataclass(frozen=True)
class ControlSection:
    voltages: tuple[Voltages, ...] = ()
    taps: tuple[Taps, ...] = ()
    shunts: tuple[Shunts, ...] = ()
    locked: tuple[str, ...] | Selection = ()

    def blocks(self, kind: ControlKind) -> list[ControlBlock]:
        stated = getattr(self, section := f"{kind.name.lower()}s")
        found = []
        for index, block in enumerate(stated):
            keys = {_common_name(key): key for key in vars(block)}
            values = {name: getattr(block, key) for name, key in keys.items()}
            path = block_key(f"controls.{section}", index, len(stated))
            found.append(ControlBlock(path, keys, **values))
        return found


def _common_name(key: str) -> str:
    return "devices" if key in ("buses", "branches") else key.removesuffix("_mvar")
