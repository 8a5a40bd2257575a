"""A schedule's search, from its first answer to its result. Importing this loads CasADi."""

import dataclasses
import time

import numpy as np

from optimizer_service.auto.method import Auto
from optimizer_service.monitor import Monitor
from optimizer_service.ranking import Scores
from optimizer_service.schedule.devices import Devices
from optimizer_service.schedule.period import Checked, PeriodSearch
from optimizer_service.schedule.positions import PositionSearch
from optimizer_service.schedule.problem import ScheduleProblem
from optimizer_service.trials import Stop, Trial, Trials
from varflow_api.batch import Batch, own_losses
from varflow_api.schedule import Period, ScheduleResult
from varflow_api.search import SearchOptions, StopReason, describe_settings
from varflow_model.arrays import Floats
from varflow_runtime.interruption import Interrupted

_BUS_SOLVES, _MOST_SOLVES = 48_000, 1_500
_ATTEMPTS = 3


class ScheduleSearch:
    """Each period is first searched with the stepped devices staying put, for an early answer."""

    def __init__(self, problem: ScheduleProblem, options: SearchOptions, monitor: Monitor) -> None:
        self._problem, self._options, self._monitor = problem, options, monitor
        self._trials = Trials(options, monitor)
        self._trial, self._hours = Trial(self._trials, 0), problem.profile.hours
        self._devices, self._periods = Devices(problem.whole), list[PeriodSearch]()
        self._vectors = np.tile(problem.whole.controls.present, (len(self._hours), 1))
        self._path = np.tile(self._devices.start, (len(self._hours), 1))
        self._unbudgeted_mwh: float | None = None
        solves = min(_BUS_SOLVES // len(problem.whole.resolved.grid.buses), _MOST_SOLVES)
        self._solves = round(solves * Auto(**options.parameters).effort)

    def run(self) -> ScheduleResult:
        self._trial.enter("solving the periods as they are")
        self._trial.spend(len(self._hours))
        started, calls = time.monotonic(), self._problem.evaluators.calls
        with self._problem.whole.unless_cancelled(self._monitor):
            unchanged = self._problem.evaluate(self._vectors)
        self._monitor.result_s = time.monotonic() - started
        try:
            with calls.until(self._monitor.search_is_late):
                self._search()
        except (Stop, Interrupted):
            if not (self._trials.should_stop() or self._options.max_evaluations):
                # A period reserves time for its own checks, so it can run out before the job does.
                self._trials.stop_reason = StopReason.TIME_LIMIT
            self._trials.out_of_evaluations = self._trials.stop_reason is None
        self._trial.enter("checking the answer")
        result = self._result(unchanged, self._problem.evaluate(self._vectors))
        return dataclasses.replace(result, seconds=self._monitor.seconds)

    def _search(self) -> None:
        problem, trial, devices, count = self._problem, self._trial, self._devices, len(self._hours)
        staying: list[Checked] = []
        for t, when in enumerate(problem.profile.times):
            trial.enter(f"finding the optimum at {when}")
            trial.spend(1)
            self._periods.append(PeriodSearch(problem.period(t), self._options, self._monitor))
            staying.append(
                self._periods[t].check(devices.settings(devices.start), thorough=not len(devices))
            )
            self._vectors[t] = staying[t].vector
            trial.advance(0.4 * (t + 1) / count)

        positions = PositionSearch(devices, self._periods, self._hours, self._solves)
        pinned = np.zeros(count, np.bool_)
        for _ in range(_ATTEMPTS if len(devices) else 0):
            trial.enter("choosing positions")
            path = positions.search(pinned)
            trial.enter("checking each period")
            trial.advance(0.75)
            checked = [
                p.check(devices.settings(s), True) for p, s in zip(self._periods, path, strict=True)
            ]
            if not (harmful := np.array([not each.harmless for each in checked])).any():
                if self._rank(checked, path) < self._rank(staying, self._path):
                    self._vectors, self._path = np.array([each.vector for each in checked]), path
                break
            # At its present positions, a period can always be left as it is.
            pinned |= harmful
        trial.advance(0.85)

        self._unbudgeted_mwh = np.inf
        if np.isfinite(devices.budget).any() or devices.price.any():
            self._unbudgeted_mwh = None
            trial.enter("comparing with no budget")
            free = PositionSearch(
                Devices(problem.whole, budgeted=False), self._periods, self._hours, self._solves
            )
            estimates = free.estimates(
                free.search(pinned & False, thorough=self._solves > count * 4)
            )
            batch = problem.evaluate(np.array([each.vector for each in estimates]))
            self._unbudgeted_mwh = float(self._hours @ own_losses(batch))
        self._trials.stop_detail = "no other positions were found to do better"
        trial.advance(1.0)

    def _rank(self, checked: list[Checked], path: Floats) -> tuple[float, float]:
        violations, objectives = np.nan_to_num([each[1:3] for each in checked], posinf=1e9).T
        price = self._devices.operations(path) @ self._devices.price
        return float(violations.sum()), float(self._hours @ objectives + price)

    def _result(self, unchanged: Batch, batch: Batch) -> ScheduleResult:
        whole, hours, trials, devices = (
            self._problem.whole,
            self._hours,
            self._trials,
            self._devices,
        )
        travelled = np.zeros(whole.dimension, np.int64)
        travelled[devices.masters] = operations = devices.operations(self._path)
        own_mwh, price = float(hours @ own_losses(batch)), float(operations @ devices.price)
        has_scope = whole.resolved.scope.is_stated
        objective = np.nan_to_num([hours @ batch.objective + price], nan=np.inf)
        trials.evaluations[0] += sum(period.trial.evaluations for period in self._periods)
        self._trial.set_best(
            self._vectors[0], Scores(np.zeros(1), objective, np.array([batch.feasible.all()]))
        )
        counts = zip(
            whole.controls.names,
            travelled[whole.moves.master].tolist(),
            whole.controls.stepped,
            strict=True,
        )
        return ScheduleResult(
            controls=describe_settings(whole.resolved, self._vectors[-1]),
            periods=tuple(self._period(t, unchanged, batch) for t in range(len(hours))),
            feasible=bool(batch.feasible.all()),
            loss_mwh=float(hours @ batch.loss_mw),
            unchanged_loss_mwh=float(hours @ unchanged.loss_mw),
            unbudgeted_loss_mwh=self._unbudgeted_mwh and min(own_mwh, self._unbudgeted_mwh),
            operations={name: count for name, count, stepped in counts if stepped},
            move_cost=price,
            evaluations=int(trials.evaluations.sum()),
            seconds=0.0,
            search=trials.record(),
            skipped=whole.resolved.skipped,
            tolerance_pu=security.tolerance if (security := whole.resolved.study.security) else 0.0,
            scope_loss_mwh=own_mwh if has_scope else None,
            unchanged_scope_loss_mwh=float(hours @ own_losses(unchanged)) if has_scope else None,
        )

    def _period(self, t: int, unchanged: Batch, batch: Batch) -> Period:
        whole, vector = self._problem.whole, self._vectors[t]
        assert batch.details is not None
        vm_pu, names = (
            batch.details.vm_pu[t, whole.resolved.topology.live_bus & whole.resolved.scope.buses],
            whole.controls.names,
        )
        explained = not (batch.feasible[t] or self._trials.in_a_hurry()) and t < len(self._periods)
        positions = zip(names, whole.controls.positions(vector), strict=True)
        scope_mw, unchanged_scope_mw = (
            None if each.scope_loss_mw is None else float(each.scope_loss_mw[t])
            for each in (batch, unchanged)
        )
        return Period(
            time=self._problem.profile.times[t],
            hours=float(self._hours[t]),
            settings=dict(zip(names, vector.tolist(), strict=True)),
            positions={name: position for name, position in positions if position is not None},
            loss_mw=float(batch.loss_mw[t]),
            unchanged_loss_mw=float(unchanged.loss_mw[t]),
            feasible=bool(batch.feasible[t]),
            least_vm_pu=float(vm_pu.min()),
            most_vm_pu=float(vm_pu.max()),
            violations=self._periods[t].violations(vector) if explained else (),
            scope_loss_mw=scope_mw,
            unchanged_scope_loss_mw=unchanged_scope_mw,
        )
