"""A builder's devices as the model's tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.columns import BRANCH, GEN
from varflow._files.cases.struct import lift_zero_voltage_limits, struct_from_grid
from varflow._files.formats.builder.devices import Branch
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.builder.tidying import tidy
from varflow_model import devices
from varflow_model.arrays import Schema, Table
from varflow_model.errors import InputError
from varflow_model.grid import Grid
from varflow_model.ratings import find_emergency_ratings, find_ratings

_NO_COST = [2, 0, 0, 1, 0]


def build_case(network: Builder) -> Case:
    tidy(network)
    buses = _table(devices.BUS, list(network.buses.values()))
    lifted = lift_zero_voltage_limits(buses)
    limits = [(n, *each) for n, b in enumerate(network.branches) for each in b.temporary_limits]
    try:
        grid = Grid(
            network.base_mva,
            buses,
            _generators(network),
            _branches(network),
            loads=_table(devices.LOAD, network.loads),
            shunts=_table(devices.SHUNT, network.shunts),
            tap_changers=_tap_changers(network.branches),
            dc_links=_table(devices.DC_LINK, network.dc_links),
            busbar_sections=_table(devices.BUSBAR_SECTION, network.busbar_sections),
            temporary_limits=np.array(limits, devices.TEMPORARY_LIMIT.dtype),
        )
    except InputError as error:  # Its rows are not the file's, and its messages name the elements.
        raise error.renamed(lambda _: "") from None
    origins = {
        table: [d.origin._replace(targets=d.target_cells) for d in getattr(network, table)]
        for table in ("generators", "branches", "shunts")
    }
    warnings = (*network.listed(), *lifted)
    return Case(grid, _struct(grid, network), warnings, None, origins, network.options)


def _table(schema: Schema, rows: Sequence[Any]) -> Table:
    table = schema.new(len(rows))
    for name, default in schema.defaults.items():
        if rows and hasattr(rows[0], name):
            values = [getattr(row, name) for row in rows]
            if isinstance(default, str):  # JSON can spell half of a surrogate pair.
                values = [text.encode(errors="replace").decode() for text in values]
            table[name] = values
    return table


def _generators(network: Builder) -> Table:
    """A slack must hold its voltage, even if none of its generators is set to."""
    table = _table(devices.GENERATOR, network.generators)
    held = table["bus"][~(table["fixed_q"] | table["out_of_service"])]
    slacks = [number for number, bus in network.buses.items() if bus.type == devices.SLACK]
    table["fixed_q"] &= ~np.isin(table["bus"], np.setdiff1d(slacks, held))
    return table


def _branches(network: Builder) -> Table:
    table = _table(devices.BRANCH, network.branches)
    circuits = np.array([each.circuit for each in network.branches], np.complex128).reshape(-1, 5)
    impedance, from_shunt, to_shunt, ratio, shift_deg = circuits.T
    table["r_pu"], table["x_pu"] = impedance.real, impedance.imag
    table["tap_ratio"], table["shift_deg"] = ratio.real, shift_deg.real
    # What the two ends share is charging, which every format has. The rest is each end's own.
    half = np.where(abs(from_shunt.imag) < abs(to_shunt.imag), from_shunt.imag, to_shunt.imag)
    table["b_pu"] = 2 * half
    table["from_g_pu"], table["from_b_pu"] = from_shunt.real, from_shunt.imag - half
    table["to_g_pu"], table["to_b_pu"] = to_shunt.real, to_shunt.imag - half
    later = (each.later_ratings_mva for each in network.branches)
    table["emergency_rating_mva"] = [rate_c or rate_b for rate_b, rate_c in later]
    # A format with no limits on current gets the tighter one as it is at 1 p.u.
    currents = np.array([table["from_current_pu"], table["to_current_pu"]]) * network.base_mva
    tighter = np.where(currents > 0, currents, np.inf).min(axis=0)
    table["rating_mva"] = np.where(np.isfinite(tighter), tighter, table["rating_mva"])
    return table


def _tap_changers(branches: list[Branch]) -> Table:
    """One is known by its transformer's id, unless that has several."""
    rows = [row for row, branch in enumerate(branches) if branch.positions]
    table = _table(devices.TAP_CHANGER, tapped := [branches[row] for row in rows])
    table["branch"], counts = rows, Counter(branch.transformer_id for branch in tapped)
    for row, branch in enumerate(tapped):
        if branch.transformer_id and counts[branch.transformer_id] == 1:
            table["id"][row] = branch.transformer_id.encode(errors="replace").decode()
    return table


def _struct(grid: Grid, network: Builder) -> dict[str, Any]:
    struct = struct_from_grid(grid)
    columns = [BRANCH[name] for name in ("RATE_B", "RATE_C", "ANGMIN", "ANGMAX")]
    extras = [(*each.later_ratings_mva, *each.angle_limits_deg) for each in network.branches]
    struct["branch"][:, columns] = np.reshape(extras, (-1, len(columns)))
    emergency = find_emergency_ratings(grid, find_ratings(grid), None).limit_mva
    timed = grid.temporary_limits["branch"]
    struct["branch"][timed, BRANCH["RATE_C"]] = emergency[timed]
    struct["gen"][:, GEN["MBASE"]] = grid.base_mva
    for row, generator in enumerate(network.generators):
        for name in generator.matpower.keys() & GEN.keys():
            struct["gen"][row, GEN[name]] = generator.matpower[name]
    if any(costs := [each.matpower.get("gencost") for each in network.generators]):
        rows = [cost or _NO_COST for cost in costs]
        width = max(map(len, rows))
        struct["gencost"] = np.array([row + [0] * (width - len(row)) for row in rows], np.float64)
    return struct
