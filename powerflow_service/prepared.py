"""What is computed once for each study, and shared by all of its scenarios."""

from dataclasses import dataclass, replace

from powerflow_service.kernel.data import Network, Start
from powerflow_service.network import build_network, with_injections
from powerflow_service.outage_plan import OutagePlan, plan_outages
from powerflow_service.starting import choose_precision, with_solved_shifts
from varflow_model.plausibility import check_units
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition


@dataclass(frozen=True, eq=False)
class PreparedStudy:
    resolved: ResolvedStudy
    network: Network
    start: Start
    plan: OutagePlan | None
    warnings: tuple[str, ...]

    def with_q_limits(self, q_limits: bool | None) -> "PreparedStudy":
        """Nothing that is prepared depends on it, so a call may choose. None keeps the study's."""
        if q_limits is None:
            return self
        return replace(self, network=self.network._replace(q_limits=q_limits))


def prepare(study: StudyDefinition) -> PreparedStudy:
    resolved = ResolvedStudy(study)
    warnings = resolved.warnings + check_units(resolved)
    network = with_injections(build_network(resolved), resolved, resolved.injections)
    network, start = choose_precision(resolved, network)
    plan = plan_outages(resolved, network, start) if resolved.outages else None
    return PreparedStudy(
        resolved, with_solved_shifts(resolved, network, start), start, plan, warnings
    )
