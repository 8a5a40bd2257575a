"""Results as columns of numbers, for pandas and for spreadsheets."""

import csv
import dataclasses
import io
import os
from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from pathlib import Path
from typing import Any

from varflow._files.output import check_extension, write_atomically
from varflow._files.spreadsheet import as_text
from varflow._results.comparison import Comparison, Front, MethodSummary
from varflow._results.layout.moves import (
    Planned,
    describe_banks,
    describe_omission,
    in_plan_order,
    own_id,
    step_span,
    steps_by_control,
)
from varflow._results.layout.schedule import switchings
from varflow._results.layout.wording import describe_element
from varflow._results.plain import plain, table_columns
from varflow._results.rank_tests import RankTest
from varflow_api.advice import Shortfall, TargetChange
from varflow_api.batch import Batch
from varflow_api.bound import Bound
from varflow_api.dispatch import DispatchResult
from varflow_api.loadability import Loadability
from varflow_api.schedule import Period, ScheduleResult
from varflow_api.search import Result, SearchStep, Setting, TradeOff, TrialResult
from varflow_api.solution import (
    ActionCard,
    CorrectiveMove,
    OutageResult,
    RowStatus,
    Solution,
    Violation,
)
from varflow_model.errors import InputError

Columns = dict[str, list[Any]]
_NESTED_IN_A_PERIOD = (
    "settings",
    "positions",
    "violations",
    "moves",
    "plan",
    "targets",
    "corrective",
)
Outcome = (
    Result | ScheduleResult | Bound | DispatchResult | Front | Comparison | Loadability | Solution
)


def tables(result: Outcome | Batch) -> dict[str, Columns]:
    """A result's tables by name. Each is a dict of columns, as `pandas.DataFrame` takes."""
    match result:
        case Result():
            moves = _columns(Setting, result.moves)
            before = {f"{name}_before": table for name, table in tables(result.before).items()}
            return {
                "controls": _columns(
                    Setting, result.controls, "banks", "mends", "omission", "target"
                ),
                "moves": {key: moves[key] for key in ("name", "before", "after")},
                "plan": _plan(result),
                "trade_off": _columns(TradeOff, result.trade_off),
                "shortfalls": _columns(Shortfall, result.shortfalls),
                "trials": _columns(TrialResult, result.search.trials),
                "steps": _columns(SearchStep, result.search.steps),
                **tables(result.after),
                **before,
            }
        case ScheduleResult():
            times = {"time": [period.time for period in result.periods]}
            return {
                "periods": _columns(Period, result.periods, *_NESTED_IN_A_PERIOD),
                "settings": times
                | {
                    c.name: [p.settings.get(c.name) for p in result.periods]
                    for c in result.controls
                },
                "moves": _switching_list(result),
            }
        case Solution():
            return {
                **{
                    name: table_columns(getattr(result, name))
                    for name in ("buses", "generators", "branches")
                },
                "violations": _columns(Violation, result.violations),
                "outages": _columns(OutageResult, result.outages, "violations"),
                "corrective": _action_cards(result),
            }
        case Batch():
            arrays = {k: v for k, v in vars(result).items() if v is not None and k != "details"}
            statuses = [RowStatus(code).name.lower() for code in result.status.tolist()]
            return {"rows": {k: v.tolist() for k, v in arrays.items()} | {"status": statuses}}
        case Loadability():
            curve: Columns = {"added_mw": plain(result.added_mw) or []}
            voltages = zip(*plain(result.vm_pu) or [], strict=True)
            curve |= {
                f"vm_pu:{b}": list(v) for b, v in zip(result.weakest_buses, voltages, strict=True)
            }
            return {"curve": curve}
        case DispatchResult():
            outputs = {"unit": list(result.units), "output_mw": result.output_mw.tolist()}
            return {"outputs": outputs, "trials": _columns(TrialResult, result.search.trials)}
        case Front():
            points = _columns(DispatchResult, result.points, "units", "output_mw", "search")
            return {"points": points | {"dominated": list(result.dominated)}}
        case Comparison():
            gaps = {"gap": list(result.gaps.values())} if result.bound else {}
            methods = _columns(MethodSummary, result.methods, "result") | gaps
            return {"methods": methods, "tests": _columns(RankTest, result.tests)}
        case Bound():
            return {"bound": _columns(Bound, [result])}
    raise InputError("result", f"must be a result of varflow's, not {type(result).__name__}")


def save_moves(result: Result | ScheduleResult, path: str | os.PathLike[str]) -> None:
    """Write each control that moves as a row of CSV, in the order of the plan.

    The first columns are its name, and its old and new setting. The others give the move in an
    operator's terms. `varflow powerflow --moves` solves such a file, edited or not.
    A schedule gives its switching list: each change, by time.
    """
    if not isinstance(result, Result | ScheduleResult):
        raise InputError("result", "must be a result of optimize or of schedule")
    _save(_moves_in_full(result) if isinstance(result, Result) else _switching_list(result), path)


