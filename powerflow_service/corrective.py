"""Outages with corrective moves.

Such an outage has two states. Before its moves it must keep the short-term limits, and after them
the emergency limits. Its figures are the worse of the two, limit by limit.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from powerflow_service.card_search import CardFinder, OutageResponse
from powerflow_service.contingencies import (
    AfterOutages,
    RecentBaseCases,
    drops_from,
    solve_outages,
)
from powerflow_service.kernel.contingencies import DROP, MODE, VA, VM, OutageMetric
from powerflow_service.kernel.data import LEVEL, BaseCases, Scenarios
from powerflow_service.linearisation import Structure
from powerflow_service.monitoring import OutageSelection, loadings_mva
from powerflow_service.operating_point import find_operating_point
from powerflow_service.prepared import PreparedStudy
from powerflow_service.sensitivities import find_sensitivities
from powerflow_service.workers import Workers
from varflow_api.cards import Card, CardRequest, CardSearch
from varflow_api.sensitivities import MonitoredElements
from varflow_api.sweep import envelope_bounds, envelope_starts
from varflow_model.arrays import Floats, Ints
from varflow_model.devices import BusMode
from varflow_model.errors import InputError
from varflow_model.limits import LIMIT_TOLERANCE_PU, ViolationKind
from varflow_model.moves import Moves

_NODES_AT_ONCE = 1_000_000
_LEFT_OUT_PU = 1e9
"""An allowance that keeps an outage out of the envelope."""
_SIZES = (OutageMetric.LOW, OutageMetric.HIGH, OutageMetric.OVERLOAD, OutageMetric.NEIGHBOUR)
"""The metrics that short-term limits have too. The place of each is the next metric."""


class _StartingFrom(RecentBaseCases):
    """Gives each scenario the base case of a chosen row, since its moves come after the outage."""

    def __init__(self, find: Callable[[bool], BaseCases], rows: Ints) -> None:
        self._find, self._rows = find, rows

    def get(self, prepared: PreparedStudy, workers: Workers, scenarios: Scenarios) -> BaseCases:
        bases = self._find(prepared.network.q_limits)
        return BaseCases._make(each[self._rows] if len(each) else each for each in bases)


class CorrectedOutages:
    """One call's outages. A pair is a scenario and an outage, in the order of `AfterOutages`."""

    def __init__(
        self,
        prepared: PreparedStudy,
        workers: Workers,
        structure: Callable[[], Structure],
        moves: Callable[[], Moves],
        scenarios: Scenarios,
        outages: Ints,
        recent: RecentBaseCases,
    ) -> None:
        self._prepared, self._resolved, self._workers = prepared, prepared.resolved, workers
        self._structure, self._moves, self._recent = structure, moves, recent
        self._scenarios, self._outages = scenarios, outages
        self._bases = cache(
            lambda q_limits: recent.get(prepared.with_q_limits(q_limits), workers, scenarios)
        )
        self._drops_from = drops_from(prepared, workers, scenarios, recent.get)
        self._starts = envelope_starts(self._resolved.grid)

    def solve(
        self, request: CardRequest, allowance_pu: Floats | None, **wanted: Any
    ) -> AfterOutages:
        """As `solve_outages`, to which `wanted` is passed."""
        given = {card.outage: self._columns(card) for card in request.given}
        has_card = np.isin(self._outages, list(given))
        if allowance_pu is not None and request.search is CardSearch.AS_GIVEN:
            # One pass will do, since the outages that have cards are known in advance.
            after = self._unaided(allowance_pu + _LEFT_OUT_PU * has_card, **wanted)
            cards = self._cards(after, given, request.search)
            apart = np.flatnonzero(has_card)
        else:
            after = self._unaided(None, **wanted)
            cards = self._cards(after, given, request.search)
            apart = np.array(sorted(cards), np.int64)
            if allowance_pu is not None:
                left_out = _LEFT_OUT_PU * np.isin(np.arange(len(self._outages)), apart)
                after = self._unaided(allowance_pu + left_out, **wanted)
        if allowance_pu is not None:
            after = dataclasses.replace(after, allowance_pu=np.atleast_2d(allowance_pu)[0])
        elif request.search is CardSearch.AS_GIVEN:
            apart = np.array(sorted(cards), np.int64)
        size = max(_NODES_AT_ONCE // len(self._prepared.network.nodes), self._workers.rows_at_once)
        for first in range(0, len(apart), size):
            after = self._with_cards(
                after, apart[first : first + size], cards, allowance_pu, wanted
            )
        return after

    def _columns(self, card: Card) -> tuple[Ints, Floats]:
        columns = self._resolved.control_numbers
        for name, value in card.settings.items():
            if name not in columns or not np.isfinite(value):
                raise InputError("cards.given", f"{name!r} must be a control, at a finite setting")
        chosen = np.array([columns[name] for name in card.settings], np.int64)
        return chosen, np.array(list(card.settings.values()))

    def _unaided(self, allowance_pu: Floats | None, **wanted: Any) -> AfterOutages:
        wanted |= {"outages": self._outages, "allowance_pu": allowance_pu, "recent": self._recent}
        return solve_outages(self._prepared, self._workers, self._scenarios, **wanted)

    def _cards(
        self, unaided: AfterOutages, given: dict[int, tuple[Ints, Floats]], search: CardSearch
    ) -> dict[int, Floats]:
        """By pair: the settings after its moves."""
        worst_pu, cards = unaided.worst_pu.ravel(), {}
        wanted = {
            CardSearch.WHERE_NEEDED: worst_pu > LIMIT_TOLERANCE_PU / 2,
            CardSearch.AS_GIVEN: np.resize(np.isin(self._outages, list(given)), len(worst_pu)),
            CardSearch.WIDEST: np.ones(len(worst_pu), np.bool_),
        }[search]
        for pair in np.flatnonzero(wanted & np.isfinite(worst_pu)).tolist():
            row, place = divmod(pair, len(self._outages))
            card = None
            if (outage := int(self._outages[place])) in given:
                card = self._scenarios.vectors[row].copy()
                np.put(card, *given[outage])
            if search is not CardSearch.AS_GIVEN:
                card = self._finder(pair, widest=search is CardSearch.WIDEST).find(card)
            if card is not None and (card != self._scenarios.vectors[row]).any():
                cards[pair] = card
        return cards

    def _finder(self, pair: int, widest: bool) -> CardFinder:
        resolved, row = self._resolved, pair // len(self._outages)
        assert resolved.corrective
        scope = resolved.scope
        is_own = np.concatenate([scope.buses, scope.buses, scope.branches, scope.buses])
        every_bus = np.arange(len(resolved.grid.buses))

        def excess(vectors: Floats) -> Floats:
            solved = self._solve(np.full(len(vectors), pair), vectors, buses=every_bus)
            return self._excess(pair, vectors, solved.voltages)

        vector = self._scenarios.vectors[row]
        response = OutageResponse(
            vector,
            self._excess(pair, vector[None], self._base_voltages(row))[0],
            is_own,
            excess,
            lambda card, limits: self._slopes(pair, card, limits),
        )
        allowed, max_moves = resolved.corrective_controls, resolved.corrective.max_moves
        return CardFinder(response, self._moves(), allowed, max_moves, widest)

    def _solve(
        self, pairs: Ints, vectors: Floats, prepared: PreparedStudy | None = None, **wanted: Any
    ) -> AfterOutages:
        rows, places = np.divmod(pairs, len(self._outages))
        scenarios = self._scenarios.take(rows)
        scenarios.vectors[:] = vectors
        wanted["paired_with"] = (
            self._drops_from[rows] if len(self._drops_from) else np.empty((0, 0))
        )
        wanted |= {"outages": self._outages[places], "recent": _StartingFrom(self._bases, rows)}
        return solve_outages(prepared or self._prepared, self._workers, scenarios, **wanted)

    def _base_voltages(self, row: int) -> Floats:
        """As `AfterOutages.voltages`, with Q limits as they are after an outage if that solves."""
        network, plan = self._prepared.network, self._prepared.plan
        assert plan
        bases = self._bases(plan.outages.q_limits or network.q_limits)
        bases = bases if bases.solved[row] else self._bases(network.q_limits)
        voltages = np.zeros((DROP + 1, 1, len(self._resolved.grid.buses)))
        nodes = np.flatnonzero(network.nodes["kind"] != LEVEL)
        buses, voltage = network.buses["row"][nodes], bases.voltage[row, nodes]
        voltages[MODE] = BusMode.DE_ENERGISED
        voltages[MODE, 0, buses] = BusMode.PQ
        voltages[VM, 0, buses], voltages[VA, 0, buses] = abs(voltage), np.angle(voltage, deg=True)
        return voltages

    def _excess(self, pair: int, vectors: Floats, voltages: Floats) -> Floats:
        """Of every emergency limit, in the order of an envelope."""
        resolved, vm_pu = self._resolved, voltages[VM]
        signs, bounds = envelope_bounds(resolved, resolved.emergency_bounds)
        flows = np.zeros((len(vectors), len(resolved.grid.branches)))
        if len(rated := np.flatnonzero(bounds[self._starts[2] : self._starts[3]] < np.inf)):
            outage = self._outages[[pair % len(self._outages)]]
            selection = OutageSelection(outage, rated[:0], rated)
            at_ends = voltages[:, :, None, selection.needed_buses(resolved)]
            flows[:, rated] = loadings_mva(resolved, vectors[:, None], selection, at_ends)[:, 0]
        drops = voltages[DROP] if len(voltages) > DROP else np.zeros_like(vm_pu)
        values = np.hstack([vm_pu, vm_pu, flows / resolved.grid.base_mva, drops])
        dead = voltages[MODE] == BusMode.DE_ENERGISED.value
        dead = np.hstack([dead, dead, np.zeros(flows.shape, np.bool_), dead])
        excess = np.where(dead, -np.inf, signs * (values - bounds))
        return np.where(np.isnan(vm_pu[:, :1]), np.inf, excess)

    def _slopes(self, pair: int, card: Floats, limits: Ints) -> Floats:
        row, place = divmod(pair, len(self._outages))
        starting, outage = _StartingFrom(self._bases, np.array([row])), int(self._outages[place])
        point = find_operating_point(self._prepared, self._workers, card, outage, starting)
        parts = np.searchsorted(self._starts, limits, side="right") - 1
        elements, is_flow = limits - self._starts[parts], parts == 2
        wanted = MonitoredElements(elements[~is_flow], limits[:0], elements[is_flow], limits[:0])
        found = find_sensitivities(self._structure(), self._workers, point, wanted)
        slopes = np.empty((len(limits), len(card)))
        slopes[is_flow] = found.flow_mva / self._resolved.grid.base_mva
        slopes[~is_flow] = np.where(parts[~is_flow, None] == 1, 1, -1) * found.vm_pu
        return slopes

    def _with_cards(
        self,
        after: AfterOutages,
        pairs: Ints,
        cards: dict[int, Floats],
        allowance_pu: Floats | None,
        wanted: dict[str, Any],
    ) -> AfterOutages:
        """With the figures of these pairs in place. A card that would do harm is not used."""
        rows, places = np.divmod(pairs, len(self._outages))
        before = self._scenarios.vectors[rows]
        vectors = np.array(
            [cards.get(n, old) for n, old in zip(pairs.tolist(), before, strict=True)]
        )
        unaided, aided = self._solve(pairs, before), self._solve(pairs, vectors, **wanted)
        harms = aided.worst_pu > unaided.worst_pu + LIMIT_TOLERANCE_PU / 2
        harms |= aided.neighbour_pu > unaided.neighbour_pu + LIMIT_TOLERANCE_PU / 2
        vectors[harms[0]] = before[harms[0]]
        allowed = None if allowance_pu is None else allowance_pu[..., places]
        if harms.any() or allowed is not None:
            aided = self._solve(pairs, vectors, allowance_pu=allowed, **wanted)
        used, short_term = (vectors != before).any(axis=1), aided
        if (limited := _with_short_term_limits(self._prepared)) is not None:
            short_term = self._solve(pairs, before, limited, allowance_pu=allowed)
        metrics, earlier = aided.metrics[:, 0].copy(), short_term.metrics[:, 0]
        is_earlier = {size: earlier[size] > metrics[size] for size in _SIZES}
        for size, chosen in is_earlier.items():
            metrics[size : size + 2, chosen] = earlier[size : size + 2, chosen]
        metrics[OutageMetric.TOTAL] = np.maximum(metrics, earlier)[OutageMetric.TOTAL]
        after.metrics[:, rows, places], after.voltages[:, pairs] = metrics, aided.voltages

        sizes, limits = unaided.worst_limits(self._prepared)
        short_limits = short_term.worst_limits(self._prepared)[1]
        names, described = self._resolved.controls.names, dict(after.cards)
        for n in np.flatnonzero(used).tolist():
            columns, worst = np.flatnonzero(vectors[n] != before[n]), sizes[:-1, n].argmax()
            described[int(pairs[n])] = Card(
                int(self._outages[places[n]]),
                {names[i]: float(vectors[n, i]) for i in columns},
                {names[i]: float(before[n, i]) for i in columns},
                float(sizes[worst, n]),
                int(limits[worst, n]),
                tuple(
                    int(short_limits[k, n])
                    for k, s in zip((0, 1, 2, -1), _SIZES, strict=True)
                    if is_earlier[s][n]
                ),
            )
        envelopes = after.envelopes + aided.envelopes + short_term.envelopes
        return dataclasses.replace(after, envelopes=envelopes, cards=described)


def _with_short_term_limits(prepared: PreparedStudy) -> PreparedStudy | None:
    """With those as the kernel's emergency limits. None if the study sets none."""
    if (bounds := prepared.resolved.short_term_bounds) is None:
        return None
    network = prepared.network
    buses, branches = network.buses.copy(), network.branches.copy()
    is_bus, voltage = network.nodes["kind"] != LEVEL, bounds[ViolationKind.VOLTAGE]
    buses["emergency_vm_min"] = np.where(is_bus, voltage.lower[buses["row"]], -np.inf)
    buses["emergency_vm_max"] = np.where(is_bus, voltage.upper[buses["row"]], np.inf)
    buses["max_drop"] = np.inf
    rating_mva = bounds[ViolationKind.BRANCH_FLOW].upper[branches["row"]]
    branches["emergency_rating"] = rating_mva / network.base_mva
    return dataclasses.replace(prepared, network=network._replace(buses=buses, branches=branches))
