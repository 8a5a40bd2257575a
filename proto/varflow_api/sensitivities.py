"""First derivatives at a solved power flow, as `v1/sensitivities.proto` defines them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from varflow_api.display import Displayed
from varflow_model.arrays import Floats, Ints

MAX_SENSITIVITIES = 5_000_000
"""In one call: its rows, times its controls and injection buses."""


@dataclass(frozen=True, eq=False)
class MonitoredElements:
    """Indexes in the grid's tables."""

    buses: Ints
    generator_buses: Ints
    branches: Ints
    injection_buses: Ints
    reactive_sums: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def rows(self) -> int:
        """One for the losses, and one for each quantity of each element."""
        singles = self.buses, self.branches, self.reactive_sums
        return 1 + 2 * len(self.generator_buses) + sum(map(len, singles))


@dataclass(frozen=True, eq=False)
class Sensitivities(Displayed):
    """A row for each element asked for, and a column for one unit of each control.

    The arrays named `per_mvar` have instead a column for 1 MVAr supplied at each injection bus.
    """

    converged: bool
    """False if the power flow does not solve or its Jacobian is singular. All else is then NaN."""
    loss_mw: Floats
    vm_pu: Floats
    generator_q_mvar: Floats
    """For the generators of a bus together, as is `generator_p_mw`."""
    generator_p_mw: Floats
    flow_mva: Floats
    """Of a branch's loading, as `varflow_model.ratings` defines it."""
    loss_mw_per_mvar: Floats
    vm_pu_per_mvar: Floats
    flow_mva_per_mvar: Floats
    control_names: tuple[str, ...] = field(default=(), repr=False)
    scope_loss_mw: Floats | None = None
    reactive_sums_mvar: Floats | None = None


def join_sensitivities(parts: Sequence[Sensitivities]) -> Sensitivities:
    """Those of consecutive elements at one operating point, as one."""
    if len(parts) == 1:
        return parts[0]
    matrices: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name, value in vars(parts[0]).items()
        if isinstance(value, np.ndarray) and value.ndim == 2
    }
    return dataclasses.replace(parts[0], **matrices)
