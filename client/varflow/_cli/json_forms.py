"""What `--json` gives for each kind of result: its fields, less the bulkiest."""

from typing import Any

from varflow._results.comparison import Comparison, Front
from varflow._results.reproduction import GridExperiment, Reproduction
from varflow_api.dispatch import DispatchResult
from varflow_api.job import Job
from varflow_api.schedule import ScheduleResult
from varflow_api.search import Result, SearchRecord
from varflow_api.solution import Solution

Form = dict[str, Any]


def solution_json(solution: Solution, *hidden: str) -> Form:
    hidden += ("outage_vm_pu", "outage_va_deg", "outage_modes")
    return {key: value for key, value in vars(solution).items() if key not in hidden}


def result_json(result: Result) -> Form:
    hidden = "buses", "generators", "branches", "warnings", "outages", "corrective"
    return {
        "feasible": result.feasible,
        "objective": result.objective,
        "loss_mw": result.loss_mw,
        "scope_loss_mw": result.scope_loss_mw,
        "violations": result.violations,
        "moves": result.moves,
        "corrective": result.corrective,
        **{key: value for key, value in vars(result).items() if key != "control_ranges"},
        "before": solution_json(result.before, *hidden),
        "after": solution_json(result.after, *hidden),
        "search": _search_json(result.search),
    }


def dispatch_json(result: DispatchResult) -> Form:
    return vars(result) | {"search": _search_json(result.search)}


def schedule_json(result: ScheduleResult) -> Form:
    return vars(result) | {"search": _search_json(result.search)}


def front_json(front: Front) -> Form:
    marked = zip(front.points, front.dominated, strict=True)
    return {"points": [dispatch_json(point) | {"dominated": beaten} for point, beaten in marked]}


def comparison_json(comparison: Comparison) -> Form:
    def outcome(result: Result | DispatchResult) -> Form:
        return result_json(result) if isinstance(result, Result) else dispatch_json(result)

    methods = [
        vars(row) | {"gap": comparison.gaps[row.method], "result": outcome(row.result)}
        for row in comparison.methods
    ]
    derived = {"methods": methods, "tests": comparison.tests, "repaired": comparison.repaired}
    return vars(comparison) | derived


def reproduction_json(paper: Reproduction) -> Form:
    def grid(row: GridExperiment) -> Form:
        shown = "loss_mw", "feasible", "average_voltage_pu", "violations"
        printed = row.printed and {key: getattr(row.printed, key) for key in shown}
        ours = {"loose": result_json(row.loose), "full": result_json(row.full)}
        return vars(row) | {"printed": printed} | ours

    return vars(paper) | {
        "grids": [grid(row) for row in paper.grids],
        "dispatches": [vars(r) | {"result": dispatch_json(r.result)} for r in paper.dispatches],
    }


def job_json(job: Job) -> Form:
    return vars(job) | {
        "result": job.result and result_json(job.result),
        "dispatch_result": job.dispatch_result and dispatch_json(job.dispatch_result),
        "schedule_result": job.schedule_result and schedule_json(job.schedule_result),
    }


def _search_json(record: SearchRecord) -> Form:
    return {key: value for key, value in vars(record).items() if not key.startswith("history")}
