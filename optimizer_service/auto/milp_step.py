"""The step for few moves: single moves are solved exactly, and a MILP adds up their effects.

A column is thus exact alone, Q limits included, and the trust region bounds how many are combined.
"""

import math
from functools import partial

import numpy as np

from optimizer_service.auto.candidates import Candidates, Neighbours, direction
from optimizer_service.auto.loop import Loop, Proposal, StepModel
from optimizer_service.milp import Columns, Rows, combine, relax
from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.points import Point
from optimizer_service.problem.quantities import largest
from optimizer_service.problem.table import SATISFIED_PU
from optimizer_service.problem.targets import Targets
from varflow_api.batch import own_losses
from varflow_model.arrays import Bools, Floats, Ints

_ROUNDS_TO_FILL, _ROUNDS_TO_EMPTY = 10, 3
"""Moves help one another, so a round fills a tenth of the cap, or undoes a third of a surplus."""
_LEAST_REGION, _LARGEST_REGION = 4, 50
"""In columns of full size. Each move that must be undone needs the least, to make up for it."""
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
_SLOW_PROGRESS = 10
"""After a round that gains less than so many times a stall, more candidates are solved."""
_WHOLE = 1e-6
"""A share this close to 1 is the whole column."""
_TOLL = 2e-7
"""The share of the objective that any column must gain."""


