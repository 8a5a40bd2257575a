"""What the three views show, in the blocks of a report."""

import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, date2num

from varflow._advisor.adviser import Adviser, Situation
from varflow._advisor.history import PastCycle
from varflow._advisor.judging import Check
from varflow._advisor.snapshot import GridSnapshot, key_of
from varflow._results.layout.blocks import (
    Block,
    Headline,
    Table,
    count,
    figure,
    if_any,
    without_empty_columns,
)
from varflow._results.layout.cards import card_blocks
from varflow._results.layout.moves import move_cells, plan_table, step_span, steps_by_control
from varflow._results.layout.wording import describe_place
from varflow._results.reports.axes import AFTER, BEFORE
from varflow._results.reports.page import Chart, Section
from varflow_api.batch import own_losses
from varflow_api.search import Setting
from varflow_api.solution import OutageResult, Solution, Violation
from varflow_model.arrays import Floats
from varflow_model.errors import InputError, some

_MOST_VIOLATIONS, _MOST_OUTAGES, _MOST_ERRORS = 40, 10, 20
_DAY_S = 86400.0

Context = dict[str, Any]


class MoveEntry(NamedTuple):
    """A move as the operator may edit it: in kV, as a position, or else as its setting."""

    move: Setting
    before: str
    after: str
    unit: str

    @classmethod
    def of(cls, move: Setting) -> "MoveEntry":
        if move.base_kv:
            return cls(
                move, f"{move.before * move.base_kv:.2f}", f"{move.after * move.base_kv:.2f}", "kV"
            )
        if move.position_after is not None and not move.banks:
            return cls(move, str(move.position_before), str(move.position_after), "position")
        unit = "" if move.kind is None else move.kind.rules.unit
        return cls(move, f"{move.before:g}", f"{move.after:.9g}", unit)

    def setting(self, text: str, snapshot: GridSnapshot) -> float:
        move, resolved = self.move, snapshot.study._resolved
        if (text := text.strip()) == self.after:
            return move.after
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise InputError(move.name, f"{text[:40]!r} is not a number")
        i = resolved.control_numbers[move.name]
        if self.unit == "position":
            if abs(value) > 1e9 or (setting := resolved.controls._setting_at(i, value)) is None:
                raise InputError(move.name, f"has no position {value:g}")
            return setting
        lower, upper = (
            end[i] * move.base_kv for end in (resolved.controls.lower, resolved.controls.upper)
        )
        if move.base_kv and not lower - 0.005 <= value <= upper + 0.005:
            raise InputError(
                move.name, f"must be from {lower:.2f} to {upper:.2f} kV, not {value:g}"
            )
        return float(np.clip(value, lower, upper)) / move.base_kv if move.base_kv else value


def selection(now: Situation, form: Mapping[str, str]) -> dict[str, float] | None:
    """None if the form is not of a selection. Its fields go by key, since names can shift."""
    if "selected" not in form:
        return None
    return {
        move.name: MoveEntry.of(move).setting(form.get(f"to {key_of(move)}", ""), now.snapshot)
        for move in now.advice.moves
        if f"make {key_of(move)}" in form
    }


def status(adviser: Adviser) -> Context:
    now, error = adviser._now, adviser._last_error
    shown: Context = {"stale": adviser._why_stale(), "error": error and error.error, "version": ""}
    if now:
        shown |= {
            "snapshot": now.snapshot.name,
            "time": _clock(now.snapshot.time_s),
            "age": _age(time.time() - now.snapshot.time_s),
            "advice": now.advice.number,
            "version": f"{now.cycle.seconds} {now.advice.decision} {bool(shown['stale'])}",
        }
    return shown


def now_view(adviser: Adviser, now: Situation) -> Context:
    advice, check = now.advice, now.check
    steps = steps_by_control(advice)
    rows = [
        [step_span(steps.get(move.name, [])), move.station, device, move.name, *change]
        for move in advice.moves
        for device, *change in [move_cells(move)]
    ]
    headers = ["Step", "Station", "Device", "Control", "From", "To", "kV or position"]
    moves = if_any(without_empty_columns(Table([*headers, "Regulator's target"], rows, 4)))
    is_staged = any(len(numbers) > 1 for numbers in steps.values())
    return {
        "verdict": _verdict(now),
        "tiles": _tiles(check, bool(advice.moves)),
        "decisions": [_decided(*each[:3]) for each in adviser._history.decisions(advice.number)],
        "main": [Section("The moves, in order", moves)],
        "side": [
            *_limits(check, bool(advice.moves)),
            Section("The stages of the moves", plan_table(advice) if is_staged else []),
            Section("Action cards", card_blocks(check.after.corrective)),
            Section("Warnings", now.cycle.warnings),
        ],
    }


