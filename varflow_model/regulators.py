"""The automatic regulator of a tap changer or a switched shunt, as its file describes it."""

from dataclasses import dataclass
from enum import StrEnum

from varflow_model.errors import InputError


class RegulatorMode(StrEnum):
    VOLTAGE = "voltage"
    REACTIVE_POWER = "reactive_power"
    OTHER = "other"


class RegulatorAction(StrEnum):
    FROZEN = "frozen"
    """Taps and shunts stay where they are set."""
    ACTING = "acting"


@dataclass(frozen=True)
class Regulator:
    """`v1/grid.proto` documents the fields."""

    mode: RegulatorMode = RegulatorMode.VOLTAGE
    automatic: bool = False
    bus: int | None = None
    target: float | None = None
    dead_band: float = 0.0

    def __post_init__(self) -> None:
        if not abs(self.target or 0.0) < 1e15:
            raise InputError("target", f"must be a finite number, not {self.target}")
        if not 0 <= self.dead_band < 1e15:
            raise InputError("dead_band", f"must be finite and 0 or more, not {self.dead_band}")
