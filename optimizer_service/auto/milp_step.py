"""The step for few moves: single moves are solved exactly, and a MILP adds up their effects.

A column is thus exact alone, Q limits included, and the trust region bounds how many are combined.
"""

import math
from functools import partial

import numpy as np

from optimizer_service.auto.candidates import Candidates, SingleMoves, leading
from optimizer_service.auto.loop import Loop, Proposal, StepModel
from optimizer_service.milp import Columns, Rows, combine
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.points import Point
from optimizer_service.problem.table import SATISFIED_PU
from optimizer_service.problem.targets import Targets
from varflow_model.arrays import Bools, Floats, Ints

_ROUNDS_TO_FILL = 10
"""Moves help one another, so the cap is filled over this many rounds."""
_FULL_SIZE_PU = 0.01
"""A column that moves some voltage this far takes a whole unit of the trust region."""
_LEAST_SIZE = 0.1
_MOST_COLUMNS, _PRICED_ROWS = 330, 40
"""These bound the time that HiGHS and the slopes take."""
_REACH_PU = 0.03
"""An outage's limit that is further away is left to the exact check."""
_CAUTION, _FORGETTING = 0.03, 0.8
"""Each effect on a limit is taken as at least this share worse, for what combining columns adds.
A row that was missed by more keeps that share, which fades by this factor each round."""
_ROUNDING_PU = 3e-5
"""About what typing a setting to four decimals does to a limit."""
_SAME_SOLUTION = 1e-5
"""Two objectives that differ by less than this share are of one solution."""
_OUTAGES_SOLVED, _COLUMNS_SOLVED, _EASING_COLUMNS = 6, 15, 4
"""In a correction. With the centre, the columns fill two groups of the evaluator's lanes."""
_TOLL = 2e-7
"""The share of the objective that any column must gain."""


