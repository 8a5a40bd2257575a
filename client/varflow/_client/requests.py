"""A search's options, as the request that starts it."""

from collections.abc import Mapping
from typing import Any, TypedDict

from optimizer_service.population.base import Method
from optimizer_service.population.own import name_of
from varflow._files.problems import Problem
from varflow._files.units import Units
from varflow_api.codec import encode
from varflow_api.search import Result, SearchOptions, WarmStart
from varflow_api.v1.optimizer_pb2 import SubmitJobRequest
from varflow_model.errors import InputError
from varflow_model.fleet import Fleet

MethodSource = str | Method | type[Method]
Parameters = Mapping[str, float | str]


class Options(TypedDict, total=False):
    """How to search. See `SearchOptions` in the contract for the defaults."""

    method: MethodSource | None
    seed: int | None
    trials: int | None
    population: int | None
    iterations: int | None
    max_evaluations: int | None
    time_limit_s: float | None
    parameters: Parameters | None
    request_id: str | None
    start: Result | None
    bound: bool | None
    label: str | None
    urgent: bool | None
    explain: bool | None
    repair: bool | None
    verbose: bool | None


def make_request(problem: Problem, options: Options) -> SubmitJobRequest:
    if unknown := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise InputError(min(unknown), f"is not an option; the options are {known}")
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    if not isinstance(method := given.get("method", ""), str):
        calls = "use it in optimize, dispatch or compare"
        raise InputError("method", f"{name_of(method)} runs in your process, not as a job: {calls}")
    request = SubmitJobRequest(
        request_id=_text(given.pop("request_id", "")),
        label=_text(given.pop("label", "")),
        urgent=bool(given.pop("urgent", False)),
    )
    if isinstance(problem, Units):
        Fleet(problem._definition).checked_demand_mw()
        encode(problem._definition, request.dispatch)
    else:
        request.study.CopyFrom(problem._message)
    if not isinstance(parameters := given.get("parameters", {}), Mapping):
        raise InputError("parameters", f"must be a dict of names and values, not {parameters!r}")
    given["parameters"] = {_text(name): _text(value) for name, value in parameters.items()}
    if "start" in given:
        if not isinstance(given["start"], Result):
            raise InputError("start", "must be a result of optimize")
        given["start"] = WarmStart.of(given["start"])
    encode(SearchOptions(**given), request.options)
    # A `request_id` is matched by its request's bytes, which must outlast an upgrade.
    if request.options.explain:
        request.options.ClearField("explain")
    if request.options.repair:
        request.options.ClearField("repair")
    return request


def _text(value: object) -> str:
    """A command line can hold bytes that are not UTF-8, which a message cannot."""
    return str(value).encode(errors="replace").decode()