def try_view(adviser: Adviser, now: Situation, form: Mapping[str, str]) -> Context:
    """A form of other advice is passed over. The outages are solved once the base case is shown."""
    form = form if form.get("advice") == str(now.advice.number) else {}
    keys = [key_of(move) for move in now.advice.moves]
    entries = [MoveEntry.of(move) for move in now.advice.moves]
    shown: Context = {
        "entries": [
            (
                key,
                entry,
                move_cells(entry.move)[0],
                "selected" not in form or f"make {key}" in form,
                form.get(f"to {key}", entry.after),
            )
            for key, entry in zip(keys, entries, strict=True)
        ],
        "locks": adviser._memory.locked,
        "controls": zip(
            now.snapshot.keys,
            now.snapshot.study.controls.names,
            now.snapshot.study._resolved.devices,
            strict=True,
        ),
        "form": {key: value for key, value in form.items() if key != "outages"},
    }
    try:
        settings = selection(now, form)
        check = now.check
        if settings is not None:
            check = adviser.try_moves(now.advice.number, settings, outages="outages" in form)
    except InputError as error:
        return shown | {"verdict": Headline(f"Not tried. {error}.", "bad")}
    has_moves = bool(now.advice.moves if settings is None else settings)
    return shown | {
        "verdict": _selection_verdict(check, has_moves),
        "tiles": _tiles(check, True),
        "side": _limits(check, True),
        "pending": not (check.outages_checked or (check.harm and not check.after.converged)),
        "acceptable": has_moves and check.outages_checked and not check.harm,
    }


def history_view(adviser: Adviser) -> Context:
    latest_s = adviser._now.snapshot.time_s if adviser._now else time.time()
    cycles = adviser._history.cycles(latest_s - _DAY_S)
    solved = [each for each in cycles if each.loss_mw is not None]
    rows = [
        [_clock(d.time_s), d.person, d.action, str(d.advice or ""), d.reason, d.details]
        for d in adviser._history.decisions()
    ]
    errors = [[_clock(each.time_s), each.error] for each in reversed(cycles) if each.error]
    saved_mwh = sum(each.saved_mwh or 0.0 for each in solved)
    return {
        "verdict": Headline("The last 24 hours"),
        "tiles": [
            ("Snapshots", f"{len(solved):,}"),
            ("Saved by accepted moves, as the model estimates", f"{figure(saved_mwh, 3)} MWh"),
        ],
        "main": [Section("Losses and savings", _charts(solved) if solved else [])],
        "side": [
            Section(
                "Decisions",
                if_any(Table(["When", "Who", "Did", "Advice", "Why", "What"], rows, 6))
                or ["There are none yet."],
            ),
            Section(
                "Snapshots with no advice", if_any(Table(["When", "Why"], errors[:_MOST_ERRORS], 2))
            ),
        ],
    }


def _verdict(now: Situation) -> Headline:
    before, after, moves = now.check.before, now.check.after, len(now.advice.moves)
    state = "All limits hold." if before.feasible else "Limits are violated."
    if not before.converged:
        state = "The snapshot has no power-flow solution."
    if not moves:
        advice = "No move is advised."
    elif not before.feasible:
        effect = "every limit holds" if after.feasible else "some stay violated"
        advice = f"With {count(moves, 'move')}, {effect}."
    else:
        advice = f"With {count(moves, 'move')}, losses fall by {figure(now.check.saving_mw, 2)} MW."
    return Headline(f"{state} {advice}", "good" if before.feasible else "bad")


def _selection_verdict(check: Check, has_moves: bool) -> Headline:
    if not has_moves:
        return Headline("No move is selected.")
    if check.harm:
        return Headline(f"These moves would do harm: {some(check.harm[:3])}.", "bad")
    if not check.outages_checked:
        return Headline("The base case is not harmed. The contingencies are not checked yet.")
    where = ", in the base case or after any contingency" if check.after.outages else ""
    return Headline(f"These moves harm no limit{where}.", "good")


