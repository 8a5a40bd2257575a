"""The limits after outages, one by one: their exact values, and their cuts.

The limit table has a row for each outage, or two with a scope. A key names an outage and a side.
"""

from functools import partial
from typing import Any

import numpy as np

from optimizer_service.problem.cuts import Cuts
from optimizer_service.problem.evaluations import Derivatives
from optimizer_service.problem.points import Point
from optimizer_service.problem.reactive import ReactiveProblem
from varflow_api.cards import CardRequest, CardSearch
from varflow_api.sweep import envelope_bounds
from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.control_kinds import ControlKind
from varflow_model.limits import ViolationKind

MOST_OUTAGES_CUT, _CUTS_PER_OUTAGE = 40, 6
"""At one point. Slopes cost about as much as twenty power flows."""
_WAY_BACK = np.array([0.95, 0.85, 0.7, 0.5, 0.3, 0.15, 0.05, 0.0])[:, None]
"""Shares of a step, at which an outage that it leaves with no solution is solved again."""
_CLEARANCE_PU = 3e-3
"""How far a cut keeps from voltage collapse."""
_SAME_PU = 1e-7


class OutageRows:
    """Sides are those of `Quantities.emergency_sides`. One more, `collapse`, is the nose."""

    def __init__(self, problem: ReactiveProblem) -> None:
        self._problem, self._sides = problem, problem.quantities.emergency_sides
        self._first, self.collapse = problem.table.outages.start, len(self._sides.bound)
        is_neighbours = np.append(problem.quantities.is_neighbours, False)
        self._first_place = np.where(is_neighbours, len(problem.resolved.outages), 0)
        opened = [outage.trip.branches for outage in problem.resolved.outages]
        self._opened = np.array([row for rows in opened for row in rows], np.int64)
        self._openers = np.repeat(np.arange(len(opened)), list(map(len, opened)))

    def key(self, outages: Ints, sides: Ints) -> Ints:
        return outages * (self.collapse + 1) + sides

    def split(self, keys: Ints) -> tuple[Ints, Ints]:
        """The outages and the sides."""
        return np.divmod(keys, self.collapse + 1)

    def place(self, outages: Ints, sides: Ints | slice = np.s_[:-1]) -> Ints:
        """Among the table's `outages`: the row that limits each side after its outage."""
        return np.asarray(self._first_place[sides] + outages)

    def is_voltage(self, sides: Ints) -> Bools:
        return self._problem.quantities.is_kind(self._sides.quantity[sides], ViolationKind.VOLTAGE)

    def beside(self, controls: Bools) -> Bools:
        """By outage: it opens a branch at a bus of one of these controls."""
        resolved = self._problem.resolved
        topology, rows = resolved.topology, resolved.controls.row[controls]
        is_tap = resolved.controls.kind[controls] == ControlKind.TAP
        ends = np.array([topology.from_bus, topology.to_bus])
        near = np.logical_or(*np.isin(ends, np.append(rows[~is_tap], ends[:, rows[is_tap]])))
        return np.bincount(self._openers, near[self._opened], len(resolved.outages)) > 0

    def exact(self, vectors: Floats, keys: Ints) -> Floats:
        """The excess of each key at each vector. NaN where its outage does not solve."""
        outages, sides = self.split(keys)
        excess, real = np.full((len(vectors), len(keys)), np.nan), sides != self.collapse
        if real.any():
            own = self._sides.take(sides[real])
            values = self._problem.after_outages(vectors, outages[real], own.quantity)
            excess[:, real] = own.sign * (values - own.bound)
        return np.asarray(np.maximum(excess, self._short_term(vectors, keys)))

    def _short_term(self, vectors: Floats, keys: Ints) -> Floats:
        """As `exact`, over the short-term limits and before any corrective move."""
        resolved, (outages, sides) = self._problem.resolved, self.split(keys)
        excess = np.full((len(vectors), len(keys)), -np.inf)
        if resolved.short_term_bounds and (real := sides != self.collapse).any():
            own, none = self._sides.take(sides[real]), CardRequest(search=CardSearch.AS_GIVEN)
            values = self._problem.after_outages(vectors, outages[real], own.quantity, cards=none)
            bounds = envelope_bounds(resolved, resolved.short_term_bounds)[1][sides[real]]
            excess[:, real] = own.sign * (values - bounds)
        return excess

    def known_at(self, point: Point, wanted: Ints) -> tuple[Ints, Floats]:
        """Ascending keys and their excess: each side's worst, each outage's worst, and `wanted`."""
        assert point.swept
        sweep, allowance_pu = point.swept
        seen = np.flatnonzero(np.isfinite(sweep.envelope_pu))
        owners = sweep.envelope_outage[seen].astype(np.int64)
        parts: list[tuple[Any, Any, Floats]] = [
            (owners, seen, sweep.envelope_pu[seen] + allowance_pu.flat[self.place(owners, seen)])
        ]
        for side, size in self._problem.quantities.worst_sides(sweep):
            violated = (size > 0) & np.isfinite(sweep.worst_pu)
            parts.append((sweep.outages[violated], side[violated], size[violated]))
        outages, sides, excess = map(np.concatenate, zip(*parts, strict=True))
        keys = self.key(outages.astype(np.int64), sides.astype(np.int64))
        others = np.setdiff1d(wanted, keys)
        keys, excess = (
            np.append(keys, others),
            np.append(excess, self.exact(point.vector[None], others)),
        )
        keys, firsts = np.unique(keys[solved := np.isfinite(excess)], return_index=True)
        return keys, excess[solved][firsts]

    def following(self, keys: Ints, excess: Floats) -> Cuts:
        """Rows that change only as the base case does."""
        outages, sides = self.split(keys)
        slopes = np.broadcast_to(0.0, (len(keys), self._problem.dimension))
        rows = self._first + self.place(outages, sides)
        return Cuts(rows, keys, *self._sides.take(sides)[:2], excess, slopes)

    def cuts(self, point: Point, keys: Ints, excess: Floats) -> Cuts:
        """Rows with slopes, for the first of these keys."""
        problem, (outages, sides) = self._problem, self.split(keys)
        if not (chosen := list(dict.fromkeys(outages.tolist()))[:MOST_OUTAGES_CUT]):
            return Cuts.none(problem.dimension)
        is_short_term = self._short_term(point.vector[None], keys)[0] > excess - _SAME_PU
        groups = [
            group
            for outage in chosen
            for state in (is_short_term, ~is_short_term)
            if len(group := np.flatnonzero((outages == outage) & state)[:_CUTS_PER_OUTAGE])
        ]
        kept = np.concatenate(groups)
        rows, is_voltage = self.following(keys[kept], excess[kept]), self.is_voltage(sides[kept])
        cards = point.swept.sweep.card_of if point.swept else {}
        states = []
        for group in groups:
            outage = int(outages[group[0]])
            card = None if is_short_term[group[0]] else cards.get(outage)
            at = Derivatives(problem.evaluations, point.vector, outage, card=card)
            states.append((at, self._sides.quantity[sides[group]]))
        states.append((problem.derivatives(point.vector), rows.quantity[is_voltage]))
        *after, before = problem.evaluations.evaluators.together(
            [partial(problem.quantities.slopes, *state) for state in states]
        )
        slopes = np.vstack(after)
        slopes[is_voltage] -= before
        sign = np.where(is_voltage, rows.sign, 0.0)
        return rows._replace(sign=sign, slopes=rows.sign[:, None] * slopes)

    def collapse_cuts(self, point: Point, outages: Ints, aim: Floats) -> Cuts:
        """Veinott's supporting hyperplane, where each outage last solves on the way to `point`.

        Towards the nose, the slope of the losses turns into the normal of that boundary.
        """
        problem, evaluations = self._problem, self._problem.evaluations
        vectors = problem.present.vector + _WAY_BACK * (point.vector - problem.present.vector)
        details = evaluations.batch(vectors, ["outage_violation_pu"], outages=outages).details
        assert details is not None
        assert details.outage_violation_pu is not None
        cuts, solves = Cuts.none(problem.dimension), np.isfinite(details.outage_violation_pu)
        for outage, column in zip(outages.tolist(), solves.T, strict=True):
            if not column.any():
                continue
            edge, ids = problem.point(vectors[column.argmax()]), np.array([outage])
            after, before = (
                evaluations.sensitivities(edge.vector, outage=o) for o in (outage, None)
            )
            slopes = (after.loss_mw - before.loss_mw)[None] / problem.resolved.grid.base_mva
            key, value = self.key(ids, np.array([self.collapse])), aim[ids] + _CLEARANCE_PU
            cut = Cuts(self._first + ids, key, 0 * ids, np.zeros(1), value, slopes)
            change = cut.change(problem, edge, point).clip(min=0)
            cuts = cuts.joined(cut._replace(value=value + change))
        return cuts
