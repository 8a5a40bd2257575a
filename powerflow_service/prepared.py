"""What is computed once for each study, and shared by all of its scenarios."""

from dataclasses import dataclass

from powerflow_service.kernel.data import Network, Start
from powerflow_service.network import build_network, with_injections
from powerflow_service.outage_plan import OutagePlan, plan_outages
from powerflow_service.starting import find_start
from varflow_model.resolved import ResolvedStudy
from varflow_model.study import StudyDefinition


@dataclass(frozen=True, eq=False)
class PreparedStudy:
    resolved: ResolvedStudy
    network: Network
    start: Start
    plan: OutagePlan | None


def prepare(study: StudyDefinition) -> PreparedStudy:
    resolved = ResolvedStudy(study)
    network = with_injections(build_network(resolved), resolved, resolved.injections)
    plan = plan_outages(resolved, network) if study.security else None
    return PreparedStudy(resolved, network, find_start(resolved, network), plan)