class MilpStep(StepModel):
    kind, first_radius, attempts, patience, gives_settings = "MILP", 0.25, 4, 3, True
    needs_fresh_cuts, least_agreement = False, 0.5

    def __init__(self, loop: Loop, cap: int) -> None:
        self._loop, self._problem, self.cap = loop, loop.problem, cap
        self.frozen = ~loop.problem.moves.movable
        """The controls that it leaves as they are."""
        self._candidates = Candidates(loop.problem, loop.trial.rng)
        self._secants: dict[int, Floats] = {}
        """By the key of an outage's row, and then by direction and control. NaN if not known."""
        self._corrected: dict[int, Floats] = {}
        """By key: the effects of this round's columns, as its corrections have found them."""
        self._centre = loop.problem.present
        self._caution = np.zeros(len(loop.problem.table))
        self._priced = Cuts.none(loop.problem.dimension), np.empty(0)

    def begin(self, centre: Point, targets: Targets) -> None:
        moves = self._problem.moves
        if active := self._loop.active:
            targets = targets.pooled(active.unfelt(targets))
        is_slow = not self._loop.is_progress(self, self._centre, centre, _SLOW_PROGRESS)
        self._centre, self._targets, self._remembered = centre, targets, False
        self._proposed, count = centre.vector, int(moves.count(centre.vector))
        per_round = max(math.ceil(self.cap / _ROUNDS_TO_FILL), 2, int(moves.counts_as.max()))
        free = int(self.cap) - count
        self._room = min(free, per_round) if free >= 0 else math.floor(free / _ROUNDS_TO_EMPTY)
        self._region = max(min(self.cap / 2, _LARGEST_REGION), _LEAST_REGION * max(-self._room, 1))
        self._price_missed_rows()
        self.least_radius, self._corrected = 1 / self._region, {}
        self._caution = np.maximum(self._caution * _FORGETTING, _CAUTION)
        tried = self._candidates.at(centre, is_slow, self._slope(), self.frozen, free < 0)
        self._solve_columns(tried)
        self._add_columns()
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
        rows, weight = self._rows(), self._targets.surplus_weight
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
        excess, cuts = problem.table.excess(centre), self._cuts
        before, after = np.full((2, len(excess)), -np.inf)
        np.maximum.at(before, cuts.row, cuts.value)
        np.maximum.at(after, cuts.row, cuts.value + self._effects @ shares)
        unmodelled = (excess - before)[cuts.row].clip(min=0) * (excess[cuts.row] > 0)
        excess[cuts.row] = after[cuts.row] + unmodelled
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
        elsewhere. An operator's own tool starts there too. The columns also share what they gain
        less together than apart, by Broyden's update, or the same swap would be proposed again.
        """
        centre, shares, size = self._centre, self._shares, self._columns.size
        prices = np.diff(self._problem.moves.price(np.array([centre.vector, rejected.vector])))[0]
        change = rejected.objective - centre.objective - prices if rejected.is_solved else 0.0
        error = max(change - self._objective_changes @ shares, 0.0)
        parts = error * (shares > 0) * size / (size @ shares)
        self._objective_changes += parts
        self._columns.cost[:] += parts
        taken = np.flatnonzero(self._shares)
        alone = self._loop.solve(self._points.vector[taken])
        gap = abs(alone.objective - self._points.objective[taken])
        fragile = taken[~(gap < _SAME_SOLUTION * abs(self._centre.objective))]
        self._allowed[fragile] = False
        self._candidates.set_aside(self._masters[fragile], self._changes[fragile])

    def _easiest(self, rows: Ints) -> Bools:
        """The columns that do most for each of these rows."""
        fits = self._columns.adds <= max(self._room, 1)
        easing = np.where(fits, -self._effects[rows[:_PRICED_ROWS]], 0.0)
        chosen = [column for row in easing for column in largest(row, _EASING_COLUMNS)]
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
            [partial(active.limits.exact, vectors, cuts.key[own]) for own, _, vectors in batches]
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
                    secants[direction(changes), self._masters[nearest]] = (
                        effects - followed[row, nearest]
                    ) / changes

    def _price_missed_rows(self) -> None:
        """The rows that the last MILP priced are joined by those that miss their aims."""
        targets, (priced, prices) = self._targets, self._priced
        rows = self._active_rows(self._centre.values)
        is_harm = rows.value > targets.ceiling[rows.row] + SATISFIED_PU
        weights = np.where(is_harm, targets.harm_weight[rows.row], targets.aim_weight[rows.row])
        penalty = weights * (rows.value - targets.aim[rows.row] - SATISFIED_PU)
        missed = largest(np.where(np.isin(rows.key, priced.key), 0.0, penalty), _PRICED_ROWS)
        self._priced = priced.joined(rows.take(missed)), np.append(prices, weights[missed])

    def _slope(self) -> Floats:
        """Of the Lagrangian."""
        problem, (rows, prices) = self._problem, self._priced
        at = problem.derivatives(self._centre.vector)
        followed = problem.quantities.slopes(at, rows.quantity % len(problem.quantities))
        slope = problem.resolved.study.objective.loss * own_losses(at.sensitivities())
        return np.nan_to_num(slope + prices @ (rows.sign[:, None] * followed + rows.slopes))

    def _solve_columns(self, tried: Neighbours) -> None:
        """Keep those that solve and, if they are too many, have the least reduced costs."""
        centre, moves = self._centre, self._problem.moves
        points = self._loop.solve(tried.vectors, near=centre.vector)
        if len(kept := np.flatnonzero(np.isfinite(points.objective))) > _MOST_COLUMNS:
            is_new = ~moves.in_group(centre.vector != moves.present)[tried.master]
            order = np.argsort(np.where(is_new, -self._gains(points), -np.inf)[kept], stable=True)
            kept = np.sort(kept[order[: max(_MOST_COLUMNS, np.count_nonzero(~is_new))]])
        self._candidates.remember(tried.master, *np.zeros((2, len(tried.master))))
        self._use_columns(tried.master[kept], points[kept])

    def _gains(self, points: Point) -> Floats:
        """At the last prices of the limits, and without the cost of moving."""
        centre, (rows, prices), price = self._centre, self._priced, self._problem.moves.price
        fall = centre.objective - price(centre.vector) - points.objective + price(points.vector)
        return np.asarray(fall - rows.change(self._problem, centre, points) @ prices)

    def _add_columns(self) -> None:
        """Joint moves, and the positions on each side of a part that the relaxation takes."""
        columns, centre, points, masters = self._columns, self._centre, self._points, self._masters
        gains = np.where(columns.undoes > 0, 0.0, self._gains(points))
        more = self._candidates.together(centre, masters, points, gains)
        stepped, weight = columns.whole & (columns.undoes == 0), self._targets.surplus_weight
        solve = partial(relax, columns, self._rows(), self._region, self._room, weight)
        if stepped.any() and (relaxed := self._loop.trial.unless_stopped(solve)):
            shares = np.where(stepped & (relaxed.shares < 1 - _WHOLE), relaxed.shares, 0.0)
            more = more.joined(self._candidates.around(centre.vector, shares @ self._shifts))
        if len(more.master):
            solved = self._loop.solve(more.vectors, near=centre.vector)
            kept = np.flatnonzero(np.isfinite(solved.objective))
            self._use_columns(
                np.append(masters, more.master[kept]), Point.joined([points, solved[kept]])
            )

    def _use_columns(self, masters: Ints, points: Point) -> None:
        problem, centre, moves = self._problem, self._centre, self._problem.moves
        self._masters, self._points, changed = masters, points, points.vector != centre.vector
        prices = moves.price(points.vector) - moves.price(centre.vector)
        self._objective_changes = points.objective - centre.objective - prices
        self._now = problem.reached(centre.vector, centre.values)
        self._shifts = np.where(
            changed, problem.reached(points.vector, points.values) - self._now, 0
        )
        self._changes = self._shifts[np.arange(len(masters)), masters]
        added = moves.count(points.vector) - moves.count(centre.vector)
        # A control that is out of its range cannot move by a little.
        is_outside = centre.vector != centre.vector.clip(moves.lower, moves.upper)
        is_joint = changed.sum(axis=1) > moves.size[masters]
        buses = len(problem.resolved.grid.buses)
        voltages = abs(points.values[:, :buses] - centre.values[:buses]).max(axis=1)
        self._columns = Columns(
            control=np.where(is_joint, problem.dimension + masters, masters),
            cost=self._objective_changes + _TOLL * abs(centre.objective) + prices.clip(max=0),
            whole=(added < 0) | changed[:, moves.controls.stepped | is_outside].any(axis=1),
            size=(voltages / _FULL_SIZE_PU).clip(_LEAST_SIZE, 1.0),
            undoes=(-added).clip(min=0),
            adds=added.clip(min=0),
            move_cost=prices.clip(min=0),
            shared=changed[:, changed[is_joint].any(axis=0)],
        )
        self._linearise(centre)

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
        return cuts.joined(active.rows(targets, _REACH_PU, *extremes)) if active else cuts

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
        places = direction(self._changes), self._masters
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

    def _rows(self) -> Rows:
        targets, value, sizes = self._targets, self._cuts.value, abs(self._effects)
        margins = self._caution[self._cuts.row, None] * sizes + np.minimum(sizes / 2, _ROUNDING_PU)
        rows, hinge = np.unique(self._cuts.row, return_inverse=True)
        aim = (hinges := targets.hinges(rows)).aim
        # A row that is within the tolerance of its aim need not come back.
        beyond = value - aim[hinge]
        value = np.where(beyond > SATISFIED_PU, value + _ROUNDING_PU, np.minimum(value, aim[hinge]))
        return Rows(value, self._effects + margins, hinge, hinges)

    def _remember(self, rows: Rows, prices: Floats) -> None:
        """Credit each column with its reduced cost, for the part that passes no other limit."""
        self._remembered, columns = True, self._columns
        priced = largest(prices, _PRICED_ROWS)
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
        self._candidates.remember(self._masters[kept], changes[kept], (sign * gains)[kept])

    def _settings(self, shares: Floats) -> Floats:
        moves, centre = self._problem.moves, self._centre.vector
        parts = np.where(shares < 1 - _WHOLE, shares, 0.0)
        change = parts @ self._shifts
        # A share below the last digit is rounded up only if it is there to make room in a limit.
        least = np.where(centre == moves.present, moves.min_change, 10.0**-moves.decimals)
        makes_room = (parts * self._columns.cost) @ (self._shifts != 0) > 0
        slight = np.where(makes_room | self._loop.is_unmet(self._centre), least, 0.0)
        change = np.where(abs(change) < least, np.sign(change) * slight, change)
        vector = np.where(change[moves.master] != 0, moves.typed(self._now + change), centre)
        for whole in self._points.vector[shares >= 1 - _WHOLE]:
            vector = np.where(whole != centre, whole, vector)
        return vector
