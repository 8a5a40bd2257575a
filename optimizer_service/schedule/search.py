"""A schedule's search, from its first answer to its last. Importing this loads CasADi."""

import dataclasses
import time
from typing import cast

import numpy as np

from optimizer_service.auto.method import Auto
from optimizer_service.monitor import Monitor
from optimizer_service.schedule.descent import BlockDescent
from optimizer_service.schedule.devices import Devices
from optimizer_service.schedule.period import Checked, ExactPeriod, NlpPeriod, PeriodSearch
from optimizer_service.schedule.positions import PositionSearch
from optimizer_service.schedule.problem import ScheduleProblem
from optimizer_service.schedule.result import ScheduleReport
from optimizer_service.trials import Stop, Trial, Trials
from varflow_api.errors import ServiceError
from varflow_api.schedule import ScheduleResult
from varflow_api.search import SearchOptions, StopReason
from varflow_model.arrays import Bools, Floats
from varflow_runtime.interruption import Interrupted

_BUS_SOLVES, _MOST_SOLVES = 48_000, 1_500
_ATTEMPTS = 3
_SOLUTIONS_PER_PLAN = 40


class ScheduleSearch:
    """The best schedule so far is always checked in full. It has only the periods reached."""

    def __init__(self, problem: ScheduleProblem, options: SearchOptions, monitor: Monitor) -> None:
        self._problem, self._monitor, self._hours = problem, monitor, problem.profile.hours
        self._trials = Trials(options, monitor)
        self._trial = Trial(self._trials, 0)
        self._periods: list[PeriodSearch] = []
        self._best: list[Checked] = []
        self._unbudgeted_mwh: float | None = None
        solves = min(_BUS_SOLVES // len(problem.stated[0].resolved.grid.buses), _MOST_SOLVES)
        self._solves = round(solves * Auto(**options.parameters).effort)

    def run(self) -> ScheduleResult:
        problem, trials, monitor = self._problem, self._trials, self._monitor
        self._trial.enter("solving the periods as they are")
        self._trial.spend(len(self._hours))
        started = time.monotonic()
        with problem.stated[0].unless_cancelled(monitor):
            report = ScheduleReport(problem)
        monitor.result_s = time.monotonic() - started
        monitor.plan_s = _SOLUTIONS_PER_PLAN * monitor.result_s
        self._search_until_stopped()
        self._trial.enter("planning the moves")
        reached = [(p.problem, each) for p, each in zip(self._periods, self._best, strict=False)]
        result = report.result(reached, self._unbudgeted_mwh, trials)
        return dataclasses.replace(result, seconds=monitor.seconds)

    def _search_until_stopped(self) -> None:
        trials = self._trials
        try:
            with self._problem.evaluators.calls.until(self._monitor.search_is_late):
                self._search()
        except (Stop, Interrupted):
            if not trials.should_stop() and trials.options.max_evaluations:
                trials.out_of_evaluations = True
            else:  # A period keeps time for its own checks, so it can run out before the job does.
                trials.stop_reason = trials.stop_reason or StopReason.TIME_LIMIT
        except ServiceError:
            if not (self._monitor.is_cancelled and trials.should_stop()):
                raise

    def _search(self) -> None:
        self._open_periods()
        devices = self._devices = Devices(self._problem, [each.problem for each in self._periods])
        self._rank = self._rank_of(self._best, devices.staying)
        if len(devices) and self._problem.has_free_controls:
            self._with_free_controls(cast(list[NlpPeriod], self._periods))
        elif len(devices):
            self._trial.enter("choosing positions")
            periods = cast(list[ExactPeriod], self._periods)
            for number, path in enumerate(BlockDescent(devices, periods, self._hours).paths(), 1):
                self._offer(self._checked(path), path)
                self._trial.advance(1 - 0.6 / number)
        self._trial.advance(0.85)
        self._unbudgeted_mwh = self._without_budgets() if devices.are_limited else np.inf
        self._trials.stop_detail = "no other positions were found to do better"
        self._trial.advance(1.0)

    def _open_periods(self) -> None:
        """Each is first checked with the devices staying put, for an early answer."""
        problem, trial = self._problem, self._trials.aside(shares_budget=True)
        kind = NlpPeriod if problem.has_free_controls else ExactPeriod
        previous = problem.start
        for t, when in enumerate(problem.profile.times):
            self._trial.enter(f"solving the period at {when}")
            self._trial.spend(1)
            period = kind(problem, t, trial, self._monitor)
            moves, is_scheduled = (
                period.problem.moves,
                problem.is_scheduled[problem.matched.columns[t]],
            )
            stays = moves.in_group(is_scheduled) & moves.movable
            staying = period.matched(np.where(stays, moves.present, np.nan))
            self._best.append(period.check(staying, previous, thorough=not stays.any()))
            self._periods.append(period)
            previous = _following(previous, period.matched(self._best[t].vector))
            self._trial.advance(0.4 * (t + 1) / len(self._hours))

    def _with_free_controls(self, periods: list[NlpPeriod]) -> None:
        positions = PositionSearch(self._devices, periods, self._hours, self._solves)
        pinned = np.zeros(len(periods), np.bool_)
        for _ in range(_ATTEMPTS):
            self._trial.enter("choosing positions")
            path = positions.search(pinned)
            self._trial.enter("checking each period")
            self._trial.advance(0.75)
            self._offer(checked := self._checked(path), path)
            if not (harmful := self._harmful(checked)).any():
                break
            pinned |= harmful  # At its present positions, a period can always be left as it is.

    def _checked(self, path: Floats) -> list[Checked]:
        previous, checked = self._problem.start, []
        for period, settings in zip(self._periods, path, strict=True):
            self._trial.spend(0)
            checked.append(period.check(settings, previous))
            previous = _following(previous, period.matched(checked[-1].vector))
        return checked

    def _harmful(self, checked: list[Checked]) -> Bools:
        pairs = zip(self._periods, checked, strict=True)
        return np.array([p.problem.table.applies and not each.no_worse for p, each in pairs])

    def _offer(self, checked: list[Checked], path: Floats) -> None:
        if not self._harmful(checked).any() and (rank := self._rank_of(checked, path)) < self._rank:
            self._best, self._rank = checked, rank

    def _rank_of(self, checked: list[Checked], path: Floats) -> tuple[bool, float]:
        cost = self._hours @ [each.cost for each in checked] + self._devices.cost(path)
        return not self._devices.is_within_budgets(path), float(cost)

    def _without_budgets(self) -> float:
        """An estimate of the energy lost, which is not checked against the limits."""
        self._trial.enter("comparing with no budget")
        periods, count = self._periods, len(self._periods)
        best = [period.optimum for period in periods]
        if self._problem.has_free_controls:
            devices = Devices(self._problem, [each.problem for each in periods], budgeted=False)
            free = PositionSearch(
                devices, cast(list[NlpPeriod], periods), self._hours, self._solves
            )
            path = free.search(np.zeros(count, np.bool_), thorough=self._solves > 4 * count)
            best = [each.settings for each in free.estimates(path)]
        points = [p.problem.point(p.own(each)) for p, each in zip(periods, best, strict=True)]
        return float(self._hours @ [point.loss_mw for point in points])


def _following(previous: Floats, settings: Floats) -> Floats:
    """A control that a period lacks keeps its setting."""
    return np.where(np.isnan(settings), previous, settings)