class MilpStep(StepModel):
    kind, first_radius, attempts, patience, gives_settings = "MILP", 0.25, 4, 3, True
    needs_fresh_cuts = False

    def __init__(self, loop: Loop, cap: int) -> None:
        self._loop, self._problem, self.cap = loop, loop.problem, cap
        self.frozen = ~loop.problem.moves.movable
        """The controls that it leaves as they are."""
        self._candidates = Candidates(loop.problem, loop.trial.rng)
        self._secants: dict[int, Floats] = {}
        """By the key of an outage's row, and then by direction and control. NaN if not known."""
        self._caution = np.zeros(len(loop.problem.table))
        self._priced = Cuts.none(loop.problem.dimension), np.empty(0)

    def begin(self, centre: Point, targets: Targets) -> None:
        moves = self._problem.moves
        self._centre, self._targets, self._remembered = centre, targets, False
        self._proposed, count = centre.vector, int(moves.count(centre.vector))
        stride = max(math.ceil(self.cap / _ROUNDS_TO_FILL), 2, int(moves.size.max()))
        free = int(self.cap) - count
        self._room = min(free, stride) if free >= 0 else -math.ceil(-free / 3)
        self._region = max(min(self.cap, 100) / 2, 4, -4 * self._room)
        self._price_missed_rows()
        self._solve_columns(self._candidates.at(centre, self._slope(), self.frozen, free < 0))
        self._corrected: dict[int, Floats] = {}
        self._linearise(centre)
        self.least_radius = 1 / self._region
        self._caution = np.maximum(self._caution * _FORGETTING, _CAUTION)
        self._allowed = np.ones(len(self._changes), np.bool_)
        beyond = self._cuts.value - targets.aim[self._cuts.row]
        failed = np.flatnonzero((targets.unmet(centre) > 0)[self._cuts.row] & (beyond > 0))
        self._is_restoring = bool(self._problem.table.is_outage[self._cuts.row[failed]].any())
        if self._is_restoring:
            # Restoration comes first and alone: at its weights, any slope would justify any move.
            failed = failed[np.argsort(-beyond[failed], stable=True)]
            self._allowed = self._easiest(failed)
            self._solve_under_outages(self._allowed | (self._columns.undoes > 0), failed)
            self._allowed |= self._easiest(failed) | (self._columns.undoes > 0)

    def propose(self, radius: float) -> Proposal | None:
        if not (proposal := self._combine(self._allowed, radius)) and self._is_restoring:
            self._allowed[:], self._is_restoring = True, False
            return self.propose(radius)
        return proposal

    def _combine(self, allowed: Bools, radius: float) -> Proposal | None:
        problem, centre, columns = self._problem, self._centre, self._columns
        if not allowed.any():
            return None
        sizes = abs(self._effects)
        margins = self._caution[self._cuts.row, None] * sizes + np.minimum(sizes / 2, _ROUNDING_PU)
        rows, weight = self._rows(self._effects + margins), self._targets.surplus_weight
        solve = partial(combine, columns, allowed, rows, radius * self._region, self._room, weight)
        if not (found := self._loop.trial.unless_stopped(solve)):
            return None
        self._relaxed_shares = found.relaxed_shares
        if not self._remembered:
            self._remember(rows, found.prices)
        self._shares = shares = np.where(columns.whole, np.rint(found.shares), found.shares)
        if not shares.any() or np.array_equal(vector := self._settings(shares), self._proposed):
            return None
        self._proposed = vector
        excess = problem.table.excess(centre)
        excess[self._cuts.row] = -np.inf
        np.maximum.at(excess, self._cuts.row, self._cuts.value + self._effects @ shares)
        prices = np.diff(problem.moves.price(np.array([centre.vector, vector])))[0]
        objective = centre.objective + self._objective_changes @ shares + prices
        surplus = max(int(problem.moves.count(vector)) - self.cap, 0) * weight
        return Proposal(vector, float(objective + self._targets.penalty(excess) + surplus))

    def correct(self, rejected: Point, radius: float) -> Proposal | None:
        """The columns that were taken are solved exactly under the outages that failed.

        By Broyden's update they then share what remains of each row's error, by their effects.
        """
        exact = self._linearise(rejected)
        if (exact - self._cuts.value - self._effects @ self._shares).max(initial=0) > _REACH_PU / 3:
            self.retract(rejected)
        missed = exact > self._targets.aim[self._cuts.row] + SATISFIED_PU
        failed = np.flatnonzero(missed & (self._targets.unmet(rejected) > 0)[self._cuts.row])
        allowed = self._allowed.copy()
        if self._problem.table.is_outage[self._cuts.row[failed]].any():
            # Any other column could be as wrong after an outage as these have proved to be.
            allowed &= (self._shares + self._relaxed_shares > 0) | self._easiest(failed)
            self._solve_under_outages(allowed, failed[np.argsort(-exact[failed], stable=True)])
        error = (exact - self._cuts.value - self._effects @ self._shares).clip(min=0)
        parts = (abs(self._effects) + 1e-9) * (self._shares > 0)
        total = parts @ self._shares
        np.maximum.at(self._caution, self._cuts.row[failed], (error / total)[failed].clip(max=1.0))
        # A correction that is smaller than the last digit of a setting would be rounded away.
        for extra in error + _ROUNDING_PU, 2 * _ROUNDING_PU, 6 * _ROUNDING_PU:
            self._effects += parts * np.where(missed, extra / total, 0.0)[:, None]
            if proposal := self._combine(allowed, radius):
                break
        self._corrected |= zip(self._cuts.key[missed].tolist(), self._effects[missed], strict=True)
        return proposal

    def retract(self, rejected: Point) -> None:
        """Set aside each column that solves from the centre, but not as an answer is checked.

        From a start with every generator regulating, switching at Q limits can fail or end
        elsewhere. An operator's own tool starts there too.
        """
        taken = np.flatnonzero(self._shares)
        alone = self._loop.solve(self._points.vector[taken])
        gap = abs(alone.objective - self._points.objective[taken])
        fragile = taken[~(gap < _SAME_SOLUTION * abs(self._centre.objective))]
        self._allowed[fragile] = False
        self._candidates.set_aside(self._columns.control[fragile], self._changes[fragile])

    def _easiest(self, rows: Ints) -> Bools:
        """The columns that do most for each of these rows."""
        fits = self._columns.adds <= max(self._room, 1)
        easing = np.where(fits, -self._effects[rows[:_PRICED_ROWS]], 0.0)
        chosen = [column for row in easing for column in leading(row, _EASING_COLUMNS)]
        return np.isin(np.arange(len(self._changes)), chosen)

    def _solve_under_outages(self, columns: Bools, rows: Ints) -> None:
        """Replace these rows' effects by exact ones, for the columns nearest to each outage.

        What the outage adds to the base case's effect is remembered for later rounds, as a secant.
        """
        cuts, centre, points, active = self._cuts, self._centre, self._points, self._loop.active
        rows = rows[self._problem.table.is_outage[cuts.row[rows]]]
        followed = (
            cuts.sign[:, None] * (points.values[:, cuts.quantity] - centre.values[cuts.quantity]).T
        )
        batches = []
        for outage in list(dict.fromkeys(cuts.row[rows].tolist()))[:_OUTAGES_SOLVED]:
            own = np.flatnonzero(cuts.row == outage)
            nearness = (abs(self._effects[own]) + abs(followed[own])).max(axis=0) * columns
            nearest = np.argsort(-nearness, stable=True)[: min(_COLUMNS_SOLVED, columns.sum())]
            batches.append((own, nearest, np.vstack([centre.vector, points.vector[nearest]])))
        if not (active and batches):
            return
        self._loop.trial.spend(sum(len(vectors) for _, _, vectors in batches))
        found = self._problem.evaluations.evaluators.together(
            [partial(active.exact, vectors, cuts.key[own]) for own, _, vectors in batches]
        )
        for (own, nearest, _), exact in zip(batches, found, strict=True):
            changes = np.where(self._changes != 0, self._changes, np.nan)[nearest]
            for row, excess in zip(own.tolist(), exact.T, strict=True):
                if np.isfinite(excess[0]):
                    effects = np.nan_to_num(excess[1:] - excess[0], nan=_REACH_PU)
                    cuts.value[row], self._effects[row, nearest] = excess[0], effects
                    self._corrected[key := int(cuts.key[row])] = self._effects[row]
                    secants = self._secants.setdefault(
                        key, np.full((2, len(centre.vector)), np.nan)
                    )
                    secants[(changes > 0) * 1, self._columns.control[nearest]] = (
                        effects - followed[row, nearest]
                    ) / changes

    def _price_missed_rows(self) -> None:
        """The rows that the last MILP priced are joined by those that miss their aims."""
        targets, (priced, prices) = self._targets, self._priced
        rows = self._active_rows(self._centre.values)
        is_harm = rows.value > targets.ceiling[rows.row] + SATISFIED_PU
        weights = np.where(is_harm, targets.harm_weight[rows.row], targets.aim_weight[rows.row])
        penalty = weights * (rows.value - targets.aim[rows.row] - SATISFIED_PU)
        missed = leading(penalty * ~np.isin(rows.key, priced.key), _PRICED_ROWS)
        self._priced = priced.joined(rows.take(missed)), np.append(prices, weights[missed])

    def _slope(self) -> Floats:
        """Of the Lagrangian."""
        problem, (rows, prices) = self._problem, self._priced
        at = problem.derivatives(self._centre.vector)
        followed = problem.quantities.slopes(at, rows.quantity % len(problem.quantities))
        slope = problem.resolved.study.objective.loss * at.sensitivities().loss_mw
        return np.nan_to_num(slope + prices @ (rows.sign[:, None] * followed + rows.slopes))

    def _solve_columns(self, changes: SingleMoves) -> None:
        problem, centre, moves = self._problem, self._centre, self._problem.moves
        undoes, masters = np.isnan(changes.setting), changes.master
        settings = np.where(undoes[:, None], moves.present, changes.setting[:, None])
        vectors = np.where(moves.master == masters[:, None], settings, centre.vector)
        points = self._loop.solve(vectors, near=centre.vector)
        cost = (
            points.objective - centre.objective - moves.price(vectors) + moves.price(centre.vector)
        )
        is_new = ~moves.in_group(centre.vector != moves.present)[masters]
        kept = np.flatnonzero(np.isfinite(cost))
        if len(kept) > _MOST_COLUMNS:
            reduced = cost + self._priced[0].change(problem, centre, points) @ self._priced[1]
            merit = np.where(is_new, reduced, -np.inf)[kept]
            most = max(_MOST_COLUMNS, np.count_nonzero(~is_new))
            kept = np.sort(kept[np.argsort(merit, stable=True)[:most]])
        self._candidates.remember(masters, *np.zeros((2, len(cost))))
        self._points, self._objective_changes = points[kept], cost[kept]
        masters, undoes, is_new = masters[kept], undoes[kept], is_new[kept]

        whole = undoes | moves.controls.stepped[masters]
        reached = problem.reached(self._points.vector, self._points.values)[
            np.arange(len(kept)), masters
        ]
        self._now = problem.reached(centre.vector, centre.values)
        self._changes = reached - self._now[masters]
        buses = len(problem.resolved.grid.buses)
        voltages = abs(self._points.values[:, :buses] - centre.values[:buses]).max(axis=1)
        group_cost = np.bincount(moves.master, moves.cost, len(moves.cost))[masters]
        self._columns = Columns(
            control=masters,
            cost=cost[kept] + _TOLL * abs(centre.objective) - np.where(undoes, group_cost, 0.0),
            whole=whole,
            size=(voltages / _FULL_SIZE_PU).clip(_LEAST_SIZE, 1.0),
            undoes=np.where(undoes, moves.size[masters], 0),
            adds=np.where(is_new, moves.size[masters], 0),
            move_cost=np.where(is_new, group_cost, 0.0),
        )

    def _active_rows(self, *extremes: Floats) -> Cuts:
        """Rows for the outages, and for the base-case limits that any of these values pass."""
        table, targets, sides = self._problem.table, self._targets, self._problem.table.sides
        worst = sides.excess(np.array(extremes)).max(axis=0)
        near = (worst > targets.aim[table.base_case]) & ~table.self_enforced[table.base_case]
        rows = np.flatnonzero(near & table.is_enforced)
        slopes = np.broadcast_to(0.0, (len(rows), self._problem.dimension))
        own = sides.take(rows)
        cuts = Cuts(rows, -1 - rows, *own[:2], own.excess(self._centre.values), slopes)
        active = self._loop.active
        return cuts.joined(active.rows(targets, _REACH_PU)) if active else cuts

    def _linearise(self, last_solved: Point) -> Floats:
        """Make the rows at the centre. Returns their values at the point last solved."""
        problem, centre, values = self._problem, self._centre, self._points.values
        spread = [each.reduce(values, initial=np.nan) for each in (np.fmax, np.fmin)]
        highest = np.fmax(centre.values + 2 * (spread[0] - centre.values), last_solved.values)
        lowest = np.fmin(centre.values + 2 * (spread[1] - centre.values), last_solved.values)
        cuts = self._active_rows(np.fmax(highest, centre.values), np.fmin(lowest, centre.values))
        change = cuts.change(problem, centre, last_solved)
        # The active set is anchored at a point that was solved under outages, else at the centre.
        at_last = problem.table.is_outage[cuts.row] & (last_solved.swept is not None)
        exact = np.where(at_last, cuts.value, cuts.value + change)
        value = np.minimum(exact - change, problem.table.excess(centre)[cuts.row])
        self._cuts = cuts._replace(value=value)
        self._effects = effects = cuts.change(problem, centre, self._points).T
        places = (self._changes > 0) * 1, self._columns.control
        for row, key in enumerate(cuts.key.tolist()):
            if key in self._corrected:
                effects[row] = self._corrected[key]
            elif key in self._secants:
                base = cuts.sign[row] * (
                    values[:, cuts.quantity[row]] - centre.values[cuts.quantity[row]]
                )
                known = base + self._secants[key][places] * self._changes
                effects[row] = np.where(np.isnan(known), effects[row], known)
        return exact

    def _rows(self, effects: Floats) -> Rows:
        targets, value = self._targets, self._cuts.value
        rows, hinge = np.unique(self._cuts.row, return_inverse=True)
        aim = (hinges := targets.hinges(rows)).aim
        # A row that is within the tolerance of its aim need not come back.
        beyond = value - aim[hinge]
        value = np.where(beyond > SATISFIED_PU, value + _ROUNDING_PU, np.minimum(value, aim[hinge]))
        return Rows(value, effects, hinge, hinges)

    def _remember(self, rows: Rows, prices: Floats) -> None:
        """Credit each column with its reduced cost, for the part that passes no other limit."""
        self._remembered, columns = True, self._columns
        priced = leading(prices, _PRICED_ROWS)
        self._priced = self._cuts.take(priced), prices[priced]
        self._loop.note_prices(self._cuts, prices)
        room = (rows.hinges.aim[rows.hinge] - rows.value)[:, None]
        blocks = (prices == 0)[:, None] & (room >= 0) & (rows.effects > room + SATISFIED_PU)
        share = np.divide(room, rows.effects, np.ones(blocks.shape), where=blocks)
        share = share.min(axis=0, initial=1.0).clip(min=0.25)
        gains = -(columns.cost + prices @ rows.effects) * share
        # A move that is undone is tried again, as it was.
        sign = np.where(columns.undoes > 0, -1.0, 1.0)
        kept = (columns.adds > 0) | (columns.undoes > 0)
        changes = sign * self._changes * np.where(columns.undoes > 0, 1.0, share)
        self._candidates.remember(columns.control[kept], changes[kept], (sign * gains)[kept])

    def _settings(self, shares: Floats) -> Floats:
        moves, columns, vector = self._problem.moves, self._columns, self._centre.vector
        part = (shares > 0) & (shares < 1 - 1e-6)
        change = np.bincount(columns.control[part], (shares * self._changes)[part], len(vector))
        # A slight share is there to make room in some limit, so it must survive the rounding.
        least = np.where(vector == moves.present, moves.min_change, 10.0**-moves.decimals)
        change = np.sign(change) * np.maximum(abs(change), least)
        vector = np.where(change[moves.master] != 0, moves.typed(self._now + change), vector)
        for column in np.flatnonzero((shares > 0) & ~part):
            own = moves.master == columns.control[column]
            vector[own] = self._points.vector[column, own]
        return vector
