"""The columns of each kind of device. `v1/grid.proto` documents them, under the same names.

`id` is what the grid's file calls a device, and is empty if the format has no identifiers.
"""

from enum import IntEnum
from math import inf

from varflow_model.arrays import Schema
from varflow_model.capability import CapabilityCurve
from varflow_model.positions import PositionTable
from varflow_model.regulators import Regulator

PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
"""The values of a bus's `type`. 0 is read as PQ."""
OWN_BUS = -1
"""In `regulated_bus`: the generator regulates the bus that it is connected to."""
BY_CAPACITY = -1.0
"""In `slack_weight`: none is given."""


class BusMode(IntEnum):
    """What a solved power flow held fixed at a bus."""

    DE_ENERGISED = 1
    PQ = 2
    PV = 3
    SLACK = 4
    AT_Q_MIN = 5
    AT_Q_MAX = 6


BUS = Schema(
    number=0,
    type=0,
    vm_pu=0.0,
    va_deg=0.0,
    vm_min_pu=-inf,
    vm_max_pu=inf,
    base_kv=0.0,
    name="",
    id="",
    emergency_vm_min_pu=0.0,
    emergency_vm_max_pu=0.0,
    area=0,
    area_name="",
    zone=0,
    zone_name="",
    country="",
    substation="",
    internal=False,
)
GENERATOR = Schema(
    bus=0,
    p_mw=0.0,
    q_mvar=0.0,
    vm_setpoint_pu=0.0,
    q_min_mvar=-inf,
    q_max_mvar=inf,
    p_min_mw=-inf,
    p_max_mw=inf,
    out_of_service=False,
    fixed_q=False,
    regulated_bus=OWN_BUS,
    name="",
    id="",
    q_share=0.0,
    equivalent=False,
    slack_weight=BY_CAPACITY,
    dc_link="",
    line_commutated=False,
    capability=CapabilityCurve,
    limits_fixed_q=False,
    compensator=False,
    slope_pu_per_mvar=0.0,
)
BRANCH = Schema(
    from_bus=0,
    to_bus=0,
    r_pu=0.0,
    x_pu=0.0,
    b_pu=0.0,
    tap_ratio=0.0,
    shift_deg=0.0,
    rating_mva=0.0,
    emergency_rating_mva=0.0,
    out_of_service=False,
    from_g_pu=0.0,
    from_b_pu=0.0,
    to_g_pu=0.0,
    to_b_pu=0.0,
    name="",
    id="",
    from_current_pu=0.0,
    to_current_pu=0.0,
    transformer_id="",
)
LOAD = Schema(
    bus=0,
    p_mw=0.0,
    q_mvar=0.0,
    out_of_service=False,
    name="",
    id="",
    current_p_mw=0.0,
    current_q_mvar=0.0,
    impedance_p_mw=0.0,
    impedance_q_mvar=0.0,
)
DC_LINK = Schema(
    from_bus=0,
    to_bus=0,
    p_mw=0.0,
    droop_mw_per_deg=0.0,
    max_forward_mw=inf,
    max_backward_mw=inf,
    from_loss=0.0,
    to_loss=0.0,
    r_pu=0.0,
    name="",
    id="",
)
SHUNT = Schema(
    bus=0,
    g_mw=0.0,
    b_mvar=0.0,
    out_of_service=False,
    positions=PositionTable,
    name="",
    id="",
    regulator=Regulator,
)
TAP_CHANGER = Schema(
    branch=0, positions=PositionTable, name="", id="", off_load=False, regulator=Regulator
)
TEMPORARY_LIMIT = Schema(branch=0, at_to_bus=False, duration_s=0.0, rating_mva=0.0)
BUSBAR_SECTION = Schema(bus=0, name="", id="")
