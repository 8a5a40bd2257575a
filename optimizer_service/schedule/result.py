"""A schedule's result: each period's figures, its moves in a safe order, and the work in all."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from optimizer_service.explain.plan import make_plan
from optimizer_service.explain.regulators import new_targets
from optimizer_service.problem.reactive import ReactiveProblem
from optimizer_service.ranking import Scores
from optimizer_service.schedule.period import Checked
from optimizer_service.schedule.problem import ScheduleProblem
from optimizer_service.trials import Trial, Trials
from varflow_api.advice import PlanStep, TargetChange
from varflow_api.batch import Batch, own_losses
from varflow_api.schedule import Period, ScheduleResult
from varflow_api.search import Setting, describe_settings
from varflow_model.arrays import Floats
from varflow_runtime.interruption import Interrupted

_LISTED_VIOLATIONS = 3
_KEPT_WITHIN = 0.4
"""A regulator keeps its last target while its voltage is within this share of the band from it."""


class ScheduleReport:
    """It begins by solving each period as it is, which is the result of any not reached."""

    def __init__(self, problem: ScheduleProblem) -> None:
        self._problem, self._names = problem, problem.matched.names
        self._unchanged: list[Period] = []
        self._objectives: list[float] = []
        for t, (batch, row) in enumerate(problem.unchanged()):
            if not row:
                quantities, present = (
                    problem.stated[t].quantities,
                    problem.stated[t].controls.present,
                )
                values = quantities.values(batch, np.tile(present, (len(batch), 1)))
                excess = quantities.sides.excess(values)
            self._unchanged.append(self._as_it_is(t, batch, row, excess[row]))
            self._objectives.append(float(batch.objective[row]))

    def result(
        self,
        reached: Sequence[tuple[ReactiveProblem, Checked]],
        unbudgeted_mwh: float | None,
        trials: Trials,
    ) -> ScheduleResult:
        problem, hours = self._problem, self._problem.profile.hours
        first = self._first_settings()
        periods, standing = list(self._unchanged), list(first)
        for t, period in enumerate(periods):
            own, targets = problem.stated[t], {}
            if t < len(reached):
                own, checked = reached[t]
                period, targets = self._solved(t, checked), self._targets(t, own, checked, standing)
                self._objectives[t] = checked.solution.objective
            periods[t] = self._with_moves(t, period, own, targets, standing)
            if t < len(reached) and not trials.in_a_hurry():
                periods[t] = self._with_plan(t, periods[t], own, trials)
        work = self._work(periods)
        energy: dict[str, Any] = {
            f"{name}h": float(hours @ [getattr(each, name) for each in periods])
            for name in ("loss_mw", "unchanged_loss_mw", "scope_loss_mw", "unchanged_scope_loss_mw")
            if getattr(periods[0], name) is not None
        }
        own_mwh = energy.get("scope_loss_mwh", energy["loss_mwh"])
        security = problem.stated[0].resolved.study.security
        feasible = all(each.feasible for each in periods)
        objective = np.nan_to_num([hours @ self._objectives + work["move_cost"]], nan=np.inf)
        score = Scores(np.zeros(1), objective, np.array([feasible]))
        Trial(trials, 0).set_best(np.array(list(periods[0].settings.values())), score)
        return ScheduleResult(
            controls=tuple(map(_from, first, standing)),
            periods=tuple(periods),
            feasible=feasible,
            unbudgeted_loss_mwh=unbudgeted_mwh and min(own_mwh, unbudgeted_mwh),
            evaluations=int(trials.evaluations.sum()),
            seconds=0.0,
            search=trials.record(),
            skipped=tuple(
                dict.fromkeys(one for each in problem.stated for one in each.resolved.skipped)
            ),
            tolerance_pu=security.tolerance if security else 0.0,
            **(work | energy),
        )

    def _first_settings(self) -> list[Setting]:
        stated, first = self._problem.stated, self._problem.matched.first
        described = {
            t: describe_settings(stated[t].resolved, stated[t].controls.present)
            for t in dict(first)
        }
        pairs = zip(self._names, first, strict=True)
        return [dataclasses.replace(described[t][i], name=name) for name, (t, i) in pairs]

    def _state(self, t: int, vector: Floats, vm_pu: Floats) -> dict[str, Any]:
        stated = self._problem.stated[t]
        names = [self._names[c] for c in self._problem.matched.columns[t]]
        positions = zip(names, stated.controls.positions(vector), strict=True)
        own = vm_pu[stated.resolved.topology.live_bus & stated.resolved.scope.buses]
        return {
            "settings": dict(zip(names, vector.tolist(), strict=True)),
            "positions": {name: position for name, position in positions if position is not None},
            "least_vm_pu": float(own.min()),
            "most_vm_pu": float(own.max()),
        }

    def _as_it_is(self, t: int, batch: Batch, row: int, excess: Floats) -> Period:
        assert batch.details is not None
        stated, profile = self._problem.stated[t], self._problem.profile
        scope_mw = None if batch.scope_loss_mw is None else float(batch.scope_loss_mw[row])
        has_outages = bool(stated.resolved.outages)
        return Period(
            time=profile.times[t],
            hours=float(profile.hours[t]),
            loss_mw=float(batch.loss_mw[row]),
            unchanged_loss_mw=float(batch.loss_mw[row]),
            feasible=bool(batch.feasible[row]) and not has_outages,
            violations=stated.quantities.violations(excess, _LISTED_VIOLATIONS),
            scope_loss_mw=scope_mw,
            unchanged_scope_loss_mw=scope_mw,
            no_worse=True,
            outages_unchecked=has_outages and bool(batch.converged[row]),
            **self._state(t, stated.controls.present, batch.details.vm_pu[row]),
        )

    def _solved(self, t: int, checked: Checked) -> Period:
        solution, unchanged = checked.solution, self._unchanged[t]
        has_scope = unchanged.scope_loss_mw is not None
        vm_pu = np.full(len(self._problem.stated[t].resolved.grid.buses), np.nan)
        return dataclasses.replace(
            unchanged,
            loss_mw=solution.loss_mw,
            feasible=solution.feasible,
            violations=solution.violations[:_LISTED_VIOLATIONS],
            scope_loss_mw=own_losses(solution) if has_scope else None,
            no_worse=checked.no_worse,
            outages_unchecked=False,
            corrective=solution.corrective,
            **self._state(
                t, checked.vector, solution.buses["vm_pu"] if solution.converged else vm_pu
            ),
        )

    def _targets(
        self, t: int, own: ReactiveProblem, checked: Checked, standing: list[Setting]
    ) -> dict[int, TargetChange]:
        """By the period's own control: each from the target that its grid has."""
        if not checked.solution.converged:
            return {}
        found, devices = {}, own.resolved.automatic
        for n, change in new_targets(own, checked.vector, checked.solution.buses["vm_pu"]).items():
            column = int(devices.column[n])
            last = standing[self._problem.matched.columns[t][column]].target
            if last and abs(last.after_pu - change.after_pu) < _KEPT_WITHIN * change.dead_band_pu:
                change = dataclasses.replace(change, after_pu=last.after_pu)
            found[column] = change
        return found

    def _with_moves(
        self,
        t: int,
        period: Period,
        own: ReactiveProblem,
        targets: dict[int, TargetChange],
        standing: list[Setting],
    ) -> Period:
        """It brings `standing`, which has each control's last setting, up to this period."""
        columns, vector = self._problem.matched.columns[t], list(period.settings.values())
        lasts = [standing[c] for c in columns]
        if not targets and all(
            last.after == value and not last.target
            for last, value in zip(lasts, vector, strict=True)
        ):
            return period
        moves = []
        for i, new in enumerate(describe_settings(own.resolved, np.array(vector))):
            last = lasts[i]
            standing[columns[i]] = dataclasses.replace(new, name=last.name, target=targets.get(i))
            move = _from(last, standing[columns[i]])
            if move.after != move.before or move.target:
                moves.append(move)
        in_pu = {self._names[columns[i]]: change.after_pu for i, change in targets.items()}
        return dataclasses.replace(period, moves=tuple(moves), targets=in_pu)

    def _with_plan(self, t: int, period: Period, own: ReactiveProblem, trials: Trials) -> Period:
        before = period.settings | {move.name: move.before for move in period.moves}
        ends = (np.array(list(each.values())) for each in (before, period.settings))
        plan, name = list[PlanStep](), dict(zip(own.controls.names, before, strict=True))
        with suppress(Interrupted):
            for step in make_plan(own, next(ends), next(ends), trials.in_a_hurry):
                settings = {name[key]: value for key, value in step.settings.items()}
                positions = {name[key]: value for key, value in step.positions.items()}
                plan.append(dataclasses.replace(step, settings=settings, positions=positions))
        last_step = {key: n for n, step in enumerate(plan) for key in step.settings}
        moves = sorted(period.moves, key=lambda move: last_step.get(move.name, len(plan)))
        return dataclasses.replace(period, plan=tuple(plan), moves=tuple(moves))

    def _work(self, periods: list[Period]) -> dict[str, Any]:
        """Counted from the moves themselves, for each physical device."""
        problem, by_part = self._problem, {name: Counter[str]() for name in self._names}
        for move in (move for period in periods for move in period.moves):
            by_part[move.name].update(_operations(move))
        totals = {name: parts.total() for name, parts in by_part.items()}
        counted = list(zip(self._names, problem.controls, problem.stepped, strict=True))
        return {
            "operations": {name: totals[name] for name, _, stepped in counted if stepped},
            "changes": {name: totals[name] for name, _, stepped in counted if not stepped},
            "move_cost": float(problem.prices @ list(totals.values())),
            "over_budget": tuple(
                part
                for name, control, _ in counted
                for part, count in by_part[name].items()
                if control.max_operations is not None and count > control.max_operations
            ),
        }


def _from(last: Setting, new: Setting) -> Setting:
    """The move from where one setting ended to where another does."""
    at = {bank.id: bank.position_after for bank in last.banks}
    banks = (
        dataclasses.replace(bank, position_before=at.get(bank.id, bank.position_before))
        for bank in new.banks
    )
    target = new.target
    if last.target:  # With no new target, the regulator goes back to its grid's own.
        after_pu = target.after_pu if target else last.target.before_pu
        target = dataclasses.replace(last.target, before_pu=last.target.after_pu, after_pu=after_pu)
    return dataclasses.replace(
        new,
        before=last.after,
        position_before=last.position_after,
        off_position=last.off_position and last.after == last.before,
        banks=tuple(banks),
        target=target if target and target.after_pu != target.before_pu else None,
    )


def _operations(move: Setting) -> dict[str, int]:
    if move.after == move.before:
        return {}
    if move.banks:
        return {bank.id: abs(bank.position_after - bank.position_before) for bank in move.banks}
    return {move.name: max(abs((move.position_after or 0) - (move.position_before or 0)), 1)}