def save_cards(result: Result | Solution, path: str | os.PathLike[str]) -> None:
    """Write the action cards of `optimize` or `contingencies` as CSV, with a row for each move."""
    if not isinstance(result, Result | Solution):
        raise InputError("result", "must be a result of optimize or of contingencies")
    _save(_action_cards(result), path)


def _action_cards(result: Result | Solution) -> Columns:
    cells: dict[str, Callable[[ActionCard, CorrectiveMove], Any]] = {
        "outage": lambda card, _: card.outage,
        "outage_id": lambda card, _: card.outage_id,
        "name": lambda _, move: move.name,
        "before": lambda _, move: move.before,
        "after": lambda _, move: move.after,
        "unit": lambda _, move: move.unit,
        "id": lambda _, move: move.id,
        "before_kv": lambda _, move: _in_kv(move, move.before),
        "after_kv": lambda _, move: _in_kv(move, move.after),
        "position_before": lambda _, move: move.position_before,
        "position_after": lambda _, move: move.position_after,
        "violated_before": lambda card, _: card.violation and describe_element(card.violation),
        "secure": lambda card, _: card.secure,
    }
    rows = [(card, move) for card in result.corrective for move in card.moves]
    return {heading: [cell(*row) for row in rows] for heading, cell in cells.items()}


def _save(moves: Columns, path: str | os.PathLike[str]) -> None:
    check_extension(path, ".csv")
    write_atomically(Path(path), _as_csv(moves))


def _as_csv(moves: Columns) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(moves)
    for row in zip(*moves.values(), strict=True):
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row)
    return text.getvalue()


_MOVE_CELLS: dict[str, Callable[[Setting], Any]] = {
    "name": lambda move: move.name,
    "before": lambda move: move.before,
    "after": lambda move: move.after,
    "unit": lambda move: "" if move.kind is None else move.kind.rules.unit,
    "id": own_id,
    "device_name": lambda move: move.device_name,
    "before_kv": lambda move: _in_kv(move, move.before),
    "after_kv": lambda move: _in_kv(move, move.after),
    "position_before": lambda move: move.position_before,
    "position_after": lambda move: move.position_after,
    "banks": describe_banks,
}
_TARGET_CELLS: dict[str, Callable[[Setting], Any]] = {
    "target_before_kv": lambda move: move.target and _in_kv(move.target, move.target.before_pu),
    "target_after_kv": lambda move: move.target and _in_kv(move.target, move.target.after_pu),
}


def moves_text(moves: Planned) -> str:
    """As `save_moves` writes them."""
    return _as_csv(_moves_in_full(moves))


def _moves_in_full(result: Planned) -> Columns:
    moves, steps = in_plan_order(result), steps_by_control(result)
    cells: dict[str, Callable[[Setting], Any]] = {
        **_MOVE_CELLS,
        "worth_mw": lambda move: None if move.worth_mw is None else round(move.worth_mw, 6),
        "mends": lambda move: "; ".join(map(describe_element, move.mends)),
        "steps": lambda move: step_span(steps.get(move.name, [])),
        "station": lambda move: move.station,
        "group": lambda move: move.group,
        "left_out_adds_mw": lambda move: move.omission and round(move.omission.added_loss_mw, 6),
        "left_out_violates": lambda move: describe_omission(move.omission),
        **_TARGET_CELLS,
    }
    return {heading: [cell(move) for move in moves] for heading, cell in cells.items()}


def _switching_list(result: ScheduleResult) -> Columns:
    changes, cells = switchings(result), _MOVE_CELLS | _TARGET_CELLS
    return {
        "time": [each.time for each in changes],
        **{heading: [cell(each.move) for each in changes] for heading, cell in cells.items()},
        "steps": [each.steps for each in changes],
        "station": [each.move.station for each in changes],
    }


def _in_kv(control: Setting | TargetChange | CorrectiveMove, value: float) -> float | None:
    return round(value * control.base_kv, 9) if control.base_kv else None


def _plan(result: Result) -> Columns:
    """A row for each control in each step."""
    rows = [
        (number, name, value, step.loss_mw, step.added_violation_pu)
        for number, step in enumerate(result.plan, start=1)
        for name, value in step.settings.items()
    ]
    names = "step", "name", "setting", "loss_mw", "added_violation_pu"
    return {name: [row[i] for row in rows] for i, name in enumerate(names)}


def _columns(kind: Any, records: Sequence[object], *left_out: str) -> Columns:
    def cells(values: Iterable[Any]) -> list[Any]:
        return [plain(value) if isinstance(value, Enum) else value for value in values]

    names = (field.name for field in dataclasses.fields(kind) if field.name not in left_out)
    return {name: cells(getattr(record, name) for record in records) for name in names}
