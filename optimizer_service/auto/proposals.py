"""Which single changes a round of the exchange search tries."""

from typing import NamedTuple

import numpy as np

from optimizer_service.auto.merit import Measured, Merit
from optimizer_service.formulations.sensitivities import Sensitivities
from optimizer_service.problems.reactive import ReactiveProblem
from optimizer_service.trials import Trial
from varflow_model.arrays import Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.devices import BusMode

TIE = 1e-4
"""Of changes that gain the same to this share, the first is taken."""
_PROVEN, _EXPLORED, _RESIZED = 60, 60, 50
"""The controls tried in a round: those that gained before, others, and those that have moved."""
_BUSES_SCANNED = 12_000_000
"""The first round explores as many controls as this allows."""
_RESIZINGS = np.array([[-0.3], [-0.06], [0.06], [0.3]])
_FLAT = 1e-7
_ROUNDS_A_GRADIENT, _SLOPED_TERMS = 2, 24


class Candidates(NamedTuple):
    leaders: Ints
    vectors: Floats
    """The current settings with that one control, or its gang, changed."""


class Proposals:
    """Arrays are by control."""

    def __init__(self, problem: ReactiveProblem, trial: Trial, merit: Merit) -> None:
        self._problem, self._trial, self._merit, moves = problem, trial, merit, problem.moves
        self._candidates = moves.movable & (moves.size > 0) & (moves.size <= moves.cap)
        self._slope = np.zeros(problem.dimension)
        self.forget()

    def forget(self) -> None:
        self._gain, self._change = np.zeros((2, len(self._slope)))
        """The best that each has done as a new move, and by what change."""
        self._age, self._rounds = np.zeros(len(self._slope)), 0
        """The rounds since each was last tried."""

    def at(self, at: Floats, here: Measured, room: int, weights: Floats) -> Candidates:
        """`room` is how many moves may be added or, if negative, must be undone."""
        moves, rng, violating = self._problem.moves, self._trial.rng, (here.excess > 0).any()
        if not self._candidates.any():
            return Candidates(np.empty(0, np.int64), np.empty((0, len(at))))
        if self._rounds % _ROUNDS_A_GRADIENT == 0 and room >= 0:
            self._slope = self._gradient(at, here, weights)
        moved = self._candidates & moves.in_gang(at != moves.present)
        resting = self._candidates & ~moved & (room >= 0)
        resting[proven := leading(self._gain * resting, _PROVEN)] = False

        # Where generators saturate, a control with no slope can still gain much, and either way.
        flat = abs(self._slope) * (moves.upper - moves.lower) < _FLAT * self._merit.scale
        ends = np.array([moves.upper, moves.lower]) - at
        ahead, behind = np.where(flat | (self._slope < 0), ends, ends[::-1])
        hope = abs(self._slope * ahead)
        hope += rng.random(len(at)) * np.quantile(hope[self._candidates], 0.6) + 1e-12
        scanned = _BUSES_SCANNED // self._problem.buses_a_row * (moves.counted and not self._rounds)
        self._age, self._rounds = self._age + 1, self._rounds + 1
        explored = leading(resting * hope * self._age, max(_EXPLORED, scanned))
        self._age[explored] = self._age[proven] = 0
        undone = (
            leading(moved * hope, len(at)) if violating else rng.permutation(np.flatnonzero(moved))
        )
        resized = undone[: _RESIZED if room == 0 or violating else _RESIZED // 5]

        scatter = rng.uniform(0.6, 1.4, len(at))
        resizing = _RESIZINGS * abs(at - moves.present) * scatter**2
        step = moves.positions.mean_step() * moves.controls.stepped
        resizing = np.sign(resizing) * np.maximum(abs(resizing), step)
        # A saturated generator's set-point may come to matter, so the end of the range goes first.
        onward = np.where(np.where(moved, at - moves.present, self._change) > 0, *ends)
        blocks = [
            (proven, self._snap(at + np.array([onward, self._change * scatter]))),
            (
                explored,
                self._snap(at + np.array([ahead, np.where(flat, behind, ahead * scatter**2 / 4)])),
            ),
            (resized, self._snap(at + np.vstack([onward, resizing]))),
            (undone if room < 0 else resized, moves.present[None]),
        ]
        found = {
            (j, target[j]): vector
            for leaders, targets in blocks
            for target in targets
            for j in leaders.tolist()
            if ((vector := np.where(moves.leader == j, target, at)) != at).any()
        }
        return Candidates(np.array([j for j, _ in found], np.int64), np.array([*found.values()]))

    def remember(self, at: Floats, here: Measured, changes: Candidates, alone: Measured) -> None:
        """A change that passes a limit is credited with the part of it that would not."""
        moves, now, solved = self._problem.moves, here.excess[0], np.isfinite(alone.objective)
        passed = (alone.excess > 0).any(axis=0, where=solved[:, None]) & (now <= 0)
        excess, violated = (alone.excess[np.ix_(solved, terms)] for terms in (passed, now > 0))
        share = -now[passed] / (excess - now[passed]).clip(min=1e-12)
        share = share.min(axis=1, where=excess > 0, initial=1.0)
        eased = (violated.clip(min=0) - now[now > 0]) @ self._merit.weights[now > 0]
        gain = (here.objective[0] - alone.objective[solved] - eased) * share.clip(min=0.2)
        self._gain[changes.leaders], resting = 0.0, at == moves.present
        for row, own, part in zip(
            np.flatnonzero(solved), gain.tolist(), share.tolist(), strict=True
        ):
            j = changes.leaders[row]
            if resting[j] and own > self._gain[j] * moves.size[j] * (1 + TIE):
                self._gain[j] = own / moves.size[j]
                self._change[j] = (changes.vectors[row, j] - at[j]) * max(part, 0.3)
        # So that a move that is undone in an exchange is tried again.
        self._gain[~resting] = self._gain.max(initial=0, where=resting) / 2
        self._change[~resting] = (at - moves.present)[~resting]

    def _snap(self, vectors: Floats) -> Floats:
        scale = 10.0**self._problem.moves.decimals
        return self._problem.moves.nearest(np.rint(vectors * scale) / scale)

    def _gradient(self, at: Floats, here: Measured, weights: Floats) -> Floats:
        """Of the losses and of the worst violated terms. It only says which controls to try."""
        problem, resolved, controls = self._problem, self._problem.resolved, self._problem.controls
        self._trial.spend(1)
        if not (solution := problem.base_case.solve(at)).converged:
            return self._slope
        slopes, base_mva = Sensitivities.of(resolved, at, solution), resolved.grid.base_mva
        losses = own * base_mva if (own := slopes.of_losses()) is not None else np.zeros(len(at))
        # A saturated generator's set-point has no slope, but half its range may free all its Q.
        modes, regulation, by_q = (
            solution.buses["mode"],
            resolved.regulation,
            slopes.of_losses_by_supplied_q(),
        )
        freed = modes == np.where(by_q < 0, BusMode.AT_Q_MIN, BusMode.AT_Q_MAX)
        q_range = np.nan_to_num(regulation.q_max_mvar - regulation.q_min_mvar, posinf=0.0)
        by_bus = np.bincount(regulation.regulated[freed], (by_q * q_range)[freed], len(modes))
        half = (controls.upper - controls.lower) / 2
        voltages = (controls.kind == ControlKind.VOLTAGE) & (half > 0)
        losses[voltages] += by_bus[controls.row[voltages]] / half[voltages]
        worst = leading(here.excess[0].clip(min=0) * weights, _SLOPED_TERMS)
        return losses * resolved.study.objective.loss + self._merit.slope(slopes, worst, weights)


def leading(values: Floats, most: int) -> Ints:
    """The places of the largest values, if those are positive."""
    order = np.argsort(-values, stable=True)[:most]
    return order[values[order] > 0]
