"""Describing a violated limit."""

from varflow_api.solution import Violation
from varflow_model.bounds import Bounds
from varflow_model.limits import ViolationKind
from varflow_model.outages import Outage
from varflow_model.resolved import ResolvedStudy


def describe_violation(
    resolved: ResolvedStudy, kind: ViolationKind, row: int, excess: float, outage: Outage | None
) -> Violation:
    """`excess` is positive above an upper limit and negative below a lower, in the limit's unit."""
    bounds: Bounds = resolved.emergency_bounds if outage else resolved.bounds
    limit = float((bounds[kind].upper if excess > 0 else bounds[kind].lower)[row])
    table = kind.rules.table
    return Violation(
        kind=kind,
        element=resolved.names.element(table, row),
        value=limit + float(excess),
        limit=limit,
        unit=kind.rules.unit,
        outage=outage.name if outage else "",
        element_id=getattr(resolved.grid, table)["id"][row],
        outage_id=outage.id if outage else "",
    )
