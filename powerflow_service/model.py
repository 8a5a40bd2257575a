"""All that is worked out once a study."""

from dataclasses import dataclass

from powerflow_service.kernel.data import Network, Start
from powerflow_service.network import build_network
from powerflow_service.outages import OutagePlan, plan_outages
from powerflow_service.starting import find_start
from varflow_api.study import ResolvedStudy, Study, resolve


@dataclass(frozen=True, eq=False)
class Model:
    resolved: ResolvedStudy
    network: Network
    start: Start
    plan: OutagePlan | None


def build_model(study: Study) -> Model:
    resolved = resolve(study)
    network = build_network(resolved)
    plan = plan_outages(resolved, network) if study.security else None
    return Model(resolved, network, find_start(resolved, network), plan)
