"""Optimal reactive power dispatch on a fast batch AC power flow.

The names in `__all__` are the whole public Python API.
"""

import importlib
from typing import TYPE_CHECKING, Any

from varflow_api.display import Displayed as _Displayed

if TYPE_CHECKING:
    from optimizer_service.population import builtin_method as builtin_method
    from optimizer_service.population.base import Best as Best
    from optimizer_service.population.base import Method as Method
    from optimizer_service.population.parameters import Choice as Choice
    from optimizer_service.population.parameters import Count as Count
    from optimizer_service.population.parameters import Number as Number
    from varflow._advisor.adviser import Adviser as Adviser
    from varflow._advisor.adviser import Cycle as Cycle
    from varflow._client import Client as Client
    from varflow._client import connect as connect
    from varflow._files.profiles import ProfileFile as ProfileFile
    from varflow._files.save_snapshots import save_snapshots as save_snapshots
    from varflow._files.studies import load_study as load_study
    from varflow._files.studies import save_case as save_case
    from varflow._files.studies.apply import apply_result as apply_result
    from varflow._files.studies.study import Study as Study
    from varflow._files.units import Units as Units
    from varflow._files.units import load_units as load_units
    from varflow._results.comparison import Comparison as Comparison
    from varflow._results.comparison import Front as Front
    from varflow._results.reports import plots as plots
    from varflow._results.reports import save_report as save_report
    from varflow._results.saved import SavedResult as SavedResult
    from varflow._results.saved import load_result as load_result
    from varflow._results.saved import save_result as save_result
    from varflow._results.tables import save_cards as save_cards
    from varflow._results.tables import save_moves as save_moves
    from varflow._results.tables import tables as tables
    from varflow_api.batch import Batch as Batch
    from varflow_api.bound import Bound as Bound
    from varflow_api.dispatch import DispatchResult as DispatchResult
    from varflow_api.errors import ServiceError as ServiceError
    from varflow_api.job import Job as Job
    from varflow_api.loadability import Loadability as Loadability
    from varflow_api.schedule import ScheduleResult as ScheduleResult
    from varflow_api.search import Result as Result
    from varflow_api.sensitivities import Sensitivities as Sensitivities
    from varflow_api.solution import RowStatus as RowStatus
    from varflow_api.solution import Solution as Solution
    from varflow_model.errors import InputError as InputError
    from varflow_model.errors import VarflowError as VarflowError

# Imported on first use, so that `varflow --help` does not wait for NumPy and gRPC.
_HOMES = {
    "Adviser": "varflow._advisor.adviser",
    "Batch": "varflow_api.batch",
    "Best": "optimizer_service.population.base",
    "Bound": "varflow_api.bound",
    "Choice": "optimizer_service.population.parameters",
    "Client": "varflow._client",
    "Comparison": "varflow._results.comparison",
    "Count": "optimizer_service.population.parameters",
    "Cycle": "varflow._advisor.adviser",
    "DispatchResult": "varflow_api.dispatch",
    "Front": "varflow._results.comparison",
    "InputError": "varflow_model.errors",
    "Job": "varflow_api.job",
    "Loadability": "varflow_api.loadability",
    "Method": "optimizer_service.population.base",
    "Number": "optimizer_service.population.parameters",
    "ProfileFile": "varflow._files.profiles",
    "Result": "varflow_api.search",
    "RowStatus": "varflow_api.solution",
    "SavedResult": "varflow._results.saved",
    "ScheduleResult": "varflow_api.schedule",
    "Sensitivities": "varflow_api.sensitivities",
    "ServiceError": "varflow_api.errors",
    "Solution": "varflow_api.solution",
    "Study": "varflow._files.studies.study",
    "Units": "varflow._files.units",
    "VarflowError": "varflow_model.errors",
    "apply_result": "varflow._files.studies.apply",
    "builtin_method": "optimizer_service.population",
    "connect": "varflow._client",
    "load_result": "varflow._results.saved",
    "load_study": "varflow._files.studies",
    "load_units": "varflow._files.units",
    "plots": "varflow._results.reports",
    "save_cards": "varflow._results.tables",
    "save_case": "varflow._files.studies",
    "save_moves": "varflow._results.tables",
    "save_report": "varflow._results.reports",
    "save_result": "varflow._results.saved",
    "save_snapshots": "varflow._files.save_snapshots",
    "tables": "varflow._results.tables",
}


def _to_html(value: object) -> str | None:
    from varflow._results.reports.notebook import to_html

    return to_html(value)


_Displayed._to_html = _to_html

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("varflow")
        if name not in _HOMES:
            raise AttributeError(f"module 'varflow' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
