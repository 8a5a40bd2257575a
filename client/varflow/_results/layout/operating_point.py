"""What an engineer checks in a solved grid: voltage levels, generators, reserves and neighbours.

Each takes solved operating points by their labels, of which the last is the one of interest.
"""

import math
from collections.abc import Mapping

import numpy as np

from varflow._files.studies.study import Study
from varflow._results.layout.blocks import (
    Block,
    Table,
    count,
    figure,
    if_any,
    without_empty_columns,
)
from varflow_api.solution import ReactiveSum, Solution
from varflow_model.arrays import Floats
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind

Points = Mapping[str, Solution]

_MOST_GENERATORS = 30


def level_blocks(study: Study, points: Points) -> list[Block]:
    """The lowest and highest voltage at each base voltage of the scope."""
    resolved, rows = study._resolved, []
    buses, limits = resolved.grid.buses, resolved.without_margins[ViolationKind.VOLTAGE]
    counted = resolved.topology.live_bus & resolved.scope.buses & ~buses["internal"]
    for kv in np.unique(buses["base_kv"][counted & (buses["base_kv"] > 0)])[::-1].tolist():
        own = counted & (buses["base_kv"] == kv)
        spans = [point.buses["vm_pu"][own] for point in points.values()]
        bands = set(zip(limits.lower[own].tolist(), limits.upper[own].tolist(), strict=True))
        band = _span(np.array(bands.pop()) * kv) if len(bands) == 1 else "by bus"
        rows.append([f"{kv:g} kV", f"{own.sum():,}", *(_span(vm * kv) for vm in spans), band])
    return if_any(Table(["Level", "Buses", *(f"{n}, kV" for n in points), "Limits, kV"], rows))


def _span(kv: Floats) -> str:
    decimals = 1 if kv.max() >= 50 else 2 if kv.max() >= 1 else 3
    return f"{kv.min():.{decimals}f} to {kv.max():.{decimals}f}" if np.isfinite(kv).any() else ""


def generator_blocks(study: Study, points: Points) -> list[Block]:
    """The scope's regulating generators, by bus, from the largest Q range."""
    resolved, rows = study._resolved, []
    regulation, numbers = resolved.regulation, resolved.grid.buses["number"]
    lower, upper = regulation.q_min_mvar, regulation.q_max_mvar
    buses = np.flatnonzero(regulation.has_regulator & resolved.scope.buses)
    sizes = np.nan_to_num((upper - lower)[buses], posinf=0.0)
    outputs = [resolved.topology.by_bus(point.generators["q_mvar"]) for point in points.values()]
    near = LIMIT_TOLERANCE_PU * resolved.grid.base_mva
    for bus in buses[np.argsort(-sizes, stable=True)].tolist():
        low, high, given = lower[bus], upper[bus], [q[bus] for q in outputs]
        shares = [
            "maximum" if q > high - near else "minimum" if q < low + near else _share(q, low, high)
            for q in given
        ]
        place = [str(numbers[bus]), resolved.names.station("buses", bus)]
        limits = f"{figure(low, 1)} to {figure(high, 1)}" if math.isfinite(high - low) else ""
        rows.append([*place, *(figure(q, 1) for q in given), limits, *shares])
    in_mvar, as_share = ([f"{name}, {unit}" for name in points] for unit in ("MVAr", "% of range"))
    headers = ["Generator bus", "Station", *in_mvar, "Range, MVAr", *as_share]
    return if_any(without_empty_columns(Table(headers, rows, 2)), _MOST_GENERATORS)


def _share(q: float, lower: float, upper: float) -> str:
    return f"{100 * (q - lower) / (upper - lower):.0f}" if math.isfinite(upper - lower) else ""


def reactive_sum_blocks(points: Points) -> list[Block]:
    rows = [
        [
            f"{each[-1].kind.rules.label.capitalize()} {each[-1].name}",
            *(figure(at_point.value, 1) for at_point in each),
            _limits(each[-1]),
        ]
        for each in zip(*(point.reactive_sums for point in points.values()), strict=True)
    ]
    return if_any(Table(["Reactive power", *(f"{n}, MVAr" for n in points), "Limit"], rows))


def _limits(stated: ReactiveSum) -> str:
    if stated.upper == math.inf:
        return f"at least {stated.lower:g}"
    return f"{stated.lower:g} to {stated.upper:g}"


def neighbour_lines(points: Points) -> list[Block]:
    """Empty if the study has no scope."""
    if not points or [*points.values()][-1].scope_loss_mw is None:
        return []
    *earlier, last = (len(point.neighbour_violations) for point in points.values())
    text = f"Outside the scope: {count(last, 'violation')}"
    return [f"{text} ({earlier[0]:,} before)." if earlier else f"{text}."]
