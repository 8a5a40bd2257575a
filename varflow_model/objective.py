"""What a study minimises: a weighted sum of terms, each declared here once."""

from dataclasses import dataclass
from typing import NamedTuple

from varflow_model.errors import Faults


class Term(NamedTuple):
    column: str
    """The column of `Batch` that holds its value."""
    label: str
    is_power: bool = False
    """It is in MW, not per unit."""
    sign: float = 1.0
    """-1 if more of it is better."""
    on_request: bool = False
    """It is costly, so a result has it only if the study uses it."""

    def base(self, base_mva: float) -> float:
        """What 1 p.u. is in its unit."""
        return base_mva if self.is_power else 1.0


TERMS = {
    "loss": Term("loss_mw", "Losses, MW", is_power=True),
    "voltage_deviation": Term("voltage_deviation_pu", "Voltage deviation, p.u."),
    "voltage_profile": Term("voltage_profile_pu", "Voltage profile, p.u."),
    "voltage_target": Term("voltage_target_pu", "Distance from target voltages, p.u."),
    "l_index": Term("l_index", "L-index", on_request=True),
    "loadability": Term("margin_mw", "Margin, MW", is_power=True, sign=-1.0, on_request=True),
}
"""By the name of their weight in `Objective`."""


@dataclass(frozen=True)
class Penalty:
    """Weights on the squared violations of each kind of limit, in per unit."""

    voltage: float = 0.0
    generator_q: float = 0.0
    slack_p: float = 0.0
    branch_flow: float = 0.0

    def __post_init__(self) -> None:
        _check_weights(vars(self))


@dataclass(frozen=True)
class Objective:
    loss: float = 0.0
    voltage_deviation: float = 0.0
    voltage_profile: float = 0.0
    l_index: float = 0.0
    loadability: float = 0.0
    penalty: Penalty | None = None
    voltage_target: float = 0.0

    def __post_init__(self) -> None:
        _check_weights({name: value for name, value in vars(self).items() if name != "penalty"})

    @property
    def terms(self) -> dict[Term, float]:
        """The weight of each term that has one."""
        return {TERMS[name]: w for name, w in vars(self).items() if w and name != "penalty"}


def _check_weights(weights: dict[str, float]) -> None:
    faults = Faults()
    for name, weight in weights.items():
        if not 0 <= weight < 1e100:
            faults.add(name, f"must be a finite weight of 0 or more, not {weight}")
    if not any(weights.values()):
        faults.add("", "every weight is 0: at least one must be positive")
    faults.raise_any()
