"""Optimal reactive power dispatch on a fast batch AC power flow.

The names in `__all__` are the whole public Python API.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from varflow._client import Client as Client
    from varflow._client import connect as connect
    from varflow._study import Study as Study
    from varflow._study_files import load_study as load_study
    from varflow._study_files import save_case as save_case
    from varflow_api.batch import Batch as Batch
    from varflow_api.errors import InputError as InputError
    from varflow_api.errors import ServiceError as ServiceError
    from varflow_api.errors import VarflowError as VarflowError
    from varflow_api.job import Job as Job
    from varflow_api.loadability import Loadability as Loadability
    from varflow_api.search import Result as Result
    from varflow_api.solution import RowStatus as RowStatus
    from varflow_api.solution import Solution as Solution

# Imported on first use, so that `varflow --help` does not wait for NumPy and gRPC.
_HOMES = {
    "Batch": "varflow_api.batch",
    "Client": "varflow._client",
    "InputError": "varflow_api.errors",
    "Job": "varflow_api.job",
    "Loadability": "varflow_api.loadability",
    "Result": "varflow_api.search",
    "RowStatus": "varflow_api.solution",
    "ServiceError": "varflow_api.errors",
    "Solution": "varflow_api.solution",
    "Study": "varflow._study",
    "VarflowError": "varflow_api.errors",
    "connect": "varflow._client",
    "load_study": "varflow._study_files",
    "save_case": "varflow._study_files",
}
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