def _tiles(check: Check, has_moves: bool) -> list[tuple[str, str]]:
    def change(before: str, after: str) -> str:
        return f"{before} \u2192 {after}" if has_moves else before

    states = check.before, check.after
    tiles = [
        ("Losses, MW", change(*(figure(own_losses(each), 2) for each in states))),
        ("Saving", f"{figure(check.saving_mw, 2)} MW"),
        ("Violations", change(*(f"{len(_base_case(each)):,}" for each in states))),
    ]
    if check.before.outages:
        before, after = (f"{sum(not o.secure for o in each.outages):,}" for each in states)
        label = f"Insecure contingencies, of {len(check.before.outages):,}"
        tiles.append((label, change(before, after if check.outages_checked else "not checked yet")))
    return tiles


def _base_case(solution: Solution) -> list[Violation]:
    return [each for each in solution.violations if not each.outage]


def _limits(check: Check, has_moves: bool) -> list[Section]:
    """What is violated now, or with the moves."""
    before, after = (
        {describe_place(v): v for v in _base_case(s)} for s in (check.before, check.after)
    )
    rows = [
        [
            place,
            _amount(v.limit, v.unit),
            *(_amount(s[place].value, v.unit) if place in s else "holds" for s in (before, after)),
        ]
        for place, v in list((after | before).items())[:_MOST_VIOLATIONS]
    ]
    later = {each.name: each for each in check.after.outages}
    pairs = [(old, later.get(old.name, old)) for old in check.before.outages]
    failing = [pair for pair in pairs if not (pair[0].secure and pair[1].secure)]
    failing.sort(key=lambda pair: (-pair[1].worst_violation_pu, -pair[0].worst_violation_pu))
    outages = [
        [
            old.id or old.name,
            _worst(old),
            _worst(new) if check.outages_checked else "not checked yet",
        ]
        for old, new in failing[:_MOST_OUTAGES]
    ]

    def table(headers: list[str], cells: list[list[str]], text_columns: int) -> list[Block]:
        width = len(headers) + has_moves
        shown = [row[:width] for row in cells]
        return if_any(Table([*headers, "With the moves"][:width], shown, text_columns))

    return [
        Section(
            "Violated limits",
            table(["Limit", "Allowed", "Now"], rows, 1) or ["None in the base case."],
        ),
        Section("The worst contingencies", table(["After losing", "Now"], outages, 3)),
    ]


def _worst(outage: OutageResult) -> str:
    if outage.secure or not outage.violations:
        return "secure" if outage.secure else "too much load is lost"
    worst = outage.violations[0]
    return describe_place(worst) + (f": {_amount(worst.value, worst.unit)}" if worst.unit else "")


def _amount(value: float, unit: str) -> str:
    return f"{figure(value, 4 if unit == 'p.u.' else 1)} {unit}"


def _charts(cycles: list[PastCycle]) -> list[Chart]:
    times = date2num([datetime.fromtimestamp(each.time_s) for each in cycles])  # type: ignore[no-untyped-call]
    loss, saving, saved = np.array([each[-3:] for each in cycles], np.float64).T

    def drawn(unit: str, *lines: tuple[Floats, str, str, str]) -> Callable[[Axes], None]:
        def draw(axes: Axes) -> None:
            for values, name, colour, style in lines:
                marker = "." if len(cycles) < 50 else ""
                axes.plot(times, values, color=colour, linestyle=style, marker=marker, label=name)
            span = max(np.ptp(times), 1 / 1440)
            axes.set(xlim=(times[0] - span / 50, times[0] + span * 1.02), ylabel=unit)
            axes.xaxis.set_major_formatter(DateFormatter("%H:%M" if span > 0.01 else "%H:%M:%S"))  # type: ignore[no-untyped-call]

        return draw

    lines = (
        (loss, "As it was", BEFORE, "-"),
        (loss - saving, "With the advice on offer", AFTER, "--"),
    )
    total = np.nancumsum(saved), "Saved", AFTER, "-"
    return [
        Chart("losses", "The losses in each snapshot.", drawn("Losses, MW", *lines), 2.8),
        Chart(
            "saved",
            "The energy saved by the accepted moves that were made.",
            drawn("MWh", total),
            2.2,
        ),
    ]


def _decided(time_s: float, person: str, action: str) -> str:
    return f"This advice was {action} by {person} at {_clock(time_s)}."


def _clock(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def _age(seconds: float) -> str:
    for unit, size in ("day", _DAY_S), ("hour", 3600), ("minute", 60):
        if seconds >= 2 * size:
            return count(int(seconds / size), unit)
    return count(max(int(seconds), 0), "second")
