"""The kinds of limit. Each is one class, and one entry here."""

from optimizer_service.problem.kinds.base import LimitKind
from optimizer_service.problem.kinds.branch_flow import BranchFlow
from optimizer_service.problem.kinds.dead_band import DeadBand
from optimizer_service.problem.kinds.generator_q import GeneratorReactivePower
from optimizer_service.problem.kinds.margin import LoadabilityMargin
from optimizer_service.problem.kinds.reactive_sums import (
    LargeUnitReserve,
    PlantShare,
    ReactiveExchange,
    ReactiveReserve,
)
from optimizer_service.problem.kinds.slack_p import SlackP
from optimizer_service.problem.kinds.voltage import Voltage
from optimizer_service.problem.kinds.voltage_drop import VoltageDrop

# Voltages come first, so that a bus's index is also that of its voltage among the quantities.
KINDS: tuple[type[LimitKind], ...] = (
    Voltage,
    GeneratorReactivePower,
    SlackP,
    BranchFlow,
    LoadabilityMargin,
    VoltageDrop,
    ReactiveReserve,
    ReactiveExchange,
    LargeUnitReserve,
    PlantShare,
    DeadBand,
)
