"""A PV curve and its margin, as `v1/loadability.proto` defines them."""

from dataclasses import dataclass, field
from enum import StrEnum

from varflow_api.display import Displayed
from varflow_api.solution import RowStatus
from varflow_model.arrays import Floats
from varflow_model.study import Growth


class CurveEnd(StrEnum):
    NOSE = "nose"
    Q_LIMIT = "q_limit"
    STALLED = "stalled"


@dataclass(frozen=True, eq=False)
class Loadability(Displayed):
    """How much load can be added. If the grid does not solve as it is, the figures are None."""

    status: RowStatus
    growth: Growth
    load_mw: float
    margin_mw: float | None = None
    ended_by: CurveEnd | None = None
    limiting_bus: int | None = None
    l_index: float | None = None
    weakest_buses: tuple[int, ...] = ()
    added_mw: Floats | None = field(default=None, repr=False)
    vm_pu: Floats | None = field(default=None, repr=False)
    """A row for each of `added_mw`, and a column for each of `weakest_buses`."""
    q_limits: bool | None = None
