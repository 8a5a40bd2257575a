"""The results of many power flows, as `v1/powerflow.proto` defines them."""

import dataclasses
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from varflow_api.display import Displayed
from varflow_model.arrays import Bools, Floats
from varflow_model.errors import InputError

T_co = TypeVar("T_co", covariant=True)

BY_BRANCH = "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "branch_flow_violation_mva"
"""The details that have a column for each branch."""


@dataclass(frozen=True, eq=False)
class BatchDetails:
    """A row for each power flow; a column for each bus, generator or branch of the grid."""

    vm_pu: Floats
    va_deg: Floats
    generator_p_mw: Floats
    generator_q_mvar: Floats
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    voltage_violation_pu: Floats
    generator_q_violation_mvar: Floats
    slack_p_violation_mw: Floats
    branch_flow_violation_mva: Floats
    outage_violation_pu: Floats | None = None
    """A column for each outage solved."""
    outage_vm_pu: Floats | None = None
    """On request: a column for each chosen bus after the first outage, then after the next."""
    outage_flow_mva: Floats | None = None
    """The same for the loadings of chosen branches."""
    outage_drop_pu: Floats | None = None
    """The same for how far those buses' voltages have fallen, if the study limits that."""
    outage_neighbour_pu: Floats | None = None
    """As `outage_violation_pu`, for the limits outside the study's scope."""
    reactive_sums_mvar: Floats | None = None
    """A column for each reserve and exchange, and then some for the optimizer."""
    loading_mva: Floats | None = None
    """Only if it is asked for by name: each branch's loading, as its normal rating limits it."""

    def only(self, names: Collection[str]) -> "BatchDetails":
        """With no columns in the other matrices."""
        if unknown := set(names) - vars(self).keys():
            raise InputError(
                "details", f"has no {min(unknown)[:40]!r}: choose from {', '.join(vars(self))}"
            )
        others = {k: v[:, :0] for k, v in vars(self).items() if k not in names and v is not None}
        return dataclasses.replace(self, **others)


@dataclass(frozen=True, eq=False)
class Batch(Displayed):
    """An entry for each control vector. Where `converged` is false the figures are NaN."""

    status: NDArray[np.uint8]
    """Values of `RowStatus`."""
    converged: Bools
    feasible: Bools
    iterations: NDArray[np.uint32]
    objective: Floats
    loss_mw: Floats
    voltage_deviation_pu: Floats
    average_voltage_pu: Floats
    voltage_violation_pu: Floats
    generator_q_violation_mvar: Floats
    slack_p_violation_mw: Floats
    branch_flow_violation_mva: Floats
    total_violation_pu: Floats
    worst_violation_pu: Floats
    voltage_profile_pu: Floats | None = None
    l_index: Floats | None = None
    margin_mw: Floats | None = None
    outage_violation_pu: Floats | None = None
    worst_outage: NDArray[np.int32] | None = None
    """An index of the study's `outages`, or -1."""
    details: BatchDetails | None = None
    scope_loss_mw: Floats | None = None
    voltage_target_pu: Floats | None = None
    hunting: Bools | None = None
    """Set if regulators act."""

    def __len__(self) -> int:
        return len(self.status)


class _HasLosses(Protocol[T_co]):
    @property
    def loss_mw(self) -> T_co: ...
    @property
    def scope_loss_mw(self) -> T_co | None: ...


def own_losses(figures: _HasLosses[T_co]) -> T_co:
    """Of a batch, a solution or sensitivities: the scope's losses, or else the whole grid's."""
    return figures.loss_mw if figures.scope_loss_mw is None else figures.scope_loss_mw


def join(batches: Sequence[Batch]) -> Batch:
    """Consecutive batches as one."""
    return batches[0] if len(batches) == 1 else _join(batches)


def _join(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    names = (field.name for field in dataclasses.fields(first))
    return type(first)(**{name: _join([getattr(p, name) for p in parts]) for name in names})
