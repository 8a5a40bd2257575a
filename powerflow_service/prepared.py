"""What is computed once for each study, and shared by all of its scenarios."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

from powerflow_service.kernel.data import Network, Start
from powerflow_service.network import build_network, with_injections
from powerflow_service.outage_plan import OutagePlan, plan_outages
from powerflow_service.starting import choose_precision, start_from, with_solved_shifts
from powerflow_service.workers import Workers
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.snapshot import ResolvedSnapshot, Snapshot
from varflow_model.study import StudyDefinition

_SCREENED_NODES = 500
"""In a smaller grid, a factorisation costs little more than compensation does."""


@dataclass(frozen=True, eq=False)
class PreparedStudy:
    resolved: ResolvedStudy
    network: Network
    start: Start
    make_plan: Callable[[], OutagePlan] | None
    warnings: tuple[str, ...]
    screens: bool
    """Its outages are screened before any is solved in full."""

    @property
    def plan(self) -> OutagePlan | None:
        """It is made on first use, since a call may ask only for the base case."""
        return self.make_plan() if self.make_plan else None

    def with_q_limits(self, q_limits: bool | None) -> "PreparedStudy":
        """Nothing that is prepared depends on it, so a call may choose. None keeps the study's."""
        if q_limits is None:
            return self
        return replace(self, network=self.network._replace(q_limits=q_limits))


def prepare(study: StudyDefinition) -> PreparedStudy:
    resolved = ResolvedStudy(study)
    warnings = resolved.warnings + check_units(resolved)
    network = with_injections(build_network(resolved), resolved, resolved.injections)
    return _prepared(resolved, *choose_precision(resolved, network), warnings)


def prepare_snapshot(base: PreparedStudy, snapshot: Snapshot, workers: Workers) -> PreparedStudy:
    """It starts from the study's own solution, and afresh only if that fails."""
    resolved = ResolvedSnapshot(base.resolved, snapshot)
    warnings = resolved.warnings + base.warnings[len(base.resolved.warnings) :]
    network = build_network(resolved, base.network.outage_terms)
    network = with_injections(network, resolved, resolved.injections)
    alike = network._replace(single=base.network.single)
    if start := start_from(base.network, base.start, alike, resolved.controls.present, workers):
        return _prepared(resolved, alike, start, warnings)
    return _prepared(resolved, *choose_precision(resolved, network), warnings)


def _prepared(
    resolved: ResolvedStudy, network: Network, start: Start, warnings: tuple[str, ...]
) -> PreparedStudy:
    planned, planning = cache(partial(plan_outages, resolved, network, start)), threading.Lock()

    def make_plan() -> OutagePlan:
        with planning:  # The parts of a sweep ask for it at the same moment.
            return planned()

    return PreparedStudy(
        resolved,
        with_solved_shifts(resolved, network, start),
        start,
        make_plan if resolved.outage_numbers else None,
        warnings,
        screens=len(network.nodes) >= _SCREENED_NODES,
    )
