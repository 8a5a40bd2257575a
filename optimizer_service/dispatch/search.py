"""`auto` for economic and emission dispatch.

Between two valve points a unit's cost is mostly concave, so at an optimum nearly every unit sits
on a valve point or a limit. Choosing among those is a knapsack problem, which dynamic programming
solves. One unit then closes the balance, and Ipopt finishes between the valve points.
"""

import dataclasses
from contextlib import suppress
from typing import Any

import numpy as np

from optimizer_service.dispatch.problem import DispatchProblem
from optimizer_service.nlp.ipopt import Ipopt, ca
from optimizer_service.ranking import Scores
from optimizer_service.trials import Stop, Trial
from varflow_model.arrays import Floats
from varflow_model.dispatch import Unit

_EVEN_POINTS = 17
_MOST_VALVE_POINTS = 48
_STATES = 2_000
"""On each side of the balance."""
_MOST_NUMBERS = 2_000_000
_FINISHED = 6
_PASSES = 3
_BALANCED_MW = 1e-8


class DispatchSearch:
    def __init__(self, problem: DispatchProblem, trial: Trial) -> None:
        self._problem, self._trial, self._fleet = problem, trial, problem.fleet
        self._dispatch = dispatch = problem.fleet.dispatch
        self._of = {
            field.name: np.array([getattr(unit, field.name) for unit in dispatch.units], float)
            for field in dataclasses.fields(Unit)
            if field.name != "name"
        }
        self._low, self._high = self._fleet.pmin_mw, self._fleet.pmax_mw
        self._rippled = (self._of["d"] * self._of["e"] != 0) & (dispatch.weight > 0)
        self._period = np.pi / np.where(self._rippled, abs(self._of["e"]), 1.0)
        self._best = problem.settings(np.full(problem.dimension, 0.5))
        self._least = np.inf

    def run(self) -> None:
        with suppress(Stop):
            self._offer(self._best)
            self._ipopt = self._smooth_program()
            centre = self._finish(self._best, ripples=False)
            for number in range(_PASSES):  # Losses are linearised, each time about a better point.
                for start in self._knapsack(centre):
                    self._offer(start)
                    self._finish(start, ripples=True)
                centre = self._best
                self._trial.advance((number + 1) / _PASSES)

    def _offer(self, output_mw: Floats) -> None:
        self._trial.spend(1)
        gap_mw = self._problem.demand_mw - self._fleet.delivered_mw(output_mw)
        objective = float(self._fleet.objective(output_mw))
        if self._least == np.inf or (abs(gap_mw) < _BALANCED_MW and objective < self._least):
            self._best, self._least = output_mw, objective
            score = Scores(np.zeros(1), np.array([objective]), np.ones(1, np.bool_))
            self._trial.set_best(output_mw, score)

    def _terms(self, p: Any, ripple: Any, exp: Any) -> Any:
        """Each unit's part of the objective, given the size of its valve-point sine."""
        of, weight = self._of, self._dispatch.weight
        cost = (p * of["c"] + of["b"]) * p + of["a"] + ripple * abs(of["d"])
        emission = (
            (p * of["eta"] + of["beta"]) * p + of["alpha"] + exp(p * of["exponent"]) * of["xi"]
        )
        return cost * weight + emission * ((1 - weight) * self._dispatch.emission_price)

    def _each(self, p: Floats) -> Floats:
        return np.asarray(self._terms(p, abs(np.sin(self._of["e"] * (p - self._low))), np.exp))

    def _delivery(self, p: Floats) -> tuple[Floats, Floats]:
        """A unit that rises by x delivers `slope * x - bend * x**2` more."""
        if (loss := self._dispatch.loss) is None:
            return np.ones_like(p), np.zeros(p.shape[-1])
        slope = 1 - np.einsum("...j,ij", p, loss.b + loss.b.T) - (loss.b0 if len(loss.b0) else 0)
        return slope, loss.b.diagonal()

    def _smooth_program(self) -> Ipopt:
        """Its parameter is the sign of each unit's sine, which is fixed between valve points."""
        p, sign = (ca.MX.sym(name, len(self._low)) for name in ("p", "sign"))
        terms = self._terms(p, sign * ca.sin((p - self._low) * abs(self._of["e"])), ca.exp)
        delivered = ca.sum1(p)
        if loss := self._dispatch.loss:
            delivered -= ca.bilin(ca.DM(loss.b), p, p) + loss.b00
            delivered -= ca.dot(ca.DM(loss.b0), p) if len(loss.b0) else 0
        program = {"x": p, "p": sign, "f": ca.sum1(terms), "g": delivered}
        options = {"ipopt.tol": 1e-10, "ipopt.max_iter": 100, "ipopt.mu_init": 1e-4}
        return Ipopt(program, options, self._trial.should_stop)

    def _finish(self, start: Floats, ripples: bool) -> Floats:
        """The optimum with no unit crossing a valve point, or with the ripples left out."""
        low, high, sign = self._low, self._high, np.zeros(len(start))
        if ripples:
            arch = np.floor((start - low) / self._period + 1e-9)
            ends = (low + (arch + [[0], [1]]) * self._period).clip(low, high)  # noqa: RUF005
            low, high = np.where(self._rippled, ends, [low, high])
            sign = (1 - 2 * (arch % 2)) * self._rippled
        demand = self._problem.demand_mw
        found, solved = self._ipopt.solve(
            x0=start, p=sign, lbx=low, ubx=high, lbg=demand, ubg=demand
        )
        output_mw: Floats = found["x"].clip(low, high) if solved else start
        self._offer(output_mw)
        return output_mw

    def _choices(self, centre: Floats) -> Floats:
        """A column of outputs for each unit: valve points, an even spread, and its centre."""
        low, high = self._low, self._high
        count = min(
            _MOST_VALVE_POINTS, int(((high - low) / self._period * self._rippled).max()) + 1
        )
        first = np.maximum(0, np.ceil((centre - low) / self._period) - count)
        valves = (low + (first + np.arange(2 * count)[:, None]) * self._period).clip(low, high)
        return np.vstack([centre, valves, np.linspace(low, high, _EVEN_POINTS)])

    def _knapsack(self, centre: Floats) -> list[Floats]:
        """The best few balanced outputs. A state is the power delivered beyond `centre`'s."""
        choices, size = self._choices(centre), 2 * _STATES + 1
        slope, bend = self._delivery(centre)
        extra_mw = (choices - centre) * (slope - bend * (choices - centre))
        widest_mw = max(float(abs(extra_mw).max()), 1e-9)
        # Trials differ in how finely they count.
        state_mw = widest_mw * self._trial.rng.uniform(2.5, 3.5) / _STATES
        shifts = np.rint(extra_mw / state_mw).astype(int)
        # Charge for what rounding to a state hides, at the system's marginal price.
        price = np.median((self._each(self._high) - self._each(self._low)) / self._span_mw(slope))
        values = self._each(choices) - price * extra_mw

        least = np.where(np.arange(size) == _STATES, 0.0, np.inf)
        taken = np.empty((len(centre), size), np.uint8)
        for unit in range(len(centre)):
            self._trial.spend(0)
            padded = np.pad(least, _STATES, constant_values=np.inf)
            windows = np.lib.stride_tricks.sliding_window_view(padded, size)
            options = windows[_STATES - shifts[:, unit]] + values[:, unit, None]
            taken[unit], least = options.argmin(axis=0), options.min(axis=0)

        states = np.flatnonzero(np.isfinite(least))
        states = states[np.argsort(abs(states - _STATES), stable=True)]
        states = states[: int(min(_MOST_NUMBERS / len(centre), self._trial.room / 4) + 1)]
        outputs = np.empty((len(states), len(centre)))
        for unit in reversed(range(len(centre))):
            choice = taken[unit, states]
            outputs[:, unit], states = choices[choice, unit], states - shifts[choice, unit]
        return self._balanced(outputs)

    def _span_mw(self, slope: Floats) -> Floats:
        return np.asarray((self._high - self._low) * slope).clip(1e-9)

    def _balanced(self, outputs: Floats) -> list[Floats]:
        """Close each row's gap with the unit that does it cheapest, and keep the best rows."""
        self._trial.spend(len(outputs))
        gap = (self._problem.demand_mw - self._fleet.delivered_mw(outputs))[:, None]
        slope, bend = self._delivery(outputs)
        square = slope**2 - 4 * bend * gap
        moved = outputs + 2 * gap / (slope + np.sqrt(square.clip(0)))
        within, parts = moved.clip(self._low, self._high), self._each(outputs)
        totals = parts.sum(axis=1, keepdims=True) - parts + self._each(within)
        totals[(square < 0) | (abs(moved - within) > _BALANCED_MW / 2)] = np.inf
        rows, units = np.arange(len(outputs)), totals.argmin(axis=1)
        outputs[rows, units] = within[rows, units]
        least, firsts = np.unique(totals[rows, units].round(6), return_index=True)
        return list(outputs[firsts[np.isfinite(least)][:_FINISHED]])
